"""The polynomial through past values of g, in the scaled divided differences of Krogh.

With psi_j = t_n - t_(n-j), row j of the table is phi_j = psi_1 ... psi_j g[t_n, ..., t_(n-j)]. It
has the units of g, and equal steps make it the j-th backward difference. Over a step of size H,

    g(t_n + tau H) = sum_j beta_j phi_j c_j(tau),

where c_j is the polynomial of degree j that is 1 at tau = 1 and zero at the j latest times. See
Hairer, Norsett and Wanner, Solving Ordinary Differential Equations I, III.5.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from mrijax._jax.trees import count
from mrijax._jax.types import Count, Time


class Nodes(NamedTuple):
    """The times of the past values."""

    psi: Array  # psi_j at index j, so the first entry is zero
    known: Count  # how many rows of the table are in use

    @staticmethod
    def first(rows: int, dtype: np.dtype) -> "Nodes":
        """Those of a table that holds one value."""
        return Nodes(jnp.zeros(rows, dtype), count(1))

    def after(self, step: Time) -> "Nodes":
        """Those of the table after a step of this size."""
        psi = jnp.concatenate([jnp.zeros(1, self.psi.dtype), step + self.psi[:-1]])
        return Nodes(psi, jnp.minimum(self.known + 1, len(psi)))


class Basis(NamedTuple):
    """The scalars of one step."""

    beta: Array  # zero for a row that is not in use
    # Row j holds the coefficients of c_j, lowest power first. There is one more than in the table.
    polynomials: Array
    integrals: Array  # of each c_j from 0 to 1

    @staticmethod
    def of(nodes: Nodes, step: Time) -> "Basis":
        """For a step of this size, which is positive."""
        rows = len(nodes.psi)
        dtype = nodes.psi.dtype
        beta = [jnp.ones((), dtype)]
        polynomials = [jnp.asarray(np.eye(rows + 1, dtype=dtype)[0])]
        for j in range(1, rows + 1):
            new_psi = step + nodes.psi[j - 1]
            # c_j = c_(j-1) (1 + a (tau - 1)), and the product by tau shifts the coefficients up.
            a = step / new_psi
            shifted = jnp.concatenate([jnp.zeros(1, dtype), polynomials[-1][:-1]])
            polynomials.append((1 - a) * polynomials[-1] + a * shifted)
            if j < rows:
                in_use = j < nodes.known
                ratio = new_psi / jnp.where(in_use, nodes.psi[j], 1)
                beta.append(jnp.where(in_use, beta[-1] * ratio, 0))
        stacked = jnp.stack(polynomials)
        by_power = 1 / np.arange(1, rows + 2, dtype=dtype)
        return Basis(jnp.stack(beta), stacked, (stacked * by_power[None]).sum(axis=1))

    def predictor(self, order: Count) -> Array:
        """The weight of each row of the table in the value at tau = 1, from `order` past values."""
        return jnp.where(np.arange(len(self.beta), dtype=np.int32) < order, self.beta, 0)

    def weights(self, order: Count) -> Array:
        """The weight in each power of tau, of each row of the table and then of the correction.

        The correction is the new value less the predicted one. Adding it makes the polynomial pass
        through the new value too, and raises its degree to `order`.
        """
        of_table = self.predictor(order)[:, None] * self.polynomials[:-1]
        is_own = np.arange(len(self.polynomials), dtype=np.int32) == order
        of_correction = jnp.where(is_own[:, None], self.polynomials, 0).sum(axis=0)
        return jnp.concatenate([of_table, of_correction[None]]).T


def first_table(value: Array, rows: int) -> Array:
    """A table that holds one value."""
    return jnp.stack([value, *[jnp.zeros_like(value)] * (rows - 1)])


def next_table(table: Array, basis: Basis, value: Array) -> Array:
    """The table after a step that has ended with this value."""
    rows = [value]
    for j in range(len(table) - 1):
        rows.append(rows[-1] - basis.beta[j] * table[j])
    return jnp.stack(rows)
