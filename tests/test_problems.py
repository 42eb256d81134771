"""The bundled problems are the ones the paper's authors ran, and their references are true."""

import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mrijax.problems import PROBLEMS, Problem, brusselator_1d, kaps

# Entries of the final state in the authors' ode15s solutions, from
# https://github.com/fishac/AdaptiveHMControllerPaper (commit e183ad0).
FINAL_STATES = {
    "Brusselator": {0: 0.781804883055292, 1: 3.27964889901287, 2: 3.47268052979206},
    "ForcedVanDerPol": {0: -1.33515027384887, 1: 0.200368683388641},
    "Pleiades": {0: 0.370613914169324, 1: -3.94343758552397, 3: -3.2713809739777},
    "FourBody3D": {0: 2.63623578031529, 1: 1.98547505336874, 2: 0.580337383419645},
    "Brusselator1D": {0: 1.2, 50: 1.62985995938204, 150: 2.14906028101632, 250: 3.49430263181806},
}


def nothing(t, y, args):
    return jax.tree.map(jnp.zeros_like, y)


@pytest.mark.parametrize("name", FINAL_STATES)
def test_reference_ends_where_the_authors_solution_does(name):
    expected = FINAL_STATES[name]
    final = PROBLEMS[name]().reference()[-1]
    np.testing.assert_allclose(final[list(expected)], list(expected.values()), rtol=0, atol=2e-8)


@pytest.mark.parametrize("name", ["Bicoupling", "Kaps", "KPR"])
def test_closed_form_solves_the_equation(name):
    problem = PROBLEMS[name]()
    integrated = dataclasses.replace(problem, exact=None).reference()
    np.testing.assert_allclose(problem.exact(problem.ts), integrated, rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", PROBLEMS)
def test_terms_keep_single_precision_and_are_shared_between_builds(name):
    problem, again = PROBLEMS[name](), PROBLEMS[name]()
    y0 = problem.y0.astype(np.float32)
    assert problem.name == name
    assert (problem.f_slow, problem.f_fast) == (again.f_slow, again.f_fast)
    for term in (problem.f_slow, problem.f_fast):
        slope = jax.eval_shape(term, np.float32(0), y0, problem.args)
        assert (slope.shape, slope.dtype) == (y0.shape, np.float32)


def test_a_new_start_is_integrated_rather_than_read_from_the_closed_form():
    moved = dataclasses.replace(kaps(), y0=np.array([4.0, 2.0]))
    # Kaps has u = v^2, v' = -v on the whole parabola, not only through (1, 1).
    np.testing.assert_allclose(moved.reference([1.0])[0], [4 / np.e**2, 2 / np.e], rtol=1e-10)


def test_reference_of_a_stiff_problem_falls_back_to_an_implicit_method(monkeypatch):
    monkeypatch.setattr("mrijax.problems._reference.EXPLICIT_BUDGET", 2000)
    problem = dataclasses.replace(kaps(stiffness=1e6), exact=None)
    np.testing.assert_allclose(problem.reference([0.1])[0], np.exp([-0.2, -0.1]), rtol=1e-9)


def test_reference_takes_a_complex_pytree_backwards_in_double_precision():
    def rotate(t, y, rate):
        return {"z": 1j * y["z"]}

    problem = Problem("rotation", rotate, nothing, {"z": np.complex64(1)}, [0.0, -1.0])
    with jax.enable_x64(False):
        reference = problem.reference()
    np.testing.assert_allclose(reference["z"], [1, np.exp(-1j)], rtol=1e-11)


def test_a_solution_that_is_not_finite_has_no_reference():
    problem = Problem("undefined", lambda t, y, args: jnp.log(-y), nothing, 1.0, [0.0, 2.0])
    with pytest.raises(RuntimeError, match="not finite at the start"):
        problem.reference()


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="lead away from the start of Kaps"):
        kaps().reference([1.0, 0.5])
    with pytest.raises(ValueError, match="points=2"):
        brusselator_1d(points=2)


def test_building_the_problems_starts_no_backend():
    script = (
        "import jax, mrijax.problems as p; [build() for build in p.PROBLEMS.values()];"
        "jax.config.update('jax_num_cpu_devices', 3); print(len(jax.devices('cpu')))"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=90)
    assert run.stdout.strip() == "3", run.stderr
