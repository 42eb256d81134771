"""Tracing pauses Python's cycle collector, and must leave it as the user had it."""

import gc

import jax
import pytest

import mrijax


@pytest.mark.parametrize("was_enabled", [True, False])
def test_the_collector_is_as_before_even_if_tracing_fails(was_enabled):
    def broken(t, y, args):
        raise KeyError("broken")

    (gc.enable if was_enabled else gc.disable)()
    try:
        with pytest.raises(KeyError, match="broken"):
            jax.eval_shape(lambda: mrijax.integrate(broken, 1.0, [0, 1]))
        assert gc.isenabled() == was_enabled
    finally:
        gc.enable()
