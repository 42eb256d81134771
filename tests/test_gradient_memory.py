"""What reverse mode does when its tape and its checkpoints are too small for a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mrijax
from mrijax._autodiff import budget
from mrijax._batching.derivatives import Derivatives
from tests.equations import TIGHT

TS = np.array([0, 0.3, 0.31, 2, 5])
# The first member fits on the smallest tape, and the second goes round it many times.
RATES = np.array([[0.2, 3.0], [0.2, 900.0]])


def damping(t, y, rates):
    return -rates[0] * y


def rotation(t, y, rates):
    """In a form that is not seen to be linear, so that the fast solves take many steps."""
    return rates[1] * jnp.sinh(jnp.arcsinh(jnp.stack([-y[1], y[0]])))


def exact_loss(rates):
    return (jnp.exp(-rates[0] * TS) * jnp.cos(rates[1] * TS)).sum()


def one_function_loss(rates):
    def f(t, y, rates):
        return damping(t, y, rates) + rotation(t, y, rates)

    options = {"fast_method": "Tsitouras", **TIGHT}
    return mrijax.integrate(f, np.array([1.0, 0]), TS, rates, **options).ys[:, 0].sum()


def split_loss(rates):
    options = {"method": "ERK45a", "fast_method": "Tsitouras", **TIGHT}
    return mrijax.solve(damping, rotation, np.array([1.0, 0]), TS, rates, **options).ys[:, 0].sum()


@pytest.mark.parametrize(
    ("loss", "schedule"),
    [(one_function_loss, "auto"), (split_loss, "lockstep")],
    ids=["one function", "split"],
)
@pytest.mark.quick("one function")
def test_a_gradient_is_the_same_with_the_least_memory(loss, schedule, monkeypatch):
    def gradients():
        return mrijax.ensemble(lambda rates: jax.grad(loss)(rates), schedule=schedule)(RATES)

    with_room = gradients()
    asked = []
    monkeypatch.setattr(budget, "_floats_per_member", lambda why: asked.append(why) or 1)
    np.testing.assert_allclose(gradients(), with_room, rtol=1e-10)
    assert asked
    np.testing.assert_allclose(with_room, jax.vmap(jax.grad(exact_loss))(RATES), atol=2e-5)


@pytest.mark.parametrize("entries", [2, 20, 2000])
@pytest.mark.parametrize("in_lockstep", [False, True])
@pytest.mark.parametrize("members", [1, 64, 10**6, None])
def test_the_tape_holds_a_slow_step_and_keeps_to_its_budget(entries, in_lockstep, members):
    ring = budget.ring(entries, entries, Derivatives(((True,),), members, in_lockstep))
    alone = budget.ring(entries, entries, Derivatives(((True,),), 1, False))
    # The room bears on the steps, so it must not depend on the batch.
    assert ring.length >= ring.room == alone.room >= budget.capacity(entries) * entries
    at_once = (members or 10**6) if in_lockstep else min(members or 10**6, 64)
    assert ring.length <= max(2**25 / at_once, 2 * ring.room)
