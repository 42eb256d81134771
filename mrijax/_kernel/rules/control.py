"""Loops and branches over arrays. Scalars are carried, and memory is updated where it lies."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mrijax._kernel.graph.nodes import Region, Scalar
from mrijax._kernel.rules.moves import zeros
from mrijax._kernel.rules.numbers import scalars, take
from mrijax._kernel.rules.tensors import (
    InMemory,
    InRegisters,
    Liveness,
    Tensor,
    Tensors,
    copied,
    in_registers,
)


def _owned(liveness: Liveness, arrays: Sequence[Tensor], in_memory: Sequence[bool]) -> Tensors:
    """Each array as scalars, or in memory that may be overwritten."""
    state = [x if flag else in_registers(x) for x, flag in zip(arrays, in_memory, strict=True)]
    for i, x in enumerate(state):
        if in_memory[i]:
            state[i] = liveness.writable(x, state[:i] + state[i + 1 :])
    return state


def _assign(old: Sequence[Tensor], new: Sequence[Tensor]) -> Tensors:
    """The new arrays, each held as the old one is. All are read before any is overwritten."""
    state: Tensors = []
    changes: list[tuple[InMemory, Tensor]] = []
    for x, y in zip(old, new, strict=True):
        state.append(x if isinstance(x, InMemory) else in_registers(y))
        if isinstance(x, InMemory) and not (isinstance(y, InMemory) and y.buffer is x.buffer):
            changes.append((x, y))
    overwritten = {x.buffer for x, _ in changes}

    def is_safe(x: InMemory, y: Tensor) -> bool:
        """An entry may be replaced by a function of itself, unless vectors overlap on it."""
        read = y.buffers & overwritten
        overlaps = not x.shape or x.shape[-1] % x.graph.width != 0
        return not read or (read == {x.buffer} and x.buffer not in y.displaced and not overlaps)

    sources = [y if is_safe(x, y) else copied(y) for x, y in changes]
    for (x, _), source in zip(changes, sources, strict=True):
        x.fill(source)
    return state


def _map_scalars(function: Callable[..., Scalar], x: Tensor, *others: Tensor) -> Tensor:
    if not isinstance(x, InRegisters):
        return x
    new = map(function, *(scalars(one.values()) for one in (x, *others)))
    return InRegisters(x, [take(new, x.dtype) for _ in x.items])


def repeat(
    liveness: Liveness,
    going: Callable[[Tensors], Scalar],
    advance: Callable[[Tensors], Tensors],
    initial: Sequence[Tensor],
    in_memory: Sequence[bool],
    is_endless: bool,
) -> Tensors:
    """A while loop. The caller keeps whatever else the two functions read."""
    state = _owned(liveness, initial, in_memory)
    with liveness.keeping(state):
        first = going(state)
    if first.value is not None and not first.value:
        return state
    with liveness.graph.region(first) as loop:
        loop.is_endless = is_endless
        inside = [_map_scalars(loop.carry, x) for x in state]
        following = _assign(inside, advance(inside))
        with liveness.keeping(following):
            loop.again(going(following))
        return [_map_scalars(loop.result, x, new) for x, new in zip(inside, following, strict=True)]


class Branch(NamedTuple):
    """One way of a choice. The first needs no flag if it does no work."""

    flag: Scalar | None
    run: Callable[[], Tensors]


def _merge(region: Region, old: Tensor, new: Tensor) -> Tensor:
    return _map_scalars(lambda x, y: region.result(region.carry(x), y), old, new)


def choose(liveness: Liveness, branches: Sequence[Branch]) -> Tensors:
    """The results of the one branch whose flag holds.

    A member takes one branch only, so each may overwrite what the others read.
    """

    def adopt(arrays: Tensors) -> Tensors:
        in_memory = [
            not x.is_small or (isinstance(x, InMemory) and bool(x.buffers) and not x.is_looped)
            for x in arrays
        ]
        return _owned(liveness, arrays, in_memory)

    results: Tensors | None = None
    for branch in branches:
        if branch.flag is None:
            results = adopt(branch.run())
            continue
        with liveness.graph.region(branch.flag) as region:
            if results is None:
                new = adopt(branch.run())
                results = [zeros(x) if isinstance(x, InRegisters) else x for x in new]
            else:
                new = _assign(results, branch.run())
            results = [_merge(region, old, x) for old, x in zip(results, new, strict=True)]
    return results or []
