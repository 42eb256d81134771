"""Positions in an array, and loops over them all."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from math import prod
from typing import TypeAlias

from mrijax._kernel.graph.builder import ScalarGraph
from mrijax._kernel.graph.nodes import Index, Scalar
from mrijax._kernel.rules.numbers import maximum, minimum

# Among more rows than this, memory finds one sooner than a chain of selections does. It is also
# the number of entries that is too few to be worth a loop of its own.
FEW = 8
# So many entries of the last axes may be spelled out, so that an earlier axis can fill the vectors.
_LONGEST_TAIL = 16

Shape: TypeAlias = tuple[int, ...]
Position: TypeAlias = tuple[Index, ...]
Visit: TypeAlias = Callable[[Position], None]


def positions(shape: Shape) -> Iterator[Position]:
    """Every position, in row-major order."""
    return product(*map(range, shape))


def is_known(position: Position) -> bool:
    """Whether all its indices are plain integers."""
    return not any(isinstance(i, Scalar) for i in position)


def plain(i: Index) -> Index:
    """A constant as a plain integer."""
    if isinstance(i, Scalar) and i.integer is not None:
        return i.integer
    return i


def clipped(i: Index, last: int) -> Index:
    """The nearest index from 0 to `last`."""
    if not isinstance(i, Scalar):
        return min(max(i, 0), last)
    return plain(minimum(maximum(i, 0), last))


def ravel(position: Position, shape: Shape) -> Index:
    """The flat index, with its constant part added last, where an address can absorb it."""
    moving: Index = 0
    fixed = 0
    stride = 1
    for i, length in zip(reversed(position), reversed(shape), strict=True):
        if isinstance(i, Scalar):
            moving = i * stride + moving
        else:
            fixed += i * stride
        stride *= length
    return moving + fixed


def unravel(flat: Index, shape: Shape) -> Position:
    """Undo `ravel`."""
    position: list[Index] = []
    for axis, length in reversed(list(enumerate(shape))):
        is_outermost = prod(shape[:axis]) == 1
        position.append(0 if length == 1 else flat if is_outermost else flat % length)
        flat = flat // length
    return tuple(reversed(position))


def replaced(position: Position, axis: int, index: Index) -> Position:
    """The position with another index on one axis."""
    return (*position[:axis], index, *position[axis + 1 :])


def merged(axes: Sequence[int], on_axes: Position, others: Position) -> Position:
    """A position from its indices on some axes and those on the rest."""
    given = dict(zip(axes, on_axes, strict=True))
    rest = iter(others)
    return tuple(given[k] if k in given else next(rest) for k in range(len(axes) + len(others)))


def shifted(corner: Position, at: Position) -> Position:
    """A position in a window, as one in the whole array."""
    return tuple(start + i for start, i in zip(corner, at, strict=True))


def is_contiguous(window: Shape, whole: Shape) -> bool:
    """Whether a window's entries follow one another in the whole array."""
    first = next((axis for axis, length in enumerate(window) if length > 1), len(window))
    return window[first + 1 :] == whole[first + 1 :]


def start_of_run(n: Index, run: int, length: int) -> Index:
    """Where the n-th run of entries starts. The last steps back, so as not to pass the end."""
    return clipped(n * run, length - run) if length % run else n * run


def for_each(graph: ScalarGraph, shape: Shape, visit: Visit) -> None:
    """Visit every position in order, in loops but for the last few entries."""
    rolled = next(axis for axis in range(len(shape) + 1) if prod(shape[axis:]) <= FEW)

    def visit_tail(head: Position) -> None:
        for tail in positions(shape[rolled:]):
            visit(head + tail)

    in_loops(graph, shape[:rolled], visit_tail)


def for_all(graph: ScalarGraph, shape: Shape, visit: Visit) -> None:
    """Loops over every position, for visits that may happen together, or twice."""
    if _vector_axis(graph, shape, _LONGEST_TAIL) is None:
        for_each(graph, shape, visit)
    else:
        for_vectors(graph, shape, visit, _LONGEST_TAIL)


def fills_vectors(shape: Shape, width: int) -> bool:
    """Whether `for_all` would take several entries of such an array at a time."""
    return any(n >= width and prod(shape[k + 1 :]) <= _LONGEST_TAIL for k, n in enumerate(shape))


def _vector_axis(graph: ScalarGraph, shape: Shape, longest_tail: int) -> int | None:
    axis = max((axis for axis, n in enumerate(shape) if n >= graph.width > 1), default=None)
    return None if axis is None or prod(shape[axis + 1 :]) > longest_tail else axis


def for_vectors(graph: ScalarGraph, shape: Shape, visit: Visit, longest_tail: int) -> None:
    """Loops that fill the vectors along the last axis that can, with later axes spelled out."""
    axis = _vector_axis(graph, shape, longest_tail)
    if axis is None:
        in_loops(graph, shape, visit)
        return

    def visit_vector(outer: Position) -> None:
        *head, n = outer
        vector = graph.ramp(start_of_run(n, graph.width, shape[axis]))
        for tail in positions(shape[axis + 1 :]):
            visit((*head, vector, *tail))

    vectors = -(-shape[axis] // graph.width)
    in_loops(graph, (*shape[:axis], vectors), visit_vector)


def in_loops(graph: ScalarGraph, shape: Shape, visit: Visit) -> None:
    """Visit every position in order, with a loop for each axis."""

    def descend(head: Position) -> None:
        def turn(i: Scalar, _: list[Scalar]) -> list[Scalar]:
            descend((*head, i))
            return []

        if len(head) == len(shape):
            visit(head)
        elif shape[len(head)] == 1:
            descend((*head, 0))
        else:
            graph.count(0, shape[len(head)], turn, [])

    if prod(shape):
        descend(())
