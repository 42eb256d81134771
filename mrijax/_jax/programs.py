"""A `jit` whose programs are freed with the user's functions.

A module-level `jax.jit` keeps its static arguments alive, and with each closure its program and
all that it closes over. Here each set of static values has a `jit` of its own, which refers to them
weakly and is dropped when one of them dies.
"""

import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from types import MethodType
from typing import Generic, TypeVar, cast

import jax
from jax.extend.core import Jaxpr
from jax.stages import Traced, Wrapped
from jax.tree_util import PyTreeDef

from mrijax._jax.collectives import on_each_device
from mrijax._jax.collector import collector_paused
from mrijax._jax.partition import PythonInt, Static
from mrijax._jax.plain import is_plain_xla
from mrijax._jax.types import PyTree

Result = TypeVar("Result")
T = TypeVar("T")

# A function cannot die if its own program refers to it, as through a callback, or if it is part of
# a pytree's structure. This bounds what those hold.
_MOST_PROGRAMS = 256


@dataclass
class _Entry:
    jitted: Wrapped
    watchers: list[weakref.ref] = field(default_factory=list)
    needs_traced_ints: bool = False
    derived: dict[tuple[Jaxpr, Hashable], object] = field(default_factory=dict)


class _TracingFailed(Exception):
    """With Python's ints. Traced ones may still do."""


class CachedJit(Generic[Result]):
    """See `cached_jit`."""

    def __init__(self, function: Callable[..., Result]) -> None:
        self._function = function
        self._entries = OrderedDict[Hashable, _Entry]()

    def __call__(self, static: Hashable, *trees: PyTree) -> Result:
        return self._use(lambda entry, numbers: entry.jitted(*numbers), static, trees)

    def trace(self, static: Hashable, *trees: PyTree) -> Traced:
        """As `jax.jit(...).trace`. The program's arguments are the leaves of the trees."""
        return self._use(lambda entry, numbers: entry.jitted.trace(*numbers), static, trees)

    def derive(self, build: Callable[[Traced], T], static: Hashable, *trees: PyTree) -> T:
        """`build(self.trace(static, *trees))`, which is kept for as long as the program is."""

        def look_up(entry: _Entry, numbers: list[object]) -> T:
            # JAX's cache returns the same program whenever no type or setting has changed.
            traced = entry.jitted.trace(*numbers)
            placement = tuple(getattr(x, "sharding", None) for x in numbers)
            key = (traced.jaxpr.jaxpr, (build, placement))
            if key not in entry.derived:
                with collector_paused():
                    entry.derived[key] = build(traced)
            return cast(T, entry.derived[key])

        return self._use(look_up, static, trees)

    def _use(
        self, action: Callable[[_Entry, list[object]], T], static: Hashable, trees: PyTree
    ) -> T:
        leaves, structure = jax.tree.flatten(trees, is_leaf=lambda x: isinstance(x, Static))
        entry = self._entry(static, structure, leaves)
        first_error = None
        if not entry.needs_traced_ints:
            try:
                return action(entry, [x for x in leaves if not isinstance(x, Static)])
            except _TracingFailed as failure:
                first_error = failure.__cause__
        leaves = [x.value if isinstance(x, PythonInt) else x for x in leaves]
        traced = self._entry(static, structure, leaves)
        try:
            result = action(traced, [x for x in leaves if not isinstance(x, Static)])
        except Exception:
            if first_error is None:
                raise
        else:
            entry.needs_traced_ints = True
            return result
        raise first_error

    def _entry(self, static: Hashable, structure: PyTreeDef, leaves: list[object]) -> _Entry:
        slots = tuple(_weakened(x) if isinstance(x, Static) else None for x in leaves)
        key = (static, structure, slots, is_plain_xla())
        entries = self._entries
        entry = entries.get(key)
        if entry is not None:
            with suppress(KeyError):  # Another thread may have dropped it.
                entries.move_to_end(key)
            return entry
        entry = entries[key] = _Entry(_jit(self._function, static, structure, slots))
        for slot in slots:
            if slot is not None and isinstance(slot.value, _Weak):
                entry.watchers.append(slot.value.watch(lambda _: entries.pop(key, None)))
        while len(entries) > _MOST_PROGRAMS:
            entries.popitem(last=False)
        return entry


def cached_jit(function: Callable[..., Result]) -> CachedJit[Result]:
    """`jax.jit(function, static_argnums=0)`, where the other arguments hold `Static` leaves.

    A `PythonInt` is static unless the function then fails to trace; all of them are then traced.
    Inside a `shard_map`, the function is called through `on_each_device`.
    """
    return CachedJit(function)


@dataclass(frozen=True)
class _Weak:
    """An object that equals only itself, or a method of one, so no later call can bring it back."""

    owner: weakref.ref
    identity: int
    method: Callable[..., object] | None

    def __hash__(self) -> int:
        return hash((self.identity, self.method))

    def __eq__(self, other: object) -> bool:
        # The reference's own comparison would call the owner's, which may be that of an array.
        return (
            isinstance(other, _Weak)
            and (self.identity, self.method) == (other.identity, other.method)
            and self.owner() is other.owner()
        )

    def get(self) -> Hashable:
        return self.owner() if self.method is None else MethodType(self.method, self.owner())

    def watch(self, on_death: Callable[[weakref.ref], object]) -> weakref.ref:
        return weakref.ref(self.owner(), on_death)


def _weakened(leaf: Static) -> Static:
    owner: object = leaf.value
    method = None
    if isinstance(leaf.value, MethodType):
        owner = leaf.value.__self__
        method = leaf.value.__func__
    elif type(owner).__hash__ is not object.__hash__:
        return leaf
    try:
        return Static(_Weak(weakref.ref(owner), id(owner), method), leaf.kind)
    except TypeError:
        return leaf


def _jit(
    function: Callable[..., PyTree],
    static: Hashable,
    structure: PyTreeDef,
    slots: tuple[Static | None, ...],
) -> Wrapped:
    def restored(slot: Static) -> Static:
        return replace(slot, value=slot.value.get()) if isinstance(slot.value, _Weak) else slot

    @collector_paused()
    def program(*numbers: object) -> PyTree:
        given = iter(numbers)
        trees = structure.unflatten([next(given) if x is None else restored(x) for x in slots])
        try:
            return on_each_device(partial(function, static), *trees)
        except Exception as error:
            if any(isinstance(slot, PythonInt) for slot in slots):
                raise _TracingFailed from error
            raise

    program.__name__ = program.__qualname__ = function.__name__
    return jax.jit(program)
