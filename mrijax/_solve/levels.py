"""Build the equation and the MRI stepper of a split, level by level."""

from typing import NamedTuple

import numpy as np

from mrijax._fast.contract import FastTerm
from mrijax._fast.driver import FastMethod
from mrijax._ir.cost import cost
from mrijax._jax.hoisting import Hoisted
from mrijax._jax.probes import has_forward_derivative
from mrijax._linear.choice import LinearSolvers, function_traits
from mrijax._linear.newton import StageSolver
from mrijax._methods.catalogue import butcher_table, coupling_table
from mrijax._methods.tables import CouplingTable
from mrijax._slow.equation import Equation
from mrijax._slow.mri.fast_error import strategy_named
from mrijax._slow.mri.fast_steps import AdaptiveStepping, SubCycling
from mrijax._slow.mri.nested import Nested
from mrijax._slow.mri.stepper import Stepper
from mrijax._solve.arguments import method_of
from mrijax._solve.assembly import Assembly
from mrijax._solve.exposure import SlowTerm, exposure_of
from mrijax._solve.fast_choice import FastPart, Use, fast_part
from mrijax._solve.terms import IMEX, Field, Multirate
from mrijax._structure.selection import Selection

# The tables between which a solve switches, and the one for a fast term that is solved exactly.
# MERK covers each step several times with fast solves, which then costs little.
TABLES = ("ERK45a", "MERK43")
TABLES_IF_EXACT = ("MERK43",)
# Rough costs in flops around an evaluation of the slow term: of the sums over about five slopes
# that each entry takes part in, and of the bookkeeping of a stage.
_PER_SLOW_ENTRY = 30.0
_OVERHEAD = 20.0


class Level(NamedTuple):
    """A split, and how to step it."""

    equation: Equation
    stepper: Stepper
    slow_cost: float  # of one evaluation
    slow_terms: list[SlowTerm]


def slow_evaluation_cost(assembly: Assembly, *terms: Hoisted) -> float:
    """The cost of the terms, with the arithmetic of a slow stage around them."""
    return sum(map(cost, terms)) + _PER_SLOW_ENTRY * assembly.y.size + _OVERHEAD


def default_tables(fast: FastMethod) -> tuple[CouplingTable, ...]:
    """The tables that take turns where the user has named none."""
    return tuple(map(coupling_table, TABLES_IF_EXACT if fast.solvers[0].is_exact else TABLES))


def level(
    assembly: Assembly,
    f_slow: Field | IMEX | Hoisted,
    f_fast: Field | Multirate | Hoisted,
    table: CouplingTable | None,
    *,
    sub_cycles: bool,
    fast_error: str,
    embedding: bool,
) -> Level:
    """The level of these terms, which may be traced already. A table of None is left to choose."""
    y = assembly.y
    named = table or coupling_table(TABLES[0])
    if isinstance(f_slow, IMEX):
        explicit = _traced(assembly, f_slow.explicit, "f_slow")
        implicit = _traced(assembly, f_slow.implicit, "f_slow")
    elif named.gamma is not None:
        explicit = None
        implicit = _traced(assembly, f_slow, "f_slow")
    else:
        explicit = _traced(assembly, f_slow, "f_slow")
        implicit = None
    present = [term for term in (explicit, implicit) if term is not None]
    structures = [assembly.analyse(term) for term in present]

    newton = None
    preconditioner = None
    if implicit is not None:
        traits = function_traits(implicit, has_forward_derivative(implicit, y.ravel()[0], y))
        solvers = LinearSolvers(structures[-1], np.ones(y.size, bool), y.shape, traits)
        newton = StageSolver.of(assembly.given.newton, solvers, "newton", must_pivot=sub_cycles)
        preconditioner = assembly.preconditioner(assembly.given.newton)

    if isinstance(f_fast, Multirate):
        fast = _nested(assembly, f_fast)
    else:
        pair = assembly.options.fast_table
        if pair is None and sub_cycles:
            pair = butcher_table(named.paired_fast_method)
        # The paper's norm counts every entry.
        traced = _traced(assembly, f_fast, "f_fast")
        use = Use.SUB_CYCLES if sub_cycles else Use.SPLIT
        fast = fast_part(assembly, traced, pair, use, all_entries=sub_cycles)

    tables: tuple[CouplingTable, ...] = (named,)
    if table is None and not sub_cycles and embedding and fast.term.inner is None:
        tables = default_tables(fast.method)
    equation = Equation(
        explicit=None if explicit is None else assembly.without_negatives(explicit),
        implicit=None if implicit is None else assembly.without_negatives(implicit),
        fast=fast.term,
        norm=assembly.norm,
        preconditioner=preconditioner,
    )
    stepper = Stepper(
        tables=tables,
        fast=fast.method,
        newton=newton,
        stepping=SubCycling() if sub_cycles else AdaptiveStepping(),
        fast_error=strategy_named(fast_error),
        embedding=embedding,
    )
    return Level(
        equation=equation,
        stepper=stepper,
        slow_cost=slow_evaluation_cost(assembly, *present),
        slow_terms=list(map(SlowTerm, present, structures)),
    )


def _traced(assembly: Assembly, f: Field | Hoisted, name: str) -> Hoisted:
    return f if isinstance(f, Hoisted) else assembly.trace(f, name)


def _nested(assembly: Assembly, split: Multirate) -> FastPart:
    """A fast term that is split again. Its one solver takes the slow steps of the level below."""
    table = method_of(split.method, split.f_slow, needs_embedding=True)
    inner = level(
        assembly,
        split.f_slow,
        split.f_fast,
        table or coupling_table(TABLES[0]),
        sub_cycles=False,
        fast_error="LASA-sum",
        embedding=True,
    )
    exposure = exposure_of(assembly, inner.equation, inner.slow_terms, inner.stepper.fast)
    everything = np.ones(assembly.y.size, bool)
    term = FastTerm(
        f=None,  # type: ignore[arg-type]
        norm=assembly.norm,
        moved=Selection.of(everything, assembly.y.shape),
        inputs=Selection.of(~everything, assembly.y.shape),
        inner=inner.equation._replace(exposure=exposure),
    )
    stage_cost = inner.slow_cost + inner.stepper.fast.costs[0]
    step_cost = inner.stepper.tables[0].stages * stage_cost
    return FastPart(term, FastMethod((Nested(inner.stepper),), (step_cost,)))
