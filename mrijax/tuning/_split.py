"""Find which terms of an equation should be slow."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import ArrayLike

import mrijax
from mrijax._structure.summary import Summary, is_traced, summarise
from mrijax.tuning._pilot import Pilot, SumOfTerms
from mrijax.tuning._types import Field, PyTree

# An estimate from operation counts is rough, so a smaller gain than this is not promised.
_LEAST_GAIN = 2.0
# The solver's own work, in flops: for each entry and for each call, around one evaluation.
# These are rough counts of the arithmetic of a stage, and only their order of magnitude matters.
_PER_SLOW_ENTRY = 30.0
_PER_SLOW_CALL = 500.0
_PER_FAST_ENTRY = 14.0
_PER_FAST_CALL = 50.0
_PER_EXACT_ENTRY = 150.0
# The largest blocks that the solver takes exactly, and that it factors.
_LARGEST_EXACT_BLOCK = 2
_LARGEST_FACTORED_BLOCK = 256
# A Rosenbrock step has six stages, and a stiff fast solve takes little more than one such step.
_ROSENBROCK_STAGES = 6
_STIFF_STEPS_PER_SOLVE = 1.2
# A slow step makes at least so many evaluations, and about two fast solves for each if exact.
_FEWEST_EVALUATIONS_PER_STEP = 4
_EXACT_SOLVES_PER_EVALUATION = 2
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
            scale = self.time_scales[name]
            side = "f_slow" if name in self.slow else "f_fast"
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
    terms: Mapping[str, Field], y0: PyTree, ts: ArrayLike, args: PyTree = None, **options: object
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
    estimates = _WorkEstimates(pilot, chooses_fast_solver="fast_method" not in options)
    scales = pilot.time_scales()
    single_rate = min(estimates.work(frozenset()), estimates.work(frozenset(terms)))
    # Terms that belong together seldom gain one at a time, so first try the slowest few at once.
    order = sorted(terms, key=lambda name: -scales[name])
    best = min((frozenset(order[:count]) for count in range(len(order) + 1)), key=estimates.work)
    # Then move one term at a time to the other side, for as long as that saves work.
    while True:
        neighbours = [best ^ {name} for name in terms]
        better = min([best, *neighbours], key=estimates.work)
        if better == best:
            break
        best = better
    f_slow, f_fast = estimates.sums(best)
    return Split(
        slow=tuple(f_slow.terms),
        fast=tuple(f_fast.terms),
        f_slow=f_slow,
        f_fast=f_fast,
        gain=single_rate / estimates.work(best),
        costs={name: estimates.summary(SumOfTerms({name: f})).cost for name, f in terms.items()},
        time_scales=scales,
        pilot_span=(float(pilot.samples.ts[0]), pilot.end),
    )


def _check(terms: Mapping[str, Field], *values: PyTree) -> None:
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


class _WorkEstimates:
    """Estimates the work of a split, in flops, from the counts of its pilot solve."""

    def __init__(self, pilot: Pilot, chooses_fast_solver: bool) -> None:
        self.pilot = pilot
        self.chooses_fast_solver = chooses_fast_solver
        self.t0 = pilot.samples.ts[0]
        self.y0 = jax.tree.map(lambda ys: ys[0], pilot.samples.ys)
        self.size = sum(x.size * (1 + np.iscomplexobj(x)) for x in jax.tree.leaves(self.y0))
        self.known: dict[frozenset[str], float] = {}

    def sums(self, slow: frozenset[str]) -> tuple[SumOfTerms, SumOfTerms]:
        terms = self.pilot.terms
        return (
            SumOfTerms({name: f for name, f in terms.items() if name in slow}),
            SumOfTerms({name: f for name, f in terms.items() if name not in slow}),
        )

    def summary(self, term: SumOfTerms) -> Summary:
        return summarise(term, self.t0, self.y0, self.pilot.args)

    def work(self, slow: frozenset[str]) -> float:
        """It is infinite if the pilot fails, or if its slow steps alone cost more than the best."""
        if slow not in self.known:
            slow_part, fast_part = map(self.summary, self.sums(slow))
            per_call = slow_part.cost + _PER_SLOW_ENTRY * self.size + _PER_SLOW_CALL
            best = min(self.known.values(), default=math.inf)
            affordable_steps = best / (per_call * _FEWEST_EVALUATIONS_PER_STEP)
            solution = self.pilot.run(slow, math.ceil(min(affordable_steps, _MOST_SLOW_STEPS)))
            if not slow:
                solution.raise_for_status()
            total = per_call * int(solution.stats.slow_evals) + self._fast_work(fast_part, solution)
            self.known[slow] = total if solution.success else math.inf
        return self.known[slow]

    def _fast_work(self, term: Summary, solution: mrijax.Solution) -> float:
        """The pilot sees the structure of all the terms at once. A real solve sees this term's."""
        stats = solution.stats
        block = term.block
        evaluation = term.cost + _PER_FAST_ENTRY * term.moved + _PER_FAST_CALL
        # The derivatives by each column and by t, then the factors, and a solve in each stage.
        factoring = (block + 1) * evaluation + term.moved * block * (block + 2 * _ROSENBROCK_STAGES)
        work = int(stats.fast_evals) * evaluation + int(stats.jacobian_evals) * factoring
        if not self.chooses_fast_solver:
            return work
        if term.affine and block <= _LARGEST_EXACT_BLOCK:
            solves = int(stats.slow_evals) * _EXACT_SOLVES_PER_EVALUATION
            return solves * (evaluation + _PER_EXACT_ENTRY * term.moved * block)
        assert solution.history is not None
        was_stiff = any(name.startswith("Stabilised") for name in solution.history.fast_method)
        if was_stiff and block <= _LARGEST_FACTORED_BLOCK:
            steps = _STIFF_STEPS_PER_SOLVE * int(stats.fast_solves)
            return min(work, steps * (_ROSENBROCK_STAGES * evaluation + factoring))
        return work
