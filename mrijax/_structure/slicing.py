"""Evaluate only the entries of each variable that the wanted results need.

A backward pass finds those entries, and a forward pass computes them, as flat vectors. An operation
of which most is needed, or which has no rule here, runs as it was traced.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mrijax._ir.program import Operation, Variable, concrete
from mrijax._jax.hoisting import Hoisted
from mrijax._structure.dependence import Dependence, UnreadableError, follow
from mrijax._structure.elementwise import is_elementwise
from mrijax._structure.graph import node, reachable
from mrijax._structure.indexing import assemble, pick
from mrijax._structure.movement import Movement, as_matrices, movement, window

# An input, and flat positions in it, where -1 stands for a zero. None asks for all of it.
Request = tuple[Variable, np.ndarray | None]
# The most updates to one entry for which a scatter is spelled as a sum. Each takes a pass over
# the entries. Eight covers a cell's neighbours in a plane.
_MOST_UPDATES = 8


class _Step(NamedTuple):
    """`compute` takes what is requested, and gives the outputs: whole, or at `positions` alone."""

    outputs: list[Variable]
    positions: np.ndarray | None
    requests: list[Request]
    compute: Callable[..., Sequence[ArrayLike]]


def sliced(
    term: Hoisted, t: Array, x: Array, u: Array, moved: np.ndarray, inputs: np.ndarray
) -> Array:
    """The `moved` entries of a term, where y is `x` at `moved` and `u` at `inputs`."""
    dependence = follow(term)
    program = dependence.program
    wanted = np.flatnonzero(moved)
    *closed_over, time, state = program.inputs
    (result,) = program.outputs
    slicer = _Slicer(dependence, moved | inputs)
    if slicer.unavailable(result)[wanted].any():
        raise UnreadableError("The term may read entries that are not given.")
    slicer.store(time, None, t)
    for variable, value in zip(closed_over, term.constants, strict=True):
        slicer.store(variable, None, value)
    for variable, value in program.constants.items():
        slicer.store(variable, None, value)
    slicer.store(state, wanted, x)
    slicer.store(state, np.flatnonzero(inputs), u)
    for step in slicer.plan((result, wanted)):
        values = step.compute(*(slicer.fetch(*request) for request in step.requests))
        for variable, value in zip(step.outputs, values, strict=True):
            slicer.store(variable, step.positions, value)
    return jnp.asarray(slicer.fetch(result, wanted))


class _Slicer:
    """Plans the steps, and holds the entries that have been computed."""

    def __init__(self, dependence: Dependence, given: np.ndarray) -> None:
        self.program = dependence.program
        self.values = dependence.values
        graph = dependence.graph
        self.lost = reachable(np.flatnonzero(~given) + 1, *graph.edges(), graph.count)
        self.needed: dict[Variable, np.ndarray] = {}
        self.stored: dict[Variable, list[tuple[np.ndarray | None, ArrayLike]]] = {}

    def zero(self, variable: Variable) -> np.ndarray:
        """A flat mask of the entries that are always zero."""
        return np.all([part.ravel() == 0 for part in self.values[variable].parts], axis=0)

    def unavailable(self, variable: Variable) -> np.ndarray:
        """A flat mask of the entries that depend on entries of y that are not given."""
        parts = [part.ravel() for part in self.values[variable].parts]
        lost = np.all([self.lost[node(part)] | (part == 0) for part in parts], axis=0)
        return lost & ~self.zero(variable)

    def plan(self, result: Request) -> list[_Step]:
        self._need(*result)
        steps = []
        for operation in reversed(self.program.operations):
            for step in self._steps(operation):
                steps.append(step)
                for request in step.requests:
                    self._need(*request)
        return steps[::-1]

    def _need(self, variable: Variable, positions: np.ndarray | None) -> None:
        mask = self.needed.setdefault(variable, np.zeros(variable.size, bool))
        mask[slice(None) if positions is None else positions[positions >= 0]] = True

    def _steps(self, operation: Operation) -> list[_Step]:
        inputs = operation.inputs
        outputs = operation.outputs
        whole = [_Step(outputs, None, [(one, None) for one in inputs], operation.apply)]
        wanted = {
            one: np.flatnonzero(self.needed[one] & ~self.zero(one) & ~self.unavailable(one))
            for one in outputs
            if one in self.needed
        }
        count = sum(positions.size for positions in wanted.values())
        if operation.has_effects or any(one.kind == "V" for one in (*inputs, *outputs)):
            return whole if wanted or operation.has_effects else []
        if not count:
            return []
        known = [self.values[one].known for one in inputs]
        size = sum(one.size for one in outputs)
        how = movement(operation, known)
        if how is not None:  # A slice of a long vector is wanted whole, but its input is not.
            size = max(size, sum(inputs[i].size for i in how.data))
        is_dense = 2 * count > size and not operation.name.startswith("scatter")
        # What is padded may have become a constant, and JAX 0.10 then fails in reverse mode.
        is_dense &= operation.name != "pad" or known[1] is not None
        if is_dense and not any(self.unavailable(one).any() for one in inputs):
            return whole
        if how is not None:
            return _moved(operation, how, wanted)
        step = self._partial(operation, known, wanted.get(outputs[0], np.zeros(0, int)))
        return whole if step is None else [step]

    def _partial(
        self, operation: Operation, known: list[np.ndarray | None], wanted: np.ndarray
    ) -> _Step | None:
        name = operation.name
        if is_elementwise(operation):
            return _elementwise(operation, wanted)
        if name == "reduce_sum":
            return _summed(operation, wanted, self.zero(operation.inputs[0]))
        if name == "dot_general":
            return _product(operation, wanted, *map(self.zero, operation.inputs))
        if name in ("scatter-add", "scatter-sub"):
            return _added(operation, wanted, window(operation, known))
        return None

    def store(self, variable: Variable, positions: np.ndarray | None, value: ArrayLike) -> None:
        self.stored.setdefault(variable, []).append((positions, value))

    def fetch(self, variable: Variable, positions: np.ndarray | None) -> ArrayLike:
        """Entries of a variable, in the shape of the positions.

        One that is unavailable can reach no wanted result. It is given as 1, where functions are
        finite, so that it puts no NaN in a product with zero or in a derivative.
        """
        pieces = self.stored.get(variable, [])
        lost = self.unavailable(variable)
        if positions is None:
            if pieces and not lost.any():
                held, value = pieces[0]
                if held is None:
                    return value
                if held.size == variable.size:
                    return variable.conform(jnp.reshape(value, variable.shape))
            positions = _numbered(variable)
        # Array 0 is a zero and array 1 a one. The tables end in a place for position -1.
        which, place = np.zeros((2, variable.size + 1), int)
        arrays: list[ArrayLike] = [jnp.full((), fill, variable.dtype) for fill in (0, 1)]
        for held, value in pieces:
            where = np.arange(variable.size) if held is None else held
            which[where] = len(arrays)
            place[where] = np.arange(where.size)
            known = concrete(value, variable)
            arrays.append(value if known is None else known)
        which[:-1][lost] = 1
        place[:-1][lost] = 0
        flat = assemble(arrays, which[positions.ravel()], place[positions.ravel()])
        return variable.conform(flat.reshape(positions.shape))


def _numbered(variable: Variable) -> np.ndarray:
    return np.arange(variable.size).reshape(variable.shape)


def _moved(operation: Operation, how: Movement, wanted: dict[Variable, np.ndarray]) -> list[_Step]:
    data = [operation.inputs[i] for i in how.data]
    starts = np.cumsum([0, *(one.size for one in data)])[:-1]
    origins = how.run(*(_numbered(one) + start for one, start in zip(data, starts, strict=True)))

    def step(output: Variable, origin: np.ndarray) -> _Step:
        source = np.searchsorted(starts, origin, side="right") - 1
        used, which = np.unique(source, return_inverse=True)
        requests: list[Request] = []
        place = np.zeros(origin.size, int)
        for i in used:
            requests.append((data[i], origin[source == i] - starts[i]))
            place[source == i] = np.arange(np.count_nonzero(source == i))
        return _Step([output], wanted[output], requests, lambda *xs: [assemble(xs, which, place)])

    return [
        step(output, origin.ravel()[wanted[output]])
        for output, origin in zip(operation.outputs, origins, strict=True)
        if output in wanted and wanted[output].size
    ]


def _elementwise(operation: Operation, wanted: np.ndarray) -> _Step:
    shape = operation.outputs[0].shape
    requests: list[Request] = [
        (one, np.broadcast_to(_numbered(one), shape).ravel()[wanted] if one.shape else None)
        for one in operation.inputs
    ]
    return _Step(operation.outputs, wanted, requests, operation.apply)


def _summed(operation: Operation, wanted: np.ndarray, zero: np.ndarray) -> _Step:
    (x,) = operation.inputs
    (output,) = operation.outputs
    axes = operation.params["axes"]
    last = range(x.type.ndim - len(axes), x.type.ndim)
    terms = np.moveaxis(_numbered(x), axes, last).reshape(output.size, -1)[wanted]
    terms = terms[:, ~zero[terms].all(axis=0)]
    return _Step([output], wanted, [(x, terms)], lambda x: [jnp.sum(x, 1, dtype=output.dtype)])


def _product(
    operation: Operation, wanted: np.ndarray, left_zero: np.ndarray, right_zero: np.ndarray
) -> _Step:
    """The product of the batches, rows, columns and inner indices that matter."""
    left, right = as_matrices(operation, *map(_numbered, operation.inputs))
    indices = np.unravel_index(wanted, (*left.shape[:2], right.shape[1]))
    (b, i, j), places = zip(*(np.unique(x, return_inverse=True) for x in indices), strict=True)
    left = left[np.ix_(b, i)]
    right = right[np.ix_(b, j)]
    inner = ~(left_zero[left].all(axis=1) | right_zero[right].all(axis=1)).all(axis=0)
    positions = np.ravel_multi_index(places, (b.size, i.size, j.size))

    def compute(left: Array, right: Array) -> list[ArrayLike]:
        product = lax.dot_general(
            left,
            right,
            dimension_numbers=(((2,), (2,)), ((0,), (0,))),
            precision=operation.params["precision"],
            preferred_element_type=operation.outputs[0].dtype,
        )
        return [pick(product, positions)]

    operands = (left[..., inner], right[..., inner])
    return _Step(
        operation.outputs, wanted, list(zip(operation.inputs, operands, strict=True)), compute
    )


def _added(operation: Operation, wanted: np.ndarray, targets: np.ndarray | None) -> _Step | None:
    """A scatter that adds, as a sum of vectors in which no two updates meet."""
    if targets is None:
        return None
    old, _, updates = operation.inputs
    order = np.argsort(targets.ravel(), kind="stable")
    first = np.searchsorted(targets.ravel()[order], wanted, side="left")
    end = np.searchsorted(targets.ravel()[order], wanted, side="right")
    layers = int(np.max(end - first))
    if layers > _MOST_UPDATES:
        return None
    requests: list[Request] = [(old, wanted)]
    for k in range(layers):
        requests.append(
            (updates, np.where(first + k < end, order.take(first + k, mode="clip"), -1))
        )

    def compute(total: Array, *layers: Array) -> list[Array]:
        for layer in layers:
            total = (lax.add if operation.name == "scatter-add" else lax.sub)(total, layer)
        return [total]

    return _Step(operation.outputs, wanted, requests, compute)
