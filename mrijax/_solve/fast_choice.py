"""Choose the solvers that suit a traced fast term, where the user has not."""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.contract import FastSolver, FastTerm
from mrijax._fast.driver import FastMethod
from mrijax._fast.explicit import Explicit
from mrijax._fast.exponential import LARGEST_BLOCK, Exponential
from mrijax._fast.implicit import Implicit
from mrijax._fast.rosenbrock import Rosenbrock
from mrijax._fast.stabilised import Stabilised, stability_interval
from mrijax._fast.switching import Lineup
from mrijax._fast.tabulated import TableSolver
from mrijax._jax.hoisting import Hoisted, hoist
from mrijax._jax.probes import has_forward_derivative
from mrijax._linear.choice import LinearSolvers, function_traits
from mrijax._linear.contract import LinearSolver
from mrijax._linear.newton import StageSolver
from mrijax._methods.catalogue import butcher_table
from mrijax._methods.tables import ButcherTable, RosenbrockTable
from mrijax._solve.assembly import Assembly
from mrijax._solve.description import describe_fast_part
from mrijax._structure.analysis import Structure
from mrijax._structure.selection import Selection, restrict

LOW_ORDER = "Tsitouras"
HIGH_ORDER = "Prince-Dormand"
STABILISED = "Stabilised-3"
# A solve of a step or two gains nothing from a higher order, and pays for its further stages.
STIFF_IN_SHORT_SOLVES = "Rodas4"
STIFF_IN_LONG_SOLVES = "Rodas5P"
# Newton's iteration makes up for rough linear solves, which a Rosenbrock method cannot.
STIFF_WITH_GMRES = "ESDIRK43"

# Rough costs in flops around an evaluation: of the sums over about seven stages that each entry
# takes part in, and of the bookkeeping.
_PER_ENTRY = 14.0
_OVERHEAD = 20.0
# What an attempt of a solver with no table is taken to cost, in evaluations.
_EVALUATIONS_WITHOUT_TABLE = 4
_NEWTON_ITERATIONS = 2  # in a typical stage
# Where an implicit step costs more than this many stabilised ones, the stabilised pair is worth
# its time to compile. Below that, this is the most that leaving it out can lose.
_COSTLY_IMPLICIT_STEP = 4
# If the term moves more than this share of the entries, picking them out costs more than it saves.
_NEARLY_ALL = 0.95


class Use(Enum):
    """What the fast solvers are for."""

    SPLIT = auto()  # the fast term of a multirate method, in solves of a few steps each
    SUB_CYCLES = auto()  # likewise, in steps of a given size that cannot be rejected
    WHOLE = auto()  # the whole equation, in solves of any length
    # The whole equation of a member whose split does not pay. Most programs never run these
    # solvers, so they should be few and quick to compile.
    FALLBACK = auto()


class FastPart(NamedTuple):
    """A term, and how to solve it."""

    term: FastTerm
    method: FastMethod


def fast_part(
    assembly: Assembly,
    traced: Hoisted,
    pair: ButcherTable | FastSolver | None,
    use: Use,
    all_entries: bool = False,
) -> FastPart:
    """For a term of (t, y). `pair` is the method that was asked for, if any was."""
    y = assembly.y
    structure = assembly.analyse(traced)
    if traced.jaxpr.effects and use in (Use.WHOLE, Use.FALLBACK):
        # An exact solve could cross the whole span without showing a state to the user's checks.
        structure = replace(structure, affine=False)
    preconditioner = assembly.preconditioner(assembly.given.fast_newton)
    # A preconditioner expects every entry.
    mask = _moved(assembly, structure, all_entries or preconditioner is not None)
    moved = Selection.of(mask, y.shape)
    inputs = Selection.of(structure.read & ~mask, y.shape)
    restricted = restrict(traced, y, moved, inputs)
    term = FastTerm(
        f=assembly.without_negatives(restricted, moved, inputs),
        norm=assembly.norm_of(moved),
        moved=moved,
        inputs=inputs,
        differentiable=has_forward_derivative(traced, y.ravel()[0], y),
        autonomous=structure.autonomous,
        preconditioner=preconditioner,
    )
    return _with_solvers(assembly, term, restricted, structure, pair, use)


def fast_part_around(
    assembly: Assembly, rest: Hoisted, costly: Array, pair: ButcherTable | FastSolver | None
) -> FastPart:
    """For a term of (t, y, g), where g is the value of a costly part and is shaped like `costly`.

    The term's `inputs` then stand for g, and not for entries of the state.
    """
    y = assembly.y
    # The barrier hides the value, so that the analysis proves nothing from it.
    unknown = lax.optimization_barrier(jnp.ones_like(costly))
    with_fixed_part = hoist(lambda t, y: rest(t, y, unknown), y.ravel()[0], y)
    # The coefficients of a linear term may hold g, which changes with time.
    structure = replace(assembly.analyse(with_fixed_part), affine=False)
    moved = Selection.of(np.ones(y.size, bool), y.shape)
    term = FastTerm(
        f=assembly.without_negatives(rest, moved, None),
        norm=assembly.norm,
        moved=moved,
        inputs=Selection.of(np.ones(costly.size, bool), costly.shape),
        differentiable=has_forward_derivative(rest, y.ravel()[0], y, costly),
        autonomous=structure.autonomous,
        preconditioner=assembly.preconditioner(assembly.given.fast_newton),
    )
    return _with_solvers(assembly, term, rest, structure, pair, Use.SPLIT)


def _moved(assembly: Assembly, structure: Structure, all_entries: bool) -> np.ndarray:
    """The entries that fast steps work on: one at least, and all if few could be left out."""
    mask = structure.moved if structure.moved.any() else np.arange(assembly.y.size) == 0
    return assembly.layout.with_partners(mask) | (all_entries or mask.mean() > _NEARLY_ALL)


def _with_solvers(
    assembly: Assembly,
    term: FastTerm,
    traced: Hoisted,
    structure: Structure,
    pair: ButcherTable | FastSolver | None,
    use: Use,
) -> FastPart:
    x = term.moved.take(assembly.y)
    traits = function_traits(traced, term.differentiable)
    solvers = LinearSolvers(structure, term.moved.mask, x.shape, traits)
    solves = butcher_table(STIFF_IN_LONG_SOLVES).stages
    linear = solvers.cheapest(solves, must_pivot=use is Use.SUB_CYCLES)
    term = replace(
        term,
        linear=linear,
        may_be_singular=traits.may_be_singular,
        is_clipped=assembly.nonnegative is not None,
    )
    evaluation = traits.cost + _PER_ENTRY * x.size + _OVERHEAD
    is_linear = structure.affine and structure.autonomous and assembly.nonnegative is None
    if pair is not None:
        method = _alone(_named_solver(assembly, pair, solvers, linear, use), evaluation)
    elif is_linear and term.differentiable and solvers.blocks.size <= LARGEST_BLOCK:
        method = _alone(Exponential(solvers.blocks), evaluation)
    else:
        method = _switching_method(assembly, solvers, linear, evaluation, use)
    if use is not Use.FALLBACK:
        topic = "equation" if use is Use.WHOLE else "fast term"
        assembly.remarks["fast"] = describe_fast_part(topic, term, method, solvers)
    return FastPart(term, method)


def _alone(solver: FastSolver, evaluation: float) -> FastMethod:
    return FastMethod((solver,), (_attempt_cost(solver, evaluation),))


def _named_solver(
    assembly: Assembly,
    pair: ButcherTable | FastSolver,
    solvers: LinearSolvers,
    linear: LinearSolver,
    use: Use,
) -> FastSolver:
    if isinstance(pair, FastSolver):
        return pair
    if isinstance(pair, RosenbrockTable):
        if not linear.is_direct:
            solvers.check_dense_size(f'Use `fast_method="{STIFF_WITH_GMRES}"`, which needs none.')
            linear = solvers.dense
        return Rosenbrock(pair, shares_rate=True, linear=linear)
    if pair.implicit:
        options = assembly.given.fast_newton
        newton = StageSolver.of(options, solvers, "fast_newton", must_pivot=use is Use.SUB_CYCLES)
        return Implicit(pair, newton=newton)
    return Stabilised(pair) if Stabilised.suits(pair) else Explicit(pair)


def _switching_method(
    assembly: Assembly, solvers: LinearSolvers, linear: LinearSolver, evaluation: float, use: Use
) -> FastMethod:
    """Explicit pairs, and those stiff solvers that could be the cheapest at some stiffness."""
    names = (LOW_ORDER,) if use is Use.FALLBACK else (LOW_ORDER, HIGH_ORDER)
    explicit = [Explicit(butcher_table(name), shares_rate=True) for name in names]
    stabilised = Stabilised(butcher_table(STABILISED), shares_rate=True)
    stiff: list[TableSolver]
    if linear.is_direct:
        name = STIFF_IN_SHORT_SOLVES if use is Use.SPLIT else STIFF_IN_LONG_SOLVES
        stiff = [Rosenbrock(butcher_table(name), shares_rate=True, linear=linear)]
        ratio = _attempt_cost(stiff[0], evaluation) / _attempt_cost(stabilised, evaluation)
        if ratio > _COSTLY_IMPLICIT_STEP and use is not Use.FALLBACK:
            stiff.insert(0, stabilised)
    else:
        stiff = [stabilised]
        # A step with GMRES costs a hundred stabilised ones, and a short solve seldom takes those.
        if use is Use.WHOLE:
            options = replace(assembly.given.fast_newton, linear_solver="gmres")
            newton = StageSolver.of(options, solvers, "fast_newton")
            stiff.append(Implicit(butcher_table(STIFF_WITH_GMRES), shares_rate=True, newton=newton))
    everyone = (*explicit, *stiff)
    lineup = Lineup(
        costs=tuple(_attempt_cost(solver, evaluation) for solver in everyone),
        stability_limits=tuple(_stability_limit(solver.table) for solver in everyone),
        high=len(explicit) - 1,
        stiff=tuple(range(len(explicit), len(everyone))),
    )
    return FastMethod(everyone, lineup.costs, lineup=lineup)


def _stability_limit(table: ButcherTable) -> float:
    return np.inf if table.implicit else stability_interval(table)


def _attempt_cost(solver: FastSolver, evaluation: float) -> float:
    if not isinstance(solver, TableSolver):
        return _EVALUATIONS_WITHOUT_TABLE * evaluation
    stages = solver.table.stages
    if isinstance(solver, Rosenbrock):
        return stages * evaluation + solver.linear.cost.of_step(solves=stages)
    if isinstance(solver, Implicit):
        iterations = _NEWTON_ITERATIONS * (stages - 1)
        return iterations * evaluation + solver.newton.linear.cost.of_step(solves=iterations)
    return (stages - solver.table.reuses_last_stage) * evaluation
