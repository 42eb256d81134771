"""A function with derivatives of every mode and order, from two programs that have forward ones.

A loop of unknown length has forward derivatives only. Given such a program for a function's value
and another for its pullback, the rest follows. A tangent is linear, and its transpose is the
pullback. A pullback's own pullback is a forward derivative of it, as second derivatives are
symmetric. The programs are traced only when they are lowered, so none is built that is not used.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from mrijax._batching.meshes import batch_type, mesh_of
from mrijax._jax.hoisting import Hoisted
from mrijax._jax.plain import is_plain_xla, plain_xla
from mrijax._jax.trees import is_float, varying

Mask = tuple[bool, ...]  # a flag for each argument
# For each derivative that is being taken of a program, the arguments that it is taken by.
Derivatives = tuple[Mask, ...]


@dataclass(frozen=True, eq=False)
class _Function:
    value: Callable[[list, Derivatives], list]
    pullback: Callable[[list, list, Mask, Derivatives], list]
    types: tuple[Any, ...]  # of the results
    effects: frozenset

    def __repr__(self) -> str:
        return f"<{len(self.types)} results>"


def pick(values: Sequence[Any], mask: Mask) -> list[Any]:
    """The values that the mask flags."""
    return [value for value, flag in zip(values, mask, strict=True) if flag]


def put(values: Sequence[Any], mask: Mask, new: Sequence[Any]) -> list[Any]:
    """The values, with those that the mask flags replaced."""
    given = iter(new)
    return [next(given) if flag else value for value, flag in zip(values, mask, strict=True)]


def picked_leaves(tree: Any, mask: Mask) -> list[Any]:
    """The leaves that the mask flags."""
    return pick(jax.tree.leaves(tree), mask)


def with_leaves(tree: Any, mask: Mask, new: Sequence[Any]) -> Any:
    """The tree, with the leaves that the mask flags replaced."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, put(leaves, mask, new))


def with_derivatives(
    arguments: Any,
    known: Any,
    value: Callable[[Any, Derivatives], Any],
    pullback: Callable[[Any, Any, Mask, Derivatives], list[Array]],
) -> Any:
    """`known`, a pytree of floats that depend on the arguments, with their derivatives.

    `value(arguments, derivatives)` computes them again, to be differentiated in forward mode.
    `pullback(arguments, cotangent, wanted, derivatives)` gives the cotangents of the wanted leaves
    of the arguments. Neither may close over a traced value.
    """
    leaves, structure = jax.tree.flatten(arguments)
    results, shape = jax.tree.flatten(varying(jax.lax.stop_gradient(known)))
    n, as_traced = len(leaves), partial(plain_xla, is_plain_xla())

    @as_traced()
    def flat_value(given: list, derivatives: Derivatives) -> list:
        if not derivatives:
            return given[n:]
        return jax.tree.leaves(
            value(jax.tree.unflatten(structure, given[:n]), _first(n, derivatives))
        )

    @as_traced()
    def flat_pullback(
        given: list, cotangents: list, wanted: Mask, derivatives: Derivatives
    ) -> list:
        point, cotangent = (
            jax.tree.unflatten(structure, given[:n]),
            jax.tree.unflatten(shape, cotangents),
        )
        found = pullback(point, cotangent, wanted[:n], _first(n, derivatives))
        return found + [jnp.zeros_like(x) for x in pick(given[n:], wanted[n:])]

    programs = jax.tree.leaves(arguments, is_leaf=lambda x: isinstance(x, Hoisted))
    effects = frozenset().union(*(x.jaxpr.effects for x in programs if isinstance(x, Hoisted)))
    function = _Function(flat_value, flat_pullback, tuple(map(jax.typeof, results)), effects)
    return jax.tree.unflatten(shape, _call.bind(*varying(leaves), *results, function=function))


def _first(n: int, derivatives: Derivatives) -> Derivatives:
    """The derivatives as they bear on the first n arguments."""
    return tuple(mask[:n] for mask in derivatives if any(mask[:n]))


def _jvp(program: Callable[[list], list], point: list, mask: Mask, direction: list) -> Any:
    direction = [v.astype(x.dtype) for x, v in zip(pick(point, mask), direction, strict=True)]
    return jax.jvp(lambda *x: program(put(point, mask, x)), pick(point, mask), direction)


def _tangent(f: _Function, mask: Mask) -> _Function:
    """From (x, v) to f'(x) v, where v has the entries of the mask."""
    n = len(mask)

    def value(both: list, derivatives: Derivatives) -> list:
        inner = (*_first(n, derivatives), mask)
        return _jvp(lambda x: f.value(x, inner), both[:n], mask, both[n:])[1]

    def pullback(both: list, cotangents: list, wanted: Mask, derivatives: Derivatives) -> list:
        x, v, inner = both[:n], both[n:], _first(n, derivatives)
        by_v = tuple(put([False] * n, mask, wanted[n:]))
        if not any(wanted[:n]):
            return f.pullback(x, cotangents, by_v, (*inner, by_v))
        either = tuple(a or b for a, b in zip(wanted[:n], by_v, strict=True))
        of_v, of_x = _jvp(lambda x: f.pullback(x, cotangents, either, (*inner, mask)), x, mask, v)
        return pick(of_x, tuple(pick(wanted[:n], either))) + pick(of_v, tuple(pick(by_v, either)))

    return replace(f, value=value, pullback=pullback)


def _adjoint(f: _Function, mask: Mask, types: tuple[Any, ...]) -> _Function:
    """From (x, u) to the entries of the mask in u f'(x)."""
    n = len(mask)

    def value(both: list, derivatives: Derivatives) -> list:
        return f.pullback(both[:n], both[n:], mask, (*_first(n, derivatives), mask))

    def pullback(both: list, direction: list, wanted: Mask, derivatives: Derivatives) -> list:
        x, u, inner, found = both[:n], both[n:], (*_first(n, derivatives), mask), []
        if any(wanted[:n]):
            found += _jvp(lambda x: f.pullback(x, u, wanted[:n], inner), x, mask, direction)[1]
        if any(wanted[n:]):
            found += pick(_jvp(lambda x: f.value(x, inner), x, mask, direction)[1], wanted[n:])
        return found

    return replace(f, value=value, pullback=pullback, types=types)


def _batched(f: _Function, batched: Mask, axis: Any, mesh: Any) -> _Function:
    """For a batch along the first axis of the flagged arguments, and of every result."""
    in_axes = [0 if flag else None for flag in batched]
    options = {"axis_size": axis.size, "spmd_axis_name": axis.spmd_name}
    if type(axis.name) is not object:  # That stands for no name.
        options["axis_name"] = axis.name

    def value(x: list, derivatives: Derivatives) -> list:
        return jax.vmap(lambda x: f.value(x, derivatives), (in_axes,), **options)(x)

    def pullback(x: list, u: list, wanted: Mask, derivatives: Derivatives) -> list:
        each = jax.vmap(lambda x, u: f.pullback(x, u, wanted, derivatives), (in_axes, 0), **options)
        pairs = zip(each(x, u), pick(batched, wanted), strict=True)
        return [found if own else found.sum(axis=0) for found, own in pairs]

    types = tuple(batch_type(one, axis.size, axis.explicit_mesh_axis, mesh) for one in f.types)
    return replace(f, value=value, pullback=pullback, types=types)


def _forward(primals: Sequence[Array], tangents: Sequence[Any], *, function: _Function) -> Any:
    mask = tuple(
        type(v) is not ad.Zero and is_float(x) for x, v in zip(primals, tangents, strict=True)
    )
    results = _call.bind(*primals, function=function)
    if not any(mask):
        return results, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    return results, _call.bind(*primals, *pick(tangents, mask), function=_tangent(function, mask))


def _transpose(cotangents: Sequence[Any], *arguments: Any, function: _Function) -> list[Any]:
    mask = tuple(map(ad.is_undefined_primal, arguments))
    types = tuple(x.aval for x in pick(arguments, mask))
    point = put(arguments, mask, [ad.zeros_like_aval(one) for one in types])
    cotangents = [ad.instantiate_zeros(one) for one in cotangents]
    found = _call.bind(*point, *cotangents, function=_adjoint(function, mask, types))
    return put([None] * len(mask), mask, found)


def _add_axis(axis: Any, arguments: Any, dimensions: Any, *, function: _Function) -> Any:
    batched = tuple(dimension is not None for dimension in dimensions)
    if not any(batched):
        return _call.bind(*arguments, function=function), [None] * len(function.types)
    moved = [jnp.moveaxis(x, d, 0) if d else x for x, d in zip(arguments, dimensions, strict=True)]
    function = _batched(function, batched, axis, mesh_of(map(jax.typeof, moved)))
    return _call.bind(*moved, function=function), [0] * len(function.types)


def _evaluate(*arguments: Array, function: _Function) -> list[Array]:
    return function.value(list(arguments), ())


_call = Primitive("mrijax_differentiable")
_call.multiple_results = True
_call.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_call.def_impl(_evaluate)
_call.def_effectful_abstract_eval(lambda *_, function: (list(function.types), function.effects))
ad.primitive_jvps[_call] = _forward
ad.primitive_transposes[_call] = _transpose
batching.fancy_primitive_batchers[_call] = _add_axis
mlir.register_lowering(_call, mlir.lower_fun(_evaluate))
