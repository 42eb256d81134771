"""Name the loops and branches of the accelerator's program, and count how often each one runs."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

import jax
import numpy as np

_CALLS = ("jit", "closed_call", "custom_jvp_call", "remat2")


def marked(field: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """A term that depends on time, with a mark by which its calls are counted."""
    return lambda t, y, args: field(t + 1e-300 * jax.lax.erf(t), y, args)


class Labeller:
    """Retraces a program with its loops and branches in named scopes, which XLA's dumps keep.

    The names depend on the program alone, so a run on the CPU can count for a GPU.
    """

    def __init__(self, trips: Counter[str] | None = None) -> None:
        self.trips, self.numbers = trips, count()

    def __call__(self, function: Callable[..., Any]) -> Callable[..., list[Any]]:
        """The function with labels, and with its results as a flat list."""
        return lambda *arguments: self._run(jax.make_jaxpr(function)(*arguments), *arguments)

    def _note(self, name: str) -> None:
        if (trips := self.trips) is not None:
            jax.debug.callback(lambda: trips.update([name]))

    def _run(self, program: Any, *arguments: Any) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        given = [*getattr(program, "consts", ()), *arguments]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(variables: Any) -> list[Any]:
            return [x.val if hasattr(x, "val") else values[x] for x in variables]

        for equation in jaxpr.eqns:
            results = self._apply(equation, read(equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _retraced(self, program: Any, name: str) -> Any:
        def body(*arguments: Any) -> list[Any]:
            self._note(name)
            return self._run(program, *arguments)

        return jax.make_jaxpr(body)(*program.in_avals)

    def _apply(self, equation: Any, operands: list[Any]) -> list[Any]:
        primitive, parameters = equation.primitive, dict(equation.params)
        if primitive.name in ("mrijax_member", "mrijax_differentiable"):
            # Outside a compiled program, a batch runs as it would on an accelerator.
            return self(partial(primitive.impl, **parameters))(*operands)
        if primitive.name in _CALLS:
            return self._run(parameters.get("jaxpr") or parameters["call_jaxpr"], *operands)
        name = primitive.name
        if name == "erf":
            self._note("marks")
        elif name == "cond":
            name, branches = f"label{next(self.numbers)}", enumerate(parameters["branches"])
            parameters["branches"] = tuple(self._retraced(x, f"{name}.{i}") for i, x in branches)
        elif name in ("while", "scan"):
            name, body = f"label{next(self.numbers)}", "jaxpr" if name == "scan" else "body_jaxpr"
            if self.trips is not None and "unroll" in parameters:
                parameters["unroll"] = 1  # It changes no count, and the CPU compiles sooner.
            parameters[body] = self._retraced(parameters[body], name)
        with jax.named_scope(name), equation.ctx.manager:
            results = primitive.bind(*operands, **parameters)
        return results if primitive.multiple_results else [results]


def count_trips(function: Callable[..., Any], arguments: Any) -> tuple[list[np.ndarray], Counter]:
    """The results, and the runs of each loop's body, of each branch, and of "marks"."""
    trips = Counter[str]()
    results = jax.device_get(jax.jit(Labeller(trips)(function))(*arguments))
    jax.effects_barrier()
    return results, trips
