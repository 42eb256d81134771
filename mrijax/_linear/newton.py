"""Solve an implicit stage, z = base + gamma f(z), by a simplified Newton iteration.

The Jacobian and its factors are kept for as long as the iteration converges fast, as in Hairer and
Wanner, Solving Ordinary Differential Equations II, IV.8.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from mrijax._jax.fields import STATIC
from mrijax._jax.hoisting import Hoisted, hoist
from mrijax._jax.trees import count, when_any, while_loop
from mrijax._jax.types import ArrayTree, Count, Flag, PyTree, Term, Time, Vector
from mrijax._linear.choice import LinearSolvers
from mrijax._linear.contract import LinearSolver, VectorMap
from mrijax._linear.implicit import StageEquation, as_root
from mrijax._linear.krylov import KrylovFactors, KrylovSolver
from mrijax._linear.system import frozen

# Of (error, y): the error in units of the tolerance at y.
ErrorMeasure: TypeAlias = Callable[[Vector, Vector], Array]

# The iteration's error is held to this share of the step's tolerance. Hairer and Wanner find the
# least work between 0.01 and 0.1.
_TOLERANCE = 0.03
# A Jacobian is renewed if an iteration gains less than a factor of five, as it then takes more
# than two of them to reach that share. It is renewed in any case after so many solves, as in CVODE.
_SLOW_RATE = 0.2
_OLDEST_JACOBIAN = 50
# Factors made for another gamma slow the iteration on stiff modes to a rate of about the relative
# difference. This keeps that below `_SLOW_RATE`.
_GAMMA_DRIFT = 0.15
# Factors that cost at most so many solves are made anew for every gamma. That is about what the
# further iterations of one step's stages would cost.
_CHEAP_FACTORS = 18
# About how many solves one Jacobian serves: two iterations in each stage of a few steps.
_SOLVES_PER_JACOBIAN = 30


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Newton:
    """How implicit stages are solved; the `newton` and `fast_newton` options.

    Attributes:
        linear_solver: "dense" keeps a Jacobian and its factors for as long as they serve.
            "gmres" stores no matrix. "auto" takes GMRES if there is a preconditioner, and
            otherwise the cheapest of those two and a sparse factorisation.
        preconditioner: For GMRES, `p(t, y, args, gamma, r)`: an approximate solution x of
            (I - gamma J) x = r. It is linear in `r`; `r` and x are shaped like `y`.
        max_iterations: A stage that needs more is a failure, and its step is rejected.
        fixed_iterations: Take exactly this many iterations, each with a new Jacobian, and test
            nothing.
    """

    linear_solver: str = field(default="auto", metadata=STATIC)
    preconditioner: Callable[..., PyTree] | None = None
    max_iterations: int = field(default=10, metadata=STATIC)
    fixed_iterations: int | None = field(default=None, metadata=STATIC)

    def __post_init__(self) -> None:
        if self.linear_solver not in ("auto", "dense", "gmres"):
            raise ValueError(
                f'`linear_solver` is {self.linear_solver!r}; use "auto", "dense" or "gmres".'
            )
        counts = self.max_iterations, self.fixed_iterations
        if any(iterations is not None and iterations < 1 for iterations in counts):
            raise ValueError(f"Newton needs at least 1 iteration, but got {self}.")


class Factorisation(NamedTuple):
    """What the iteration keeps from one stage to the next, if its linear solver is direct."""

    jacobian: ArrayTree
    factors: ArrayTree
    gamma: Array  # of the factors
    age: Count  # of the Jacobian, in solves


class Root(NamedTuple):
    """The outcome of one solve."""

    z: Vector
    converged: Flag
    memory: Factorisation | None
    evals: Count
    jacobians: Count


class _Iterate(NamedTuple):
    going: Flag
    root: Root
    size: Array  # of the last update; infinite if there is none to compare with


class _Update(NamedTuple):
    """One solve of the linearised equation."""

    residual: Vector
    change: Vector
    is_solved: Flag
    has_new_jacobian: Flag
    memory: Factorisation | None


@dataclass(frozen=True)
class StageSolver:
    """`Newton`, settled for one term."""

    linear: LinearSolver
    max_iterations: int
    fixed: bool
    differentiable: bool  # If not, differences stand in for the term's forward derivative.

    @staticmethod
    def of(
        options: Newton, solvers: LinearSolvers, argument: str, must_pivot: bool = False
    ) -> "StageSolver":
        """Choose the linear solver. `argument` names the options, for a message."""
        fixed = options.fixed_iterations is not None
        linear: LinearSolver
        if options.linear_solver == "dense":
            remedy = f'Set `{argument}=mrijax.Newton(linear_solver="gmres")`.'
            solvers.check_dense_size(remedy)
            linear = solvers.dense
        elif options.linear_solver == "gmres" or options.preconditioner is not None:
            linear = solvers.krylov
        else:
            linear = solvers.cheapest(_SOLVES_PER_JACOBIAN, must_pivot or fixed)
        return StageSolver(
            linear=linear,
            max_iterations=options.fixed_iterations or options.max_iterations,
            fixed=fixed,
            differentiable=solvers.traits.differentiable,
        )

    def blank(self, y: Vector) -> Factorisation | None:
        """A memory that the first solve will fill."""
        if not self.linear.is_direct:
            return None
        gamma = jnp.zeros((), y.dtype)

        def factored(y: Vector) -> tuple[ArrayTree, ArrayTree]:
            jacobian = self.linear.form(lambda y: y, y)
            return jacobian, self.linear.factor(jacobian, gamma)

        jacobian, factors = jax.tree.map(jnp.zeros_like, jax.eval_shape(factored, y))
        return Factorisation(jacobian, factors, gamma, count(_OLDEST_JACOBIAN))

    def damp(self, memory: Factorisation | None, vector: Vector) -> Vector:
        """Apply the kept (I - gamma J)^-1. Under GMRES, or before any solve, that is I."""
        if memory is None:
            return vector
        return jnp.where(memory.gamma == 0, vector, self.linear.solve(memory.factors, vector))

    def solve(
        self,
        norm: ErrorMeasure,
        term: Term,
        preconditioner: Hoisted | None,
        t: Time,
        base: Vector,
        gamma: Array,
        guess: Vector,
        memory: Factorisation | None,
        wanted: Flag,
    ) -> Root:
        """The root. Its derivative comes from the implicit function theorem."""
        stage = StageEquation(term, t, base, gamma)
        fixed_stage, guess, memory = frozen((stage, guess, memory))
        precondition = None
        if preconditioner is not None and not self.linear.is_direct:
            at_guess = partial(frozen(preconditioner), fixed_stage.t, guess, fixed_stage.gamma)
            precondition = hoist(at_guess, guess)
        root = self._iterate(norm, precondition, fixed_stage, guess, memory, wanted)
        z = as_root(self.linear, self.differentiable, stage, precondition, root.z)
        return root._replace(z=z)

    def _iterate(
        self,
        norm: ErrorMeasure,
        precondition: VectorMap | None,
        stage: StageEquation,
        guess: Vector,
        memory: Factorisation | None,
        wanted: Flag,
    ) -> Root:
        def measure(error: Vector) -> Array:
            return norm(error, guess)

        rounding = measure(jnp.finfo(guess.dtype).eps * guess)
        tolerance = jnp.maximum(_TOLERANCE, 2 * rounding)

        def iterate(old: _Iterate) -> _Iterate:
            if old.root.memory is None:
                update = self._krylov_update(stage, old, precondition, measure, tolerance)
            else:
                update = self._direct_update(stage, old, old.root.memory)
            size = measure(update.change)
            evals = old.root.evals + 1
            rate = size / old.size
            # With an old Jacobian, one small update proves nothing: it takes a rate, or else a
            # small residual.
            without_rate = jnp.fmax(size, measure(update.residual))
            error = jnp.where(rate > 0, size * rate / (1 - rate), without_rate)
            error = jnp.where(rate < 1, error, jnp.inf)
            error = jnp.where(update.has_new_jacobian, jnp.fmin(size, error), error)
            converged = update.is_solved & (error <= tolerance)
            if self.fixed:
                converged = evals == self.max_iterations
            diverges = ~(rate < 1) & ~converged & (not self.fixed)
            memory = update.memory
            if memory is not None:
                is_stale = (rate > _SLOW_RATE) | diverges
                memory = memory._replace(age=jnp.where(is_stale, _OLDEST_JACOBIAN, memory.age))
            is_hopeless = update.has_new_jacobian & diverges & ~(rate < 2)
            starts_over = diverges & ~update.has_new_jacobian
            root = Root(
                z=jnp.where(starts_over, guess, old.root.z + update.change),
                converged=converged,
                memory=memory,
                evals=evals,
                jacobians=old.root.jacobians + count(update.has_new_jacobian),
            )
            return _Iterate(
                going=~converged & ~is_hopeless & (evals < self.max_iterations),
                root=root,
                size=jnp.where(starts_over, jnp.inf, size),
            )

        if memory is not None:
            memory = memory._replace(age=memory.age + 1)
        root = Root(guess, jnp.array(False), memory, evals=count(0), jacobians=count(0))
        first = _Iterate(going=wanted, root=root, size=jnp.full((), jnp.inf, guess.dtype))
        return while_loop(lambda now: now.going, iterate, first).root

    def _direct_update(self, stage: StageEquation, old: _Iterate, memory: Factorisation) -> _Update:
        """Bring the Jacobian and its factors up to date as far as they need it, and solve."""
        linear = self.linear
        z = old.root.z
        gamma = stage.gamma

        def with_jacobian(kept: Factorisation) -> Factorisation:
            return kept._replace(jacobian=linear.form(stage.f, z), age=count(0))

        def with_factors(kept: Factorisation) -> Factorisation:
            return kept._replace(factors=linear.factor(kept.jacobian, gamma), gamma=gamma)

        residual = stage.base + gamma * stage.f(z) - z
        renews = old.going & (self.fixed | (memory.age >= _OLDEST_JACOBIAN))
        is_cheap = linear.cost.factor <= _CHEAP_FACTORS * linear.cost.solve
        allowed = 0 if is_cheap else _GAMMA_DRIFT * jnp.abs(gamma)
        has_drifted = old.going & (jnp.abs(gamma - memory.gamma) > allowed)
        memory = when_any(renews, with_jacobian, memory)
        memory = when_any(renews | has_drifted, with_factors, memory)
        return _Update(
            residual=residual,
            change=linear.solve(memory.factors, residual),
            is_solved=old.going,
            has_new_jacobian=renews,
            memory=memory,
        )

    def _krylov_update(
        self,
        stage: StageEquation,
        old: _Iterate,
        precondition: VectorMap | None,
        measure: Callable[[Vector], Array],
        tolerance: Array,
    ) -> _Update:
        assert isinstance(self.linear, KrylovSolver)
        jacobian = self.linear.form(stage.f, old.root.z)
        factors = KrylovFactors(jacobian, stage.gamma, precondition)
        residual, found = self.linear.newton_update(factors, stage.base)
        # A poor preconditioner can hide any residual, so the true one must fall too.
        has_fallen = measure(found.residual) <= jnp.maximum(tolerance, measure(residual) / 2)
        return _Update(
            residual=residual,
            change=found.x,
            is_solved=has_fallen & (measure(found.preconditioned) <= tolerance),
            has_new_jacobian=old.going,
            memory=None,
        )
