"""The exact solution, for a fast term that is affine with constant coefficients."""

from dataclasses import dataclass
from math import factorial

import jax
import jax.numpy as jnp
from jax import Array

from mrijax._fast.arithmetic import Sum, recentre
from mrijax._fast.contract import FastSolver, ForcedProblem, Trial, Work
from mrijax._jax.types import ArrayTree, Flag, Vector
from mrijax._linear.blocks import Blocks
from mrijax._linear.jacobian import FunctionTraits, JacobianEntries
from mrijax._linear.phi import phi_sum

LARGEST_BLOCK = 2  # `phi_sum` has closed forms up to this size.


@dataclass(frozen=True)
class Exponential(FastSolver):
    """The step adds dt sum_k k! h^k phi_(k+1)(dt A) p_k, with dt = h H and A = df/dx.

    p_k is the coefficient of s^k in the rate at (tau + s, x). See Hochbruck and Ostermann,
    Exponential integrators (Acta Numerica 19, 2010).
    """

    blocks: Blocks  # of A

    name = "exact"
    embedded_order = 4  # There is no error to scale, so any order would do.
    measures_error = True
    is_exact = True

    def step(
        self,
        problem: ForcedProblem,
        tau: Array,
        h: Array,
        x: Sum,
        rate: Vector | None,
        memory: ArrayTree,
        tolerance: Array,
        wanted: Flag,
    ) -> Trial:
        term = problem.term
        blocks = self.blocks
        t = problem.interval.start
        dt = h * problem.interval.step
        powers = recentre(problem.forcing, tau - problem.start)
        u, *changes = recentre(problem.inputs, tau - problem.start)
        powers[0] += term.f(t, x.value, u)
        if term.inputs.size:
            powers += [jnp.zeros_like(x.value)] * (len(problem.inputs) - len(powers))
            for k, change in enumerate(changes, 1):
                powers[k] += jax.jvp(lambda u: term.f(t, x.value, u), (u,), (change,))[1]
        scaled = [blocks.gather(factorial(k) * dt * h**k * p) for k, p in enumerate(powers)]
        matrix = JacobianEntries(blocks, FunctionTraits(cost=0)).of(term.at(t, u), x.value)
        new = x.plus(blocks.scatter(phi_sum(dt * matrix, scaled)))
        error = jnp.where(jnp.isfinite(new.value).all(), 0, jnp.nan).astype(h.dtype)
        return Trial(new, error, Work(fast_evals=1))
