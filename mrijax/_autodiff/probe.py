"""The sensitivity by which a differentiated solve sizes its steps.

Steps that suit a solution need not suit its derivatives: a state at rest has no error at all. So
the solve that is differentiated carries one sensitivity along, the probe, and holds that to the
tolerance too. Its direction is fixed and mixes all that is differentiated. The steps thus do not
depend on the tangent or cotangent, and the derivative is exactly linear in it.

The probe is the tangent of the innermost `jax.jvp`; see `Norm.with_sensitivity`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._batching.derivatives import Mask, pick, picked_leaves, with_leaves
from mrijax._fast.arithmetic import irregular
from mrijax._fast.contract import static
from mrijax._jax.probes import has_forward_derivative
from mrijax._slow.equation import Equation


def origins(tree: Any) -> tuple[int, ...]:
    """For each leaf, the index of the first that is the same value, as `args` is in both terms."""
    first: dict[int, int] = {}
    return tuple(first.setdefault(id(leaf), i) for i, leaf in enumerate(jax.tree.leaves(tree)))


def direction(leaves: list[Array], origins: list[int]) -> list[Array]:
    """A change in each leaf by about its own size, where a zero takes the size of its neighbours.

    Leaves of one origin change alike, or the probe would undo what cancels between the terms.
    """

    def change(index: int, x: Array) -> Array:
        size = jnp.abs(lax.stop_gradient(x))
        size = jnp.where(jnp.isfinite(size), size, 0)
        largest = size.max(initial=0)
        size = jnp.where(size > 0, size, jnp.where(largest > 0, largest, 1))
        real = size * irregular(size, 0.31 * index)
        return lax.complex(real, size * irregular(size, 0.17)) if jnp.iscomplexobj(x) else real

    return [change(index, x) for index, x in zip(origins, leaves, strict=True)]


def along(function: Callable[[Any], Any], tree: Any, mask: Mask, probe: list[Array]) -> Any:
    """`function(tree)`, with the probe as the tangent of the mask's leaves.

    The function returns what the probe is wanted of, and the rest; the result is all three.
    """

    def of_moving(*moving: Array) -> Any:
        return function(with_leaves(tree, mask, moving))

    return jax.jvp(of_moving, picked_leaves(tree, mask), probe, has_aux=True)


def is_symbolic_zero(tangent: Any) -> bool:
    """Whether a rule with `symbolic_zeros` was given no tangent for a leaf."""
    return isinstance(tangent, jax.custom_derivatives.SymbolicZero)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Probed:
    """A term whose probe has no derivative of its own, and comes from differences if it must."""

    term: Any
    differences: bool = static()

    def __call__(self, *point: Array) -> Array:
        return _evaluate(self.differences, (self.term, *point))


def _apply(call: tuple[Any, ...]) -> Array:
    return call[0](*call[1:])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluate(differences: bool, call: tuple[Any, ...]) -> Array:
    return _apply(call)


def _with_probe(differences: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    changes = jax.tree.leaves(tangents[0], is_leaf=is_symbolic_zero)
    call = lax.stop_gradient(primals[0])
    mask = tuple(not is_symbolic_zero(one) for one in changes)
    point, probe = picked_leaves(call, mask), lax.stop_gradient(pick(changes, mask))

    def at(*moving: Array) -> Array:
        return _apply(with_leaves(call, mask, moving))

    value = _apply(primals[0])
    if not differences:
        return value, jax.jvp(at, point, probe)[1]
    sizes = [
        jnp.abs(v).max(initial=0) / (jnp.abs(x).max(initial=0) + 1e-3)
        for x, v in zip(point, probe, strict=True)
    ]
    scale = jnp.stack([size.astype(value.dtype) for size in sizes]).max()
    step = float(jnp.finfo(value.dtype).eps) ** (1 / 3) / jnp.where(scale > 0, scale, 1)
    ahead, behind = (
        at(*(x + (sign * step).astype(x.dtype) * v for x, v in zip(point, probe, strict=True)))
        for sign in (1, -1)
    )
    return value, (ahead - behind) / (2 * step)


_evaluate.defjvp(_with_probe, symbolic_zeros=True)


def probed(equation: Equation, y: Array) -> Equation:
    """The equation with norms that see the probe, and with terms that can all give one."""
    fast, explicit, t = equation.fast, equation.explicit, jnp.zeros_like(y, shape=())
    fast = replace(fast, norm=replace(fast.norm, with_sensitivity=True))
    if fast.inner is not None:
        fast = replace(fast, inner=probed(fast.inner, y))
    elif not fast.differentiable:
        fast = replace(fast, f=Probed(fast.f, differences=True))
    if explicit is not None:
        explicit = Probed(explicit, differences=not has_forward_derivative(explicit, t, y))
    norm = replace(equation.norm, with_sensitivity=True)
    return equation._replace(explicit=explicit, fast=fast, norm=norm)


def unprobed(tree: Any) -> Any:
    """The tree with each term as it was given."""
    return jax.tree.map(
        lambda x: x.term if isinstance(x, Probed) else x,
        tree,
        is_leaf=lambda x: isinstance(x, Probed),
    )


@jax.custom_jvp
def without_probe(tree: Any) -> Any:
    """The tree, whose probe is dropped while its other derivatives pass."""
    return tree


def _drop(primals: Any, tangents: Any) -> Any:
    zero = partial(jax.custom_derivatives.zero_from_primal, symbolic_zeros=True)
    return primals[0], jax.tree.map(zero, primals[0])


without_probe.defjvp(_drop, symbolic_zeros=True)
