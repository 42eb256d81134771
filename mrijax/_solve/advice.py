"""What each failure means, and what to try."""

from mrijax._loop.status import Status

_X64 = 'a float64 `y0` with `jax.config.update("jax_enable_x64", True)`'
ADVICE = {
    Status.MAX_STEPS: (
        "The steps were too short to reach the end within `max_steps`. If `t_final` is not far "
        "from the end, raise `max_steps` or loosen the tolerances. If you have named a `method` or "
        "a `controller`, the slow term may be stiff or oscillate quickly: leave them out, move "
        'that part to `f_fast`, or use an implicit `method` such as "ESDIRK46a".'
    ),
    Status.MAX_FAST_STEPS: (
        "The fast steps were too short to reach the end. If the fast term is stiff, leave "
        '`fast_method` and `controller` out, or use `fast_method="Rodas4"`, or "ESDIRK43" for a '
        "large coupled term. If `t_final` is not far from the end, raise `max_fast_steps` (per "
        "fast solve) or `max_total_fast_steps`."
    ),
    Status.CHATTERING: (
        "f jumps with the state, and the solution keeps crossing the jump, as on a sliding "
        "surface. No step is short enough for that. Smooth the jump, as with `tanh` for `sign`, "
        "or end the solve there with an `event`. A stiff slow term that holds a `where` can "
        "look the same: move it to `f_fast`."
    ),
    Status.EVENTS_PILED_UP: (
        "Events came ever closer together, as for a ball after its last bounce, or resets set "
        "each other off for ever. Add an `Event` with no reset that ends the solve before then, "
        "or let the reset put the state at rest."
    ),
    Status.MAX_EVENTS: (
        "More events fired than `max_events`. Check that each reset moves the state away from "
        "its condition; if so many are expected, raise `max_events`."
    ),
    Status.STEP_TOO_SMALL: (
        "The step fell to the float spacing at t. The solution may blow up there, or f may jump "
        "(list such times in `stops`) or be too stiff for a method that you have named. If t is "
        f"large beside the steps, measure time from the start, or use {_X64}."
    ),
    Status.NOT_FINITE: (
        "f, an event or an impulse gave NaN or infinity, however short the step. Check them at "
        "`t_final` and `y_final`: the solution may blow up or leave their domain. Under "
        "`FixedStep`, take a smaller step or a larger ratio."
    ),
    Status.NEWTON_FAILED: (
        "Newton's method did not converge. Check that f is smooth, take smaller steps, or pass "
        "a `mrijax.Newton` with more iterations or a preconditioner."
    ),
    Status.TOO_MANY_REJECTIONS: (
        "The controller rejected one step too many times in a row. Give a smaller `first_step`, "
        "list the jumps of f in `stops`, or use the default controller."
    ),
    Status.TOLERANCE_TOO_SMALL: (
        "The tolerance is below the precision of the state. Loosen `rtol` and `atol`, or use "
        f"{_X64}."
    ),
    Status.BAD_START: (
        "`y0` holds NaN or infinity, or a negative value where `nonnegative` is true. Give a "
        "finite start in range."
    ),
    Status.BAD_TIMES: (
        "`ts` must be finite and rise or fall throughout, and other times free of NaN. If its "
        f"ends are too close for float32, use {_X64}."
    ),
    Status.BAD_OPTION: (
        "A traced option is out of range. Tolerances must be finite, not negative and not all "
        "zero; step sizes and limits positive; the controller's numbers finite."
    ),
    Status.NOT_VERIFIED: (
        "The global error could not be brought within the tolerance; `error` has the estimate. "
        "The problem may be chaotic, or the tighter solves ran out of steps or digits. Loosen "
        f"the tolerances, shorten the span, raise `max_steps`, or use {_X64}."
    ),
}
