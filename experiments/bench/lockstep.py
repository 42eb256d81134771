"""Count how much of the accelerator's program is useful work. This needs no accelerator."""

import math
from collections import Counter
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback

import mrijax
from experiments.bench.case import Case
from experiments.bench.reference import load_reference
from experiments.workloads import Field, error

TOLERANCE = 1e-6
SWEEP = (1e-3, 1e-9)


class LaneCounter:
    """Wraps a field, and counts its calls and the lanes in them, whether finished or not."""

    def __init__(self, field: Field) -> None:
        self.field, self.calls_by_width = field, Counter[int]()

    @property
    def lanes(self) -> int:
        """The sum over all calls."""
        return sum(width * calls for width, calls in self.calls_by_width.items())

    def __call__(self, t: jax.Array, y: jax.Array, args: jax.Array) -> jax.Array:
        """The field's value, after a trip to the host."""
        rate = self.field(t, y, args)

        def count(context: Any, result: Any, rates: Any) -> None:
            self.calls_by_width[math.prod(rates.shape) // rate.size] += 1

        # The result is the argument's own buffer. `pure_callback` is far slower, since it copies.
        shape, in_place = jax.ShapeDtypeStruct(rate.shape, rate.dtype), {0: 0}
        return buffer_callback(
            count, shape, vmap_method="expand_dims", input_output_aliases=in_place
        )(rate)


def count_lanes(case: Case, sweep: bool, lanes: int | None) -> dict[str, Any]:
    """Solve with no options in lockstep, at TOLERANCE or with tolerances spread over SWEEP."""
    # A callback can wait for ever on the only thread of a pinned process, if dispatch holds it.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    f_slow, f_fast, y0, args, ts = case.build()
    counter = LaneCounter(f_fast)
    tolerances = np.geomspace(*SWEEP, len(args)) if sweep else np.full(len(args), TOLERANCE)

    def member(y0: jax.Array, args: jax.Array, tol: jax.Array) -> mrijax.Solution:
        return mrijax.solve(f_slow, counter, y0, ts, args, rtol=tol)

    solutions = mrijax.ensemble(member, schedule="lockstep", lanes=lanes)(y0, args, tolerances)
    solutions.raise_for_status()
    useful, calls = np.asarray(solutions.stats.fast_evals, np.int64), counter.calls_by_width
    return {
        "Workload": case.workload,
        "Members": len(args),
        "Tolerance": f"{SWEEP[0]:.0e} to {SWEEP[1]:.0e}" if sweep else f"{TOLERANCE:.0e}",
        "Lanes": lanes or "default",
        "Error": error(solutions.ys, load_reference(case).values),
        "Useful, %": 100 * float(useful.sum()) / counter.lanes,
        "In calls on the whole batch, %": 100 * len(args) * calls[len(args)] / counter.lanes,
        "Calls in turn": calls.total(),
        "Calls of the costliest member": int(useful.max()),
    }
