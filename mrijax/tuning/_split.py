"""Find which terms of an equation should be slow."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

import mrijax
from mrijax._structure.summary import Summary, is_traced, summarise
from mrijax.tuning._pilot import Field, Pilot, Sum

# An estimate from operation counts is rough, so a smaller gain than this is not promised.
_LEAST_GAIN = 2.0
# The solver's own work, in flops: for each entry and for each call, around one evaluation.
_PER_SLOW_ENTRY, _PER_SLOW_CALL = 30.0, 500.0
_PER_FAST_ENTRY, _PER_FAST_CALL = 14.0, 50.0
_PER_EXACT_ENTRY = 150.0
# The largest blocks that the solver takes exactly, and that it factors.
_LARGEST_EXACT_BLOCK, _LARGEST_FACTORED_BLOCK = 2, 256
_MOST_SLOW_STEPS = 100_000


@dataclass(frozen=True, repr=False)
class Split:
    """What `suggest_split` found. Print it to see why.

    Attributes:
        slow: The names of the terms that should be slow. It may be empty.
        fast: The names of the others.
        f_slow: The sum of the slow terms, to pass to `solve`.
        f_fast: The sum of the fast terms.
        gain: The estimated time of a single-rate solve over that of this split.
        costs: For each term, roughly the floating-point operations of one evaluation.
        time_scales: For each term, the time in which its value changes by about its own size.
        pilot_span: The first and last time of the pilot solves, from which all this is judged.
    """

    slow: tuple[str, ...]
    fast: tuple[str, ...]
    f_slow: Field
    f_fast: Field
    gain: float
    costs: dict[str, float]
    time_scales: dict[str, float]
    pilot_span: tuple[float, float]

    @property
    def pays(self) -> bool:
        """Whether the estimated gain is large enough to count on."""
        return self.gain >= _LEAST_GAIN

    def __repr__(self) -> str:
        width = max(map(len, ("term", *self.costs)))
        lines = [f"{'term':{width}}  {'flops':>12}  {'changes in':>10}  goes in"]
        for name, cost in self.costs.items():
            scale, side = self.time_scales[name], "f_slow" if name in self.slow else "f_fast"
            lines.append(f"{name:{width}}  {cost:12,.0f}  {scale:10.2g}  {side}")
        lines.append("Judged from t = {:.4g} to {:.4g}.".format(*self.pilot_span))
        gain = float(f"{self.gain:.2g}")
        lines.append(
            f"Expect about {gain:g} times the speed of a single-rate solve."
            if self.pays
            else "Expect no gain over a single-rate solve: no costly term can be called much less."
        )
        return "\n".join(lines)


def suggest_split(
    terms: Mapping[str, Field], y0: Any, ts: Any, args: Any = None, **options: Any
) -> Split:
    """Find which terms of y' = sum of terms should be slow, for one member.

    It solves the start of the problem under several splits, counts their steps, and weighs those by
    each term's cost in its trace. One compiled solve serves every split, and nothing is timed.

    Args:
        terms: Named functions `f(t, y, args)`, each shaped like `y`.
        y0: The state at `ts[0]`, as for `solve`.
        ts: The save times.
        args: Passed to every term.
        **options: Passed to `solve`. The tolerances matter most.

    Returns:
        A `Split`, which prints each term's cost and pace, and the gain to expect.

    Examples:
        >>> terms = {
        ...     "spin": lambda t, y, _: 300j * y,
        ...     "drive": lambda t, y, _: jnp.mean(jnp.sin(t * jnp.linspace(0, 1, 5000))),
        ... }
        >>> split = suggest_split(terms, 1 + 0j, [0, 1])
        >>> split.slow, split.pays
        (('drive',), True)
    """
    _check(terms, y0, ts, args)
    pilot = Pilot(terms, y0, ts, args, options)
    judge, scales = _Judge(pilot, "fast_method" not in options), pilot.time_scales()
    single_rate = min(judge.work(frozenset()), judge.work(frozenset(terms)))
    # Terms that belong together seldom gain one at a time, so first try the slowest few at once.
    order = sorted(terms, key=lambda name: -scales[name])
    best = min((frozenset(order[:count]) for count in range(len(order) + 1)), key=judge.work)
    while (better := min([best, *(best ^ {name} for name in terms)], key=judge.work)) != best:
        best = better
    f_slow, f_fast = judge.sums(best)
    return Split(
        *(tuple(f_slow.terms), tuple(f_fast.terms), f_slow, f_fast),
        gain=single_rate / judge.work(best),
        costs={name: judge.summary(Sum({name: f})).cost for name, f in terms.items()},
        time_scales=scales,
        pilot_span=(float(pilot.samples[0][0]), pilot.end),
    )


def _check(terms: Any, *values: Any) -> None:
    is_named = isinstance(terms, Mapping) and all(isinstance(name, str) for name in terms)
    if not is_named or not all(map(callable, terms.values())):
        raise TypeError(
            f"`terms` must be a dict from names to functions f(t, y, args), but is {terms!r}."
        )
    if len(terms) < 2:
        raise ValueError(f"`terms` holds {list(terms)}. Cut the equation into at least two terms.")
    if any(map(is_traced, jax.tree.leaves(values))):
        raise TypeError(
            "`suggest_split` needs values, so call it outside `jit`, `vmap` and `grad`."
        )


class _Judge:
    """Estimates the work of a split, in flops, from the counts of its pilot solve."""

    def __init__(self, pilot: Pilot, chooses_fast_solver: bool) -> None:
        self.pilot, self.chooses_fast_solver = pilot, chooses_fast_solver
        self.point = jax.tree.map(lambda x: x[0], pilot.samples)
        self.size = sum(x.size * (1 + np.iscomplexobj(x)) for x in jax.tree.leaves(self.point[1]))
        self.estimates: dict[frozenset[str], float] = {}

    def sums(self, slow: frozenset[str]) -> tuple[Sum, Sum]:
        terms = self.pilot.terms
        return (
            Sum({name: f for name, f in terms.items() if name in slow}),
            Sum({name: f for name, f in terms.items() if name not in slow}),
        )

    def summary(self, term: Sum) -> Summary:
        t, y = self.point
        return summarise(term, t, y, self.pilot.args)

    def work(self, slow: frozenset[str]) -> float:
        """It is infinite if the pilot fails, or if its slow steps alone cost more than the best."""
        if slow not in self.estimates:
            slow_part, fast_part = map(self.summary, self.sums(slow))
            per_call = slow_part.cost + _PER_SLOW_ENTRY * self.size + _PER_SLOW_CALL
            best = min(self.estimates.values(), default=math.inf)
            solution = self.pilot.run(slow, math.ceil(min(best / per_call / 4, _MOST_SLOW_STEPS)))
            if not slow:
                solution.raise_for_status()
            total = per_call * int(solution.stats.slow_evals) + self._fast_work(fast_part, solution)
            self.estimates[slow] = total if solution.success else math.inf
        return self.estimates[slow]

    def _fast_work(self, term: Summary, solution: mrijax.Solution) -> float:
        """The pilot sees the structure of all the terms at once. A real solve sees this term's."""
        stats, history = solution.stats, solution.history
        legs, block = int(stats.fast_solves), term.block
        evaluation = term.cost + _PER_FAST_ENTRY * term.moved + _PER_FAST_CALL
        factoring = (block + 1) * evaluation + term.moved * block * (block + 12)
        work = int(stats.fast_evals) * evaluation + int(stats.jacobian_evals) * factoring
        if not self.chooses_fast_solver:
            return work
        if term.affine and block <= _LARGEST_EXACT_BLOCK:
            return int(stats.slow_evals) * 2 * (evaluation + _PER_EXACT_ENTRY * term.moved * block)
        assert history is not None
        was_stiff = any(name.startswith("Stabilised") for name in history.fast_method)
        if was_stiff and block <= _LARGEST_FACTORED_BLOCK:
            return min(work, 1.2 * legs * (6 * evaluation + factoring))
        return work
