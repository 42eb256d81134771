"""The public `explain`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax

from mrijax._batching.notes import NotedCall, Remark, noted_calls
from mrijax._batching.report import WHY, describe_backend
from mrijax._jax.partition import freeze, is_array_or_float, thaw
from mrijax._jax.sources import user_line
from mrijax._jax.types import PyTree


class SolveReport(NamedTuple):
    """The user's "file:line" of one solve, and what there is to say of it."""

    source: str
    remarks: tuple[Remark, ...]

    def __str__(self) -> str:
        width = max(len(remark.topic) for remark in self.remarks) + 1
        heading = f"The solve at {self.source}" if self.source else "The solve"
        lines = (f"  {topic + ':':{width}} {text}" for topic, text in self.remarks)
        return "\n".join([heading, *lines])


@dataclass(frozen=True, repr=False)
class Explanation:
    """What `explain` found. It prints as a few lines for each solve."""

    solves: tuple[SolveReport, ...]

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self.solves)) or "The function holds no solve."


def explain(fn: Callable[..., PyTree], *example_args: PyTree) -> Explanation:
    """Say how each solve in a function will run, and what keeps it from running faster.

    The function is traced. Nothing is compiled and no solve is run.

    Args:
        fn: A function that calls `integrate`, `solve` or `solve_verified`, at any depth and under
            any of `jit`, `vmap`, `grad` and `ensemble`.
        example_args: Its arguments. Only the types of arrays and floats matter, so a
            `jax.ShapeDtypeStruct` will do for an array. Other leaves are passed as they are.

    Returns:
        A report to print. For each solve it gives the slow part and its method, the structure of
        the fast term, the solvers and the linear algebra on offer, and the backend. Where an
        operation blocks a faster path, it gives your own file and line.

    Examples:
        >>> report = explain(lambda y0: integrate(lambda t, y, _: -y, y0, [0, 1]), jnp.ones(3))
        >>> print("a diagonal Jacobian" in str(report))
        True
    """
    if not callable(fn):
        raise TypeError(
            f"`fn` must be a function, but is a {type(fn).__name__}. Pass the function and then "
            "its arguments, as in `explain(run, y0)`."
        )

    def trace(frozen: PyTree) -> None:
        fn(*thaw(frozen))

    traced = jax.make_jaxpr(trace)(freeze(example_args, "example_args", _is_traced))
    # `solve_verified`, or a loop in Python, may hold the same solve several times.
    reports = dict.fromkeys(map(_report, noted_calls(traced.jaxpr)))
    return Explanation(tuple(reports))


def _is_traced(leaf: object) -> bool:
    return is_array_or_float(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _report(call: NotedCall) -> SolveReport:
    remarks = [*call.remarks, *describe_backend(call.params, _platform())]
    reasons_last = sorted(remarks, key=lambda remark: remark.topic == WHY)
    return SolveReport(user_line(call.sources), tuple(reasons_last))


def _platform() -> str:
    chosen = jax.config.values["jax_default_device"]
    device = jax.devices(chosen)[0] if isinstance(chosen, str | None) else chosen
    return device.platform
