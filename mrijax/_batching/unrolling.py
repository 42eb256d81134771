"""Shorten a fast loop for an accelerator, where the host pays for each launch and each wait.

Straight code becomes one CUDA graph, however long. A rolled loop costs launches in each turn, and a
while loop also waits for the device to say whether it goes on.
"""

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from mrijax._ir.program import is_open_loop
from mrijax._jax.rewriting import equations, rewrite

# The most steps in one turn. Those past the end of a loop are masked, but still take their time.
_MOST_STEPS = 4
# The most equations in one turn, which bounds the time to compile. Neither was timed on a GPU.
_MOST_EQUATIONS = 5000


def _length(jaxpr: Jaxpr) -> int:
    """The number of equations, with scans unrolled."""
    return sum(
        (sum(map(_length, jaxprs_in_params(one.params))) or 1) * one.params.get("length", 1)
        for one in jaxpr.eqns
    )


def _waits(equation: JaxprEqn) -> bool:
    """Whether the host must wait for the device before it can go on."""
    return is_open_loop(equation) or equation.primitive.name == "mrijax_anyone"


def _unrolled(equation: JaxprEqn) -> JaxprEqn:
    if equation.primitive.name != "scan":
        return equation
    return equation.replace(params=equation.params | {"unroll": max(equation.params["length"], 1)})


def straighten(body: ClosedJaxpr) -> tuple[ClosedJaxpr, int]:
    """A loop's body with its scans unrolled, and how many steps of it to take in each turn."""
    steps = min(_MOST_EQUATIONS // max(_length(body.jaxpr), 1), _MOST_STEPS)
    if not steps or any(map(_waits, equations(body.jaxpr))):
        return body, 1
    return body.replace(jaxpr=rewrite(body.jaxpr, _unrolled)), steps
