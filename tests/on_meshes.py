"""Run by test_devices.py in a process of its own with four devices: `python -m tests.on_meshes`.

Each check is named on the command line, and raises if it fails.
"""

import re
import sys

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import mrijax
import tests.conftest  # noqa: F401

RATES = np.linspace(1, 4, 8)
FINAL = np.exp(-1 - RATES)


def f_slow(t, y, k):
    return -y


def f_fast(t, y, k):
    return -k * y


def decay(k, solve=mrijax.solve, **options):
    """exp(-1 - k)."""
    return solve(f_slow, f_fast, 1.0, [0, 1], k, **options).y_final


def assert_close(found, expected=FINAL):
    np.testing.assert_allclose(found, expected, rtol=1e-4)


def sharded(kind):
    mesh = jax.make_mesh((4,), ("members",), (kind,))
    return jax.device_put(RATES, NamedSharding(mesh, P("members")))


def in_shard_map(function):
    """On a mesh with a second axis, which the members do not use."""
    mesh = jax.make_mesh((2, 2), ("members", "copies"), (AxisType.Auto,) * 2)
    return jax.shard_map(function, mesh=mesh, in_specs=P("members"), out_specs=P("members"))


def assert_stays_sharded(function, rates):
    program = jax.jit(function).lower(rates).compile()
    assert not re.search("all-gather|all-to-all", program.as_text())
    assert program(rates).sharding.is_equivalent_to(rates.sharding, 1)
    assert_close(program(rates))


def explicit_axes():
    assert_stays_sharded(jax.vmap(decay), sharded(AxisType.Explicit))


def automatic_axes():
    assert_stays_sharded(jax.vmap(decay), sharded(AxisType.Auto))


def ensembles_on_explicit_axes():
    rates = sharded(AxisType.Explicit)
    assert_close(mrijax.ensemble(decay)(rates))
    with jax.set_mesh(rates.sharding.mesh):
        assert_close(mrijax.ensemble(decay, chunk_size=1)(rates))


def gradient_on_explicit_axes():
    rates = sharded(AxisType.Explicit)
    with jax.set_mesh(rates.sharding.mesh):
        assert_close(jax.jit(jax.grad(lambda k: jax.vmap(decay)(k).sum()))(rates), -FINAL)


def export():
    exported = jax.export.export(jax.jit(decay))(1.0)
    rates = sharded(AxisType.Auto)
    assert_close(jax.jit(lambda k: exported.call(k[0]) + 0 * k)(rates), FINAL[0])


def two_mesh_axes():
    assert_close(jax.jit(in_shard_map(jax.vmap(decay)))(RATES))


def gradient_of_a_closure():
    def loss(shared):
        def run(k):
            def slow(t, y, k):  # Shared and varying values meet under a rule of their own.
                return -(jax.numpy.logaddexp(shared + 0 * y, shared) - np.log(2)) * y

            return mrijax.solve(slow, f_fast, 1.0, [0, 1], k).y_final

        return in_shard_map(jax.vmap(run))(RATES).sum()

    assert_close(jax.jit(jax.grad(loss))(1.0), -FINAL.sum())


def gmres():
    options = {"method": "ESDIRK34a", "newton": mrijax.Newton(linear_solver="gmres")}
    assert_close(jax.jit(in_shard_map(jax.vmap(lambda k: decay(k, **options))))(RATES))


def verified():
    assert_close(jax.jit(in_shard_map(jax.vmap(lambda k: decay(k, mrijax.solve_verified))))(RATES))


def every_feature_traces():
    def run(k):
        return mrijax.solve(
            mrijax.IMEX(f_slow, f_slow),
            mrijax.Multirate(f_slow, lambda t, y, k: -k * y**2),
            *(jax.numpy.ones(2), [0, 0.5, 1], k),
            event=mrijax.Event(lambda t, y, _: y[0] - 0.5, reset=lambda t, y, _: jax.numpy.ones(2)),
            impulses=mrijax.Impulses([0.2], lambda i, t, y, _: y + 1),
            nonnegative=True,
            history=3,
            event_history=3,
        ).y_final[0]

    def paper(k):
        return decay(k, controller=mrijax.PIMR(), stops=[0.5])

    def one_step(k):
        return mrijax.step(f_slow, f_fast, 1.0, 0, 0.1, 4, k).y

    for function in jax.grad(run), jax.grad(paper), jax.jacfwd(one_step):
        assert jax.jit(in_shard_map(jax.vmap(function))).lower(RATES).out_info.shape == RATES.shape


def committed_input():
    rates, squares = jax.device_put(RATES, jax.devices()[1]), mrijax.ensemble(lambda k: k**2)
    assert_close(squares(rates), RATES**2)
    assert_close(jax.grad(lambda k: squares(k).sum())(rates), 2 * RATES)
    with pytest.raises(ValueError, match="unless_jax_default_device"):
        jax.jit(squares)(rates)
    with jax.default_device(jax.devices()[1]):
        assert_close(jax.jit(mrijax.ensemble(decay))(rates))


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    for name in sys.argv[1:]:
        globals()[name]()
        print(name, flush=True)
