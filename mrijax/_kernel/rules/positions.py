"""Positions in an array, and loops over them all."""

from collections.abc import Callable, Iterator
from itertools import product
from math import prod
from typing import Any

from mrijax._kernel.graph.nodes import Graph, Index, Scalar
from mrijax._kernel.rules.elementwise import minimum

SMALL = 64  # entries
FEW_ROWS = 8  # Among more, memory finds a row sooner than a chain of selections does.
_LONGEST_TAIL = 16

Shape = tuple[int, ...]
Position = tuple[Any, ...]  # an Index for each axis


def positions(shape: Shape) -> Iterator[Position]:
    """Every position, in row-major order."""
    return product(*map(range, shape))


def ravel(position: Position, shape: Shape) -> Index:
    """The flat index, with its constant part added last, where an address can absorb it."""
    moving: Index = 0
    fixed, stride = 0, 1
    for i, length in zip(reversed(position), reversed(shape), strict=True):
        if type(i) is Scalar:
            moving = i * stride + moving
        else:
            fixed += i * stride
        stride *= length
    return moving + fixed


def unravel(flat: Index, shape: Shape) -> Position:
    """Undo `ravel`."""
    position: list[Index] = []
    for axis, length in reversed(list(enumerate(shape))):
        outermost = prod(shape[:axis]) == 1
        position.append(0 if length == 1 else flat if outermost else flat % length)
        flat = flat // length
    return tuple(reversed(position))


def replaced(position: Position, axis: int, *new: Index) -> Position:
    """The position with another index, or none, on one axis."""
    return (*position[:axis], *new, *position[axis + 1 :])


def shifted(corner: Position, at: Position) -> Position:
    """A position in a window, as one in the whole array."""
    return tuple(start + i for start, i in zip(corner, at, strict=True))


def is_contiguous(window: Shape, whole: Shape) -> bool:
    """Whether a window's entries follow one another in the whole array."""
    first = next((axis for axis, length in enumerate(window) if length > 1), len(window))
    return window[first + 1 :] == whole[first + 1 :]


def _nth_vector(graph: Graph, n: Index, length: int) -> Scalar:
    """The indices of a vector of entries. The last steps back, so as not to pass the end."""
    first = graph.index(n * graph.width)
    return graph.ramp(minimum(first, length - graph.width) if length % graph.width else first)


def for_each(graph: Graph, shape: Shape, visit: Callable[[Position], None]) -> None:
    """Visit every position in order: a few in turn, and many in a loop."""
    rolled = 0
    while prod(shape) > SMALL and prod(shape[rolled:]) > FEW_ROWS:
        rolled += 1

    def visit_row(head: Position) -> None:
        for tail in positions(shape[rolled:]):
            visit(head + tail)

    in_a_loop(graph, shape[:rolled], visit_row)


def for_all(graph: Graph, shape: Shape, visit: Callable[[Position], None]) -> None:
    """`for_each`, for visits that may happen together, or twice."""
    if prod(shape) > SMALL and _vector_axis(graph, shape, _LONGEST_TAIL) is not None:
        for_vectors(graph, shape, visit, _LONGEST_TAIL)
    else:
        for_each(graph, shape, visit)


def _vector_axis(graph: Graph, shape: Shape, longest_tail: int) -> int | None:
    axis = max((axis for axis, n in enumerate(shape) if n >= graph.width > 1), default=None)
    return None if axis is None or prod(shape[axis + 1 :]) > longest_tail else axis


def for_vectors(
    graph: Graph, shape: Shape, visit: Callable[[Position], None], longest_tail: int
) -> None:
    """Loops that fill the vectors along the last axis that can, with later axes spelled out."""
    axis = _vector_axis(graph, shape, longest_tail)
    if axis is None:
        return in_a_loop(graph, shape, visit)

    def visit_row(head: Position) -> None:
        def visit_vector(n: Position) -> None:
            vector = _nth_vector(graph, n[0], shape[axis])
            for tail in positions(shape[axis + 1 :]):
                visit((*head, vector, *tail))

        in_a_loop(graph, (-(-shape[axis] // graph.width),), visit_vector)

    in_a_loop(graph, shape[:axis], visit_row)


def in_a_loop(graph: Graph, shape: Shape, visit: Callable[[Position], None]) -> None:
    """Visit every position in one loop."""

    def turn(flat: Index, _: Any = None) -> list[Scalar]:
        visit(unravel(flat, shape))
        return []

    if prod(shape) > 1:
        graph.count(0, prod(shape), turn, [])
    else:
        turn(0)
