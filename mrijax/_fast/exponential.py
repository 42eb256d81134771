"""The exact solution, for a fast term that is affine with constant coefficients."""

from dataclasses import dataclass
from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mrijax._fast.arithmetic import Sum, recentre
from mrijax._fast.contract import FastSolver, FastTerm, ForcedProblem, Trial, Work
from mrijax._jax.types import ArrayTree, Flag, Time, Vector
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

    @property
    def may_oscillate(self) -> np.ndarray:
        """The mask of the entries that share their block. A real one alone only grows or decays."""
        is_pair = (self.blocks.indices >= 0).sum(axis=0) > 1
        return np.broadcast_to(is_pair, self.blocks.indices.shape).ravel()[self.blocks.places]

    def frequency(self, term: FastTerm, t: Time, y: Vector) -> Array:
        """The mean angular frequency of blocks of two, weighted by how fast each one moves."""
        term, t, y = lax.stop_gradient((term, t, y))
        x = term.moved.take(y)
        f = term.at(t, term.inputs.take(y))
        (a, b), (c, d) = JacobianEntries(self.blocks, FunctionTraits(cost=0)).of(f, x)
        by_block = jnp.sqrt(jnp.maximum(-b * c - (a - d) ** 2 / 4, 0))
        by_entry = self.blocks.scatter(jnp.stack([by_block, by_block]))
        rate = f(x)
        mean = term.norm.of_values(by_entry * rate, x) / term.norm.of_values(rate, x)
        # A state at rest gives no weights, and the forcing may excite any block.
        return jnp.where(jnp.isfinite(mean), mean, by_block.max())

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
