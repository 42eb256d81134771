"""Solve an implicit stage, z = base + gamma f(z)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mrijax._backend.hoisting import Hoisted, hoist
from mrijax._backend.limits import check_size
from mrijax._backend.trees import count, when_any, while_loop
from mrijax._linear import solvers as linear

_LARGEST_DENSE = 512
_TOLERANCE = 0.03  # of the step's own
_SLOW_RATE = 0.2  # A Jacobian that converges no faster than this is renewed.
_OLDEST_JACOBIAN = 50  # solves
_GAMMA_DRIFT = 0.15  # by which factors may be out of date


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Newton:
    """How implicit stages are solved; the `newton` and `fast_newton` options.

    Attributes:
        linear_solver: "dense" keeps a Jacobian and its factors for as long as they serve.
            "gmres" stores no matrix. "auto" is dense up to 512 unknowns, unless there is a
            preconditioner.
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


class Memory(NamedTuple):
    """What a dense Newton solver keeps from one stage to the next."""

    jacobian: Array
    factors: Any
    gamma: Array  # of the factors
    age: Array


class Root(NamedTuple):
    """The outcome of one solve."""

    z: Array
    converged: Array
    memory: Memory | None
    evals: Array
    jacobians: Array


class _Iterate(NamedTuple):
    going: Array
    root: Root
    size: Array  # of the last update; infinite if there is none to compare with


@dataclass(frozen=True)
class StageSolver:
    """`Newton`, settled for one size of state."""

    dense: bool
    max_iterations: int
    fixed: bool

    @staticmethod
    def of(options: Newton, y: Array, argument: str) -> "StageSolver":
        """Choose the linear solver."""
        small = y.size <= _LARGEST_DENSE and options.preconditioner is None
        dense = options.linear_solver == "dense" or (options.linear_solver == "auto" and small)
        if dense:
            remedy = f'Set `{argument}=mrijax.Newton(linear_solver="gmres")`.'
            what = f"A dense Jacobian of {y.size:,} unknowns and its factors"
            check_size(2 * y.size**2 * y.dtype.itemsize, what, remedy)
        iterations = options.fixed_iterations or options.max_iterations
        return StageSolver(dense, iterations, options.fixed_iterations is not None)

    def blank(self, y: Array) -> Memory | None:
        """A memory that the first solve will fill."""
        if not self.dense:
            return None
        matrix = jnp.zeros((y.size, y.size), y.dtype)
        factors = jax.tree.map(jnp.zeros_like, jax.eval_shape(linear.factor, matrix))
        return Memory(matrix, factors, jnp.zeros((), y.dtype), count(_OLDEST_JACOBIAN))

    def solve(
        self,
        equation: Any,
        term: Hoisted,
        preconditioner: Hoisted | None,
        t: Array,
        base: Array,
        gamma: Array,
        guess: Array,
        memory: Memory | None,
        wanted: Array,
    ) -> Root:
        """The root. Its derivative comes from the implicit function theorem."""
        precondition = lax.stop_gradient(
            hoist(lambda r: preconditioner(t, guess, gamma, r) if preconditioner else r, guess)
        )
        fixed = lax.stop_gradient((hoist(partial(term, t), guess), base, gamma, guess))
        root = self._iterate(equation, precondition, *fixed, memory, wanted)

        def transposed(vector: Array) -> Array:
            return jax.vjp(precondition, jnp.zeros_like(vector))[1](vector)[0]

        def solve_tangent(apply: linear.Map, vector: Array) -> Array:
            forward, backward = (
                partial(linear.solve_accurately, precondition=None if self.dense else one)
                for one in (precondition, transposed)
            )
            return lax.custom_linear_solve(apply, vector, forward, backward)

        z = lax.custom_root(
            lambda z: z - base - gamma * term(t, z), root.z, lambda _, z: z, solve_tangent
        )
        return root._replace(z=z)

    def _iterate(
        self,
        equation: Any,
        precondition: linear.Map,
        f: linear.Map,
        base: Array,
        gamma: Array,
        guess: Array,
        memory: Memory | None,
        wanted: Array,
    ) -> Root:
        measure = partial(equation.measure, y=guess)
        tolerance = jnp.maximum(_TOLERANCE, 2 * equation.rounding(guess))

        def iterate(now: _Iterate) -> _Iterate:
            z, memory = now.root.z, now.root.memory
            if memory is None:
                slope, tangent = jax.linearize(f, z)
                residual = base + gamma * slope - z
                update, left = linear.solve_matrix_free(
                    lambda x: x - gamma * tangent(x), residual, precondition, 1e-4, restarts=10
                )
                renewed, solved = now.going, measure(left) <= tolerance
            else:
                residual = base + gamma * f(z) - z
                renewed = now.going & (self.fixed | (memory.age >= _OLDEST_JACOBIAN))
                memory = _refresh(memory, f, z, gamma, renewed, now.going)
                update, solved = linear.apply_inverse(memory.factors, residual), now.going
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
    memory: Memory, f: linear.Map, z: Array, gamma: Array, renew: Array, going: Array
) -> Memory:
    """Bring the Jacobian and its factors up to date, as far as they need it."""

    def with_jacobian(old: Memory) -> Memory:
        return old._replace(jacobian=linear.jacobian(f, z), age=count(0))

    def with_factors(old: Memory) -> Memory:
        matrix = jnp.eye(z.size, dtype=z.dtype) - gamma * old.jacobian
        return old._replace(factors=linear.factor(matrix), gamma=gamma)

    drift = 0 if z.size <= linear.TINY else _GAMMA_DRIFT
    drifted = going & (jnp.abs(gamma - memory.gamma) > drift * jnp.abs(gamma))
    return when_any(renew | drifted, with_factors, when_any(renew, with_jacobian, memory))
