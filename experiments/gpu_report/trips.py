"""Name the loops and branches of the accelerator's program, and count how often each one runs."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike

_CALLS = ("jit", "closed_call", "custom_jvp_call", "remat2")


def marked(field: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """A term that depends on time, with a mark by which its calls are counted."""
    return lambda t, y, args: field(t + 1e-300 * jax.lax.erf(t), y, args)


class Labeller:
    """Retraces a program with its loops and branches in named scopes, which XLA's dumps keep.

    The names depend on the program alone, so a run on the CPU can count for a GPU.
    """

    def __init__(self, trips: Counter[str] | None = None) -> None:
        self.trips = trips
        self.numbers = count()

    def __call__(self, function: Callable[..., object]) -> Callable[..., list[ArrayLike]]:
        """The function with labels, and with its results as a flat list."""
        return lambda *arguments: self._run(jax.make_jaxpr(function)(*arguments), *arguments)

    def _note(self, name: str) -> None:
        if (trips := self.trips) is not None:
            jax.debug.callback(lambda: trips.update([name]))

    def _run(self, program: ClosedJaxpr | Jaxpr, *arguments: ArrayLike) -> list[ArrayLike]:
        jaxpr = getattr(program, "jaxpr", program)
        given = [*getattr(program, "consts", ()), *arguments]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(variables: Sequence[Var | Literal]) -> list[ArrayLike]:
            return [x.val if isinstance(x, Literal) else values[x] for x in variables]

        for equation in jaxpr.eqns:
            results = self._apply(equation, read(equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)

    def _retraced(self, program: ClosedJaxpr, name: str) -> ClosedJaxpr:
        def body(*arguments: ArrayLike) -> list[ArrayLike]:
            self._note(name)
            return self._run(program, *arguments)

        return jax.make_jaxpr(body)(*program.in_avals)

    def _apply(self, equation: JaxprEqn, operands: list[ArrayLike]) -> list[ArrayLike]:
        primitive = equation.primitive
        parameters = dict(equation.params)
        if primitive.name in ("mrijax_member", "mrijax_differentiable"):
            # Outside a compiled program, a batch runs as it would on an accelerator.
            return self(partial(primitive.impl, **parameters))(*operands)
        if primitive.name in _CALLS:
            return self._run(parameters.get("jaxpr") or parameters["call_jaxpr"], *operands)
        name = primitive.name
        if name == "erf":
            self._note("marks")
        elif name == "cond":
            name = f"label{next(self.numbers)}"
            branches = enumerate(parameters["branches"])
            parameters["branches"] = tuple(self._retraced(x, f"{name}.{i}") for i, x in branches)
        elif name in ("while", "scan"):
            body = "jaxpr" if name == "scan" else "body_jaxpr"
            name = f"label{next(self.numbers)}"
            if self.trips is not None and "unroll" in parameters:
                parameters["unroll"] = 1  # It changes no count, and the CPU compiles sooner.
            parameters[body] = self._retraced(parameters[body], name)
        with jax.named_scope(name), equation.ctx.manager:
            results = primitive.bind(*operands, **parameters)
        return results if primitive.multiple_results else [results]


def count_trips(
    function: Callable[..., object], arguments: Sequence[ArrayLike]
) -> tuple[list[np.ndarray], Counter[str]]:
    """The results, and the runs of each loop's body, of each branch, and of "marks"."""
    trips = Counter[str]()
    results = jax.device_get(jax.jit(Labeller(trips)(function))(*arguments))
    jax.effects_barrier()
    return results, trips
