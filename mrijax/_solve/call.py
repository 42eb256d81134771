"""From a call of `solve` to the arguments of its compiled part."""

from collections.abc import Callable
from types import SimpleNamespace

import jax
import numpy as np

from mrijax._control.contract import Controller, Traits
from mrijax._loop.state import Limits
from mrijax._methods.catalogue import butcher_table
from mrijax._solve import arguments
from mrijax._solve.assemble import Choices, Numbers
from mrijax._solve.equation import Model
from mrijax._solve.layout import precision_of
from mrijax._solve.solution import Solution


class Call(SimpleNamespace):
    """Every argument of `solve`, by name and as given."""


def run_checked(compiled: Callable[[Choices, Model, Numbers], Solution], call: Call) -> Solution:
    """Check the arguments, and hand them on."""
    dtype = precision_of(call.y0)
    controller = arguments.DEFAULT_CONTROLLER if call.controller is None else call.controller
    numbers = _numbers(call, controller, dtype)
    table = arguments.method_of(call.method, call.f_slow, Traits.of(controller).adaptive)
    rtol, atol = arguments.tolerances(call.rtol, call.atol, dtype)
    steering = {name: getattr(call, name) for name in ("norm", "event", "newton", "fast_newton")}
    terms = call.f_slow, call.f_fast, call.args
    model = arguments.model_of(table, *terms, rtol=rtol, atol=atol, **steering)
    choices = Choices(
        table=table,
        fast_table=None if call.fast_method is None else butcher_table(call.fast_method),
        dtype=dtype,
        history=arguments.history_length(call.history),
        stops_at_saves=call.stops is call.ts,
        reverse=arguments.is_reverse(call.autodiff),
    )
    try:
        return compiled(choices, model, numbers)
    except TypeError as error:
        if "forward-mode autodiff (jvp) to a custom_vjp" not in str(error):
            raise
        raise TypeError(
            'For `jax.jvp` and `jax.jacfwd`, pass `autodiff="forward"` to `mrijax.solve`. '
            "Second derivatives are not supported."
        ) from error


def _numbers(call: Call, controller: Controller, dtype: np.dtype) -> Numbers:
    ts = arguments.times("ts", call.ts, dtype)
    stops = None if call.stops is None else arguments.times("stops", call.stops, dtype)
    first_step, max_step = call.first_step, np.inf if call.max_step is None else call.max_step
    if first_step is not None:
        first_step = arguments.positive("first_step", first_step, dtype)
    counts = (arguments.limit(name, getattr(call, name)) for name in Limits._fields[1:])
    return Numbers(
        y0=jax.tree.map(lambda leaf: arguments.as_state(leaf, dtype), call.y0),
        ts=ts,
        stops=stops if stops is not None and stops.size else None,
        collapsed=arguments.collapses(call.ts, ts),
        controller=arguments.controller_of(controller, dtype),
        first_step=first_step,
        limits=Limits(arguments.positive("max_step", max_step, dtype), *counts),
    )
