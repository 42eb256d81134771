"""The kinds of coefficient table, checked when they are made."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

FAMILIES = ("MIS", "MRI-GARK", "IMEX-MRI-GARK", "MERK", "IMEX-MRI-SR")
_SLACK = 1e-9  # Published decimals meet their identities to about this.

_Table: TypeAlias = "ButcherTable | CouplingTable"


def _require(table: _Table, holds: object, rule: str) -> None:
    if not holds:
        raise ValueError(f"{type(table).__name__} {table.name!r} is not valid: {rule}.")


def _freeze(table: _Table, field: str, shape: tuple[int | None, ...]) -> None:
    """Store a field as a read-only array of this shape, where None is any length."""
    try:
        array = np.array(getattr(table, field), dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    fits = array.ndim == len(shape) and all(
        wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
    )
    wanted = tuple(length or "any" for length in shape)
    _require(table, fits, f"`{field}` must be numbers of shape {wanted}, not {array.shape}")
    _require(table, np.isfinite(array).all(), f"`{field}` must be finite")
    array.flags.writeable = False
    object.__setattr__(table, field, array)


def _close(found: ArrayLike, wanted: ArrayLike) -> bool:
    return np.allclose(found, wanted, rtol=0, atol=_SLACK)


@dataclass(frozen=True, eq=False, kw_only=True)
class ButcherTable:
    """An embedded Runge-Kutta pair for the fast solves, explicit or ESDIRK.

    Tables compare by identity, so make one once and reuse it: a new one compiles anew.

    Attributes:
        A: Stage weights, shape (s, s), lower triangular, with a zero first row. A nonzero
            diagonal makes the pair implicit.
        b: Weights of the solution, shape (s,).
        b_embedded: Weights of the embedded solution (not of the error), shape (s,).
        c: Abscissae, shape (s,).
        order: Order of the solution.
        embedded_order: Order of the embedded solution.
        name: What messages call the table.
        source: Where it was published.
    """

    A: np.ndarray
    b: np.ndarray
    b_embedded: np.ndarray
    c: np.ndarray
    order: int
    embedded_order: int
    name: str = "custom"
    source: str = ""

    def __post_init__(self) -> None:
        _freeze(self, "c", (None,))
        _freeze(self, "A", (self.stages, self.stages))
        _freeze(self, "b", (self.stages,))
        _freeze(self, "b_embedded", (self.stages,))
        _require(self, not np.triu(self.A, 1).any(), "`A` must be lower triangular")
        _require(self, not self.A[0].any(), "the first row of `A` must be zero")
        diagonal = np.diag(self.A)[1:]
        _require(
            self, diagonal.all() or not diagonal.any(), "all later stages or none must be implicit"
        )
        _require(self, _close(self.A.sum(axis=1), self.c), "the rows of `A` must sum to `c`")
        _require(self, (self.b != self.b_embedded).any(), "`b_embedded` must differ from `b`")
        for field, order in (("b", self.order), ("b_embedded", self.embedded_order)):
            _require(self, order >= 1, "`order` and `embedded_order` must be at least 1")
            moments = [getattr(self, field) @ self.c**k * (k + 1) for k in range(order)]
            _require(self, _close(moments, 1), f"`{field}` does not have its stated order {order}")

    @property
    def stages(self) -> int:
        """The number of stages, s."""
        return len(self.c)

    @property
    def implicit(self) -> bool:
        """Whether the stages need Newton's method."""
        return bool(np.diag(self.A).any())

    @property
    def reuses_last_stage(self) -> bool:
        """Whether the last stage is the solution, and so the first stage of the next step."""
        return bool(np.array_equal(self.A[-1], self.b))


@dataclass(frozen=True, eq=False, kw_only=True)
class RosenbrockTable(ButcherTable):
    """A Rosenbrock pair: k_i = f(y + h sum_j A_ij k_j) + h J sum_j gamma_ij k_j."""

    gamma: np.ndarray

    @staticmethod
    def from_transformed(
        *,
        a: np.ndarray,
        coupling: np.ndarray,
        diagonal: float,
        m: np.ndarray,
        m_embedded: np.ndarray,
        c: np.ndarray,
        order: int,
        embedded_order: int,
        name: str,
        source: str,
    ) -> "RosenbrockTable":
        """From the coefficients as codes publish them, for the increments u = h gamma k."""
        gamma = np.tril(np.linalg.inv(np.eye(len(a)) / diagonal - coupling))
        return RosenbrockTable(
            A=a @ gamma,
            gamma=gamma,
            b=m @ gamma,
            b_embedded=m_embedded @ gamma,
            c=c,
            order=order,
            embedded_order=embedded_order,
            name=name,
            source=source,
        )

    def __post_init__(self) -> None:
        _freeze(self, "c", (None,))
        for field, rank in (("A", 2), ("gamma", 2), ("b", 1), ("b_embedded", 1)):
            _freeze(self, field, (self.stages,) * rank)
        _require(self, _close(self.A.sum(axis=1), self.c), "the rows of `A` must sum to `c`")

    @property
    def implicit(self) -> bool:
        """True: the stages need linear solves."""
        return True


@dataclass(frozen=True, eq=False, kw_only=True)
class CouplingTable:
    """A multirate infinitesimal method with s stages and forcing polynomials of K terms.

    Tables compare by identity, so make one once and reuse it: a new one compiles anew.

    Attributes:
        c: Abscissae, shape (s,), from 0 to 1.
        order: Order of the solution.
        omega: Weights of the explicit slow term, shape (K, s, s), or None.
        gamma: Weights of the implicit slow term, shape (K, s, s), or None.
        omega_embedded: The rows that replace the last ones of `omega`, shape (K, s), or None.
        gamma_embedded: The same for `gamma`.
        embedded_order: Order of the embedding; None if there is none.
        family: "MRI-GARK", "MIS", "IMEX-MRI-GARK", "MERK" or "IMEX-MRI-SR".
        groups: For MERK, the stages that share each fast solve; s stands for the embedding.
        name: What messages call the table.
        source: Where it was published.

    Examples:
        >>> midpoint = CouplingTable(
        ...     c=[0, 0.5, 1], omega=[[[0, 0, 0], [0.5, 0, 0], [-0.5, 1, 0]]], order=2,
        ...     omega_embedded=[[0.5, 0, 0]], embedded_order=1)
    """

    c: np.ndarray
    order: int
    omega: np.ndarray | None = None
    gamma: np.ndarray | None = None
    omega_embedded: np.ndarray | None = None
    gamma_embedded: np.ndarray | None = None
    embedded_order: int | None = None
    family: str = "MRI-GARK"
    groups: tuple[tuple[int, ...], ...] | None = None
    name: str = "custom"
    source: str = ""

    def __post_init__(self) -> None:
        _require(self, self.family in FAMILIES, f"`family` must be one of {FAMILIES}")
        _freeze(self, "c", (None,))
        ends = self.stages >= 2 and _close(self.c[[0, -1]], [0, 1])
        _require(self, ends, "`c` must start at 0 and end at 1")
        orders = self.order >= 1 and self.embedded_order != 0
        _require(self, orders, "`order` and `embedded_order` must be at least 1")
        given = [field for field in ("omega", "gamma") if getattr(self, field) is not None]
        _require(self, given, "give `omega`, `gamma` or both")
        for field in given:
            self._check_weights(field)
        if self.family == "MERK":
            self._check_groups()
        elif self.family == "IMEX-MRI-SR":
            _require(self, len(given) == 2, "IMEX-MRI-SR needs both `omega` and `gamma`")
            _require(self, (self.c[1:] > 0).all(), "every `c` after the first must be positive")
        else:
            _require(self, (np.diff(self.c) >= 0).all(), "`c` must not fall")

    def _check_weights(self, field: str) -> None:
        _freeze(self, field, (None, self.stages, self.stages))
        weights = getattr(self, field)
        embedded = f"{field}_embedded"
        _require(
            self,
            (getattr(self, embedded) is None) == (self.embedded_order is None),
            f"give `{embedded}` and `embedded_order` together, or neither",
        )
        if self.embedded_order is not None:
            _freeze(self, embedded, (len(weights), self.stages))
            weights = np.concatenate([weights, getattr(self, embedded)[:, None]], axis=1)
        # The embedded row, if there is one, is a second take of the last stage.
        stage = np.minimum(np.arange(weights.shape[1]), self.stages - 1)
        ahead = np.arange(self.stages) - stage[:, None]
        advance = np.diff(self.c, prepend=0)[stage]
        may_solve = (stage > 0) & ((advance == 0) | (self.family == "IMEX-MRI-SR"))
        allowed = (ahead < 0) | ((ahead == 0) & may_solve[:, None] & (field == "gamma"))
        _require(
            self,
            not weights[:, ~allowed].any(),
            f"`{field}` may weight only earlier stages (`gamma` also its own, where `c` stays put)",
        )
        sums = np.tensordot(1 / np.arange(1, len(weights) + 1), weights, 1).sum(axis=1)
        wanted = {"MERK": stage > 0, "IMEX-MRI-SR": self.c[stage] * (field == "omega")}
        _require(
            self,
            _close(sums, wanted.get(self.family, advance)),
            f"the rows of `{field}` must integrate a constant slow term exactly",
        )

    def _check_groups(self) -> None:
        _require(self, self.gamma is None, "MERK tables are explicit, so leave out `gamma`")
        groups = tuple(tuple(int(stage) for stage in group) for group in self.groups or ())
        object.__setattr__(self, "groups", groups)
        listed = sorted(stage for group in groups for stage in group)
        wanted = list(range(1, self.stages + (self.embedded_order is not None)))
        _require(self, listed == wanted, f"`groups` must list each of {wanted} once")
        _require(self, groups[-1] == (self.stages - 1,), "the last group is the last stage alone")
        times = np.append(self.c, 1)
        known = [0]
        assert self.omega is not None
        for group in groups:
            _require(self, (np.diff(times[list(group)]) > 0).all(), "`c` must rise within a group")
            early = np.delete(self.omega[:, min(group[0], self.stages - 1)], known, axis=1)
            _require(self, not early.any(), "a group may weight only stages of earlier groups")
            known += [stage for stage in group if stage < self.stages]

    @property
    def stages(self) -> int:
        """The number of stages, s."""
        return len(self.c)

    @property
    def paired_fast_method(self) -> str:
        """The fast pair of the same order, which M sub-cycles use by default."""
        pairs = {1: "Heun-Euler", 2: "Heun-Euler", 3: "Bogacki-Shampine", 4: "Zonneveld"}
        return pairs.get(self.order, "Dormand-Prince")


def overshoots(table: ButcherTable | CouplingTable) -> bool:
    """Whether some stage lies beyond the end of the step, by more than rounding."""
    return bool(table.c.max() > 1 + 1e-12)
