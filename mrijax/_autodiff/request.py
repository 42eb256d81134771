"""What a derivative of a solve is asked for, and the solve of its own that answers."""

from dataclasses import replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from mrijax._autodiff.probe import Probe, choose_probe, probed
from mrijax._batching.derivatives import Derivatives
from mrijax._jax.types import Count, Flag, Time, Vector
from mrijax._loop.run import Outcome
from mrijax._loop.state import Solver, TracedProblem
from mrijax._loop.status import Status


class Results(NamedTuple):
    """The parts of an `Outcome` that have derivatives, or else their cotangents."""

    ys: Array
    y: Vector
    delay: Time
    event_rows: Array | None

    @staticmethod
    def of(outcome: Outcome) -> "Results":
        """Those of an outcome."""
        records = outcome.records
        ys = cast(Array, records.ys)
        return Results(ys, outcome.y, outcome.delay, cast(Array | None, records.event_rows))

    def put_in(self, outcome: Outcome) -> Outcome:
        """The outcome, with these in place of its own."""
        records = outcome.records._replace(ys=self.ys, event_rows=self.event_rows)
        return outcome._replace(y=self.y, delay=self.delay, records=records)


class Termination(NamedTuple):
    """How a solve ended. A derivative holds only if its own solve ends as the plain one did."""

    status: Count
    saved: Count
    events: Count
    event_index: Count

    @staticmethod
    def of(outcome: Outcome) -> "Termination":
        """That of an outcome."""
        return Termination(outcome.status, outcome.saved, outcome.events, outcome.event_index)

    @property
    def failed(self) -> Flag:
        """Whether the solve reached neither its last time nor a terminal event."""
        return self.status > Status.EVENT.value

    def equals(self, other: "Termination") -> Flag:
        """Whether both ended alike."""
        alike = self.status == other.status
        alike &= self.saved == other.saved
        alike &= self.events == other.events
        return alike & (self.event_index == other.event_index)


class Request(NamedTuple):
    """A solve to differentiate."""

    solver: Solver
    problem: TracedProblem  # whose equation is `probed`
    probe: Probe
    moves_start: bool  # The first time is differentiated.
    termination: Termination  # of the plain solve
    derivatives: Derivatives

    @staticmethod
    def of(
        solver: Solver,
        origins: tuple[int, ...],
        problem: TracedProblem,
        termination: Termination,
        derivatives: Derivatives,
    ) -> "Request":
        """`origins` are those of the problem's leaves, which are the first that the masks flag."""
        leaves, structure = jax.tree.flatten(problem)
        by_any = [any(flags) for flags in zip(*derivatives.masks, strict=True)]
        # This has the structure of the problem, with a flag for each leaf.
        moves = jax.tree.unflatten(structure, by_any[: len(leaves)])
        moves_jumps = solver.has_jumps and bool(moves.grid.stop_times)
        solver = replace(solver, derivative_order=derivatives.order, moves_jumps=moves_jumps)
        solver = replace(solver, history=0, dense=0)
        # Of the grid's times, only those at which f may jump start a motion of their own.
        of_grid = jax.tree.map(lambda _: False, moves.grid)._replace(stop_times=moves_jumps)
        in_probe = moves._replace(grid=of_grid)
        sizes = _with_sizes_of_times(_with_sizes_of_zeros(problem))
        return Request(
            solver=solver,
            problem=problem._replace(equation=probed(problem.equation, problem.y0)),
            probe=choose_probe(sizes, tuple(jax.tree.leaves(in_probe)), origins),
            moves_start=bool(moves.grid.first_time),
            termination=termination,
            derivatives=derivatives,
        )


def _with_sizes_of_zeros(problem: TracedProblem) -> TracedProblem:
    """The problem with a size to change it by in place of each entry of y0 that is zero.

    That is atol / rtol, the least size that is still followed to the relative tolerance. More
    would flood a trace species, and the steps would have to follow that flood down to `atol`.
    """
    tolerances = problem.equation.norm.tolerances
    if tolerances is None:
        return problem
    y0 = problem.y0
    largest = jnp.abs(y0).max()
    # The lower bound keeps the change from underflowing where `atol` is next to zero.
    sizes = jnp.clip(tolerances.atol / tolerances.rtol, jnp.finfo(y0.dtype).eps * largest, largest)
    return problem._replace(y0=jnp.where(y0 == 0, sizes, y0))


def _with_sizes_of_times(problem: TracedProblem) -> TracedProblem:
    """The problem with the span, in place of each jump's time, as the size to change that by.

    The derivative by such a time starts from the jump in f there. If f is stiff, it then has a
    transient that steps which suit y do not resolve.
    """
    grid = problem.grid
    span = grid.last - grid.first
    problem = problem._replace(grid=grid._replace(stop_times=jnp.full_like(grid.stop_times, span)))
    if problem.impulses is None:
        return problem
    sizes = jnp.full_like(problem.impulses.times, span)
    return problem._replace(impulses=problem.impulses._replace(times=sizes))
