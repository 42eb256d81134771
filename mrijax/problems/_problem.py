"""An initial value problem, with a way to its true solution."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.typing import ArrayLike

from mrijax.problems._reference import integrate_accurately
from mrijax.problems._types import Field, PyTree

OUTPUT_TIMES = 11  # The paper saves at this many equally spaced times, the start included.


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The problem y' = f_slow(t, y, args) + f_fast(t, y, args), y(ts[0]) = y0.

    Attributes:
        name: A label for tables and messages.
        f_slow: The slow term.
        f_fast: The fast term.
        y0: The initial state, an array or a pytree of arrays.
        ts: The save times, shape (n,); the first is the start.
        args: Any pytree, handed to both terms.
        first_step: The first slow step, or None to have it estimated.
        exact: The closed form, from NumPy times of shape (n,) to states with a leading
            axis of n, or None.
    """

    name: str
    f_slow: Field
    f_fast: Field
    y0: PyTree
    ts: np.ndarray | jax.Array | Sequence[float]
    args: PyTree = None
    first_step: float | None = None
    exact: Callable[[np.ndarray], PyTree] | None = None

    def reference(self, ts: ArrayLike | None = None) -> PyTree:
        """The true solution, in double precision whatever JAX's setting.

        This is the closed form if there is one and it passes through `y0`. Otherwise SciPy
        integrates at a tolerance of 1e-13, so the result owes nothing to `mrijax.solve`.

        Args:
            ts: Times in order, none before the problem's start. By default its save times.

        Returns:
            NumPy arrays shaped like `y0`, with a leading time axis.

        Raises:
            ValueError: If `ts` is not an ordered list of times from the start onwards.
            RuntimeError: If the integration fails or exhausts its budget.
        """
        start = float(self.ts[0])
        times = np.asarray(self.ts if ts is None else ts, dtype=np.float64)
        gaps = np.diff(times.ravel(), prepend=start)
        is_ordered = np.all(gaps >= 0) or np.all(gaps <= 0)
        if times.ndim != 1 or not times.size or not is_ordered:
            raise ValueError(
                f"ts must be a 1-D array of times that lead away from the start of {self.name}, "
                f"t = {start}; got {times}. Sort them, and leave out any before the start."
            )
        if self.exact is not None and _same_state(self.exact(np.array([start])), self.y0):
            return self.exact(times)
        return integrate_accurately(
            self.f_slow, self.f_fast, y0=self.y0, start=start, times=times, args=self.args
        )


def _same_state(left: PyTree, right: PyTree) -> bool:
    """Whether two states agree to the precision of the second, which may be float32."""

    def close(a: ArrayLike, b: ArrayLike) -> bool:
        rounding = 4 * np.finfo(np.result_type(np.asarray(b), np.float32)).eps
        return np.allclose(a, b, rtol=rounding, atol=0)

    return jax.tree.all(jax.tree.map(close, left, right))
