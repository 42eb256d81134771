"""The one cost model: about how many floating-point operations a program takes."""

from math import log2, prod

from mrijax._ir.primitives import Kind
from mrijax._ir.program import Operation, Program, flatten
from mrijax._jax.hoisting import Hoisted

# The leading terms of the counts in Golub and Van Loan's Matrix Computations, as multiples of n**3.
_FACTORISATIONS = {"cholesky": 1 / 3, "lu": 2 / 3, "qr": 3, "eigh": 9, "svd": 20, "eig": 25}
# The trace does not say how often a `while` loop turns. This is a guess, typical of an iteration.
_TURNS = 10
# Nor does it say what a callback does. Going to Python and back takes tens of microseconds alone.
_CALLBACK = 1e5
# A complex product takes six real operations and a complex sum two. This lies between them.
_COMPLEX = 3


def cost(term: Hoisted) -> float:
    """The cost of one evaluation of a traced function."""
    return program_cost(flatten(term.jaxpr))


def program_cost(program: Program) -> float:
    """The cost of one run of a program."""
    return float(sum(map(operation_cost, program.operations)))


def operation_cost(operation: Operation) -> float:
    """The cost of one operation, with any programs inside it."""
    name = operation.name
    if operation.kind is Kind.CALLBACK or name == "debug_callback":
        return _CALLBACK
    if operation.kind is Kind.SCATTER:
        # The operand is copied, and each update is a read and a write.
        return 0.25 * operation.inputs[0].size + 2 * operation.inputs[2].size
    if name == "custom_linear_solve":
        return program_cost(flatten(operation.params["jaxprs"].solve))
    if operation.kind is Kind.ROUTINE or not operation.bodies:
        is_complex = any(one.kind == "c" for one in operation.outputs)
        return _arithmetic(operation) * (_COMPLEX if is_complex and name != "fft" else 1)
    bodies = [program_cost(body) for body in operation.bodies]
    if name == "cond":
        return max(bodies)
    turns = _TURNS if operation.is_open_loop else operation.params.get("length", 1)
    return turns * sum(bodies)


def _arithmetic(operation: Operation) -> float:
    name = operation.name
    params = operation.params
    inputs = operation.inputs
    size = sum(one.size for one in operation.outputs)
    if name == "dot_general":
        (summed_axes, _), _ = params["dimension_numbers"]
        return 2 * size * prod(inputs[0].shape[axis] for axis in summed_axes)
    if name == "conv_general_dilated":
        features = inputs[1].shape[params["dimension_numbers"].rhs_spec[0]]
        return 2 * size * inputs[1].size / max(features, 1)
    if name == "fft":
        return 5 * min(size, inputs[0].size) * log2(max(prod(params["fft_lengths"]), 2))
    if name == "sort":
        # A comparison whose branch is mispredicted costs about ten additions.
        return 10 * size * log2(max(inputs[0].shape[params["dimension"]], 2))
    if name == "polynomial":
        return 2 * size * (len(inputs) - 1)
    if name == "triangular_solve":
        return size * inputs[0].shape[-1]
    if name in _FACTORISATIONS:
        return _FACTORISATIONS[name] * inputs[0].size * min(inputs[0].shape[-2:])
    if name.startswith("reduce_window"):
        return size * prod(params["window_dimensions"])
    if operation.kind is Kind.REDUCTION or name == "reduce":
        return inputs[0].size
    return size * operation.traits.cost
