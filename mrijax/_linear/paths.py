"""A sparse Jacobian as a sum over the paths from each entry of x to each entry of the result.

Colouring evaluates the whole derivative once for each colour, and a mechanism in which some
species meets most others needs about as many colours as species. Here the derivative is run once,
on a list of paths for each array. Moving or adding data only changes the lists, in NumPy. A
product with a traced number multiplies one value for each path. So the work at run time is that of
the nonzeros alone.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mrijax._ir.program import Operation, Variable, concrete, flatten
from mrijax._jax.types import Vector
from mrijax._linear.blocks import pick
from mrijax._structure.folding import Constant, fold
from mrijax._structure.movement import as_matrices, movement, window


class PathSum(NamedTuple):
    """A Jacobian, as values that are to be added up at their places."""

    rows: np.ndarray
    columns: np.ndarray
    values: Array
    products: int  # the values that were computed on the way, these included


class _NoPathsError(Exception):
    """The derivative holds an operation with no rule here, or has too many paths."""


class _Paths(NamedTuple):
    """Those that end in one array. The value of each is its weight times a stored number."""

    row: np.ndarray  # the flat position in the array
    column: np.ndarray  # the flat position in x
    weight: np.ndarray
    stored: np.ndarray  # the index of that number, where 0 stands for 1

    def take(self, chosen: np.ndarray) -> "_Paths":
        return _Paths._make(field[chosen] for field in self)


def _joined(parts: Sequence[_Paths]) -> _Paths:
    return _Paths._make(np.concatenate(fields) for fields in zip(*parts, strict=True))


def sum_over_paths(f: Callable[[Vector], Vector], x: Vector, most: float) -> PathSum | None:
    """The Jacobian of f at x, or None if it cannot be had this way with so many products."""
    program = flatten(jax.make_jaxpr(lambda x, dx: jax.jvp(f, (x,), (dx,))[1])(x, x))
    if not program.is_transparent or any(one.has_effects for one in program.operations):
        return None
    point, direction = program.inputs
    walker = _Walker(x.dtype, most)
    walker.values[point] = x
    for variable, value in program.constants.items():
        walker.values[variable] = value
        if (array := concrete(value, variable)) is not None:
            walker.known[variable] = array
    everywhere = np.arange(x.size)
    walker.paths[direction] = _Paths(everywhere, everywhere, np.ones(x.size), 0 * everywhere)
    try:
        for operation in program.operations:
            walker.apply(operation)
        if (paths := walker.paths.get(program.outputs[0])) is None:
            return None
        values = walker.numbers(paths) * paths.weight.astype(x.dtype)
    except _NoPathsError:
        return None
    return PathSum(paths.row, paths.column, values, walker.products)


class _Walker:
    """Runs a derivative. What depends on the direction gets paths, and the rest gets values."""

    def __init__(self, dtype: np.dtype, most: float) -> None:
        self.values: dict[Variable, ArrayLike] = {}
        self.known: dict[Variable, np.ndarray] = {}
        self.paths: dict[Variable, _Paths] = {}
        self.products = 0
        self._dtype = dtype
        self._most = most
        self._stored = [jnp.ones(1, dtype)]

    def apply(self, operation: Operation) -> None:
        if any(one in self.paths for one in operation.inputs):
            if any(one.dtype != self._dtype for one in operation.outputs):
                raise _NoPathsError
            self.paths.update(zip(operation.outputs, self._follow(operation), strict=True))
            return
        results = operation.apply(*(self.values[one] for one in operation.inputs))
        self.values.update(zip(operation.outputs, results, strict=True))
        if all(one in self.known for one in operation.inputs):
            self._fold(operation)

    def numbers(self, paths: _Paths) -> Array:
        """The stored number of each path."""
        self.products += len(paths.row)
        if self.products > self._most:
            raise _NoPathsError
        lengths = np.array([len(vector) for vector in self._stored])
        ends = np.cumsum(lengths)
        owner = np.searchsorted(ends, paths.stored, side="right")
        is_used = np.isin(np.arange(len(lengths)), owner)
        is_used[0] = True
        pool = jnp.concatenate([self._stored[i] for i in np.flatnonzero(is_used)])
        left_out = np.cumsum(np.where(is_used, 0, lengths))
        return pick(pool, paths.stored - left_out[owner])

    def _fold(self, operation: Operation) -> None:
        arrays = [self.known[one] for one in operation.inputs]
        if (how := movement(operation, arrays)) is not None:
            moved = how.run(*(arrays[i] for i in how.data))
            self.known.update(zip(operation.outputs, moved, strict=True))
        elif (result := fold(operation, [Constant(one) for one in arrays])) and result.exact:
            self.known[operation.outputs[0]] = result.array

    def _follow(self, operation: Operation) -> list[_Paths]:
        """The paths of the results. An operand with none is a zero, unless it is a factor."""
        name = operation.name
        inputs = operation.inputs
        known = [self.known.get(one) for one in inputs]
        if (how := movement(operation, known)) is not None:
            return self._move([inputs[i] for i in how.data], how.run)
        if name in ("add", "add_any", "sub", "neg", "convert_element_type"):
            signs = {"sub": (1, -1), "neg": (-1,)}.get(name, (1, 1))
            terms = zip(inputs, signs, strict=False)
            return [_joined([self._spread(x, operation, sign) for x, sign in terms])]
        if name in ("mul", "div"):
            return [self._product(operation)]
        if name == "select_n":
            return [self._selection(operation)]
        if name == "reduce_sum":
            kept = [
                1 if i in operation.params["axes"] else n for i, n in enumerate(inputs[0].shape)
            ]
            targets = np.broadcast_to(_positions(kept), inputs[0].shape)
            return [self._added_at(inputs[0], targets)]
        if (
            name in ("scatter-add", "scatter-sub")
            and (places := window(operation, known)) is not None
        ):
            added = self._added_at(inputs[2], places)
            if name == "scatter-sub":
                added = added._replace(weight=-added.weight)
            return [_joined([self._spread(inputs[0], operation), added])]
        if name == "dot_general":
            return [self._matrix_product(operation)]
        raise _NoPathsError

    def _of(self, variable: Variable) -> _Paths:
        none = np.zeros(0, int)
        return self.paths.get(variable, _Paths(none, none, np.zeros(0), none))

    def _linked(self, paths: _Paths, sources: np.ndarray) -> _Paths:
        """The paths of an array whose entry i is a copy of entry `sources[i]`."""
        paths = paths.take(np.argsort(paths.row, kind="stable"))
        first = np.searchsorted(paths.row, sources.ravel(), side="left")
        counts = np.searchsorted(paths.row, sources.ravel(), side="right") - first
        if counts.sum() > self._most:
            raise _NoPathsError
        chosen = np.arange(counts.sum()) + np.repeat(first - np.cumsum(counts) + counts, counts)
        return paths.take(chosen)._replace(row=np.repeat(np.arange(sources.size), counts))

    def _move(self, data: list[Variable], run: Callable[..., list[np.ndarray]]) -> list[_Paths]:
        """Number the entries of all the operands in turn, and move those numbers."""
        starts = np.cumsum([0, *(one.size for one in data)])
        numbered = list(zip(data, starts, strict=False))
        paths = _joined([self._of(x)._replace(row=self._of(x).row + n) for x, n in numbered])
        moved = run(*(start + _positions(x.shape) for x, start in numbered))
        return [self._linked(paths, np.asarray(sources)) for sources in moved]

    def _spread(self, operand: Variable, operation: Operation, sign: int = 1) -> _Paths:
        """The paths of an operand that is broadcast to the shape of the result."""
        paths = self._linked(self._of(operand), _broadcast_positions(operand, operation))
        return paths._replace(weight=sign * paths.weight)

    def _added_at(self, operand: Variable, targets: np.ndarray) -> _Paths:
        paths = self._of(operand)
        return paths._replace(row=targets.ravel()[paths.row])

    def _product(self, operation: Operation) -> _Paths:
        varying, factor = operation.inputs
        if factor in self.paths:
            varying, factor = factor, varying
        paths = self._spread(varying, operation)
        places = _broadcast_positions(factor, operation).ravel()[paths.row]
        if operation.name == "mul":
            return self._scaled(paths, factor, places)
        return self._store(paths, self.numbers(paths) / self._read(factor, places))

    def _selection(self, operation: Operation) -> _Paths:
        which, *cases = operation.inputs
        parts = [self._spread(case, operation) for case in cases]
        paths = _joined(parts)
        case_of_path = np.repeat(np.arange(len(cases)), [len(part.row) for part in parts])
        chosen = self._read(which, _broadcast_positions(which, operation).ravel()[paths.row])
        is_chosen = chosen.astype(jnp.int32) == case_of_path.astype(np.int32)
        return self._store(paths, jnp.where(is_chosen, self.numbers(paths), 0))

    def _matrix_product(self, operation: Operation) -> _Paths:
        """Each product of two entries is a link from the one that varies to the result."""
        left, right = operation.inputs
        on_left, on_right = as_matrices(operation, _positions(left.shape), _positions(right.shape))
        batch, rows, _ = on_left.shape
        targets = _positions((batch, rows, on_right.shape[1]))
        if left in self.paths:
            varying, factor, in_varying, in_factor = left, right, on_left, on_right
        else:
            varying, factor, in_varying, in_factor = right, left, on_right, on_left
            targets = targets.swapaxes(1, 2)
        is_nonzero = np.ones(in_factor.shape, bool)
        if factor in self.known:
            is_nonzero = self.known[factor].ravel()[in_factor] != 0
        if np.count_nonzero(is_nonzero) * in_varying.shape[1] > self._most:
            raise _NoPathsError
        b, free, inner = np.nonzero(is_nonzero)
        links = self._linked(self._of(varying), in_varying[b, :, inner])
        places = np.repeat(in_factor[b, free, inner], in_varying.shape[1])[links.row]
        links = links._replace(row=targets[b, :, free].ravel()[links.row])
        return self._scaled(links, factor, places)

    def _scaled(self, paths: _Paths, factor: Variable, places: np.ndarray) -> _Paths:
        """Each path times the factor's entry at its place."""
        if factor in self.known:
            weight = paths.weight * self.known[factor].ravel()[places]
            return paths._replace(weight=weight).take(weight != 0)
        numbers = self._read(factor, places)
        if paths.stored.any():
            return self._store(paths, self.numbers(paths) * numbers)
        self.products += len(places)
        return self._store(paths, numbers)

    def _read(self, variable: Variable, places: np.ndarray) -> Array:
        return pick(jnp.ravel(self.values[variable]), places)

    def _store(self, paths: _Paths, numbers: Array) -> _Paths:
        first = sum(map(len, self._stored))
        self._stored.append(numbers)
        return paths._replace(stored=first + np.arange(len(numbers)))


def _positions(shape: Sequence[int]) -> np.ndarray:
    return np.arange(prod(shape)).reshape(shape)


def _broadcast_positions(operand: Variable, operation: Operation) -> np.ndarray:
    return np.broadcast_to(_positions(operand.shape), operation.outputs[0].shape)
