"""Rosenbrock pairs: one Jacobian and one factorisation in each step, and no iteration."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.arithmetic import Sum, combine, horner
from mrijax._fast.contract import ForcedProblem, Trial, Work
from mrijax._fast.explicit import TableSolver
from mrijax._jax.trees import count, varying, write_row
from mrijax._methods.tables import RosenbrockTable


class Rosenbrock(TableSolver):
    """(I - gamma dt J) u_i = gamma (dt r_i + sum_j c_ij u_j + d_i h dt dr/dtau), with dt = h H.

    r_i is the rate at (tau + c_i h, x + sum_j a_ij u_j), and the step adds sum_i m_i u_i. This is
    the form with no products by J, from Hairer and Wanner, Solving Ordinary Differential Equations
    II, IV.7.
    """

    def step(
        self,
        problem: ForcedProblem,
        tau: Array,
        h: Array,
        x: Sum,
        rate: Array | None,
        memory: Any,
        tolerance: Array,
        wanted: Array,
    ) -> Trial:
        table, term, blocks = self.table, problem.term, problem.term.blocks
        assert isinstance(table, RosenbrockTable) and blocks is not None
        inverse, gamma = np.linalg.inv(table.gamma), float(table.gamma[0, 0])
        a, m, m_embedded = (_clean(w @ inverse) for w in (table.A, table.b, table.b_embedded))
        coupling, d = _clean(-np.tril(inverse, -1)), _clean(table.gamma.sum(axis=1))

        dt, first = h * problem.interval.step, problem.rate(tau, x.value) if rate is None else rate
        jacobian = term.jacobian(problem.interval.time(tau), x.value, problem.u(tau))
        # A root has a huge slope at zero, which would pin its entry there and show no error.
        jacobian = jnp.where(jnp.abs(dt * jacobian) < jnp.finfo(h.dtype).eps ** -2, jacobian, 0)
        factors = blocks.factor(blocks.shifted(jacobian, gamma * dt))
        drift = h * _rate_of_change(problem, tau, h, x.value, first)
        # Each turn ends with the rate that the next one needs, and the last with that at the end.
        following, nodes = np.vstack([a[1:], m]), np.append(table.c[1:], 1)

        def stage(carry: tuple[Array, Array], row: Any) -> tuple[Any, None]:
            (increments, here), (i, couplings, slope, weights, node) = carry, row

            def right_side(coupled: Array) -> Array:
                return gamma * (dt * (here + slope * drift) + coupled)

            right = self.weighted(coupling, i, couplings, increments, right_side)
            increments = write_row(increments, i, blocks.solve(factors, right))
            point = self.weighted(following, i, weights, increments, lambda total: x.value + total)
            point = lax.optimization_barrier(point)
            return varying((increments, problem.rate(tau + node * h, point))), None

        columns = (one.astype(h.dtype) for one in (coupling, d, following, nodes))
        blank = self.blank(table.stages, first)
        rows = count(np.arange(table.stages)), *columns
        (increments, last), _ = lax.scan(stage, varying((blank, first)), rows)
        new = x.plus(combine(m.tolist(), list(increments)))
        error = combine(_clean(m - m_embedded).tolist(), list(increments))
        work = Work(fast_evals=table.stages + (rate is None), jacobian_evals=1)
        return Trial(new, error, work, None if rate is None else last, memory)


def _clean(weights: np.ndarray) -> np.ndarray:
    """Without the rounding errors that would cost a term in a sum."""
    return np.where(np.abs(weights) < 1e-12, 0.0, weights)


def _rate_of_change(problem: ForcedProblem, tau: Array, h: Array, x: Array, rate: Array) -> Array:
    """The rate's partial derivative by tau."""
    term, interval, offset = problem.term, problem.interval, tau - problem.start

    def derivative(coefficients: tuple[Array, ...]) -> Array:
        higher = [power * one for power, one in enumerate(coefficients)][1:]
        return horner(higher, offset) if higher else jnp.zeros_like(coefficients[0])

    if term.autonomous and not term.inputs.size:
        return derivative(problem.forcing)
    if term.differentiable:
        point = interval.time(tau), problem.u(tau)
        velocity = interval.step, derivative(problem.inputs)
        change = jax.jvp(lambda t, u: term.f(t, x, u), point, velocity)[1]
    else:
        eps = jnp.finfo(x.dtype).eps
        shift = jnp.sqrt(eps * jnp.maximum(h, eps) * (1 + jnp.abs(interval.start / interval.step)))
        shift = jnp.minimum(shift, jnp.maximum(h, eps))
        later = term.f(interval.time(tau + shift), x, problem.u(tau + shift))
        change = (later - (rate - problem.force(tau))) / shift
    return derivative(problem.forcing) + jnp.where(jnp.isfinite(change), change, 0)
