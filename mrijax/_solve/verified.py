"""The public `solve_verified`: solve ever more tightly, until two solves agree."""

import inspect
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._autodiff.solve import with_derivatives_of
from mrijax._batching.member import loop_per_member
from mrijax._control.contract import Traits
from mrijax._jax.hoisting import Hoisted, hoist
from mrijax._jax.partition import thaw
from mrijax._jax.programs import cached_jit
from mrijax._jax.trees import count, select, varying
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

_LEAST_TIGHTENING, _MOST_TIGHTENING = 1 / 6, 1e-3
# The finer solve's error is at most this share of the difference, if it is 2.3 times the smaller.
_ERROR_PER_DIFFERENCE = 0.75
_FIRST_ERROR_PER_DIFFERENCE = 1.0  # Two solves cannot show that the error falls at all.
# Where the error does not follow the tolerance, as when steps alias an orbit, two solves may agree
# by chance. Once a difference is this many times its forecast, they must agree better.
_SURPRISE, _ERRATIC_ERROR_PER_DIFFERENCE = 4.0, 2.25
_MORE_STEPS = 1.15  # Two solves with much the same steps would agree on the same error.
_AIM = 0.45
_MOST_SOLVES = 12
_OUT_OF_MEANS = (Status.MAX_STEPS, Status.MAX_FAST_STEPS, Status.TOLERANCE_TOO_SMALL)


class _Search(NamedTuple):
    running: Array
    # Of the next solve, and of the best so far: the scale of the tolerances, and `max_step`.
    setting: tuple[Array, Array]
    best: Solution
    best_setting: tuple[Array, Array]
    stats: Stats
    solves: Array
    forecast: Array  # of the next difference, were errors in proportion to the tolerance
    erratic: Array


def solve_verified(
    f_slow: Field | IMEX,
    f_fast: Field | Multirate,
    y0: Any,
    ts: Any,
    args: Any = None,
    **options: Any,
) -> Solution:
    """Like `solve`, with `rtol` and `atol` bounding the estimated global error at every save.

    It solves at these tolerances, then at ever tighter ones until two solves agree, and returns
    the finer one. That is an estimate, not a proof: a feature of f that every solve steps over
    goes unseen. An event's time is held to `atol + rtol |t - ts[0]|`. The step limits apply to
    each solve.

    Args:
        **options: Those of `solve`. The controller must be adaptive.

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
    return without_false_alarms(_verify_checked, *arguments.of_a_solve(**bound.arguments))


@cached_jit
def _verify_checked(options: Options, given: Arguments) -> Solution:
    def solve_at(scale: Array, max_step: Array, wanted: Array) -> Solution:
        rtol, atol = jax.tree.map(lambda x: scale * x, (given.rtol, given.atol))
        # In lockstep a finished member keeps the others company, with a solve that ends at once.
        limits = given.limits | {"max_steps": jnp.where(wanted, given.limits["max_steps"], 0)}
        tightened = given._replace(rtol=rtol, atol=atol, max_step=max_step, limits=limits)
        return solve_checked(options, tightened)

    # A looser start would be cheaper, but coarse solves too often agree on the same error.
    scale = jnp.ones((), options.dtype)
    first, wanted = varying(((scale, lax.stop_gradient(given.max_step)), jnp.array(True)))
    solver = hoist(solve_at, *first, wanted)
    blank = varying(jax.tree.map(jnp.zeros_like, jax.eval_shape(solver, *first, wanted)))
    layout = Layout.of(given.y0, options.dtype)
    differ = hoist(partial(_differences, given, layout), blank, blank)
    unknown = jnp.full_like(blank.ts, jnp.inf)
    search = _Search(
        wanted,
        first,
        replace(blank, error=unknown),
        first,
        blank.stats,
        count(0),
        scale * jnp.inf,
        jnp.array(False),
    )
    advance = partial(_advance, *lax.stop_gradient((solver, differ)))
    search, _ = loop_per_member(lambda now, _: (advance(now), None), search, None)

    def moving(solution: Solution) -> dict[str, Any]:
        found = {name: getattr(solution, name) for name in ("ys", "t_final", "y_final")}
        return found | {"event_history": solution.event_history and solution.event_history.t}

    again = hoist(lambda: moving(solver(*search.best_setting, wanted)))
    found = with_derivatives_of(again, moving(search.best))
    if search.best.event_history is not None:
        found["event_history"] = search.best.event_history._replace(t=found["event_history"])
    return replace(search.best, **found, ts=given.ts, stats=search.stats)


def _differences(
    given: Arguments, layout: Layout, coarse: Solution, fine: Solution
) -> tuple[Array, Array]:
    """At each save and at the end, in units of the tolerance, and never below rounding."""
    norm = scaled_norm(thaw(given.norm), given.rtol, given.atol, layout)

    def between(one: Any, other: Any) -> Array:
        one, other = layout.flatten(one), layout.flatten(other)
        return norm(one - other, other) + norm(jnp.finfo(other.dtype).eps * other, other)

    atol = jnp.stack([leaf.min(initial=jnp.inf) for leaf in jax.tree.leaves(given.atol)]).min()
    allowed = atol + given.rtol * jnp.abs(fine.t_final - fine.ts[0])
    shift = jnp.abs(fine.t_final - coarse.t_final)
    at_end = jnp.maximum(
        between(coarse.y_final, fine.y_final), jnp.where(shift > 0, shift / allowed, 0)
    )
    at_end = jnp.where(
        (fine.event_index == coarse.event_index) & (fine.stats.events == coarse.stats.events),
        at_end,
        jnp.inf,
    )
    at_saves = jax.vmap(between)(coarse.ys, fine.ys)
    # A save that only the finer solve reached lies between the two events, and so beside its end.
    reached = ~jnp.isnan(jax.vmap(between)(fine.ys, fine.ys))
    return jnp.where(reached & jnp.isnan(at_saves), at_end, at_saves), at_end


def _advance(solver: Hoisted, differ: Hoisted, now: _Search) -> _Search:
    """Solve once more, judge the result by the last, and choose the next setting."""
    (scale, max_step), coarse, fine = now.setting, now.best, solver(*now.setting, now.running)
    compared = now.solves > 0
    at_saves, at_end = differ(replace(coarse, error=None), fine)
    largest = jnp.fmax(jnp.fmax(at_saves, 0).max(), at_end)
    steps, earlier = (one.stats.steps.astype(largest.dtype) for one in (fine, coarse))
    refined = compared & (steps >= _MORE_STEPS * earlier)
    erratic = now.erratic | (largest > _SURPRISE * now.forecast)
    later_share = jnp.where(erratic, _ERRATIC_ERROR_PER_DIFFERENCE, _ERROR_PER_DIFFERENCE)
    share = jnp.where(now.solves > 1, later_share, _FIRST_ERROR_PER_DIFFERENCE)
    error = jnp.where(refined | jnp.isnan(at_saves), share * at_saves, jnp.inf)
    verified = fine.success & refined & (share * largest <= 1)

    # Aim the next solve at the tolerance, as if errors were in proportion to it.
    forecast = jnp.where(compared, largest * scale / now.best_setting[0], jnp.inf)
    aimed = jnp.clip(_AIM / (later_share * forecast), _MOST_TIGHTENING, _LEAST_TIGHTENING)
    scale = scale * jnp.where(jnp.isfinite(forecast), aimed, _LEAST_TIGHTENING)
    mean_step = jnp.abs(fine.t_final - fine.ts[0]) / jnp.maximum(steps, 1)
    stuck = compared & ~refined & (mean_step > 0)
    max_step = jnp.where(stuck, jnp.minimum(max_step, mean_step / 1.5), max_step)
    goes_on = fine.success & ~verified & (now.solves + 1 < _MOST_SOLVES)

    spent = compared & jnp.stack([fine.code == code.value for code in _OUT_OF_MEANS]).any()
    best, best_setting = select(
        spent, (coarse, now.best_setting), (replace(fine, error=error), now.setting)
    )
    gave_up = ~goes_on & ~verified & best.success
    best = replace(best, code=jnp.where(gave_up | spent, Status.NOT_VERIFIED.value, best.code))
    stats = jax.tree.map(jnp.add, now.stats, fine.stats)._replace(
        events=best.stats.events, methods=best.stats.methods
    )
    following = scale, max_step
    return _Search(goes_on, following, best, best_setting, stats, now.solves + 1, forecast, erratic)
