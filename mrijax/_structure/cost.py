"""The rough cost of a term, in floating-point operations, from its trace."""

from math import log2, prod

from mrijax._ir.program import Operation, Program, flatten
from mrijax._jax.hoisting import Hoisted
from mrijax._structure.movement import MOVEMENTS

_TRANSCENDENTAL = """
    acos acosh asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt cos cosh digamma erf erf_inv
    erfc exp exp2 expm1 lgamma log log1p logistic sin sinh tan tanh
    """.split()  # noqa: SIM905
_PER_ENTRY = {
    **dict.fromkeys(MOVEMENTS, 0.25),
    **dict.fromkeys(("broadcast_in_dim", "convert_element_type", "iota"), 0.05),
    **dict.fromkeys(("pvary", "reshape", "squeeze", "stop_gradient"), 0.0),
    **dict.fromkeys(("div", "rem", "rsqrt", "sqrt"), 4.0),
    **dict.fromkeys(_TRANSCENDENTAL, 20.0),
    **dict.fromkeys(("igamma", "igammac", "polygamma", "zeta"), 200.0),
    "gather": 2.0,
    "pow": 40.0,
    "select_n": 1.0,
}
# Multiples of n**3.
_FACTORISATIONS = {"cholesky": 1 / 3, "lu": 2 / 3, "qr": 3, "eigh": 9, "svd": 20, "eig": 25}
# The trace does not say how often a `while` loop turns, or what a callback does.
_TURNS, _CALLBACK = 10, 1e5


def cost(term: Hoisted) -> float:
    """Roughly the floating-point operations of one evaluation."""
    return _total(flatten(term.jaxpr))


def _total(program: Program) -> float:
    return float(sum(map(_cost, program.operations)))


def _cost(operation: Operation) -> float:
    name = operation.name
    if "callback" in name:
        return _CALLBACK
    if name.startswith("scatter"):
        return 0.25 * operation.inputs[0].size + 2 * operation.inputs[2].size
    if name == "custom_linear_solve":
        return _total(flatten(operation.params["jaxprs"].solve))
    bodies = [] if name.startswith("reduce") else list(map(_total, operation.bodies()))
    if not bodies:
        is_complex = any(one.kind == "c" for one in operation.outputs)
        return _arithmetic(operation) * (3 if is_complex and name != "fft" else 1)
    if name == "cond":
        return max(bodies)
    return sum(bodies) * (_TURNS if name == "while" else operation.params.get("length", 1))


def _arithmetic(operation: Operation) -> float:
    name, p, inputs = operation.name, operation.params, operation.inputs
    size = sum(one.size for one in operation.outputs)
    if name == "dot_general":
        return 2 * size * prod(inputs[0].shape[axis] for axis in p["dimension_numbers"][0][0])
    if name == "conv_general_dilated":
        features = inputs[1].shape[p["dimension_numbers"].rhs_spec[0]]
        return 2 * size * inputs[1].size / max(features, 1)
    if name == "fft":
        return 5 * min(size, inputs[0].size) * log2(max(prod(p["fft_lengths"]), 2))
    if name == "sort":
        return 10 * size * log2(max(inputs[0].shape[p["dimension"]], 2))
    if name == "triangular_solve":
        return size * inputs[0].shape[-1]
    if name in _FACTORISATIONS:
        return _FACTORISATIONS[name] * inputs[0].size * min(inputs[0].shape[-2:])
    if name.startswith("reduce_window"):
        return size * prod(p["window_dimensions"])
    if name.startswith(("reduce", "arg")):
        return inputs[0].size
    return size * _PER_ENTRY.get(name, 1.0)
