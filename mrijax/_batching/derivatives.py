"""A function with derivatives of every mode and order, from two programs that have forward ones.

JAX can differentiate a loop of unknown length in forward mode only. Given such a program for a
function's value and another for its pullback, the rest follows. A tangent is linear, and its
transpose is the pullback. A pullback's own pullback is a forward derivative of it, as second
derivatives are symmetric. The programs are traced only when they are lowered, so none is built that
is not used.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh

from mrijax._batching.layouts import Lockstep
from mrijax._batching.meshes import batch_type, mesh_of
from mrijax._batching.sums import with_pooled_sums
from mrijax._jax.hoisting import Hoisted
from mrijax._jax.masks import Mask, pick, put
from mrijax._jax.plain import is_plain_xla, plain_xla
from mrijax._jax.releases import AxisData, keep_whole
from mrijax._jax.trees import is_float, varying

Given = TypeVar("Given")
Known = TypeVar("Known")
Arrays: TypeAlias = list[Array]


class Derivatives(NamedTuple):
    """What is being asked of a program, by the time that it is traced."""

    # For each derivative that is being taken, the arguments that it is taken by.
    masks: tuple[Mask, ...]
    # The size of the batch around the program, or None if an exported program leaves that open.
    members: int | None
    # All of those run at once, as they do on an accelerator.
    in_lockstep: bool

    @property
    def order(self) -> int:
        """How many derivatives are being taken."""
        return len(self.masks)

    def by_first(self, n: int) -> "Derivatives":
        """As they bear on the first n arguments."""
        return self._replace(masks=tuple(mask[:n] for mask in self.masks if any(mask[:n])))

    def and_by(self, mask: Mask) -> "Derivatives":
        """With one more derivative."""
        return self._replace(masks=(*self.masks, mask))


@dataclass(frozen=True, eq=False)
class _Programs:
    """The two programs, on flat lists of arrays."""

    value: Callable[[Arrays, Derivatives], Arrays]
    # From the arguments, the results' cotangents and a mask, to the flagged arguments' cotangents.
    pullback: Callable[[Arrays, Arrays, Mask, Derivatives], Arrays]
    result_types: tuple[ShapedArray, ...]
    effects: frozenset[Hashable]

    def __repr__(self) -> str:
        return f"<{len(self.result_types)} results>"


def with_derivatives(
    arguments: Given,
    known: Known,
    value: Callable[[Given, Derivatives], Known],
    pullback: Callable[[Given, Known, Mask, Derivatives], Arrays],
) -> Known:
    """`known`, a pytree of floats that depend on the arguments, with their derivatives.

    `value(arguments, derivatives)` computes them again, to be differentiated in forward mode.
    `pullback(arguments, cotangent, wanted, derivatives)` gives the cotangents of the wanted leaves
    of the arguments. Neither may close over a traced value.
    """
    leaves, argument_structure = jax.tree.flatten(arguments)
    results, result_structure = jax.tree.flatten(varying(lax.stop_gradient(known)))
    # The primitive takes the n leaves of the arguments, and then the known results.
    n = len(leaves)
    was_plain = is_plain_xla()

    def flat_value(given: Arrays, derivatives: Derivatives) -> Arrays:
        if not derivatives.order:
            return given[n:]
        point = jax.tree.unflatten(argument_structure, given[:n])
        with plain_xla(was_plain):
            return jax.tree.leaves(value(point, derivatives.by_first(n)))

    def flat_pullback(
        given: Arrays, cotangents: Arrays, wanted: Mask, derivatives: Derivatives
    ) -> Arrays:
        point = jax.tree.unflatten(argument_structure, given[:n])
        cotangent = jax.tree.unflatten(result_structure, cotangents)
        with plain_xla(was_plain):
            found = pullback(point, cotangent, wanted[:n], derivatives.by_first(n))
        return found + [jnp.zeros_like(x) for x in pick(given[n:], wanted[n:])]

    function = _Programs(
        value=flat_value,
        pullback=flat_pullback,
        result_types=tuple(map(jax.typeof, results)),
        effects=_effects_in(arguments),
    )
    attached = _call.bind(*varying(leaves), *results, function=function)
    return jax.tree.unflatten(result_structure, attached)


def _effects_in(arguments: object) -> frozenset[Hashable]:
    """The side effects of the traced functions among the arguments, such as a debugging print."""
    parts = jax.tree.leaves(arguments, is_leaf=lambda part: isinstance(part, Hoisted))
    return frozenset().union(*(part.jaxpr.effects for part in parts if isinstance(part, Hoisted)))


def _jvp(
    program: Callable[[Arrays], Arrays], point: Arrays, mask: Mask, direction: Arrays
) -> tuple[Arrays, Arrays]:
    """The program's results, and their tangents as the flagged arguments move in the direction."""
    moving = pick(point, mask)
    direction = [v.astype(x.dtype) for x, v in zip(moving, direction, strict=True)]
    return jax.jvp(lambda *moved: program(put(point, mask, moved)), moving, direction)


def _tangent(f: _Programs, mask: Mask) -> _Programs:
    """From (x, v) to f'(x) v, where v has the entries of the mask."""
    n = len(mask)

    def value(both: Arrays, derivatives: Derivatives) -> Arrays:
        inner = derivatives.by_first(n).and_by(mask)
        _, tangents = _jvp(lambda x: f.value(x, inner), both[:n], mask, both[n:])
        return tangents

    def pullback(both: Arrays, u: Arrays, wanted: Mask, derivatives: Derivatives) -> Arrays:
        x = both[:n]
        v = both[n:]
        outer = derivatives.by_first(n)
        by_x = wanted[:n]
        by_v = tuple(put([False] * n, mask, wanted[n:]))
        if not any(by_x):
            return f.pullback(x, u, by_v, outer.and_by(by_v))
        # The cotangent of v is u f'(x), and that of x is the change in u f'(x) along v.
        by_either = tuple(a or b for a, b in zip(by_x, by_v, strict=True))
        of_v, of_x = _jvp(lambda x: f.pullback(x, u, by_either, outer.and_by(mask)), x, mask, v)
        return pick(of_x, tuple(pick(by_x, by_either))) + pick(of_v, tuple(pick(by_v, by_either)))

    return replace(f, value=value, pullback=pullback)


def _adjoint(f: _Programs, mask: Mask, result_types: tuple[ShapedArray, ...]) -> _Programs:
    """From (x, u) to the entries of the mask in u f'(x)."""
    n = len(mask)

    def value(both: Arrays, derivatives: Derivatives) -> Arrays:
        return f.pullback(both[:n], both[n:], mask, derivatives.by_first(n).and_by(mask))

    def pullback(both: Arrays, v: Arrays, wanted: Mask, derivatives: Derivatives) -> Arrays:
        x = both[:n]
        u = both[n:]
        inner = derivatives.by_first(n).and_by(mask)
        by_x = wanted[:n]
        by_u = wanted[n:]
        found = []
        if any(by_x):
            _, of_x = _jvp(lambda x: f.pullback(x, u, by_x, inner), x, mask, v)
            found += of_x
        if any(by_u):
            _, of_u = _jvp(lambda x: f.value(x, inner), x, mask, v)
            found += pick(of_u, by_u)
        return found

    return replace(f, value=value, pullback=pullback, result_types=result_types)


def _batched(f: _Programs, batched: Mask, axis: AxisData, mesh: AbstractMesh) -> _Programs:
    """For a batch along the first axis of the flagged arguments, and of every result."""
    in_axes = [0 if flag else None for flag in batched]
    vmap = partial(jax.vmap, axis_size=axis.size, spmd_axis_name=axis.spmd_name)
    if type(axis.name) is not object:  # A bare object stands for no name.
        vmap = partial(vmap, axis_name=axis.name)

    def inside(derivatives: Derivatives) -> Derivatives:
        members = derivatives.members
        return derivatives._replace(
            members=members * axis.size if members and isinstance(axis.size, int) else None,
            in_lockstep=derivatives.in_lockstep or type(axis.name) is Lockstep,
        )

    def value(x: Arrays, derivatives: Derivatives) -> Arrays:
        return vmap(lambda x: f.value(x, inside(derivatives)), in_axes=(in_axes,))(x)

    def pullback(x: Arrays, u: Arrays, wanted: Mask, derivatives: Derivatives) -> Arrays:
        def of_member(x: Arrays, u: Arrays) -> Arrays:
            return f.pullback(x, u, wanted, inside(derivatives))

        found = vmap(of_member, in_axes=(in_axes, 0))(x, u)
        pairs = zip(found, pick(batched, wanted), strict=True)
        return [cotangent if is_own else cotangent.sum(axis=0) for cotangent, is_own in pairs]

    result_types = tuple(
        batch_type(one, axis.size, axis.explicit_mesh_axis, mesh) for one in f.result_types
    )
    return replace(f, value=value, pullback=pullback, result_types=result_types)


def _forward(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, function: _Programs
) -> tuple[Arrays, Sequence[Array | ad.Zero]]:
    pairs = zip(primals, tangents, strict=True)
    mask = tuple(type(v) is not ad.Zero and is_float(x) for x, v in pairs)
    results = _call.bind(*primals, function=function)
    if not any(mask):
        return results, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]
    return results, _call.bind(*primals, *pick(tangents, mask), function=_tangent(function, mask))


def _transpose(
    cotangents: Sequence[Array | ad.Zero],
    *arguments: Array | ad.UndefinedPrimal,
    function: _Programs,
) -> Sequence[Array | None]:
    mask = tuple(map(ad.is_undefined_primal, arguments))
    types = tuple(x.aval for x in arguments if isinstance(x, ad.UndefinedPrimal))
    # The function is linear in these arguments, so its pullback is the same at any value of them.
    point = put(arguments, mask, [ad.zeros_like_aval(one) for one in types])
    given = [ad.instantiate_zeros(one) for one in cotangents]
    found = _call.bind(*point, *given, function=_adjoint(function, mask, types))
    return put([None] * len(mask), mask, found)


def _add_axis(
    axis: AxisData,
    arguments: Sequence[Array],
    dimensions: Sequence[int | None],
    *,
    function: _Programs,
) -> tuple[Arrays, Sequence[int | None]]:
    batched = tuple(dimension is not None for dimension in dimensions)
    results = len(function.result_types)
    if not any(batched):
        return _call.bind(*arguments, function=function), [None] * results
    moved = [jnp.moveaxis(x, d, 0) if d else x for x, d in zip(arguments, dimensions, strict=True)]
    function = _batched(function, batched, axis, mesh_of(map(jax.typeof, moved)))
    return _call.bind(*moved, function=function), [0] * results


def _evaluate(on_cpu: bool, *arguments: Array, function: _Programs) -> Arrays:
    return function.value(list(arguments), Derivatives(masks=(), members=1, in_lockstep=not on_cpu))


def _evaluate_on_cpu(*arguments: Array, function: _Programs) -> Arrays:
    return with_pooled_sums(partial(_evaluate, True, *arguments, function=function))


def _evaluate_eagerly(*arguments: Array, function: _Programs) -> Arrays:
    return _evaluate(jax.default_backend() == "cpu", *arguments, function=function)


_call = Primitive("mrijax_differentiable")
_call.multiple_results = True
keep_whole(_call)
_call.def_impl(_evaluate_eagerly)
_call.def_effectful_abstract_eval(
    lambda *_, function: (list(function.result_types), function.effects)
)
ad.primitive_jvps[_call] = _forward
ad.primitive_transposes[_call] = _transpose
batching.fancy_primitive_batchers[_call] = _add_axis
mlir.register_lowering(_call, mlir.lower_fun(partial(_evaluate, False)))
mlir.register_lowering(_call, mlir.lower_fun(_evaluate_on_cpu), platform="cpu")
