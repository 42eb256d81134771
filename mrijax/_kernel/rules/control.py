"""Loops and branches over arrays. Scalars are carried, and memory is updated where it lies."""

from collections.abc import Callable, Sequence

from mrijax._kernel.graph.nodes import Loop, Scalar
from mrijax._kernel.rules.arrays import (
    Array,
    Registers,
    Scope,
    Stored,
    copied,
    in_registers,
)
from mrijax._kernel.rules.elementwise import scalars, take
from mrijax._kernel.rules.moves import zeros
from mrijax._kernel.rules.positions import SMALL

Arrays = list[Array]


def _owned(scope: Scope, arrays: Sequence[Array], in_memory: Sequence[bool]) -> Arrays:
    """Each array as scalars, or in memory that may be overwritten."""
    state = [x if m else in_registers(x) for x, m in zip(arrays, in_memory, strict=True)]
    for i, x in enumerate(state):
        if in_memory[i]:
            state[i] = scope.writable(x, state[:i] + state[i + 1 :])
    return state


def _assign(old: Sequence[Array], new: Sequence[Array]) -> Arrays:
    """The new arrays, each held as the old one is. All are read before any is overwritten."""
    pairs = list(zip(old, new, strict=True))
    state: Arrays = [x if type(x) is Stored else in_registers(y) for x, y in pairs]
    changed = [
        (x, y)
        for x, y in pairs
        if type(x) is Stored and not (type(y) is Stored and y.buffer is x.buffer)
    ]
    overwritten = {x.buffer for x, _ in changed}
    for x, y in [(x, copied(y) if y.buffers & overwritten else y) for x, y in changed]:
        x.fill(y)
    return state


def _map_scalars(function: Callable[..., Scalar], x: Array, *others: Array) -> Array:
    if type(x) is not Registers:
        return x
    new = map(function, *(scalars(one.values()) for one in (x, *others)))
    return Registers(x.graph, x.shape, x.dtype, [take(new, x.dtype) for _ in x.items])


def repeat(
    scope: Scope,
    going: Callable[[Arrays], Scalar],
    advance: Callable[[Arrays], Arrays],
    initial: Sequence[Array],
    in_memory: Sequence[bool],
) -> Arrays:
    """A while loop. The caller keeps whatever else the two functions read."""
    state = _owned(scope, initial, in_memory)
    with scope.keeping(state):
        first = going(state)
    if first.value is not None and not first.value:
        return state
    with scope.graph.loop(first) as loop:
        inside = [_map_scalars(loop.carry, x) for x in state]
        following = _assign(inside, advance(inside))
        with scope.keeping(following):
            loop.again(going(following))
        return [_map_scalars(loop.result, *pair) for pair in zip(inside, following, strict=True)]


def _merge(loop: Loop, old: Array, new: Array) -> Array:
    return _map_scalars(lambda x, y: loop.result(loop.carry(x), y), old, new)


def choose(scope: Scope, branches: Sequence[tuple[Scalar | None, Callable[[], Arrays]]]) -> Arrays:
    """The results of the one branch whose flag holds. The first needs no flag if it does no work.

    A member takes one branch only, so each may overwrite what the others read.
    """

    def adopt(arrays: Arrays) -> Arrays:
        flags = [x.size > SMALL or (type(x) is Stored and bool(x.buffers)) for x in arrays]
        return _owned(scope, arrays, flags)

    results: Arrays | None = None
    for flag, run in branches:
        if flag is None:
            results = adopt(run())
            continue
        with scope.graph.loop(flag) as loop:
            new = adopt(run()) if results is None else _assign(results, run())
            old = results or [zeros(x) if type(x) is Registers else x for x in new]
            results = [_merge(loop, *pair) for pair in zip(old, new, strict=True)]
    return results or []
