"""The sensitivity by which a differentiated solve sizes its steps.

Steps that suit a solution need not suit its derivatives: a state at rest has no error at all. So
the solve that is differentiated carries one sensitivity along, the probe, and holds that to the
tolerance too. Its direction is fixed and mixes all that is differentiated. The steps thus do not
depend on the tangent or cotangent, and the derivative is exactly linear in it.

The probe is the tangent of the innermost `jax.jvp`; see `Norm.slack`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from mrijax._fast.arithmetic import irregular
from mrijax._fast.contract import FastTerm
from mrijax._fast.norm import Norm, Slack
from mrijax._jax.fields import static
from mrijax._jax.hoisting import Hoisted
from mrijax._jax.masks import Mask, pick, picked_leaves, with_leaves
from mrijax._jax.probes import has_forward_derivative
from mrijax._jax.types import Term, Vector
from mrijax._slow.equation import Equation

Tree = TypeVar("Tree")
Values = TypeVar("Values")
Results = TypeVar("Results")
Rest = TypeVar("Rest")

# A sensitivity has higher derivatives than its solution, so at equal tolerances it would set the
# steps of every gradient, and not only of those that need it. In a split, three times this slack
# saves up to a third of the steps, but triples the errors of derivatives across a kink in f.
_SLACK_IN_A_SPLIT = Slack(sensitivity=2.0, implicit_step=1.0, implicit_sensitivity=2.0)
# A plain solve of one function holds each step to a tenth of the tolerance. Here the probe is held
# to the tolerance itself. The errors of a stiff step die out, so there the state is held to the
# tolerance, and the probe to three times that. On the models of Boehm and of air pollution,
# gradients then stay within about two tolerances. On a heart cell, whose rates jump, they reach 20.
_SLACK_AS_ONE_FUNCTION = Slack(sensitivity=10.0, implicit_step=10.0, implicit_sensitivity=30.0)

# Phases for `irregular`, which give each leaf and each imaginary part a pattern of its own. Any
# numbers would do whose small multiples are not whole.
_PHASE_PER_LEAF = 0.31
_IMAGINARY_PHASE = 0.17
# In a difference, a leaf that is all zeros is moved as if it were of this size. The rounding error
# of the difference is then still only about 1e-8 in float64.
_LEAST_SIZE = 1e-3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Probe:
    """A change in some of the leaves of a pytree."""

    changes: list[Array]
    mask: Mask = static()

    def along(
        self,
        function: Callable[[Tree, Values], tuple[Results, Rest]],
        tree: Tree,
        values: Values,
        probe_of_values: Values,
    ) -> tuple[Results, Results, Rest]:
        """The results of `function(tree, values)`, their probe, and the rest of what it gives."""

        def of_moving(moving: list[Array], values: Values) -> tuple[Results, Rest]:
            return function(with_leaves(tree, self.mask, moving), values)

        primals = picked_leaves(tree, self.mask), values
        return jax.jvp(of_moving, primals, (self.changes, probe_of_values), has_aux=True)


def origins(tree: object) -> tuple[int, ...]:
    """For each leaf, the index of the first that is the same value, as `args` is in both terms."""
    first: dict[int, int] = {}
    return tuple(first.setdefault(id(leaf), i) for i, leaf in enumerate(jax.tree.leaves(tree)))


def choose_probe(tree: object, mask: Mask, origins: tuple[int, ...]) -> Probe:
    """A change in each flagged entry by about its own size, with a sign that follows no pattern.

    Leaves of one origin change alike, or the probe would undo what cancels between the terms.
    """
    pairs = zip(picked_leaves(tree, mask), pick(origins, mask), strict=True)
    return Probe([_change_in(leaf, origin) for leaf, origin in pairs], mask)


def _change_in(leaf: Array, origin: int) -> Array:
    size = jnp.abs(lax.stop_gradient(leaf))
    size = jnp.where(jnp.isfinite(size), size, 0)
    # A zero takes the size of the largest entry beside it, or else 1.
    largest = size.max(initial=0)
    size = jnp.where(size > 0, size, jnp.where(largest > 0, largest, 1))
    real = size * irregular(size, _PHASE_PER_LEAF * origin)
    if not jnp.iscomplexobj(leaf):
        return real
    return lax.complex(real, size * irregular(size, _IMAGINARY_PHASE))


def is_symbolic_zero(tangent: object) -> bool:
    """Whether a rule with `symbolic_zeros` was given no tangent for a leaf."""
    return isinstance(tangent, SymbolicZero)


_Function: TypeAlias = Callable[..., Vector]  # also a pytree of the values that it closes over
_Call: TypeAlias = tuple[_Function, tuple[Array, ...]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Probed:
    """A term whose probe has no derivative of its own, and comes from differences if it must."""

    term: _Function
    differences: bool = static()

    def __call__(self, *point: Array) -> Vector:
        return _evaluate(self.differences, (self.term, point))


def _apply(call: _Call) -> Vector:
    term, point = call
    return term(*point)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluate(differences: bool, call: _Call) -> Vector:
    return _apply(call)


def _evaluate_with_probe(
    differences: bool, primals: tuple[_Call], tangents: tuple[_Call]
) -> tuple[Vector, Vector]:
    (call,) = primals
    leaves = jax.tree.leaves(tangents, is_leaf=is_symbolic_zero)
    mask = tuple(not is_symbolic_zero(leaf) for leaf in leaves)
    changes = lax.stop_gradient(pick(leaves, mask))
    fixed = lax.stop_gradient(call)
    point = picked_leaves(fixed, mask)

    def at(*moved: Array) -> Vector:
        return _apply(with_leaves(fixed, mask, moved))

    value = _apply(call)
    if differences:
        return value, _central_difference(at, point, changes, value.dtype)
    _, change = jax.jvp(at, point, changes)
    return value, change


_evaluate.defjvp(_evaluate_with_probe, symbolic_zeros=True)


def _central_difference(
    function: _Function, point: list[Array], changes: list[Array], dtype: jnp.dtype
) -> Vector:
    """No leaf is moved by more than the cube root of the precision, relative to its size."""
    pairs = list(zip(point, changes, strict=True))
    shares = [
        (jnp.abs(v).max(initial=0) / (jnp.abs(x).max(initial=0) + _LEAST_SIZE)).astype(dtype)
        for x, v in pairs
    ]
    largest = jnp.stack(shares).max()
    step = float(jnp.finfo(dtype).eps) ** (1 / 3) / jnp.where(largest > 0, largest, 1)
    ahead = function(*(x + step.astype(x.dtype) * v for x, v in pairs))
    behind = function(*(x - step.astype(x.dtype) * v for x, v in pairs))
    return (ahead - behind) / (2 * step)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Reused:
    """A term whose derivatives are traced once, however many copies of it the program holds."""

    term: _Function

    def __call__(self, *point: Array) -> Vector:
        return _apply_under_jit((self.term, point))


_apply_under_jit = jax.jit(_apply)


def probed(equation: Equation, y: Vector) -> Equation:
    """The equation with norms that see the probe, and with terms that can all give one."""

    def slow(term: Term | None) -> Term | None:
        if term is None:
            return None
        t = jnp.zeros_like(y, shape=())
        return Probed(
            _Reused(term), differences=not has_forward_derivative(cast(Hoisted, term), t, y)
        )

    def fast(term: FastTerm, slack: Slack) -> FastTerm:
        term = replace(term, norm=replace(term.norm, slack=slack))
        if term.inner is not None:
            assert isinstance(term.inner, Equation)
            return replace(term, inner=probed(term.inner, y))
        f = _Reused(term.f)
        return replace(term, f=f if term.differentiable else Probed(f, differences=True))

    is_split = bool(equation.slow_terms) or equation.costly is not None
    whole = equation.whole
    return equation._replace(
        explicit=slow(equation.explicit),
        costly=slow(equation.costly),
        fast=fast(equation.fast, _SLACK_IN_A_SPLIT if is_split else _SLACK_AS_ONE_FUNCTION),
        whole=None if whole is None else fast(whole, _SLACK_AS_ONE_FUNCTION),
        norm=replace(equation.norm, slack=_SLACK_IN_A_SPLIT),
    )


def unprobed(tree: Tree) -> Tree:
    """The tree with each term as it was given, and with norms of the values alone."""

    def is_probed(part: object) -> bool:
        return isinstance(part, Probed | Norm)

    def plain(part: object) -> object:
        if isinstance(part, Norm):
            return replace(part, slack=None)
        return part.term if isinstance(part, Probed) else part

    return jax.tree.map(plain, tree, is_leaf=is_probed)


@jax.custom_jvp
def without_probe(x: Array) -> Array:
    """The array, whose probe is dropped while its other derivatives pass."""
    return x


def _drop_probe(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    return x, zero_from_primal(x, symbolic_zeros=True)


without_probe.defjvp(_drop_probe, symbolic_zeros=True)
