"""One member's arrays: small ones as scalars, and large ones in memory.

A rule says only what its result holds at an index. With constant indices that gives the scalars
of a small result. With a loop's counter it fills a large one, so that the code does not grow with
the size. The class is named `Tensor` to keep it apart from JAX's arrays.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, reduce
from itertools import product
from math import prod
from operator import and_
from typing import TypeAlias

import numpy as np

from mrijax._kernel.graph.builder import ScalarGraph
from mrijax._kernel.graph.nodes import Buffer, Index, Scalar
from mrijax._kernel.rules.numbers import (
    Value,
    as_real,
    constant,
    real_type,
    scalar_count,
    scalars,
    take,
    where,
)
from mrijax._kernel.rules.positions import (
    FEW,
    Position,
    Shape,
    for_all,
    is_contiguous,
    is_known,
    positions,
    ravel,
    shifted,
    unravel,
)

# The most operations that are fused into one loop. It bounds the depth of Python's stack, and
# leaves most such loops enough registers.
_LONGEST_CHAIN = 32

Entry: TypeAlias = Callable[[Position], Value]


class Tensor:
    """A shape and a type. Its subclasses hold entries too.

    Attributes:
        buffers: The writable buffers that its entries come from.
        displaced: Those of them that are read at other flat indices than the entry's own.
        chain: How many postponed operations it takes to read an entry.
        is_flat: Whether `flat` finds an entry with no division.
        is_constant: Whether its entries are known at compile time.
        is_looped: Whether it is best made in a loop even if it is small, as a layer of a neural
            network is.
    """

    buffers: frozenset[Buffer] = frozenset()
    displaced: frozenset[Buffer] = frozenset()
    chain = 0
    is_flat = False
    is_constant = False
    is_looped = False

    def __init__(self, graph: ScalarGraph, shape: Shape, dtype: np.dtype) -> None:
        self.graph = graph
        self.shape = shape
        self.dtype = dtype
        self.size = prod(shape)

    @property
    def is_small(self) -> bool:
        """Whether an array of its size is spelled out as scalars."""
        return self.size <= self.graph.unrolling.small

    def shaped(self, shape: Shape) -> "Tensor":
        """Its type, with another shape."""
        return Tensor(self.graph, shape, self.dtype)

    def at(self, position: Position) -> Value:
        """The entry at a position that is in range."""
        raise NotImplementedError

    def flat(self, i: Index) -> Value:
        """The i-th entry in row-major order."""
        return self.at(unravel(i, self.shape))

    def values(self) -> list[Value]:
        """Every entry."""
        return [self.at(position) for position in positions(self.shape)]

    def scalar(self) -> Scalar:
        """The one entry of an array that is not complex."""
        return as_real(self.flat(0))


Tensors: TypeAlias = list[Tensor]


class InMemory(Tensor):
    """An array in a buffer, from an offset on."""

    is_flat = True

    def __init__(self, like: Tensor, buffer: Buffer, offset: Index = 0) -> None:
        super().__init__(like.graph, like.shape, like.dtype)
        self.buffer = buffer
        self.offset = offset
        self.buffers = frozenset(() if buffer.is_frozen else (buffer,))
        self.is_constant = buffer.op == "table"

    @staticmethod
    def blank(like: Tensor) -> "InMemory":
        """A new array, yet to be filled."""
        size = like.size * scalar_count(like.dtype)
        return InMemory(like, like.graph.scratch(real_type(like.dtype), size))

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

    def fill(self, x: Tensor, corner: Position | None = None) -> "InMemory":
        """Replace every entry, or a window, by an array that does not read this one."""
        start = corner or (0,) * len(self.shape)
        if isinstance(x, Joined):
            for own_corner, part in x.parts:
                self.fill(part, shifted(start, own_corner))
        elif isinstance(x, InRegisters) or (x.is_small and not x.is_looped):
            for at in positions(x.shape):
                self.put(shifted(start, at), x.at(at))
        elif x.is_flat and is_contiguous(x.shape, self.shape):
            first = ravel(start, self.shape)
            for_all(self.graph, (x.size,), lambda at: self._write(at[0] + first, x.flat(at[0])))
        else:
            for_all(self.graph, x.shape, lambda at: self.put(shifted(start, at), x.at(at)))
        return self


class InRegisters(Tensor):
    """An array of scalars."""

    def __init__(self, like: Tensor, items: list[Value]) -> None:
        super().__init__(like.graph, like.shape, like.dtype)
        self.items = items
        self._copy: InMemory | None = None

    @cached_property
    def is_constant(self) -> bool:  # type: ignore[override]
        return all(x.value is not None for x in scalars(self.items))

    def values(self) -> list[Value]:
        return self.items

    def flat(self, i: Index) -> Value:
        return super().flat(i) if isinstance(i, Scalar) else self.items[i]

    def _candidates(self, position: Position) -> list[Position]:
        """The constant positions that a computed one may turn out to be."""
        axes = zip(position, self.shape, strict=True)
        return list(product(*(range(n) if isinstance(i, Scalar) else (i,) for i, n in axes)))

    def _number(self, position: Position) -> int:
        flat = ravel(position, self.shape)
        assert not isinstance(flat, Scalar)
        return flat

    def at(self, position: Position) -> Value:
        if is_known(position):
            return self.items[self._number(position)]
        candidates = self._candidates(position)
        items = [self.items[self._number(one)] for one in candidates]
        if all(item == items[0] for item in items):
            return items[0]
        if len(items) > FEW or self.is_constant:
            return self._in_memory().at(position)
        value = items[0]
        for candidate, item in zip(candidates[1:], items[1:], strict=True):
            value = where(_matches(position, candidate), item, value)
        return value

    def put(self, position: Position, value: Value) -> None:
        """Replace an entry."""
        self._copy = None
        vars(self).pop("is_constant", None)
        if is_known(position):
            self.items[self._number(position)] = value
            return
        for candidate in self._candidates(position):
            k = self._number(candidate)
            self.items[k] = where(_matches(position, candidate), value, self.items[k])

    def _in_memory(self) -> InMemory:
        """A copy, made outside any loop that only reads it."""
        if self._copy is not None and self._copy.buffer.block.is_open:
            return self._copy
        graph = self.graph
        parts = scalars(self.items)
        if self.is_constant:
            self._copy = InMemory(self, graph.table(np.array([x.value for x in parts])))
            return self._copy
        with graph.inside(graph.outermost(parts)):
            buffer = InMemory.blank(self).fill(self).buffer
        buffer.is_frozen = True
        self._copy = InMemory(self, buffer)
        return self._copy


def _matches(position: Position, candidate: Position) -> Scalar:
    pairs = zip(position, candidate, strict=True)
    return reduce(and_, (i.equals(j) for i, j in pairs if isinstance(i, Scalar)))


class Postponed(Tensor):
    """A result whose entries are worked out where they are read, which fuses loops.

    It is given by an `entry` for each position, or else by a `flat_entry` for each flat index.
    With the second its shape costs nothing. Its `cost` is 0 if it only moves data.
    """

    def __init__(
        self,
        like: Tensor,
        sources: Sequence[Tensor],
        cost: int,
        entry: Entry | None = None,
        flat_entry: Callable[[Index], Value] | None = None,
    ) -> None:
        super().__init__(like.graph, like.shape, like.dtype)
        self._entry = entry
        self._flat_entry = flat_entry
        self._block = like.graph.block
        self.chain = cost + sum(x.chain for x in sources)
        self.buffers = frozenset().union(*(x.buffers for x in sources))
        self.displaced = self.buffers
        self.is_flat = flat_entry is not None or self.size in self.shape
        self.is_looped = any(x.is_looped for x in sources)

    def at(self, position: Position) -> Value:
        return self._entry(position) if self._entry else self.flat(ravel(position, self.shape))

    def flat(self, i: Index) -> Value:
        return self._flat_entry(i) if self._flat_entry else super().flat(i)

    def detach(self) -> None:
        """Read from a copy from now on, so that its sources may be overwritten.

        A copy that was made in a branch or a loop would not outlast it, so none is made there.
        """
        if self._block is self.graph.block:
            copy = copied(self)
            self._entry = copy.at
            self._flat_entry = copy.flat
            self.buffers = copy.buffers
            self.displaced = frozenset()
            self.chain = 0


class Joined(Tensor):
    """Large windows, each with its corner, that make up an array. Only `InMemory.fill` reads one.

    Until then elementwise operations apply to each part, which spares a pass over the whole.
    """

    chain = 1

    def __init__(self, like: Tensor, parts: Sequence[tuple[Position, Tensor]]) -> None:
        super().__init__(like.graph, like.shape, like.dtype)
        self.parts = parts
        self.buffers = frozenset().union(*(part.buffers for _, part in parts))
        self.displaced = self.buffers


def in_registers(x: Tensor) -> InRegisters:
    """The array as scalars."""
    if isinstance(x, InRegisters):
        return x
    source = copied(x) if isinstance(x, Joined) or (x.is_looped and x.chain) else x
    return InRegisters(x, source.values())


def copied(x: Tensor) -> InMemory:
    """The array in new memory."""
    copy = InMemory.blank(x).fill(x)
    copy.is_looped = x.is_looped
    return copy


def settled(x: Tensor) -> Tensor:
    """The array in a form that is cheap to read many times.

    Constant indices stay as they are. JAX's checks on them fold away, as they would not on a copy.
    """
    is_index = x.is_constant and x.dtype.kind in "iub"
    return copied(x) if x.chain and not is_index else x


def from_numpy(graph: ScalarGraph, values: np.ndarray) -> Tensor:
    """A constant."""
    like = Tensor(graph, values.shape, values.dtype)
    if like.is_small:
        return InRegisters(like, [constant(graph, x, like.dtype) for x in values.flat])
    return InMemory(like, graph.table(values.ravel().view(real_type(like.dtype))))


def build(like: Tensor, entry: Entry, sources: Sequence[Tensor] = (), cost: int = 0) -> Tensor:
    """The array with these entries."""
    if like.is_small:
        return InRegisters(like, [entry(at) for at in positions(like.shape)])
    return bounded(Postponed(like, sources, cost, entry=entry))


def build_flat(
    like: Tensor, entry: Callable[[Index], Value], sources: Sequence[Tensor] = ()
) -> Tensor:
    """`build`, for entries that are moved, and are given by their flat index."""
    if like.is_small:
        return InRegisters(like, [entry(i) for i in range(like.size)])
    return bounded(Postponed(like, sources, cost=0, flat_entry=entry))


def bounded(x: Postponed) -> Tensor:
    """The array, or a copy if too many operations have been postponed."""
    return copied(x) if x.chain > _LONGEST_CHAIN else x


class Liveness:
    """The arrays that are still needed, from which follows what may be overwritten."""

    def __init__(self, graph: ScalarGraph) -> None:
        self.graph = graph
        self._needed: list[Iterable[Tensor]] = []

    @contextmanager
    def keeping(self, arrays: Iterable[Tensor]) -> Iterator[None]:
        """Leave these arrays as they are for a while."""
        self._needed.append(arrays)
        yield
        self._needed.pop()

    def release(self, x: Tensor, others: Iterable[Tensor] = ()) -> bool:
        """Try to have nothing else read an array's memory, and say whether that is now so.

        If only smaller arrays read it, as a row of it does, it is they that are copied.
        """
        if not isinstance(x, InMemory) or x.buffer.is_frozen:
            return False
        needed = [one for arrays in (*self._needed, others) for one in arrays]
        readers = [one for one in dict.fromkeys(needed) if x.buffer in one.buffers]
        if sum(one.size for one in readers) < x.size:
            for one in readers:
                if isinstance(one, Postponed):
                    one.detach()
        return not any(x.buffer in one.buffers for one in readers)

    def writable(self, x: Tensor, others: Iterable[Tensor] = ()) -> InMemory:
        """The array in memory that nothing else reads: where it is now, if that will do."""
        if isinstance(x, InMemory) and self.release(x, others):
            return x
        return copied(x)
