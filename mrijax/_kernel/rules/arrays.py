"""One member's arrays: small ones as scalars, and large ones in memory.

An operation says only what its result holds at an index. With constant indices that gives the
scalars of a small result, and with a loop's counter it fills a large one, so that the code does not
grow with the size.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from itertools import product
from math import prod
from operator import and_
from typing import Any

import numpy as np

from mrijax._kernel.graph.nodes import Buffer, Graph, Index, Scalar
from mrijax._kernel.rules.elementwise import Value, constant, real_type, scalars, take, where
from mrijax._kernel.rules.positions import (
    FEW_ROWS,
    SMALL,
    Position,
    Shape,
    for_all,
    is_contiguous,
    positions,
    ravel,
    shifted,
    unravel,
)

_LONGEST_CHAIN = 32  # of operations fused into one loop


class Array:
    """A shape, a type, and the writable buffers that the entries come from."""

    buffers: frozenset[Buffer] = frozenset()
    chain = 0  # how many postponed operations reading an entry would run
    is_flat = False  # whether `flat` finds an entry with no division

    def __init__(self, graph: Graph, shape: Shape, dtype: np.dtype) -> None:
        self.graph, self.shape, self.dtype, self.size = graph, shape, dtype, prod(shape)

    def at(self, position: Position) -> Value:
        """The entry at a position that is in range."""
        raise NotImplementedError

    def flat(self, i: Index) -> Value:
        """The i-th entry in row-major order."""
        return self.at(unravel(i, self.shape))

    def values(self) -> list[Value]:
        """Every entry."""
        return [self.at(position) for position in positions(self.shape)]


class Stored(Array):
    """An array in a buffer, from an offset on."""

    is_flat = True

    def __init__(
        self, graph: Graph, shape: Shape, dtype: np.dtype, buffer: Buffer, offset: Index = 0
    ) -> None:
        super().__init__(graph, shape, dtype)
        self.buffer, self.offset = buffer, offset
        self.buffers = frozenset(() if buffer.frozen else (buffer,))

    @staticmethod
    def blank(graph: Graph, shape: Shape, dtype: np.dtype) -> "Stored":
        """A new array, yet to be filled."""
        size = prod(shape) * (2 if dtype.kind == "c" else 1)
        return Stored(graph, shape, dtype, graph.scratch(real_type(dtype), size))

    def _indices(self, i: Index) -> list[Index]:
        flat = self.offset + i
        return [flat * 2, flat * 2 + 1] if self.dtype.kind == "c" else [flat]

    def flat(self, i: Index) -> Value:
        return take((self.graph.load(self.buffer, k) for k in self._indices(i)), self.dtype)

    def at(self, position: Position) -> Value:
        return self.flat(ravel(position, self.shape))

    def _write(self, i: Index, value: Value) -> None:
        for k, x in zip(self._indices(i), scalars([value]), strict=True):
            self.graph.store(self.buffer, k, x)

    def put(self, position: Position, value: Value) -> None:
        """Replace an entry."""
        self._write(ravel(position, self.shape), value)

    def fill(self, x: Array, corner: Position | None = None) -> "Stored":
        """Replace every entry, or a window, by an array that does not read this one."""
        corner = corner or (0,) * len(self.shape)
        if isinstance(x, Joined):
            for start, part in x.parts:
                self.fill(part, shifted(corner, start))
        elif self.graph.width > 1 and x.is_flat and is_contiguous(x.shape, self.shape):
            first = ravel(corner, self.shape)
            for_all(self.graph, (x.size,), lambda i: self._write(i[0] + first, x.flat(*i)))
        else:
            for_all(self.graph, x.shape, lambda at: self.put(shifted(corner, at), x.at(at)))
        return self


class Registers(Array):
    """An array of scalars."""

    def __init__(self, graph: Graph, shape: Shape, dtype: np.dtype, items: list[Value]) -> None:
        self.graph, self.shape, self.dtype, self.size = graph, shape, dtype, len(items)
        self.items = items
        self._copy: Stored | None = None

    def values(self) -> list[Value]:
        return self.items

    def _candidates(self, position: Position) -> list[Position]:
        axes = zip(position, self.shape, strict=True)
        return list(product(*(range(n) if type(i) is Scalar else (i,) for i, n in axes)))

    def _item(self, position: Position) -> Value:
        return self.items[ravel(position, self.shape)]  # type: ignore[index]

    def at(self, position: Position) -> Value:
        if Scalar not in map(type, position):
            return self._item(position)
        candidates = self._candidates(position)
        items = [self._item(one) for one in candidates]
        if all(item == items[0] for item in items):
            return items[0]
        if len(items) > FEW_ROWS or all(x.value is not None for x in scalars(self.items)):
            return self._in_memory().at(position)
        value = items[0]
        for candidate, item in zip(candidates[1:], items[1:], strict=True):
            value = where(_matches(position, candidate), item, value)
        return value

    def put(self, position: Position, value: Value) -> None:
        """Replace an entry."""
        self._copy = None
        for candidate in self._candidates(position):
            flat: Any = ravel(candidate, self.shape)
            certain = Scalar not in map(type, position)
            old = self.items[flat]
            self.items[flat] = (
                value if certain else where(_matches(position, candidate), value, old)
            )

    def _in_memory(self) -> Stored:
        """A copy, made where the last scalar is, and so outside any loop that only reads."""
        graph, parts = self.graph, scalars(self.items)
        if self._copy is None and all(x.value is not None for x in parts):
            table = graph.table(np.array([x.value for x in parts]))
            self._copy = Stored(graph, self.shape, self.dtype, table)
        elif self._copy is None:
            with graph.inside(max((x.block for x in parts), key=lambda block: block.depth)):
                self._copy = Stored.blank(graph, self.shape, self.dtype)
                for i, x in enumerate(parts):
                    graph.store(self._copy.buffer, i, x)
            self._copy.buffer.frozen = True
        return self._copy


def _matches(position: Position, candidate: Position) -> Scalar:
    pairs = zip(position, candidate, strict=True)
    return reduce(and_, (i.equals(j) for i, j in pairs if type(i) is Scalar))


class Postponed(Array):
    """A large result, whose entries are worked out where they are read."""

    def __init__(
        self, like: Array, entry: Callable[[Any], Value], sources: Sequence[Array], cost: int
    ) -> None:
        super().__init__(like.graph, like.shape, like.dtype)
        self.entry, self.chain = entry, cost + sum(x.chain for x in sources)
        self.buffers = frozenset().union(*(x.buffers for x in sources))
        self.is_flat = self.size in self.shape

    def at(self, position: Position) -> Value:
        return self.entry(position)


class PostponedFlat(Postponed):
    """One whose entries depend on their flat index alone, so that its shape costs nothing."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.is_flat = True

    def flat(self, i: Index) -> Value:
        return self.entry(i)

    def at(self, position: Position) -> Value:
        return self.entry(ravel(position, self.shape))


class Joined(Array):
    """Large windows, each with its corner, that make up an array. Only `Stored.fill` reads one.

    Until then elementwise operations apply to each part, which spares a pass over the whole.
    """

    def __init__(self, like: Array, parts: Sequence[tuple[Position, Array]]) -> None:
        super().__init__(like.graph, like.shape, like.dtype)
        self.parts, self.chain = parts, 1
        self.buffers = frozenset().union(*(part.buffers for _, part in parts))


def in_registers(x: Array) -> Registers:
    """The array as scalars."""
    return x if type(x) is Registers else Registers(x.graph, x.shape, x.dtype, x.values())


def copied(x: Array) -> Stored:
    """The array in new memory."""
    return Stored.blank(x.graph, x.shape, x.dtype).fill(x)


def settled(x: Array) -> Array:
    """The array in a form that is cheap to read many times."""
    return copied(x) if x.chain else x


def from_numpy(graph: Graph, values: np.ndarray) -> Array:
    """A constant."""
    shape, dtype = values.shape, values.dtype
    if values.size <= SMALL:
        return Registers(graph, shape, dtype, [constant(graph, x, dtype) for x in values.flat])
    return Stored(graph, shape, dtype, graph.table(values.ravel().view(real_type(dtype))))


def build(
    like: Array, entry: Callable[[Position], Value], sources: Sequence[Array] = (), cost: int = 0
) -> Array:
    """The array with these entries. Their `cost` is 0 if they only move data."""
    if like.size <= SMALL:
        return Registers(like.graph, like.shape, like.dtype, [*map(entry, positions(like.shape))])
    return _bounded(Postponed(like, entry, sources, cost))


def build_flat(
    like: Array, entry: Callable[[Index], Value], sources: Sequence[Array] = (), cost: int = 0
) -> Array:
    """`build`, for entries that are given by their flat index."""
    if like.size <= SMALL:
        return Registers(like.graph, like.shape, like.dtype, [*map(entry, range(like.size))])
    return _bounded(PostponedFlat(like, entry, sources, cost))


def _bounded(x: Array) -> Array:
    return copied(x) if x.chain > _LONGEST_CHAIN else x


class Scope:
    """The arrays that are still needed, from which follows what may be overwritten."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._needed: list[Iterable[Array]] = []

    @contextmanager
    def keeping(self, arrays: Iterable[Array]) -> Iterator[None]:
        """Leave these arrays as they are for a while."""
        self._needed.append(arrays)
        yield
        self._needed.pop()

    def writable(self, x: Array, others: Iterable[Array] = ()) -> Stored:
        """The array in memory that nothing else reads: where it is now, if that will do."""
        if type(x) is not Stored or x.buffer.frozen:
            return copied(x)
        needed = (one for arrays in (*self._needed, others) for one in arrays)
        return copied(x) if any(x.buffer in one.buffers for one in needed) else x
