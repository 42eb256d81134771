"""Choose the slow part and the slow method, where the user has not.

| The equation is | Its method |
|---|---|
| One function with no costly part | `SingleRate` |
| A function with a costly part inside it, y' = F(t, y, g) | `Adams` |
| A sum, split by hand, by a mark or by its cost | `Adams` or a table, whichever costs less |
| A sum under a controller that was given | A table |

Under adaptive fast steps, Adams and the tables get the guard against aliasing if they could need
it. With no method or controller named, the fallback is put around that.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mrijax._control.contract import Traits
from mrijax._fast.driver import FastMethod
from mrijax._fast.tabulated import TableSolver
from mrijax._jax.hoisting import Hoisted, hoist
from mrijax._jax.types import Time, Vector
from mrijax._slow.adams.method import Adams
from mrijax._slow.contract import SlowMethod
from mrijax._slow.equation import Equation
from mrijax._slow.fallback.method import Fallback
from mrijax._slow.mri.checked import CheckedTables
from mrijax._slow.mri.method import Tables
from mrijax._slow.single_rate import SingleRate
from mrijax._solve.arguments import ADAMS
from mrijax._solve.assembly import Assembly
from mrijax._solve.description import describe_fallback
from mrijax._solve.exposure import SlowTerm, with_aliasing_guard
from mrijax._solve.fast_choice import FastPart, Use, fast_part, fast_part_around
from mrijax._solve.levels import Level, level, slow_evaluation_cost
from mrijax._solve.terms import IMEX, Field, Multirate
from mrijax._structure.costly import Additive, InnerPart, cut
from mrijax._structure.mark import holds_a_mark
from mrijax._structure.smoothness import is_smooth

# The corrector then has order 9. Higher orders are stable only for very short steps.
_HIGHEST_ORDER = 8
# Over the time of one Adams step, which evaluates the slow term twice, a table evaluates it about
# so many times. On the benchmark's workloads the figure lies between 4 and 14.
_TABLE_EVALUATIONS = 6
_ADAMS_EVALUATIONS = 2
# How many fast steps cross a slow step is not known before the solve. This is the middle of the
# benchmark's range, which is 1 to 100, on a logarithmic scale.
_TYPICAL_FAST_STEPS = 10
# The flops in which an Adams step finds its weights and its order, whatever the size of the state.
# They were measured on a system of three equations.
_ADAMS_BOOKKEEPING = 2000.0
# A single-rate step takes six evaluations or more, and a whole solve by Adams about 140 on the
# benchmark's plain network. So Adams has the cheaper solve beyond some 25 saves. Its gradient there
# costs as much as that of about 65 single-rate steps, and networks are mostly trained.
_MANY_SAVES = 64
# The flops of a slow step beside its evaluations and fast steps. On systems of two and of three
# equations, the time of a table's step put them at 1,300 and 3,500.
_SLOW_STEP_OVERHEAD = 2500.0
# A split whose slow part is not slow is still an explicit method. Over one explicit step of the
# whole equation it evaluates that part about as often as the step does, and makes about so many
# fast solves. If those cost less than the step, a smooth split loses by much only if stiff.
# The fallback then needs no explicit pair, which is slow to compile with all that chooses it.
_SOLVES_PER_EXPLICIT_STEP = 8
# Closing in on an event usually takes under 50 fast steps, which one window should hold. If it
# cannot, it is rejected, and a shorter one needs fewer.
_STEPS_PER_RECORD_WITH_EVENTS = 64


class Choice(NamedTuple):
    """The equation in the form that it is solved in, and the method that takes its steps."""

    equation: Equation
    method: SlowMethod
    fast: FastMethod  # of the method's fast solves
    slow_part: str  # in words, for `explain`


class Steering(NamedTuple):
    """What the controller asks of a method."""

    traits: Traits
    sub_cycles: bool

    @property
    def is_adaptive(self) -> bool:
        """Whether both the slow and the fast steps adapt."""
        return self.traits.adaptive and not self.sub_cycles


def choose_method(assembly: Assembly, steering: Steering) -> Choice:
    """For the terms that were given. One function comes as `f_fast`, with no `f_slow`."""
    given = assembly.given
    if assembly.options.method == ADAMS and not steering.is_adaptive:
        raise ValueError(
            '`method` "Adams" chooses its own steps, so it cannot follow a `controller` with fixed '
            'steps or M sub-cycles. Leave `controller` out, or name a table such as "ERK45a".'
        )
    if given.f_slow is None:
        assert not isinstance(given.f_fast, Multirate)
        return _for_one_function(assembly, steering, assembly.trace(given.f_fast, "f"))
    if isinstance(given.f_slow, IMEX) or isinstance(given.f_fast, Multirate):
        return _for_a_sum(assembly, steering, given.f_slow, given.f_fast, "`f_slow`")
    slow = assembly.trace(given.f_slow, "f_slow")
    fast = assembly.trace(given.f_fast, "f_fast")
    whole = _traced_sum(assembly, slow, fast)
    # A part of f_fast that is marked joins the slow term. The paper's splits stay as they are.
    parts = cut(fast, assembly.y, only_marked=True) if steering.is_adaptive else None
    if isinstance(parts, InnerPart) and _may_use_adams(assembly, steering):
        joined = _with_slow_term(assembly, parts, slow)
        choice = _for_an_inner_part(assembly, joined, f"`f_slow`, and {_in_words(parts)}")
        return _with_fallback(assembly, choice, whole)
    words = "`f_slow`"
    if isinstance(parts, Additive):
        slow = _traced_sum(assembly, slow, parts.slow)
        fast = parts.fast
        words += f", and {_in_words(parts)}"
    return _with_fallback(assembly, _for_a_sum(assembly, steering, slow, fast, words), whole)


def _for_one_function(assembly: Assembly, steering: Steering, whole: Hoisted) -> Choice:
    # A single-rate solve ends a step on every save, where Adams reads saves off its polynomial. So
    # with many saves Adams is the cheaper for a costly f, even if nothing in it is fast.
    has_many_saves = len(assembly.given.ts) > _MANY_SAVES
    may_choose = not assembly.options.controller_was_given and assembly.options.fast_table is None
    parts = cut(whole, assembly.y, may_be_all=has_many_saves and may_choose)
    if isinstance(parts, Additive):
        choice = _for_a_sum(assembly, steering, parts.slow, parts.fast, _in_words(parts))
        return _with_fallback(assembly, choice, whole)
    if isinstance(parts, InnerPart) and _may_use_adams(assembly, steering):
        choice = _for_an_inner_part(assembly, parts, _in_words(parts))
        return _with_fallback(assembly, choice, whole)
    if assembly.options.method is not None:
        # A slow method was asked for by name, so it gets all of f.
        nothing = _hoist(assembly, lambda t, y: jnp.zeros_like(y))
        return _for_a_sum(assembly, steering, whole, nothing, "all of f, as `method` is named")
    use = Use.SUB_CYCLES if steering.sub_cycles else Use.WHOLE
    fast = fast_part(assembly, whole, assembly.options.fast_table, use, all_entries=True)
    equation = Equation(explicit=None, implicit=None, fast=fast.term, norm=assembly.norm)
    words = "none was marked or found"
    if parts is not None:
        words = (
            f"none: this `controller` cannot follow {_in_words(parts)}, which is no term of a sum"
        )
    return Choice(equation, _single_rate(assembly, fast), fast.method, words)


def _for_a_sum(
    assembly: Assembly,
    steering: Steering,
    f_slow: Field | IMEX | Hoisted,
    f_fast: Field | Multirate | Hoisted,
    slow_part: str,
) -> Choice:
    named = assembly.options.method
    split = level(
        assembly,
        f_slow,
        f_fast,
        assembly.options.table,
        sub_cycles=steering.sub_cycles,
        fast_error=steering.traits.fast_error,
        embedding=steering.traits.adaptive,
    )
    fast = split.stepper.fast
    if isinstance(named, SlowMethod):
        return Choice(split.equation, named, fast, slow_part)
    if named == ADAMS or (named is None and _adams_is_cheaper(assembly, split)):
        method: SlowMethod = _adams(assembly, fast, split.slow_cost)
        samples_per_step = 1
    elif steering.is_adaptive:
        method = CheckedTables(split.stepper, split.slow_cost)
        samples_per_step = split.stepper.samples_per_step
    else:
        return Choice(split.equation, Tables(split.stepper), fast, slow_part)
    equation, guarded = with_aliasing_guard(
        assembly,
        split.equation,
        method,
        slow_terms=split.slow_terms,
        fast=fast,
        samples_per_step=samples_per_step,
    )
    return Choice(equation, guarded, fast, slow_part)


def _adams_is_cheaper(assembly: Assembly, split: Level) -> bool:
    """Whether Adams is expected to beat the MRI tables on a sum."""
    given = assembly.given
    is_plain_sum = split.equation.fast.inner is None and split.equation.implicit is None
    if assembly.options.controller_was_given or not is_plain_sum:
        return False
    # Adams rises from order 1 after each jump, which takes a dozen steps where a table needs none.
    has_resets = any(event.reset is not None for event in given.events)
    if has_resets or given.impulses is not None or given.stops is not None:
        return False
    fast = split.stepper.fast
    saved_evaluations = _TABLE_EVALUATIONS - _ADAMS_EVALUATIONS
    if fast.solvers[0].is_exact:
        # Either method makes one exact solve for each evaluation.
        return saved_evaluations * (split.slow_cost + fast.costs[0]) > _ADAMS_BOOKKEEPING
    # Adams crosses each step twice and a table about once. Its forcing is also of a high degree,
    # which about doubles the cost of a cheap fast term.
    extra_passes = 2 * 2 - 1
    extra_fast_cost = extra_passes * _TYPICAL_FAST_STEPS * fast.costs[0]
    return saved_evaluations * split.slow_cost > extra_fast_cost + _ADAMS_BOOKKEEPING


def _may_use_adams(assembly: Assembly, steering: Steering) -> bool:
    return steering.is_adaptive and assembly.options.method in (None, ADAMS)


def _for_an_inner_part(assembly: Assembly, parts: InnerPart, slow_part: str) -> Choice:
    y = assembly.y
    value = jax.eval_shape(parts.costly, y.ravel()[0], y)
    structure = assembly.analyse(parts.costly)
    like = jnp.zeros_like(y, shape=value.shape)
    fast = fast_part_around(assembly, parts.rest, like, assembly.options.fast_table)
    equation = Equation(
        explicit=None,
        implicit=None,
        fast=fast.term,
        norm=assembly.norm,
        costly=assembly.without_negatives(parts.costly),
    )
    equation, guarded = with_aliasing_guard(
        assembly,
        equation,
        _adams(assembly, fast.method, slow_evaluation_cost(assembly, parts.costly)),
        slow_terms=[SlowTerm(parts.costly, structure)],
        fast=fast.method,
        samples_per_step=1,
    )
    return Choice(equation, guarded, fast.method, slow_part)


def _may_end_early(assembly: Assembly) -> bool:
    """Whether the observer may cut a step short, for an event or an entry that leaves zero."""
    return bool(assembly.given.events) or assembly.nonnegative is not None


def _adams(assembly: Assembly, fast: FastMethod, slow_cost: float) -> Adams:
    return Adams(
        fast=fast,
        slow_cost=slow_cost,
        highest_order=_HIGHEST_ORDER,
        observes_apart=_may_end_early(assembly),
        follows_controller=assembly.options.controller_was_given,
    )


def _single_rate(assembly: Assembly, fast: FastPart) -> SingleRate:
    options = assembly.options
    steps_per_window = None
    if options.records_steps:
        steps_per_window = _STEPS_PER_RECORD_WITH_EVENTS if _may_end_early(assembly) else 1
    return SingleRate(
        fast.method, steps_per_window, follows_controller=options.controller_was_given
    )


def _with_fallback(assembly: Assembly, choice: Choice, whole: Hoisted) -> Choice:
    """The choice with a way out of a bad split, unless the user has said how to solve it."""
    options = assembly.options
    is_prescribed = options.method is not None or options.fast_table is not None
    if is_prescribed or options.controller_was_given or assembly.given.fast_newton.preconditioner:
        return choice
    fast = fast_part(assembly, whole, None, Use.FALLBACK, all_entries=True)
    beside_slow_part = _SOLVES_PER_EXPLICIT_STEP * choice.fast.costs[0] + _SLOW_STEP_OVERHEAD
    # Kinks and jumps make a split lose too, and a stiff solver would cross them at a high price.
    if beside_slow_part < fast.method.costs[0] and is_smooth(whole):
        fast = fast._replace(method=_stiff_solver_alone(fast.method))
    assembly.remarks["fallback"] = describe_fallback(fast.method)
    return choice._replace(
        equation=choice.equation._replace(whole=fast.term),
        method=Fallback(
            split=choice.method,
            whole=_single_rate(assembly, fast),
            # A mark says that its part is costly, whatever the cost model makes of it.
            cost_ratio=math.inf if holds_a_mark(whole) else _cost_ratio(fast.method, choice.fast),
            # An exact solve is worth keeping, so bookkeeping alone is no reason to leave it.
            step_overhead=0.0 if choice.fast.solvers[0].is_exact else _SLOW_STEP_OVERHEAD,
            saves=len(assembly.given.ts),
        ),
    )


def _stiff_solver_alone(method: FastMethod) -> FastMethod:
    """Without the explicit pair, and so with nothing to switch between."""
    solver = method.solvers[-1]
    if not isinstance(solver, TableSolver):
        return method
    return FastMethod((replace(solver, shares_rate=False),), method.costs[-1:])


def _cost_ratio(whole: FastMethod, fast: FastMethod) -> float:
    """Of an attempt at the whole equation to one at the fast term, explicit or stiff."""
    if fast.solvers[-1].is_implicit and not whole.solvers[-1].is_implicit:
        # No cheap step of the whole equation could be as long as an implicit one.
        return math.inf
    return max(whole.costs[0] / fast.costs[0], whole.costs[-1] / fast.costs[-1])


def _hoist(assembly: Assembly, term: Callable[..., Array], *more: Array) -> Hoisted:
    return hoist(term, assembly.y.ravel()[0], assembly.y, *more)


def _traced_sum(assembly: Assembly, first: Hoisted, second: Hoisted) -> Hoisted:
    return _hoist(assembly, lambda t, y: first(t, y) + second(t, y))


def _with_slow_term(assembly: Assembly, parts: InnerPart, slow: Hoisted) -> InnerPart:
    """The parts of f_fast, with the slow term as the first entries of the costly part's value."""
    size = assembly.y.size

    def costly(t: Time, y: Vector) -> Array:
        return jnp.concatenate([slow(t, y).ravel(), parts.costly(t, y)])

    def rest(t: Time, y: Vector, value: Array) -> Vector:
        return value[:size].reshape(y.shape) + parts.rest(t, y, value[size:])

    traced = _hoist(assembly, costly)
    value = jax.eval_shape(traced, assembly.y.ravel()[0], assembly.y)
    like = jnp.zeros_like(assembly.y, shape=value.shape)
    return InnerPart(traced, _hoist(assembly, rest, like), parts.marked, parts.source)


def _in_words(parts: Additive | InnerPart) -> str:
    place = f" at {parts.source}" if parts.source else ""
    return f"the part marked{place}" if parts.marked else f"the costly part found{place}"
