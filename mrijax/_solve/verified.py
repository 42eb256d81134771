"""The public `solve_verified`: solve ever more tightly, until two solves agree."""

import inspect
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mrijax._autodiff.solve import with_derivatives_of
from mrijax._batching.member import loop_per_member
from mrijax._control.contract import Traits
from mrijax._jax.hoisting import Hoisted, hoist
from mrijax._jax.partition import thaw
from mrijax._jax.programs import cached_jit
from mrijax._jax.trees import count, select, varying
from mrijax._jax.types import Count, Flag, PyTree
from mrijax._loop.status import Status
from mrijax._solve import arguments
from mrijax._solve.arguments import Arguments, Options
from mrijax._solve.assemble import solve_checked
from mrijax._solve.debugging import without_false_alarms
from mrijax._solve.layout import Layout
from mrijax._solve.norm import scaled_norm
from mrijax._solve.records import Stats
from mrijax._solve.solution import Solution
from mrijax._solve.solve import solve
from mrijax._solve.terms import IMEX, Field, Multirate

# If the finer of two solves has at most half the error of the coarser, their difference bounds its
# error. A method that has lost order can be slow to get there: the error of ERK45a on the
# Bicoupling problem falls only as the fourth root of the tolerance over two decades. So each solve
# is at least 2^4 times as tight as the one before.
_LEAST_TIGHTENING = 1 / 16
# A forecast from one difference is not trusted over more than three decades.
_MOST_TIGHTENING = 1e-3
# The next solve aims this far inside the tolerance, so that a rough forecast seldom costs another.
_AIM = 0.45
# Where the error does not follow the tolerance, as when steps alias an orbit, two solves may agree
# by chance. Once a difference is `_SURPRISE` times its forecast, later ones count for more. The
# factor holds if the error still falls by 30% from one solve to the next.
_SURPRISE = 4.0
_ERRATIC_ERROR_PER_DIFFERENCE = 2.25
# Two solves with much the same steps would agree on the same error. The least tightening gives a
# method of order 12 a quarter more steps, so fewer than this show that something else sets them.
_MORE_STEPS = 1.15
# The steps are then shortened by `max_step`, by enough to halve the error of a method of order 2.
_FORCED_REFINEMENT = 1.5
# The least tightening takes this many solves through 13 decades, which is all that float64 has.
_MOST_SOLVES = 12
# These statuses of a later solve say that it was too tight, not that the problem is at fault.
_OUT_OF_MEANS = (Status.MAX_STEPS, Status.MAX_FAST_STEPS, Status.TOLERANCE_TOO_SMALL)


class _Setting(NamedTuple):
    """What differs from one solve to the next."""

    scale: Array  # of `rtol` and `atol`
    max_step: Array


class _Differences(NamedTuple):
    """Between two solves, in units of the tolerance."""

    at_saves: Array
    at_end: Array


class _Refinement(NamedTuple):
    """The sequence of solves so far."""

    running: Flag
    setting: _Setting  # of the next solve
    best: Solution
    best_setting: _Setting
    stats: Stats  # of all the solves together
    solves: Count
    forecast: Array  # of the next difference, were errors in proportion to the tolerance
    erratic: Flag


def solve_verified(
    f_slow: Field | IMEX | None,
    f_fast: Field | Multirate | None,
    y0: PyTree,
    ts: ArrayLike | Sequence[ArrayLike],
    args: PyTree = None,
    **options: object,
) -> Solution:
    """Like `solve`, with `rtol` and `atol` bounding the estimated global error at every save.

    It solves at these tolerances, then at ever tighter ones until two solves agree, and returns
    the finer one. That is an estimate, not a proof: a feature of f that every solve steps over
    goes unseen. An event's time is held to `atol + rtol |t - ts[0]|`. The step limits apply to
    each solve. Either term may be None, as in `solve`.

    Args:
        **options: Those of `solve`, but for `save` and `dense`. The controller must be adaptive.

    Returns:
        A `Solution` whose `error`, shape (T,), is the estimate in units of the tolerance, and whose
        `stats` count all the solves. If the estimate cannot be brought to 1, the status is
        `NOT_VERIFIED`, and `ys` holds the best solve that finished.

    Examples:
        >>> solution = solve_verified(lambda t, y, _: -y, lambda t, y, _: -50j * y, 1 + 0j, [0, 1])
        >>> print(solution.status, solution.error.max() <= 1)
        SUCCESS True
    """
    bound = inspect.signature(solve).bind(f_slow, f_fast, y0, ts, args, **options)
    bound.apply_defaults()
    if not Traits.of(bound.arguments["controller"]).adaptive:
        raise ValueError(
            f"`controller` is {bound.arguments['controller']}, which ignores the tolerances, so "
            "`solve_verified` cannot tighten them. Leave it out, or use `solve`."
        )
    if bound.arguments["save"] is not None:
        raise ValueError(
            "`solve_verified` compares whole states, so it takes no `save`. Apply your function to "
            "its `ts` and `ys` with `jax.vmap`, or use `solve`."
        )
    if bound.arguments["dense"]:
        raise ValueError(
            "`solve_verified` checks the error at the saves alone, so it takes no `dense`. Put the "
            "times that you need in `ts`, or use `solve`."
        )
    return without_false_alarms(_verify_checked, *arguments.of_a_solve(**bound.arguments))


@cached_jit
def _verify_checked(options: Options, given: Arguments) -> Solution:
    def solve_at(setting: _Setting, active: Flag) -> Solution:
        # In lockstep a finished member keeps the others company, with a solve that ends at once.
        max_steps = jnp.where(active, given.limits["max_steps"], 0)
        tightened = given._replace(
            rtol=setting.scale * given.rtol,
            atol=jax.tree.map(lambda atol: setting.scale * atol, given.atol),
            max_step=setting.max_step,
            limits=given.limits | {"max_steps": max_steps},
        )
        return solve_checked(options, tightened)

    # A looser start would be cheaper, but coarse solves too often agree on the same error.
    scale = jnp.ones((), options.dtype)
    first_setting = varying(_Setting(scale, max_step=lax.stop_gradient(given.max_step)))
    active = varying(jnp.array(True))
    solver = hoist(solve_at, first_setting, active)
    blank = varying(jax.tree.map(jnp.zeros_like, jax.eval_shape(solver, first_setting, active)))
    layout = Layout.of(given.y0, options.dtype)
    compare = hoist(partial(_differences, given, layout), blank, blank)
    first = _Refinement(
        running=active,
        setting=first_setting,
        best=replace(blank, error=jnp.full_like(blank.ts, jnp.inf)),
        best_setting=first_setting,
        stats=blank.stats,
        solves=count(0),
        forecast=jnp.full_like(scale, jnp.inf),
        erratic=jnp.array(False),
    )
    refine = partial(_refine, lax.stop_gradient(solver), lax.stop_gradient(compare))
    last, _ = loop_per_member(lambda now, _: (refine(now), None), first, None)

    # The derivatives are those of the best solve, which is run again only if they are asked for.
    best_again = hoist(lambda: _differentiable_fields(solver(last.best_setting, active)))
    fields = with_derivatives_of(best_again, _differentiable_fields(last.best))
    if last.best.event_history is not None:
        t, y = fields["event_history"]
        fields["event_history"] = last.best.event_history._replace(t=t, y=y)
    return replace(last.best, **fields, ts=given.ts, stats=last.stats)


def _differentiable_fields(solution: Solution) -> dict[str, PyTree]:
    events = solution.event_history
    return {
        "ys": solution.ys,
        "t_final": solution.t_final,
        "y_final": solution.y_final,
        "event_history": None if events is None else (events.t, events.y),
    }


def _differences(
    given: Arguments, layout: Layout, coarse: Solution, fine: Solution
) -> _Differences:
    """How far two solves differ. No difference is less than the rounding of the state."""
    norm = scaled_norm(thaw(given.norm), given.rtol, given.atol, layout)

    def between(one: PyTree, other: PyTree) -> Array:
        y = layout.flatten(other)
        rounding = jnp.finfo(y.dtype).eps * y
        return norm(layout.flatten(one) - y, y) + norm(rounding, y)

    atol = jnp.stack([leaf.min(initial=jnp.inf) for leaf in jax.tree.leaves(given.atol)]).min()
    allowed_shift = atol + given.rtol * jnp.abs(fine.t_final - fine.ts[0])
    shift = jnp.abs(fine.t_final - coarse.t_final)
    in_time = jnp.where(shift > 0, shift / allowed_shift, 0)
    at_end = jnp.maximum(between(coarse.y_final, fine.y_final), in_time)
    same_ending = fine.event_index == coarse.event_index
    same_events = fine.stats.events == coarse.stats.events
    at_end = jnp.where(same_ending & same_events, at_end, jnp.inf)

    at_saves = jax.vmap(between)(coarse.ys, fine.ys)
    # A save that only the finer solve reached lies between the two events, and so beside its end.
    fine_reached = ~jnp.isnan(jax.vmap(between)(fine.ys, fine.ys))
    return _Differences(jnp.where(fine_reached & jnp.isnan(at_saves), at_end, at_saves), at_end)


def _refine(solver: Hoisted, compare: Hoisted, now: _Refinement) -> _Refinement:
    """Solve once more, judge the result by the last, and choose the next setting."""
    coarse = now.best
    fine = solver(now.setting, now.running)
    has_coarse = now.solves > 0
    differences = compare(replace(coarse, error=None), fine)
    largest = jnp.fmax(jnp.fmax(differences.at_saves, 0).max(), differences.at_end)
    is_finer = has_coarse & (_steps(fine) >= _MORE_STEPS * _steps(coarse))
    erratic = now.erratic | (largest > _SURPRISE * now.forecast)
    error_per_difference = jnp.where(erratic, _ERRATIC_ERROR_PER_DIFFERENCE, 1.0)
    # The coarser solve may be right by luck. The finer one can still be off by its own tolerance,
    # at any time but the first.
    own_tolerance = now.setting.scale
    has_moved = fine.ts != fine.ts[0]
    error = error_per_difference * differences.at_saves + jnp.where(has_moved, own_tolerance, 0)
    error = jnp.where(is_finer | jnp.isnan(error), error, jnp.inf)
    verified = fine.success & is_finer & (error_per_difference * largest + own_tolerance <= 1)
    goes_on = fine.success & ~verified & (now.solves + 1 < _MOST_SOLVES)

    # The difference is about the coarser solve's error. The next one will be about the finer's.
    forecast = jnp.where(has_coarse, largest * now.setting.scale / now.best_setting.scale, jnp.inf)
    setting = _Setting(
        scale=now.setting.scale * _tightening(error_per_difference * forecast),
        max_step=_next_max_step(now.setting.max_step, fine, is_stuck=has_coarse & ~is_finer),
    )

    out_of_means = jnp.stack([fine.code == status.value for status in _OUT_OF_MEANS]).any()
    keeps_coarse = has_coarse & out_of_means
    best = select(keeps_coarse, coarse, replace(fine, error=error))
    gives_up = keeps_coarse | (~goes_on & ~verified & best.success)
    best = replace(best, code=jnp.where(gives_up, Status.NOT_VERIFIED.value, best.code))
    totals = jax.tree.map(jnp.add, now.stats, fine.stats)
    return _Refinement(
        running=goes_on,
        setting=setting,
        best=best,
        best_setting=select(keeps_coarse, now.best_setting, now.setting),
        stats=totals._replace(events=best.stats.events, methods=best.stats.methods),
        solves=now.solves + 1,
        forecast=forecast,
        erratic=erratic,
    )


def _steps(solution: Solution) -> Array:
    return solution.stats.steps.astype(solution.t_final.dtype)


def _tightening(expected_error: Array) -> Array:
    """The factor on the tolerances that would bring this error to `_AIM`."""
    aimed = jnp.clip(_AIM / expected_error, _MOST_TIGHTENING, _LEAST_TIGHTENING)
    return jnp.where(jnp.isfinite(expected_error), aimed, _LEAST_TIGHTENING)


def _next_max_step(max_step: Array, last: Solution, is_stuck: Flag) -> Array:
    """Force shorter steps if a tighter tolerance has not given them."""
    mean_step = jnp.abs(last.t_final - last.ts[0]) / jnp.maximum(_steps(last), 1)
    shorter = jnp.minimum(max_step, mean_step / _FORCED_REFINEMENT)
    return jnp.where(is_stuck & (mean_step > 0), shorter, max_step)
