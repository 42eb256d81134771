"""Say in words what `lowering` will make of a call of the member primitive."""

from math import prod
from typing import cast

from jax.extend.core import JaxprEqn, jaxprs_in_params

from mrijax._batching import hint, lowering
from mrijax._batching.notes import Remark, is_member
from mrijax._batching.parameters import MemberParams
from mrijax._jax.shortcuts import shortcut
from mrijax._jax.sources import located
from mrijax._kernel.targets import cpu, cuda, host
from mrijax._kernel.unsupported import Unsupported

WHY = "why not faster"


def describe_backend(params: MemberParams, platform: str) -> list[Remark]:
    """The backend on a device of this platform, and what keeps a faster one from being used."""
    members = prod(axis.size for axis in params["axes"])
    batch = f", for {members} members" if params["axes"] else ""
    if lowering.asks_for_a_kernel(params):
        return _as_asked(params, platform, batch)
    if platform != "cpu" or any(axis.lockstep for axis in params["axes"]):
        return [Remark("backend", f"XLA, in lockstep{batch}")]
    obstacle = _kernel_obstacle(params)
    if obstacle is None:
        return [Remark("backend", f"kernel{batch}")]
    reasons = [obstacle]
    is_grouped = lowering.runs_in_groups(params)
    if is_grouped:
        backend = f"XLA{batch}, in groups of up to {lowering.GROUP_SIZE} that share a matrix"
    else:
        backend = f"XLA{batch}, one at a time" if batch else "XLA"
    if not is_grouped and lowering.takes_the_hint(params["program"]):
        backend += ", with the loop compiled as a whole"
    elif not params["plain"] and _holds_a_kernel(params):
        backend += "; loops inside it run as kernels"
    elif not is_grouped:
        reasons.append(_hint_obstacle(params))
    return [Remark("backend", backend), *(Remark(WHY, reason) for reason in reasons)]


def _as_asked(params: MemberParams, platform: str, batch: str) -> list[Remark]:
    try:
        if platform == "gpu":
            cuda.prepare(params["program"], params["loop"], params["axes"])
        elif platform == "cpu":
            host.machine()
            cpu.prepare(params["program"], params["loop"], params["axes"])
        else:
            raise Unsupported("a device other than a CPU or an NVIDIA GPU")
    except Unsupported as refusal:
        text = f'none: `schedule="kernel"` will raise an error, as {_in_words(refusal)}'
        return [Remark("backend", text)]
    return [Remark("backend", f"kernel{batch}")]


def _kernel_obstacle(params: MemberParams) -> str | None:
    if lowering.is_left_to_xla(params):
        return "the `schedule` asks for plain XLA"
    with shortcut("building a kernel"):
        refusal = cpu.obstacle(params["program"], params["loop"], params["axes"])
        return None if refusal is None else _in_words(refusal)
    return "mrijax met a bug of its own while it built the kernel, as its warning says"


def _in_words(refusal: Unsupported) -> str:
    sources = [equation.source_info for equation in refusal.equations]
    return located(f"a kernel does not take {refusal}", sources)


def _holds_a_kernel(params: MemberParams) -> bool:
    """Whether a call of the member primitive inside this one is a kernel for a member alone."""

    def is_or_holds_one(equation: JaxprEqn) -> bool:
        if is_member(equation) and _kernel_obstacle(cast(MemberParams, equation.params)) is None:
            return True
        inner = (one for body in jaxprs_in_params(equation.params) for one in body.eqns)
        return any(map(is_or_holds_one, inner))

    return any(map(is_or_holds_one, params["program"].jaxpr.eqns))


def _hint_obstacle(params: MemberParams) -> str:
    consequence = "so XLA runs the loop one operation at a time"
    path = hint.first_unsafe(params["program"])
    if not path:
        cause = "it has side effects" if params["program"].effects else "MRIJAX_XLA_HINTS is 0"
        return f"{cause}, {consequence}"
    operation = located(f"`{path[0].primitive.name}`", [one.source_info for one in path])
    return f"{operation} needs XLA's runtime, {consequence}"
