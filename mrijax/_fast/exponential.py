"""The exact solution, for a fast term that is affine with constant coefficients."""

from math import factorial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mrijax._fast.arithmetic import Sum, recentre
from mrijax._fast.contract import FastSolver, ForcedProblem, Trial, Work
from mrijax._linear.phi import phi_sum

LARGEST_BLOCK = 2


class Exponential(FastSolver):
    """The step adds dt sum_k k! h^k phi_(k+1)(dt A) p_k, with dt = h H and A = df/dx.

    p_k is the coefficient of s^k in the rate at (tau + s, x). See Hochbruck and Ostermann,
    Exponential integrators (Acta Numerica 19, 2010).
    """

    name = "exact"
    embedded_order = 4  # There is no error to scale, so any order would do.
    measures_error = is_exact = True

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
        term, blocks, dt = problem.term, problem.term.blocks, h * problem.interval.step
        assert blocks is not None
        t, offset = problem.interval.start, tau - problem.start
        powers, (u, *changes) = recentre(problem.forcing, offset), recentre(problem.inputs, offset)
        powers[0] += term.f(t, x.value, u)
        if term.inputs.size:
            powers.append(jnp.zeros_like(x.value))
            for k, change in enumerate(changes, 1):
                powers[k] += jax.jvp(lambda u: term.f(t, x.value, u), (u,), (change,))[1]
        scaled = [blocks.gather(factorial(k) * dt * h**k * p) for k, p in enumerate(powers)]
        matrix = blocks.jacobian(lambda x: term.f(t, x, u), x.value)
        new = x.plus(blocks.scatter(phi_sum(dt * matrix, scaled)))
        error = jnp.where(jnp.isfinite(new.value).all(), 0, jnp.nan).astype(h.dtype)
        return Trial(new, error, Work(fast_evals=1))
