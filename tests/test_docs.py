"""Every Python block of the README, the manual and the public docstrings runs."""

import contextlib
import doctest
import inspect
import re
import textwrap
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.integrate import solve_ivp

import mrijax

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(r"^ *```python\n(.*?)^ *```", re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def scratch_folder_and_no_windows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def run_blocks(text, source):
    names = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # The blank lines give a traceback the line numbers of the page.
        code = "\n" * text.count("\n", 0, block.start(1)) + textwrap.dedent(block[1])
        exec(compile(code, source, "exec"), names)
    return names


def check_readme(kinetics, rates, solutions, marked, split, **_):
    for member in 0, -1:
        f = jax.jit(lambda t, y, member=member: kinetics(t, y, rates[member]))
        expected = solve_ivp(f, (0, 1e4), [1, 0, 0], "LSODA", rtol=1e-9, atol=1e-14).y[:, -1]
        np.testing.assert_allclose(solutions.y_final[member], expected, rtol=1e-3)
    # The oscillator keeps its energy of 1, so the warmth relaxes to a constant.
    warmth = np.tanh(np.linspace(0, 2, 5000)).mean() * -np.expm1(-2)
    for solution in marked, split:
        np.testing.assert_allclose(solution.y_final[2], warmth, rtol=1e-3)
        assert 10 * solution.stats.slow_evals < solution.stats.fast_evals


def check_splitting(marked, **_):
    # The oscillator keeps its energy of 1, so the heat follows 1 - exp(-t).
    np.testing.assert_allclose(marked.y_final[2], -np.expm1(-2), atol=1e-3)
    assert 20 * marked.stats.slow_evals < marked.stats.fast_evals


def check_ensembles(success, **_):
    assert success.shape == (10,) and success.all()


def check_accuracy(verified, dosed, **_):
    t = np.arange(3)
    phase = 100 * (2 * t + np.exp(-t) - 1)
    exact = np.stack([np.cos(phase), -np.sin(phase), 1 - np.exp(-t)], axis=1)
    assert verified.success
    np.testing.assert_allclose(verified.ys, exact, rtol=2e-3, atol=2e-3)
    # The blood holds 2 s - (1 - exp(-50 s)) / 25 at t = 1 + s.
    assert dosed.status == mrijax.Status.EVENT
    np.testing.assert_allclose(dosed.t_final, 1.27, atol=1e-5)


def check_gradients(sensitivity, gradient, success, **_):
    y = 1 / (1 - 0.5 - np.sin(50) / 50)
    assert success.tolist() == [True, False]
    np.testing.assert_allclose([sensitivity, gradient], [y**2, 2 * (y - 1.5) * y**2], rtol=1e-3)


def check_events(ball, dosed, used_up, **_):
    fall = np.sqrt(4 / 9.81)
    np.testing.assert_allclose(ball.event_history.t[:3], fall * np.array([1, 2.4, 3.38]), 1e-6)
    np.testing.assert_allclose(dosed.ys["gut"], [2, 1, 0], atol=1e-6)
    np.testing.assert_allclose(used_up.ys, [1, 0.25, 0], atol=1e-5)


def check_saving(solution, states, **_):
    def position(t):
        frequency = np.sqrt(399.75)
        return np.exp(-t / 2) * (np.cos(frequency * t) + np.sin(frequency * t) / (2 * frequency))

    np.testing.assert_allclose(solution.ys["position"], position(solution.ts), atol=1e-4)
    np.testing.assert_allclose(states[:, 0], position(np.array([1.234, 0.05, np.nan])), atol=1e-4)


def check_architecture(solution, **_):
    np.testing.assert_allclose(solution.y_final, np.exp(-3), rtol=1e-4)


def check_statuses(solutions, **_):
    assert solutions.success.tolist() == [True, False, False]


def check_migrating(theirs, ours, ts, **_):
    decay = np.exp(-ts / 2)
    exact = decay + ((np.cos(40 * ts) - decay) / 2 + 40 * np.sin(40 * ts)) / (40**2 + 0.25)
    np.testing.assert_allclose(theirs.y[0], exact, rtol=1e-4)
    np.testing.assert_allclose(ours.ys[:, 0], exact, rtol=1e-4)


def check_extending(values, gradients, order, **_):
    exact = np.exp(-2 + np.sin(40) / 40)
    np.testing.assert_allclose(values, [exact] * 3, rtol=1e-4)
    np.testing.assert_allclose(gradients, [-exact] * 3, rtol=1e-3)
    assert len(set(values.tolist())) == 3, "each gain should take its own steps"
    assert round(float(order)) == 2


def check_tutorial(errors, solutions, fitted, marked, **_):
    assert errors[0] < 1e-4 and errors[1] < 2e-6
    assert 10 * marked.stats.slow_evals < marked.stats.fast_evals
    cooling = np.linspace(0.5, 2, 200)
    np.testing.assert_allclose(solutions.y_final[:, 2], -np.expm1(-4 * cooling) / cooling, 1e-4)
    np.testing.assert_allclose(fitted["frequency"], 30, rtol=2e-3)
    np.testing.assert_allclose(fitted["cooling"], 1, rtol=0.1)


CHECKS = {
    "tutorial.md": check_tutorial,
    "README.md": check_readme,
    "splitting.md": check_splitting,
    "ensembles.md": check_ensembles,
    "accuracy.md": check_accuracy,
    "gradients.md": check_gradients,
    "saving.md": check_saving,
    "events.md": check_events,
    "architecture.md": check_architecture,
    "statuses.md": check_statuses,
    "migrating.md": check_migrating,
    "extending.md": check_extending,
}


QUICK_PAGES = {"README.md", "ensembles.md", "statuses.md"}
WITH_BLOCKS = {*CHECKS, *(name for name in PAGES if BLOCK.search(PAGES[name].read_text()))}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(name, marks=() if name in QUICK_PAGES else pytest.mark.exhaustive)
        for name in sorted(WITH_BLOCKS)
    ],
)
def test_the_blocks_of_a_page_run_in_order(page):
    with contextlib.ExitStack() as settings:
        if "import optimistix" in PAGES[page].read_text():  # It needs JAX's default promotion.
            settings.enter_context(jax.numpy_dtype_promotion("standard"))
            settings.enter_context(jax.numpy_rank_promotion("allow"))
            settings.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", module="equinox|lineax|optimistix")
        names = run_blocks(PAGES[page].read_text(), str(PAGES[page]))
    if page in CHECKS:
        CHECKS[page](**names)


def docstrings_with_examples():
    for module in mrijax, mrijax.plot, mrijax.problems, mrijax.tuning:
        owners = {module.__name__: module}
        owners |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
        for name, owner in list(owners.items()):
            if inspect.isclass(owner):
                methods = inspect.getmembers(owner, inspect.isfunction)
                owners |= {f"{name}.{key}": method for key, method in methods if key[0] != "_"}
        for name, owner in owners.items():
            text = inspect.getdoc(owner) or ""
            if (callable(owner) or owner is module) and (">>>" in text or BLOCK.search(text)):
                yield pytest.param(module, text, id=name)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("module", "text"), list(docstrings_with_examples()))
def test_a_docstring_example_runs_and_prints_what_it_shows(module, text):
    names = {name: getattr(owner, name) for owner in (mrijax, module) for name in owner.__all__}
    names |= {"jax": jax, "jnp": jnp, "mrijax": mrijax} | run_blocks(text, "<docstring>")
    example = doctest.DocTestParser().get_doctest(text, names, module.__name__, None, 0)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed


def test_the_manual_lists_every_status_name_and_page():
    statuses, reference = (PAGES[name].read_text() for name in ("statuses.md", "api.md"))
    explained = re.findall(r"^\| `(\w+)` \|", statuses, re.MULTILINE)
    assert sorted(explained) == sorted(mrijax.Status.__members__)
    listed = re.findall(r"^::: mrijax\.(\w+)", reference, re.MULTILINE)
    assert set(listed) == {*mrijax.__all__, "plot", "problems", "tuning"}
    linked = re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", PAGES["README.md"].read_text(), re.MULTILINE)
    assert set(linked) == set(PAGES) - {"README.md", "index.md"}


def test_doctests_stand_under_the_heading_that_mkdocs_renders_as_code():
    sources = {path: path.read_text() for path in ROOT.glob("mrijax/**/*.py")}
    singular = [path.name for path in sources if re.search(r"Example:\s+>>>", sources[path])]
    assert not singular, 'Write "Examples:", or the site shows the code as a quotation.'
