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
from mrijax._fast.stabilised import Stabilised
from mrijax._ir.cost import cost
from mrijax._jax.hoisting import Hoisted, hoist
from mrijax._jax.limits import check_size
from mrijax._jax.probes import has_forward_derivative
from mrijax._jax.types import Vector
from mrijax._linear.blocks import Blocks
from mrijax._linear.newton import StageSolver
from mrijax._methods.catalogue import butcher_table
from mrijax._methods.tables import ButcherTable, RosenbrockTable
from mrijax._solve.assembly import Assembly
from mrijax._structure.analysis import Structure
from mrijax._structure.selection import Selection, restrict

LOW_ORDER = "Tsitouras"
HIGH_ORDER = "Prince-Dormand"
STIFF = "Rodas4"
STIFF_IF_LARGE = "Stabilised-3"
# Beyond these, a Jacobian takes too long to factor or too much room to hold.
_LARGEST_BLOCK = 256
_MOST_JACOBIAN_ENTRIES = 2**24
# Rough costs in flops: of the arithmetic around an evaluation for each entry, and of its overhead.
_PER_ENTRY = 14.0
_OVERHEAD = 20.0
_NEARLY_ALL = 0.95


class Use(Enum):
    """What the fast solvers are for."""

    SPLIT = auto()  # the fast term of a multirate method, in solves of a few steps each
    WHOLE = auto()  # the whole equation, in solves of any length
    # The whole equation of a member whose split does not pay. Most programs never run these
    # solvers, so they should be few and quick to compile.
    FALLBACK = auto()


class FastPart(NamedTuple):
    """A term, and how to solve it."""

    term: FastTerm
    method: FastMethod
    evaluation_cost: float  # with the arithmetic of a stage around it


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
    preconditioner = assembly.preconditioner(assembly.given.fast_newton)
    # A preconditioner expects every entry.
    mask = _moved(assembly, structure, all_entries or preconditioner is not None)
    moved = Selection.of(mask, y.shape)
    inputs = Selection.of(structure.read & ~mask, y.shape)
    restricted = restrict(traced, y, moved, inputs)
    term = FastTerm(
        f=assembly.guard(restricted, moved, inputs),
        norm=assembly.norm_of(moved),
        moved=moved,
        inputs=inputs,
        differentiable=has_forward_derivative(traced, y.ravel()[0], y),
        autonomous=structure.autonomous,
        preconditioner=preconditioner,
    )
    return _with_solvers(assembly, term, structure, cost(restricted), pair, use)


def embedded_fast_part(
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
        f=assembly.guard(rest, moved, None),
        norm=assembly.norm,
        moved=moved,
        inputs=Selection.of(np.ones(costly.size, bool), costly.shape),
        differentiable=has_forward_derivative(rest, y.ravel()[0], y, costly),
        autonomous=structure.autonomous,
        preconditioner=assembly.preconditioner(assembly.given.fast_newton),
    )
    return _with_solvers(assembly, term, structure, cost(rest), pair, Use.SPLIT)


def _moved(assembly: Assembly, structure: Structure, all_entries: bool) -> np.ndarray:
    """The entries that fast steps work on: one at least, and all if few could be left out."""
    mask = structure.moved if structure.moved.any() else np.arange(assembly.y.size) == 0
    return assembly.layout.with_partners(mask) | (all_entries or mask.mean() > _NEARLY_ALL)


def _with_solvers(
    assembly: Assembly,
    term: FastTerm,
    structure: Structure,
    term_cost: float,
    pair: ButcherTable | FastSolver | None,
    use: Use,
) -> FastPart:
    x = term.moved.take(assembly.y)
    blocks = Blocks.of(structure.blocks(term.moved.mask), x.shape)
    fits = blocks.size <= _LARGEST_BLOCK and blocks.size * x.size <= _MOST_JACOBIAN_ENTRIES
    if isinstance(pair, RosenbrockTable):
        remedy = 'Use `fast_method="ESDIRK43"`, which needs none.'
        check_size(2 * blocks.size * x.nbytes, f"The Jacobian of {x.size:,} unknowns", remedy)
    if fits or isinstance(pair, RosenbrockTable):
        term = replace(term, blocks=blocks)
    solvers = _solvers(assembly, pair, term, structure, blocks, x)
    evaluation = term_cost + _PER_ENTRY * x.size + _OVERHEAD
    costs = tuple(_attempt_cost(solver, evaluation, blocks) for solver in solvers)
    return FastPart(term, FastMethod(solvers, costs), evaluation)


def _solvers(
    assembly: Assembly,
    pair: ButcherTable | FastSolver | None,
    term: FastTerm,
    structure: Structure,
    blocks: Blocks,
    x: Vector,
) -> tuple[FastSolver, ...]:
    if isinstance(pair, FastSolver):
        return (pair,)
    if pair is not None and pair.implicit and not isinstance(pair, RosenbrockTable):
        options = assembly.given.fast_newton
        newton = StageSolver.of(options, x, "fast_newton", blocks, term.differentiable)
        return (Implicit(pair, newton=newton),)
    if pair is not None:
        return (_direct_solver(pair, shares_rate=False),)
    is_linear = structure.affine and structure.autonomous and assembly.nonnegative is None
    if is_linear and term.differentiable and blocks.size <= LARGEST_BLOCK:
        return (Exponential(),)
    names = LOW_ORDER, HIGH_ORDER, STIFF if term.has_jacobian else STIFF_IF_LARGE
    return tuple(_direct_solver(butcher_table(name), shares_rate=True) for name in names)


def _direct_solver(table: ButcherTable, shares_rate: bool) -> FastSolver:
    """The solver of a pair that needs no iteration."""
    if isinstance(table, RosenbrockTable):
        return Rosenbrock(table, shares_rate=True)
    return (Stabilised if Stabilised.suits(table) else Explicit)(table, shares_rate)


def _attempt_cost(solver: FastSolver, evaluation: float, blocks: Blocks) -> float:
    table = getattr(solver, "table", None)
    if table is None:
        return 4 * evaluation
    evaluations = table.stages - table.reuses_last_stage
    if not table.implicit:
        return evaluations * evaluation
    entries = blocks.size**2 * blocks.count
    return (evaluations + 1 + blocks.size) * evaluation + entries * (blocks.size + 2 * table.stages)
