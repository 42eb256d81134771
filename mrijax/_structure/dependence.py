"""Carry a label for every scalar through a program. See `graph` for what a label says.

An operation with no rule here makes each of its results depend, nonlinearly, on all of its inputs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from mrijax._ir.primitives import Kind
from mrijax._ir.program import Operation, Program, Variable, concrete, flatten, walk
from mrijax._jax.hoisting import Hoisted
from mrijax._structure.elementwise import Parts, bilinear, elementwise, is_elementwise
from mrijax._structure.folding import Constant, fold
from mrijax._structure.graph import JUMPS, NONLINEAR, NONZERO, TIME, DependenceGraph, flagged, node
from mrijax._structure.movement import as_matrices, is_identity, may_only_move, movement, window

# These bound the analysis to seconds, and to some hundreds of megabytes of labels and edges. Beyond
# them it proves less, and is still right. They count the scalars of one computed array, of all the
# computed arrays of a program, and of a constant, whose labels take a byte each.
_LARGEST_ARRAY = 2**22
_LARGEST_PROGRAM = 2**24
_LARGEST_CONSTANT = 2**26
# The most products of one `dot_general` that are followed one by one.
_MOST_PRODUCTS = 2**20
_READ_THE_SIGN_OF_ZERO = ("atan2", "atan2pi", "bitcast_convert_type", "nextafter")


class UnreadableError(Exception):
    """Nothing can be proved of this term. That is no fault, and the general path solves it."""


class Value(NamedTuple):
    """The labels of an array's real part and any imaginary part, and the array if it is known."""

    parts: Parts
    constant: Constant | None = None

    @property
    def known(self) -> np.ndarray | None:
        """The array, if it is known exactly."""
        return self.constant.array if self.constant and self.constant.exact else None


class Dependence(NamedTuple):
    """A term's program, with the value of each variable and the graph that they refer to.

    `unread` holds the operations on y that were not followed entry by entry.
    """

    program: Program
    values: dict[Variable, Value]
    graph: DependenceGraph
    unread: list[Operation]


def follow(term: Hoisted) -> Dependence:
    """Label every variable of a term of (t, y). It may raise `UnreadableError`."""
    program = flatten(term.jaxpr)
    *closed_over, t, y = program.inputs
    if y.size > _LARGEST_ARRAY:
        raise UnreadableError("The state is too large to label.")
    graph = DependenceGraph(y.size)
    inputs = [_given(x, variable) for x, variable in zip(term.constants, closed_over, strict=True)]
    inputs += [_uniform(NONZERO | TIME, t), Value((graph.state.reshape(y.shape),))]
    interpreter = _Interpreter(graph)
    with np.errstate(all="ignore"):
        values = interpreter.run(program, inputs)
    return Dependence(program, values, graph, interpreter.unread)


def _uniform(label: np.ndarray | int, variable: Variable) -> Value:
    labels = np.broadcast_to(np.asarray(label, np.int32).reshape(()), variable.shape)
    return Value((labels,) * (2 if variable.kind == "c" else 1))


def _exactly(array: np.ndarray) -> Value:
    parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
    return Value(tuple(np.asarray(part != 0).view(np.int8) for part in parts), Constant(array))


def _given(value: ArrayLike, variable: Variable) -> Value:
    array = concrete(value, variable) if variable.size <= _LARGEST_CONSTANT else None
    return _uniform(NONZERO, variable) if array is None else _exactly(array)


def _hides_a_zero(value: Value) -> bool:
    """Whether an entry is known to be zero, but may be -0 or +0, as 0 * y is."""
    return value.constant is None and not value.parts[0].all()


def _flags(operation: Operation) -> int:
    """The flags that an operation sets on each of its results that depends on y."""
    traits = operation.traits
    return (0 if traits.linear else NONLINEAR) | (JUMPS if traits.jumps else 0)


class _Interpreter:
    """Runs programs on labels. Each rule gives the results of an operation, or None to pass."""

    def __init__(self, graph: DependenceGraph) -> None:
        self.graph = graph
        self.scalars = 0
        self.in_derivative = False
        self.unread: list[Operation] = []

    def run(self, program: Program, inputs: Sequence[Value]) -> dict[Variable, Value]:
        if not program.is_transparent:
            raise UnreadableError("Data flows through a mutable reference, or a size is open.")
        values = dict(zip(program.inputs, inputs, strict=True))
        values |= {variable: _given(x, variable) for variable, x in program.constants.items()}
        for operation in program.operations:
            results = self._apply(operation, [values[one] for one in operation.inputs])
            values.update(zip(operation.outputs, results, strict=True))
        return values

    def _call(self, program: Program, inputs: Sequence[Value]) -> list[Value]:
        values = self.run(program, inputs)
        return [values[one] for one in program.outputs]

    def _apply(self, operation: Operation, inputs: list[Value]) -> list[Value]:
        size = sum(one.size for one in operation.outputs)
        # Moving data adds nothing to the graph, and is what most often shows entries to be zero.
        budget = _LARGEST_PROGRAM * (2 if may_only_move(operation) else 1)
        if operation.has_effects or size > _LARGEST_ARRAY or self.scalars > budget:
            return self._opaque(operation, inputs)
        self.scalars += size
        if (moved := self._move(operation, inputs)) is not None:
            return moved
        constants = [one.constant for one in inputs if one.constant]
        constant = fold(operation, constants) if len(constants) == len(inputs) else None
        if constant and constant.exact:
            return [_exactly(constant.array)]
        if operation.name in _READ_THE_SIGN_OF_ZERO and any(map(_hides_a_zero, inputs)):
            raise UnreadableError("A product with zero keeps a sign, which this operation reads.")
        rule = self._rule(operation)
        results = rule(operation, inputs) or self._opaque(operation, inputs)
        return [Value(results[0].parts, constant)] if constant else results

    def _rule(self, operation: Operation) -> Callable[[Operation, list[Value]], list[Value] | None]:
        if is_elementwise(operation):
            return self._elementwise
        by_name = {
            "cond": self._cond,
            "custom_jvp_call": self._custom_jvp,
            "dot_general": self._dot,
        }
        by_kind = {
            Kind.REDUCTION: self._reduce,
            Kind.CUMULATIVE: self._accumulate,
            Kind.SCATTER: self._apply_at if operation.applies_a_function else self._scatter,
            Kind.CUSTOM_CALL: self._custom_call,
        }
        return by_name.get(operation.name) or by_kind.get(operation.kind) or self._opaque

    def _opaque(self, operation: Operation, inputs: list[Value]) -> list[Value]:
        labels = [self.graph.sum(part).reshape(()) for one in inputs for part in one.parts]
        if any(map(node, labels)):
            self.unread.append(operation)
        own = np.array(NONZERO | (TIME if operation.has_effects else 0), np.int32)
        label = flagged(self.graph.join(own, *labels), NONLINEAR)
        return [_uniform(label, variable) for variable in operation.outputs]

    def _move(self, operation: Operation, inputs: list[Value]) -> list[Value] | None:
        how = movement(operation, [one.known for one in inputs])
        if how is None:
            return None
        data = [inputs[i] for i in how.data]
        if is_identity(operation):
            return data  # It alone may mix real and complex inputs.
        parts = [how.run(*arrays) for arrays in zip(*(one.parts for one in data), strict=True)]
        results = [Value(one) for one in zip(*parts, strict=True)]
        constants = [one.constant for one in data if one.constant]
        if len(constants) < len(data):
            return results
        arrays = how.run(*(one.array for one in constants))
        exact = all(one.exact for one in constants)
        return [Value(v.parts, Constant(a, exact)) for v, a in zip(results, arrays, strict=True)]

    def _elementwise(self, operation: Operation, inputs: list[Value]) -> list[Value]:
        parts = elementwise(self.graph, operation, [one.parts for one in inputs])
        return [Value(tuple(np.broadcast_to(part, operation.outputs[0].shape) for part in parts))]

    def _mixed(self, value: Value, flags: int) -> Parts:
        """The parts that feed each part of a result. Only a linear operation keeps them apart."""
        if not flags:
            return value.parts
        return (flagged(self.graph.join(*value.parts), flags),) * len(value.parts)

    def _reduce(self, operation: Operation, inputs: list[Value]) -> list[Value] | None:
        (output,) = operation.outputs
        if not operation.inputs[0].size:
            return None
        axes = tuple(operation.params["axes"])
        parts = self._mixed(inputs[0], _flags(operation))[: 2 if output.kind == "c" else 1]
        return [Value(tuple(self.graph.sum(part, axes).reshape(output.shape) for part in parts))]

    def _accumulate(self, operation: Operation, inputs: list[Value]) -> list[Value]:
        axis = operation.params["axis"]
        order = -1 if operation.params["reverse"] else 1

        def along(labels: np.ndarray) -> np.ndarray:
            rows = self.graph.accumulate(np.moveaxis(labels, axis, 0)[::order])
            return np.moveaxis(rows[::order], 0, axis)

        return [Value(tuple(map(along, self._mixed(inputs[0], _flags(operation)))))]

    def _scatter(self, operation: Operation, inputs: list[Value]) -> list[Value] | None:
        targets = window(operation, [one.known for one in inputs])
        (output,) = operation.outputs
        # A plain scatter comes here if it writes twice to one place, in an order that XLA chooses.
        if targets is None or operation.name == "scatter":
            return None
        operand, _, updates = inputs
        flags = _flags(operation)
        parts = []
        for old, new in zip(self._mixed(operand, flags), self._mixed(updates, flags), strict=True):
            added = self.graph.sum_into(targets.ravel(), new.ravel(), output.size)
            parts.append(self.graph.join(old, added.reshape(output.shape)))
        return [Value(tuple(parts))]

    def _apply_at(self, operation: Operation, inputs: list[Value]) -> list[Value] | None:
        """`x.at[i].apply(g)` makes each chosen entry some function of itself."""
        targets = window(operation, [one.known for one in inputs])
        if targets is None:
            return None
        chosen = np.zeros(operation.outputs[0].shape, bool)
        chosen.flat[targets] = True
        jumps = any(one.traits.jumps for body in operation.bodies for one in walk(body))
        applied = self._mixed(inputs[0], NONLINEAR | (JUMPS if jumps else 0))
        pairs = zip(applied, inputs[0].parts, strict=True)
        return [Value(tuple(np.where(chosen, new | NONZERO, old) for new, old in pairs))]

    def _dot(self, operation: Operation, inputs: list[Value]) -> list[Value] | None:
        output = operation.outputs[0]
        if len({one.kind for one in (*operation.inputs, output)}) > 1:
            return None

        def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return self._matrix_product(*as_matrices(operation, a, b)).reshape(output.shape)

        return [Value(bilinear(self.graph, product, inputs[0].parts, inputs[1].parts))]

    def _matrix_product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Of (batch, rows, inner) and (batch, columns, inner)."""
        batch, rows, _ = left.shape
        columns = right.shape[1]
        products = [np.count_nonzero(left) * columns, np.count_nonzero(right) * rows]
        if min(products) > _MOST_PRODUCTS or (left.all() and right.all()):
            by_row = self.graph.sum(left, (2,))
            by_column = self.graph.sum(right, (2,))
            return self.graph.multiply(by_row, by_column.transpose(0, 2, 1))
        if products[1] < products[0]:
            return self._matrix_product(right, left).transpose(0, 2, 1)
        self.scalars += int(products[0])
        b, i, k = np.nonzero(left)
        terms = self.graph.multiply(left[b, i, k][:, None], right[b, :, k])
        targets = (b * rows + i)[:, None] * columns + np.arange(columns)
        sums = self.graph.sum_into(targets.ravel(), terms.ravel(), batch * rows * columns)
        return sums.reshape(batch, rows, columns)

    def _cond(self, operation: Operation, inputs: list[Value]) -> list[Value]:
        index, *operands = inputs
        branches = operation.bodies
        if index.known is not None:
            return self._call(branches[int(np.clip(index.known, 0, len(branches) - 1))], operands)
        results = []
        for cases in zip(*(self._call(branch, operands) for branch in branches), strict=True):
            parts = [self.graph.join(*p) for p in zip(*(one.parts for one in cases), strict=True)]
            choice = index.parts[0] | NONZERO
            results.append(Value(tuple(self.graph.multiply(choice, part) for part in parts)))
        return results

    def _custom_jvp(self, operation: Operation, inputs: list[Value]) -> list[Value] | None:
        """The results depend on all that the function reads, and on all that its rule reads."""
        results = self._call(operation.bodies[0], inputs)
        if self.in_derivative:  # A rule often calls its own function, for the value.
            return results
        try:
            derivative = operation.derivative()
        except Exception:  # The rule is the user's code, and may refuse to run.
            return None
        inexact = [x for x, one in zip(inputs, operation.inputs, strict=True) if one.kind in "fc"]
        self.in_derivative = True
        tangents = self._call(derivative, [*inputs, *(Value(one.parts) for one in inexact)])
        self.in_derivative = False
        joined = []
        for result, tangent in zip(results, tangents, strict=True):
            pairs = zip(result.parts, tangent.parts, strict=True)
            parts = (flagged(self.graph.join(a, b & ~JUMPS), NONLINEAR) for a, b in pairs)
            joined.append(Value(tuple(parts)))
        return joined

    def _custom_call(self, operation: Operation, inputs: list[Value]) -> list[Value]:
        """The rule may read anything. The function is followed only to learn if it jumps."""
        return self._opaque(operation, inputs + self._call(operation.bodies[0], inputs))
