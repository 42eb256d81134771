"""The counts and histories in a `Solution`."""

from functools import cache
from typing import ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from mrijax._jax.types import PyTree
from mrijax._methods import catalogue


@cache
def _names() -> tuple[str, ...]:
    tables = *catalogue.method_names(), *catalogue.fast_method_names()
    # A stored solution holds these codes, so a new name must go at the very end.
    return "custom", "exact", "Multirate", *tables, "Adams", "single-rate"


def method_code(name: str) -> int:
    """The number that stands for a method in an array."""
    return _names().index(name) if name in _names() else 0


def method_names(codes: Array | np.ndarray | tuple[Array, ...]) -> np.ndarray:
    """The names behind an array of codes, and "" for -1."""
    return np.array([*_names(), ""], object)[np.asarray(codes)]


class _WithExtras:
    """Gives a named tuple attributes that are in its pytree, but not among what it unpacks to."""

    _extras: ClassVar[tuple[str, ...]]
    _fields: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        names = (*cls._fields, *cls._extras)
        for name in cls._extras:
            setattr(cls, name, None)
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda self: ([(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in names], None),
            lambda _, values: cls._of(**dict(zip(names, values, strict=True))),
        )

    @classmethod
    def _of(cls, **values: PyTree) -> Self:
        new = cls(*(values.pop(name) for name in cls._fields))
        vars(new).update(values)
        return new

    def _replace(self, **changes: PyTree) -> Self:
        values = {name: getattr(self, name) for name in (*self._fields, *self._extras)}
        if unknown := changes.keys() - values.keys():
            raise ValueError(f"Got unexpected field names: {sorted(unknown)}")
        return self._of(**values | changes)


class _Counts(NamedTuple):
    slow_evals: Array
    fast_evals: Array
    steps: Array
    rejected_steps: Array
    fast_steps: Array
    rejected_fast_steps: Array
    jacobian_evals: Array


class Stats(_WithExtras, _Counts):  # type: ignore[misc]
    """Integer scalars for one member, rejected attempts included. It unpacks to the first seven.

    Attributes:
        slow_evals: Calls of `f_slow`; each part of an `IMEX` term counts as one.
        fast_evals: Calls of `f_fast`, or of all the terms in a `Multirate`.
        steps: Accepted slow steps.
        rejected_steps: Rejected slow steps.
        fast_steps: Accepted fast steps.
        rejected_fast_steps: Rejected fast steps.
        jacobian_evals: Jacobians formed for implicit steps, or linearisations for GMRES. They are
            in no other count.
        events: Entries of `event` that fired.
        level_evals: The calls of each level's term, as a tuple with the slowest first.
        fast_solves: How often the fast problem was solved: once for each stage, more or less.
        methods: Codes for the slow and the fast methods used, which the printed `Solution` names.
    """

    _extras = ("events", "level_evals", "fast_solves", "methods")
    events: Array
    level_evals: tuple[Array, ...]
    fast_solves: Array
    methods: tuple[tuple[Array, ...], tuple[Array, ...]]


class _Sizes(NamedTuple):
    t: Array
    H: Array
    M: Array
    h: Array
    slow_error: Array
    fast_error: Array


class History(_WithExtras, _Sizes):  # type: ignore[misc]
    """The first accepted slow steps. Each array has shape (history,). It unpacks to the first six.

    Attributes:
        t: The time at which the step ended. This and the next five are padded with NaN.
        H: Its size, which is positive.
        M: H / h.
        h: The size of its fast sub-cycles, or the mean size of its adaptive fast steps.
        slow_error: The slow estimate, in units of the tolerance.
        fast_error: The fast estimate, likewise.
        method_code: The integers behind `method`, padded with -1.
        fast_method_code: Those behind `fast_method`.
    """

    _extras = ("method_code", "fast_method_code")
    method_code: Array
    fast_method_code: Array

    @property
    def method(self) -> np.ndarray:
        """The name of each step's table, padded with "". Read it outside `jit`."""
        return method_names(self.method_code)

    @property
    def fast_method(self) -> np.ndarray:
        """The name of the fast solver at the end of each step, or "exact", likewise."""
        return method_names(self.fast_method_code)


class _Firings(NamedTuple):
    t: Array
    index: Array  # type: ignore[assignment]


class EventHistory(_WithExtras, _Firings):  # type: ignore[misc]
    """The first events, in the order in which they fired. It unpacks to `t` and `index`.

    Attributes:
        t: The time, shape (event_history,), padded with NaN. It has derivatives.
        index: The entry of `event`, counted through all conditions in turn; padded with -1.
        y: The state at each event, before its reset, or what `save` gives there. It has a leading
            axis like that of `t`, is padded with NaN, and has derivatives.
    """

    _extras = ("y",)
    y: PyTree
