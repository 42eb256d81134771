"""Short solves of any split of some terms, all by one compiled program."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

import mrijax
from mrijax.tuning._types import Field, PyTree

# The pilot covers the start of the span: as much as a single-rate solve does in so many steps. That
# is some hundred periods of the fastest motion, and a few milliseconds for a small model.
_MOST_STEPS = 3000
# A split that needs this many fast steps for the same span is given up.
_PATIENCE = 100 * _MOST_STEPS
_OUT_OF_STEPS = (mrijax.Status.MAX_STEPS, mrijax.Status.MAX_FAST_STEPS)
# A first slow step is a share of the span, and may alone hold more fast steps than the pilot has.
# The span is then shortened by this factor, a few times at most.
_SHORTENING = 8
_MOST_SHORTENINGS = 4
_SAMPLES = 33  # states over which the time scales are averaged
_HISTORY = 256  # steps in which to see which fast solver was at work


class PilotStates(NamedTuple):
    """Times, and the states there."""

    ts: np.ndarray
    ys: PyTree


@dataclass(frozen=True, eq=False)
class SumOfTerms:
    """The sum of some named terms, as one `f(t, y, args)`. That of none is zero."""

    terms: Mapping[str, Field]

    def __call__(self, t: Array, y: PyTree, args: PyTree) -> PyTree:
        values = [_checked(name, f(t, y, args), y) for name, f in self.terms.items()]
        return _add(values) if values else jax.tree.map(jnp.zeros_like, y)

    def __repr__(self) -> str:
        return " + ".join(self.terms) or "0"


# A split that version 0.1 has pickled names the class so.
Sum = SumOfTerms


def _add(values: Iterable[PyTree]) -> PyTree:
    return jax.tree.map(lambda first, *others: sum(others, first), *values)


def _checked(name: str, value: PyTree, y: PyTree) -> PyTree:
    """The value of a term in the types of `y`, so that no sum broadcasts a mistake away."""
    leaves = jax.tree.leaves(y)
    structure: Any = jax.tree.structure(y)
    try:
        parts = [jnp.asarray(part) for part in structure.flatten_up_to(value)]
    except (TypeError, ValueError):
        raise TypeError(
            f"The term {name!r} must return a pytree like `y0`, {structure}, but returned "
            f"{jax.tree.structure(value)}."
        ) from None
    for part, leaf in zip(parts, leaves, strict=True):
        if part.shape != jnp.shape(leaf):
            raise ValueError(
                f"The term {name!r} returned shape {part.shape} where `y0` has {jnp.shape(leaf)}. "
                "Return one value for each entry of the state, with zeros where it does not act."
            )
        if jnp.iscomplexobj(part) and not jnp.iscomplexobj(leaf):
            raise TypeError(f"The term {name!r} is complex, but `y0` is real. Make `y0` complex.")
    pairs = zip(parts, leaves, strict=True)
    return structure.unflatten([part.astype(jnp.result_type(leaf)) for part, leaf in pairs])


class Pilot:
    """Solves the start of a problem. Which terms are slow is a traced flag for each.

    Attributes:
        end: The time at which every pilot solve ends.
        samples: Evenly spaced times up to `end`, and the states there.
    """

    def __init__(
        self,
        terms: Mapping[str, Field],
        y0: PyTree,
        ts: ArrayLike,
        args: PyTree,
        options: dict[str, Any],
    ) -> None:
        self.terms = terms
        self.args = args

        def chosen(flags: Array, t: Array, y: PyTree, args: PyTree) -> PyTree:
            """A term that is not chosen is not evaluated."""
            return _add(
                lax.cond(flag, lambda f=f: f(t, y, args), lambda: SumOfTerms({})(t, y, args))
                for flag, f in zip(flags, self._each(), strict=True)
            )

        def solve(slow: Array, ts: Array, limits: dict[str, Array]) -> mrijax.Solution:
            settings: dict[str, Any] = options | limits | {"history": _HISTORY}
            f_slow = partial(chosen, slow)
            f_fast = partial(chosen, ~slow)
            return mrijax.solve(f_slow, f_fast, y0, ts, args, **settings)

        # This checks `y0`, `ts` and the options as they were given, and compiles nothing.
        nothing = SumOfTerms({})
        jax.eval_shape(lambda: mrijax.solve(nothing, nothing, y0, ts, args, **options).code)
        self._solve = jax.jit(solve)
        self._ts = np.asarray(ts, float)
        self.end, self.samples = self._explore()

    def _each(self) -> list[SumOfTerms]:
        return [SumOfTerms({name: f}) for name, f in self.terms.items()]

    def _run(
        self, slow: Iterable[str], ts: np.ndarray, steps: int, fast_steps: int
    ) -> mrijax.Solution:
        flags = np.isin(list(self.terms), list(slow))
        padded = np.pad(ts, (0, max(_SAMPLES, len(self._ts)) - len(ts)), "edge")
        limits = {
            "max_steps": steps,
            "max_total_fast_steps": fast_steps,
            "max_fast_steps": _MOST_STEPS,
        }
        return jax.device_get(self._solve(flags, padded, limits))

    def _explore(self) -> tuple[float, PilotStates]:
        """Solve at a single rate, to learn how far the pilot goes and what it passes through."""
        start = self._ts[0]
        end = self._ts[-1]
        for _ in range(_MOST_SHORTENINGS):
            solution = self._run((), np.linspace(start, end, _SAMPLES), _MOST_STEPS, _MOST_STEPS)
            if solution.t_final != start or int(solution.code) not in _OUT_OF_STEPS:
                break
            end = start + (end - start) / _SHORTENING
        if int(solution.code) != mrijax.Status.SUCCESS:
            # A solve that went nowhere gets more steps, in which to move or to show its fault.
            end = end if solution.t_final == start else float(solution.t_final)
            solution = self._run((), np.linspace(start, end, _SAMPLES), _MOST_STEPS, _PATIENCE)
        if int(solution.code) not in _OUT_OF_STEPS or solution.t_final == start:
            solution.raise_for_status()
        end = float(solution.t_final)
        if end == start:
            raise ValueError(f"The solve ends where it starts, at t = {start}. Give `ts` a span.")
        reached = np.flatnonzero(np.abs(solution.ts[:_SAMPLES] - start) <= abs(end - start))
        return end, jax.tree.map(
            lambda x: x[reached], PilotStates(np.asarray(solution.ts), solution.ys)
        )

    def run(self, slow: Iterable[str], max_steps: int) -> mrijax.Solution:
        """Solve up to `end` with the user's saves, since those bear on the steps."""
        ts = np.clip(self._ts, min(self._ts[0], self.end), max(self._ts[0], self.end))
        return self._run(slow, ts, max_steps, _PATIENCE)

    def time_scales(self) -> dict[str, float]:
        """For each term g, the root mean square of g over that of its change along the solution."""
        times = self.samples.ts
        root_eps = float(np.finfo(times.dtype).eps) ** 0.5

        def size(tree: PyTree) -> Array:
            return jnp.sqrt(sum(jnp.sum(jnp.abs(x) ** 2) for x in jax.tree.leaves(tree)))

        def sizes(point: tuple[Array, PyTree]) -> Array:
            t, y = point
            values = [f(t, y, self.args) for f in self._each()]
            slope = _add(values)
            # A difference serves terms that JAX cannot differentiate too.
            dt = root_eps * jnp.fmin(size(y) / size(slope), abs(times[-1] - times[0]))
            # Round the increment to one that t can hold, of a few spacings at least.
            dt = (t + jnp.maximum(dt, 4 * root_eps**2 * jnp.abs(t))) - t
            later = jax.tree.map(lambda x, dx: x + dt.astype(x.dtype) * dx, y, slope)
            changes = [
                size(jax.tree.map(jnp.subtract, f(t + dt, later, self.args), value)) / dt
                for f, value in zip(self._each(), values, strict=True)
            ]
            return jnp.array([list(map(size, values)), changes])

        # The first state may be far from where the solution spends its time.
        rest = jax.tree.map(lambda x: x[min(1, len(x) - 1) :], self.samples)
        table = np.asarray(jax.jit(partial(lax.map, sizes))(rest), float)
        values, changes = np.sqrt(np.nansum(table**2, axis=0))
        scales = np.divide(values, changes, out=np.full_like(values, np.inf), where=changes > 0)
        return dict(zip(self.terms, scales.tolist(), strict=True))
