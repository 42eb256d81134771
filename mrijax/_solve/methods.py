"""Choose the methods that suit the traced terms, where the user has not."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from mrijax._fast.contract import FastSolver, FastTerm
from mrijax._fast.driver import FastMethod
from mrijax._fast.explicit import Explicit
from mrijax._fast.exponential import LARGEST_BLOCK, Exponential
from mrijax._fast.implicit import Implicit
from mrijax._fast.norm import Norm
from mrijax._fast.rosenbrock import Rosenbrock
from mrijax._fast.stabilised import Stabilised
from mrijax._jax.hoisting import Hoisted, hoist
from mrijax._jax.limits import check_size
from mrijax._jax.probes import has_forward_derivative
from mrijax._linear.blocks import Blocks
from mrijax._linear.newton import StageSolver
from mrijax._loop import nonnegative
from mrijax._methods.catalogue import butcher_table, coupling_table
from mrijax._methods.tables import ButcherTable, CouplingTable, RosenbrockTable
from mrijax._slow.equation import Equation
from mrijax._slow.fast_error import strategy
from mrijax._slow.nested import Nested
from mrijax._slow.stepper import Stepper
from mrijax._solve.arguments import Arguments, Options, method_of
from mrijax._solve.equation import trace_preconditioner, trace_term
from mrijax._solve.layout import Layout
from mrijax._solve.norm import partial_norm, scaled_norm
from mrijax._solve.terms import IMEX, Multirate
from mrijax._structure.analysis import Structure, analyse
from mrijax._structure.cost import cost
from mrijax._structure.selection import Selection, restrict

# The tables between which a solve switches, and those for a fast term that is solved exactly. MERK
# covers each step several times with fast solves, which then costs little.
TABLES, TABLES_IF_EXACT = ("ERK45a", "MERK43"), ("MERK43", "MERK54")
LOW_ORDER, HIGH_ORDER, STIFF, STIFF_IF_LARGE = (
    "Tsitouras",
    "Prince-Dormand",
    "Rodas4",
    "Stabilised-3",
)
# Beyond these, a Jacobian takes too long to factor or too much room to hold.
_LARGEST_BLOCK, _MOST_JACOBIAN_ENTRIES = 256, 2**24
# Rough costs in flops: of the arithmetic around an evaluation for each entry, and of its overhead.
_PER_FAST_ENTRY, _PER_SLOW_ENTRY, _OVERHEAD = 14.0, 30.0, 20.0
_CHEAP_SLOW_TERM = 1000.0
_NEARLY_ALL = 0.95


class Assembly:
    """Builds the equation and the stepper of each level, and notes what it learns of the terms."""

    def __init__(
        self, options: Options, given: Arguments, layout: Layout, y: Array, mask: Array | None
    ) -> None:
        self.options, self.given, self.layout, self.y, self.mask = options, given, layout, y, mask
        self.tolerances = lax.stop_gradient((given.rtol, given.atol))
        self.norm = self._norm(scaled_norm(given.norm, *self.tolerances, layout), y)
        self.may_chatter = False

    @staticmethod
    def _norm(function: Any, like: Array) -> Norm:
        return Norm(lax.stop_gradient(hoist(function, like, like)))

    def level(
        self,
        f_slow: Any,
        f_fast: Any,
        table: CouplingTable | None,
        sub_cycles: bool,
        fast_error: str,
        embedding: bool,
    ) -> tuple[Equation, Stepper, float]:
        """A level, and the cost of evaluating its slow term. A table of None is left to choose."""
        named = table or coupling_table(TABLES[0])
        parts = f_slow if isinstance(f_slow, IMEX) else (f_slow, None)
        if named.gamma is not None and not isinstance(f_slow, IMEX):
            parts = None, f_slow
        terms = [None if f is None else self._trace(f, "f_slow") for f in parts]
        present = [term for term in terms if term is not None]
        structures = [analyse(term, self.y) for term in present]
        self.may_chatter |= any(structure.switches for structure in structures)
        newton, preconditioner = None, None
        if terms[1] is not None:
            everything = np.ones(self.y.size, bool)
            blocks = Blocks.of(structures[-1].blocks(everything), self.y.shape)
            smooth = has_forward_derivative(terms[1], self.y.ravel()[0], self.y)
            newton = StageSolver.of(self.given.newton, self.y, "newton", blocks, smooth)
            preconditioner = self._preconditioner(self.given.newton)

        if isinstance(f_fast, Multirate):
            term, method = self._nested(f_fast)
        else:
            term, method = self._innermost(f_fast, named, sub_cycles)
        tables: tuple[CouplingTable, ...] = (named,)
        slow_cost = sum(map(cost, present)) + _PER_SLOW_ENTRY * self.y.size + _OVERHEAD
        if table is None and not sub_cycles and embedding and term.inner is None:
            tables = tuple(map(coupling_table, _table_names(method, slow_cost)))
        guarded = [None if one is None else self._guard(one, self.mask) for one in terms]
        equation = Equation(guarded[0], guarded[1], term, self.norm, preconditioner)
        return equation, Stepper(tables, method, newton, strategy(fast_error), embedding), slow_cost

    def _trace(self, f: Any, name: str) -> Hoisted:
        return trace_term(f, name, self.given, self.layout, self.y)

    def _preconditioner(self, newton: Any) -> Hoisted | None:
        return trace_preconditioner(newton.preconditioner, self.given, self.layout, self.y)

    @staticmethod
    def _guard(term: Hoisted, *masks: Array | None) -> Any:
        """The term, shown no negative value where the masks of its arguments say so."""
        return term if masks[0] is None else Partial(_guarded, term, masks)

    def _nested(self, split: Multirate) -> tuple[FastTerm, FastMethod]:
        table = method_of(split.method, split.f_slow, needs_embedding=True)
        inner, stepper, slow_cost = self.level(
            split.f_slow, split.f_fast, table or coupling_table(TABLES[0]), False, "LASA-sum", True
        )
        whole = np.ones(self.y.size, bool)
        entries = Selection.of(whole, self.y.shape), Selection.of(~whole, self.y.shape)
        step_cost = stepper.tables[0].stages * (slow_cost + stepper.fast.costs[0])
        return FastTerm(None, self.norm, *entries, inner=inner), FastMethod(
            (Nested(stepper),), (step_cost,)
        )

    def _innermost(
        self, f: Any, table: CouplingTable, sub_cycles: bool
    ) -> tuple[FastTerm, FastMethod]:
        y, whole = self.y, self._trace(f, "f_fast")
        structure, preconditioner = analyse(whole, y), self._preconditioner(self.given.fast_newton)
        self.may_chatter |= structure.switches
        # The paper's norm counts every entry, and a preconditioner expects them all.
        mask = self._moved(structure, everything=sub_cycles or preconditioner is not None)
        moved, inputs = Selection.of(mask, y.shape), Selection.of(structure.read & ~mask, y.shape)
        x, restricted = moved.take(y), restrict(whole, y, moved, inputs)
        norm = self.norm
        if not moved.is_everything:
            norm = self._norm(
                partial_norm(self.given.norm, *self.tolerances, self.layout, moved), x
            )
        blocks = Blocks.of(structure.blocks(mask), x.shape)
        fits = blocks.size <= _LARGEST_BLOCK and blocks.size * x.size <= _MOST_JACOBIAN_ENTRIES
        masks = [None if self.mask is None else one.take(self.mask) for one in (moved, inputs)]
        term = FastTerm(
            *(self._guard(restricted, *masks), norm, moved, inputs, blocks if fits else None),
            differentiable=has_forward_derivative(whole, y.ravel()[0], y),
            autonomous=structure.autonomous,
            preconditioner=preconditioner,
        )
        pair = self.options.fast_table
        if pair is None and sub_cycles:
            pair = butcher_table(table.paired_fast_method)
        if isinstance(pair, RosenbrockTable):
            remedy = 'Use `fast_method="ESDIRK43"`, which needs none.'
            check_size(2 * blocks.size * x.nbytes, f"The Jacobian of {x.size:,} unknowns", remedy)
            term = replace(term, blocks=blocks)
        solvers = self._solvers(pair, term, structure, blocks, x)
        evaluation = cost(restricted) + _PER_FAST_ENTRY * x.size + _OVERHEAD
        return term, FastMethod(
            solvers, tuple(_attempt_cost(one, evaluation, blocks) for one in solvers)
        )

    def _moved(self, structure: Structure, everything: bool) -> np.ndarray:
        """The entries that fast steps work on: one at least, and all if few could be left out."""
        mask = structure.moved if structure.moved.any() else np.arange(self.y.size) == 0
        return self.layout.with_partners(mask) | (everything or mask.mean() > _NEARLY_ALL)

    def _solvers(
        self, pair: Any, term: FastTerm, structure: Structure, blocks: Blocks, x: Array
    ) -> tuple[FastSolver, ...]:
        if isinstance(pair, FastSolver):
            return (pair,)
        if pair is not None and pair.implicit and not isinstance(pair, RosenbrockTable):
            options = self.given.fast_newton
            newton = StageSolver.of(options, x, "fast_newton", blocks, term.differentiable)
            return (Implicit(pair, newton=newton),)
        if pair is not None:
            return (_direct_solver(pair, shares_rate=False),)
        is_linear = structure.affine and structure.autonomous and self.mask is None
        if is_linear and term.differentiable and blocks.size <= LARGEST_BLOCK:
            return (Exponential(),)
        names = LOW_ORDER, HIGH_ORDER, STIFF_IF_LARGE if term.blocks is None else STIFF
        return tuple(_direct_solver(butcher_table(name), shares_rate=True) for name in names)


def _table_names(method: FastMethod, slow_cost: float) -> tuple[str, ...]:
    if not isinstance(method.solvers[0], Exponential):
        return TABLES
    # MERK54 lengthens the loop over legs for both tables, which a cheap slow term cannot repay.
    return TABLES_IF_EXACT if slow_cost > _CHEAP_SLOW_TERM else TABLES_IF_EXACT[:1]


def _guarded(term: Hoisted, masks: tuple[Array, ...], t: Array, *states: Array) -> Array:
    return term(t, *map(nonnegative.as_argument, masks, states))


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
    size, entries = blocks.size, blocks.size**2 * blocks.count
    return (evaluations + 1 + size) * evaluation + entries * (size + 2 * table.stages)
