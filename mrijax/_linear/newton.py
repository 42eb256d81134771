"""Solve an implicit stage, z = base + gamma f(z)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._jax.hoisting import Hoisted, hoist
from mrijax._jax.limits import check_size
from mrijax._jax.trees import count, when_any, while_loop
from mrijax._linear.blocks import Blocks
from mrijax._linear.gmres import Map, gmres
from mrijax._linear.implicit import Stage, as_root

Norm = Callable[[Array, Array], Array]  # (error, y): the error in units of the tolerance at y

_LARGEST_DENSE = 512
_TOLERANCE = 0.03  # of the step's own
_SLOW_RATE = 0.2  # A Jacobian that converges no faster than this is renewed.
_OLDEST_JACOBIAN = 50  # solves
_GAMMA_DRIFT = 0.15  # by which factors may be out of date
_LARGEST_CHEAP = 12  # Blocks up to this size are factored again for every new gamma.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Newton:
    """How implicit stages are solved; the `newton` and `fast_newton` options.

    Attributes:
        linear_solver: "dense" keeps a Jacobian and its factors for as long as they serve.
            "gmres" stores no matrix. "auto" is dense if the term couples at most 512 unknowns
            with each other, unless there is a preconditioner.
        preconditioner: For GMRES, `p(t, y, args, gamma, r)`: an approximate solution x of
            (I - gamma J) x = r. It is linear in `r`; `r` and x are shaped like `y`.
        max_iterations: A stage that needs more is a failure, and its step is rejected.
        fixed_iterations: Take exactly this many iterations, each with a new Jacobian, and test
            nothing.
    """

    linear_solver: str = field(default="auto", metadata={"static": True})
    preconditioner: Callable[..., Any] | None = None
    max_iterations: int = field(default=10, metadata={"static": True})
    fixed_iterations: int | None = field(default=None, metadata={"static": True})

    def __post_init__(self) -> None:
        if self.linear_solver not in ("auto", "dense", "gmres"):
            raise ValueError(
                f'`linear_solver` is {self.linear_solver!r}; use "auto", "dense" or "gmres".'
            )
        if (
            self.max_iterations < 1
            or self.fixed_iterations is not None
            and self.fixed_iterations < 1
        ):
            raise ValueError(f"Newton needs at least 1 iteration, but got {self}.")


class Factorisation(NamedTuple):
    """What a dense Newton solver keeps from one stage to the next."""

    jacobian: Array
    factors: Any
    gamma: Array  # of the factors
    age: Array


class Root(NamedTuple):
    """The outcome of one solve."""

    z: Array
    converged: Array
    memory: Factorisation | None
    evals: Array
    jacobians: Array


class _Iterate(NamedTuple):
    going: Array
    root: Root
    size: Array  # of the last update; infinite if there is none to compare with


@dataclass(frozen=True)
class StageSolver:
    """`Newton`, settled for one term."""

    blocks: Blocks | None  # None for GMRES
    max_iterations: int
    fixed: bool
    differentiable: bool  # If not, differences stand in for the term's JVP.

    @staticmethod
    def of(
        options: Newton,
        y: Array,
        argument: str,
        blocks: Blocks | None = None,
        differentiable: bool = True,
    ) -> "StageSolver":
        """Choose the linear solver. Without `blocks` the Jacobian is taken to be dense."""
        blocks = blocks or Blocks.whole(y.shape)
        small = blocks.size <= _LARGEST_DENSE and options.preconditioner is None
        dense = options.linear_solver == "dense" or (options.linear_solver == "auto" and small)
        if dense:
            remedy = f'Set `{argument}=mrijax.Newton(linear_solver="gmres")`.'
            what = f"A dense Jacobian of {y.size:,} unknowns and its factors"
            check_size(2 * blocks.size**2 * blocks.count * y.dtype.itemsize, what, remedy)
        iterations = options.fixed_iterations or options.max_iterations
        fixed = options.fixed_iterations is not None
        return StageSolver(blocks if dense else None, iterations, fixed, differentiable)

    @property
    def dense(self) -> bool:
        """Whether a Jacobian is stored and factored."""
        return self.blocks is not None

    def blank(self, y: Array) -> Factorisation | None:
        """A memory that the first solve will fill."""
        if self.blocks is None:
            return None
        matrix = jnp.zeros((self.blocks.size, *self.blocks.indices.shape), y.dtype)
        factors = jax.tree.map(jnp.zeros_like, jax.eval_shape(self.blocks.factor, matrix))
        return Factorisation(matrix, factors, jnp.zeros((), y.dtype), count(_OLDEST_JACOBIAN))

    def damp(self, memory: Factorisation | None, vector: Array) -> Array:
        """Apply the kept (I - gamma J)^-1. Under GMRES, or before any solve, that is I."""
        if self.blocks is None or memory is None:
            return vector
        return jnp.where(memory.gamma == 0, vector, self.blocks.solve(memory.factors, vector))

    def solve(
        self,
        norm: Norm,
        term: Any,
        preconditioner: Hoisted | None,
        t: Array,
        base: Array,
        gamma: Array,
        guess: Array,
        memory: Factorisation | None,
        wanted: Array,
    ) -> Root:
        """The root. Its derivative comes from the implicit function theorem."""
        stage = Stage(term, t, base, gamma)
        fixed, guess, memory = lax.stop_gradient((stage, guess, memory))
        precondition = None
        if preconditioner is not None and self.blocks is None:
            at_guess = partial(lax.stop_gradient(preconditioner), fixed.t, guess, fixed.gamma)
            precondition = hoist(at_guess, guess)
        root = self._iterate(norm, precondition or (lambda r: r), fixed, guess, memory, wanted)
        z = as_root(self.blocks, self.differentiable, stage, precondition, root.z)
        return root._replace(z=z)

    def _iterate(
        self,
        norm: Norm,
        precondition: Map,
        stage: Stage,
        guess: Array,
        memory: Factorisation | None,
        wanted: Array,
    ) -> Root:
        def measure(error: Array) -> Array:
            return norm(error, guess)

        f, base, gamma = partial(stage.term, stage.t), stage.base, stage.gamma
        tolerance = jnp.maximum(_TOLERANCE, 2 * measure(jnp.finfo(guess.dtype).eps * guess))

        def iterate(now: _Iterate) -> _Iterate:
            z, memory = now.root.z, now.root.memory
            if self.blocks is None or memory is None:
                slope, tangent = (jax.linearize if self.differentiable else _secant)(f, z)
                residual = base + gamma * slope - z
                update, left, estimate = gmres(
                    lambda x: x - gamma * tangent(x), residual, precondition, 1e-4, restarts=10
                )
                # A poor preconditioner can hide any residual, so the true one must fall too.
                fell = measure(left) <= jnp.maximum(tolerance, measure(residual) / 2)
                renewed, solved = now.going, fell & (measure(estimate) <= tolerance)
            else:
                residual = base + gamma * f(z) - z
                renewed = now.going & (self.fixed | (memory.age >= _OLDEST_JACOBIAN))
                memory = self._refresh(memory, f, z, gamma, renewed, now.going)
                update, solved = self.blocks.solve(memory.factors, residual), now.going
            size, evals = measure(update), now.root.evals + 1
            rate = size / now.size
            # With an old Jacobian, one small update proves nothing: it takes a rate, or else a
            # small residual.
            error = jnp.where(rate > 0, size * rate / (1 - rate), jnp.fmax(size, measure(residual)))
            error = jnp.where(rate < 1, error, jnp.inf)
            converged = solved & (jnp.where(renewed, jnp.fmin(size, error), error) <= tolerance)
            if self.fixed:
                converged = evals == self.max_iterations
            astray = ~(rate < 1) & ~converged & (not self.fixed)
            if memory is not None:
                stale = (rate > _SLOW_RATE) | astray
                memory = memory._replace(age=jnp.where(stale, _OLDEST_JACOBIAN, memory.age))
            hopeless = renewed & astray & ~(rate < 2)
            starts_over = astray & ~renewed
            z = jnp.where(starts_over, guess, z + update)
            return _Iterate(
                ~converged & ~hopeless & (evals < self.max_iterations),
                Root(z, converged, memory, evals, now.root.jacobians + count(renewed)),
                jnp.where(starts_over, jnp.inf, size),
            )

        if memory is not None:
            memory = memory._replace(age=memory.age + 1)
        root = Root(guess, jnp.array(False), memory, count(0), count(0))
        first = _Iterate(wanted, root, jnp.full((), jnp.inf, guess.dtype))
        return while_loop(lambda now: now.going, iterate, first).root

    def _refresh(
        self, memory: Factorisation, f: Map, z: Array, gamma: Array, renew: Array, going: Array
    ) -> Factorisation:
        """Bring the Jacobian and its factors up to date, as far as they need it."""
        blocks = self.blocks
        assert blocks is not None

        def with_jacobian(old: Factorisation) -> Factorisation:
            jacobian = blocks.jacobian(f, z, differences=not self.differentiable)
            return old._replace(jacobian=jacobian, age=count(0))

        def with_factors(old: Factorisation) -> Factorisation:
            factors = blocks.factor(blocks.shifted(old.jacobian, gamma))
            return old._replace(factors=factors, gamma=gamma)

        drift = 0 if blocks.size <= _LARGEST_CHEAP else _GAMMA_DRIFT
        drifted = going & (jnp.abs(gamma - memory.gamma) > drift * jnp.abs(gamma))
        return when_any(renew | drifted, with_factors, when_any(renew, with_jacobian, memory))


def _secant(f: Map, z: Array) -> tuple[Array, Map]:
    """Like `jax.linearize`, by a difference in each direction that is asked for."""
    value, largest, info = f(z), jnp.abs(z).max(), jnp.finfo(z.dtype)
    distance = jnp.sqrt(info.eps) * jnp.where(largest > jnp.sqrt(info.tiny), largest, 1)

    def tangent(direction: Array) -> Array:
        length = jnp.maximum(jnp.abs(direction).max(), info.tiny)
        return (f(z + distance * (direction / length)) - value) * (length / distance)

    return value, tangent
