"""A set of test cases, with their references and baselines, on which controllers are scored."""

import dataclasses
import functools
import hashlib
import itertools
import math
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from tqdm.auto import tqdm

import mrijax
from mrijax.problems import Problem
from mrijax.tuning._batch import CaseNumbers, CaseStructure, layout, run_members, stack, take
from mrijax.tuning._measures import Measures, check_error_kind, relative_error
from mrijax.tuning._optimal import check_tolerance, optimal_steps
from mrijax.tuning._types import NormOption, PyTree

# Added to each limit, since a baseline of a few steps says little about a run's start-up cost.
SPARE_STEPS = 1_000
SPARE_FAST_STEPS = 100_000
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")  # It differs from one process to the next.


@dataclasses.dataclass(frozen=True)
class Case:
    """One problem, solved by one method with `rtol = atol = tol`.

    Attributes:
        problem: The problem. Its error is measured at its save times.
        tol: The tolerance.
        method: As for `mrijax.solve`.
        baseline: The slow and fast evaluations that costs are divided by. By default, those
            that `optimal_steps` finds.
    """

    problem: Problem
    tol: float
    method: str | mrijax.CouplingTable = "ERK45a"
    baseline: tuple[int, int] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise TypeError(
                f"problem is a {type(self.problem).__name__}; wrap your equation as "
                "mrijax.problems.Problem(name, f_slow, f_fast, y0, ts, args)."
            )
        check_tolerance(self.tol)
        if self.baseline is not None and (
            np.shape(self.baseline) != (2,) or min(self.baseline) < 1
        ):
            raise ValueError(
                f"baseline={self.baseline!r} must be two positive counts: (slow_evals, fast_evals)."
            )

    def __str__(self) -> str:
        method = getattr(self.method, "name", self.method)
        return f"{self.problem.name} with {method} at tol={self.tol:g}"


class _PreparedCase(NamedTuple):
    case: Case
    structure: CaseStructure
    numbers: CaseNumbers
    reference: PyTree
    baseline: tuple[int, int]
    group: Hashable  # Cases of one group can share a batch.


# A suite that version 0.1 has pickled names the class so.
_Prepared = _PreparedCase


class Scores(NamedTuple):
    """The objective of each of some controllers, summed over as many cases as it was run on."""

    total: np.ndarray
    cases_summed: np.ndarray
    solves: int


class Suite:
    """Test cases, with a reference solution and a baseline cost computed once for each.

    Args:
        cases: The cases. Those that differ only in numbers share a compiled program.
        error: "spectral" or "pointwise"; see `relative_error`.
        norm: As for `mrijax.solve`. The paper uses "l2".
        stop_at_saves: Whether to solve with `stops=ts`, as the paper does.
        cost_limit: A run fails once its slow or fast steps exceed this many times the
            baseline's evaluations, plus 1,000 slow and 100,000 fast steps. This keeps wild
            gains cheap to rule out.
        wrap: From the controller that is measured or tuned to the one that solves, such as a
            controller of your own that is built around it.
        batch_size: Solves per call of the compiled program. Raise it on an accelerator.
        progress: Whether to show a bar while the references and baselines are computed.
    """

    def __init__(
        self,
        cases: Iterable[Case],
        *,
        error: str = "spectral",
        norm: NormOption = "rms",
        stop_at_saves: bool = False,
        cost_limit: float = 100.0,
        wrap: Callable[[mrijax.Controller], mrijax.Controller] | None = None,
        batch_size: int = 32,
        progress: bool = False,
    ) -> None:
        self.cases = tuple(cases)
        if not self.cases or not all(isinstance(case, Case) for case in self.cases):
            raise ValueError("cases must hold one or more Case(problem, tol), and nothing else.")
        if batch_size < 1 or not cost_limit > 0:
            raise ValueError(f"{batch_size=} and {cost_limit=} must both be positive.")
        check_error_kind(error)
        self._error = error
        self._wrap = wrap
        self._batch_size = batch_size
        reference = functools.cache(Problem.reference)
        self._prepared = [
            _prepare(case, reference(case.problem), norm, stop_at_saves, cost_limit)
            for case in tqdm(self.cases, "baselines", disable=not progress, unit="case")
        ]

    def measure(self, controller: mrijax.Controller | list[mrijax.Controller]) -> Measures:
        """Run a controller, or each of a list of controllers, on every case.

        Controllers that differ only in their numbers, such as gains, run as one batch.

        Returns:
            Arrays of shape (cases,) for one controller, or (controllers, cases) for a list.
        """
        if not isinstance(controller, list):
            return take(self.measure([controller]), 0)
        if not controller:
            raise ValueError("The list of controllers is empty; pass at least one.")
        wrapped = self._wrapped(controller)
        table: dict[tuple[int, int], Measures] = {}
        for rows in _positions_by_key(map(layout, wrapped)):
            batch = stack([wrapped[row] for row in rows])
            for columns in _positions_by_key(case.group for case in self._prepared):
                block = self._run([self._prepared[column] for column in columns], batch, len(rows))
                for column, measures in zip(columns, block, strict=True):
                    table.update({(row, column): take(measures, i) for i, row in enumerate(rows)})
        cases = range(len(self.cases))
        return stack([stack([table[r, c] for c in cases]) for r in range(len(controller))])

    def _wrapped(self, controllers: list[mrijax.Controller]) -> list[mrijax.Controller]:
        for controller in controllers:
            if isinstance(controller, type) or not isinstance(controller, mrijax.Controller):
                raise TypeError(
                    f"{controller!r} is not a controller. Pass an instance such as mrijax.PIMR(), "
                    "or a list of them."
                )
        return controllers if self._wrap is None else list(map(self._wrap, controllers))

    def _run(
        self, cases: Sequence[_PreparedCase], controllers: mrijax.Controller, count: int
    ) -> list[Measures]:
        """The measures of `count` stacked controllers, for each of some cases of one group."""
        which_case, which_controller = np.divmod(np.arange(len(cases) * count), count)
        numbers = take(stack([case.numbers for case in cases]), which_case)
        members = take(controllers, which_controller)
        runs = run_members(cases[0].structure, numbers, members, self._batch_size)
        measures = []
        for index, case in enumerate(cases):
            run = take(runs, which_case == index)
            error = relative_error(run.ys, case.reference, self._error)
            slow_baseline, fast_baseline = case.baseline
            measures.append(
                Measures(
                    success=np.asarray(run.success),
                    error=np.where(run.success, error, np.nan),
                    slow_evals=np.asarray(run.slow_evals),
                    fast_evals=np.asarray(run.fast_evals),
                    steps=np.asarray(run.steps),
                    rejected_steps=np.asarray(run.rejected_steps),
                    tol=np.full(count, case.case.tol),
                    slow_baseline=np.full(count, slow_baseline),
                    fast_baseline=np.full(count, fast_baseline),
                )
            )
        return measures

    def _scores(self, candidates: list[mrijax.Controller], bound: float = math.inf) -> Scores:
        """Sum the objective case by case, dropping a controller once its sum exceeds `bound`.

        The cheapest cases come first, and always in the same order: a total does not depend
        on the bound or on the rest of the batch.
        """
        controllers = stack(self._wrapped(candidates))
        total = np.zeros(len(candidates))
        cases_summed = np.zeros(len(candidates), int)
        solves = 0
        ordered = sorted(self._prepared, key=lambda case: sum(case.baseline))
        for _, group in itertools.groupby(ordered, key=lambda case: case.group):
            waiting = list(group)
            while waiting and (live := np.flatnonzero(total <= bound)).size:
                size = max(1, self._batch_size // live.size)
                block = waiting[:size]
                waiting = waiting[size:]
                solves += len(block) * live.size
                for measures in self._run(block, take(controllers, live), live.size):
                    counted = total[live] <= bound
                    total[live] += np.where(counted, measures.objective, 0)
                    cases_summed[live] += counted
        return Scores(total, cases_summed, solves)

    def _fingerprint(self) -> str:
        """A digest of the suite's numbers and names; it cannot see inside the functions.

        Stored checkpoints hold it, so what goes into it must never change.
        """
        digest = hashlib.sha256(self._error.encode())
        for case in self._prepared:
            norm = _ADDRESS.sub("", _text_of(case.structure.norm))
            digest.update(
                f"{case.case} {case.baseline} {norm} {case.structure.stop_at_saves}".encode()
            )
            for leaf in jax.tree.leaves(case.numbers):
                digest.update(np.asarray(leaf).tobytes())
        return digest.hexdigest()

    def _norm_has_an_address(self) -> bool:
        return bool(_ADDRESS.search(_text_of(self._prepared[0].structure.norm)))

    def _has_computed_baselines(self) -> bool:
        return any(case.baseline is None for case in self.cases)

    def _has_adaptive_inner_solves(self, controller: mrijax.Controller) -> bool:
        """Whether fast steps adapt or Newton's method runs: the paper leaves both to the solver."""
        (solving,) = self._wrapped([controller])
        proposal = jax.eval_shape(lambda step: solving.init(step)[0], 1.0)
        tables = (mrijax.coupling_table(case.method) for case in self.cases if case.method)
        is_split = any(isinstance(case.problem.f_slow, mrijax.IMEX) for case in self.cases)
        return proposal.ratio is None or is_split or any(one.gamma is not None for one in tables)


def _text_of(norm: NormOption) -> str:
    return str(getattr(norm, "__name__", norm))


def _positions_by_key(keys: Iterable[Hashable]) -> list[list[int]]:
    positions: dict[Hashable, list[int]] = {}
    for position, key in enumerate(keys):
        positions.setdefault(key, []).append(position)
    return list(positions.values())


def _prepare(
    case: Case, reference: PyTree, norm: NormOption, stop_at_saves: bool, cost_limit: float
) -> _PreparedCase:
    problem = case.problem
    if case.baseline is None:
        optimal = optimal_steps(problem, case.tol, method=case.method)
        slow = optimal.slow_evals
        fast = optimal.fast_evals
    else:
        slow, fast = map(int, case.baseline)
    # Stacking would make a Python float a float64, and with it a float32 problem.
    real = np.finfo(jax.dtypes.result_type(float, *jax.tree.leaves(problem.y0))).dtype.type
    args = jax.tree.map(lambda leaf: real(leaf) if type(leaf) is float else leaf, problem.args)
    most = np.iinfo(np.int32).max
    numbers = CaseNumbers(
        y0=problem.y0,
        ts=np.asarray(problem.ts, real),
        args=args,
        first_step=None if problem.first_step is None else np.asarray(problem.first_step, real),
        tol=np.asarray(case.tol, real),
        max_steps=np.asarray(min(cost_limit * slow + SPARE_STEPS, most), np.int32),
        max_total_fast_steps=np.asarray(min(cost_limit * fast + SPARE_FAST_STEPS, most), np.int32),
    )
    numbers = jax.tree.map(np.asarray, numbers)
    structure = CaseStructure(
        f_slow=problem.f_slow,
        f_fast=problem.f_fast,
        method=case.method,
        norm=norm,
        stop_at_saves=stop_at_saves,
    )
    return _PreparedCase(
        case=case,
        structure=structure,
        numbers=numbers,
        reference=reference,
        baseline=(slow, fast),
        group=(structure, layout(numbers)),
    )
