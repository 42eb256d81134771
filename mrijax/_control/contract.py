"""What the loop and a controller say to each other."""

from dataclasses import field
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mrijax._jax.tracing import is_known


class Proposal(NamedTuple):
    """The sizes for the next attempt. All are scalars; give `ratio` or `fast_tolerance`.

    Attributes:
        step: The slow step H, positive. The loop shortens it to meet stops and `max_step`.
        ratio: M, for fast sub-cycles of size H / M.
        fast_tolerance: For adaptive fast steps, their tolerance as a fraction of the slow one.
    """

    step: Any
    ratio: Any = None
    fast_tolerance: Any = None


class Attempt(NamedTuple):
    """A slow step just tried. Errors are finite scalars, in units of the tolerance.

    Attributes:
        step: The H that was taken.
        ratio: The M that was proposed, or None.
        fast_tolerance: The fast tolerance that was proposed, or None.
        slow_error: The norm of the solution less the embedding.
        fast_error: The estimate of the controller's `fast_error` strategy.
        slow_order: P, the order of the slow embedding.
        fast_order: p, the order of the fast one.
    """

    step: Array
    ratio: Any
    fast_tolerance: Any
    slow_error: Array
    fast_error: Array
    slow_order: int
    fast_order: int


@runtime_checkable
class Controller(Protocol):
    """Any pytree with `init` and `update` is a controller; a `NamedTuple` will do.

    Its leaves are traced, so they can be swept with `vmap`. An attempt that gives no finite result
    never reaches it: the loop rejects that one and takes 0.3 of the step. A controller may also
    have the static attributes `fast_error`, `adaptive`, `max_rejections` and `even_steps`.
    """

    def init(self, first_step: Array) -> tuple[Proposal, Any]:
        """The first proposal, and the controller's state: any pytree of arrays."""

    def update(self, state: Any, attempt: Attempt) -> tuple[Array, Proposal, Any]:
        """Whether to accept the attempt, the next proposal, and the new state."""


class Traits(NamedTuple):
    """The optional attributes of a controller, with their defaults."""

    fast_error: str = "LASA-sum"
    adaptive: bool = True  # needs an embedding, and may try a step again
    max_rejections: int = 100  # in a row
    even_steps: bool = False  # divide the way to a stop equally, instead of cutting the last step

    @staticmethod
    def of(controller: Controller) -> "Traits":
        """Read them off a controller."""
        return Traits._make(getattr(controller, *item) for item in Traits._field_defaults.items())


def static(default: Any) -> Any:
    """A dataclass field that is structure, not a traced number."""
    return field(default=default, metadata={"static": True})


def check_numbers(
    name: str, value: ArrayLike | Any, shape: tuple[int, ...] = (), above: float = -np.inf
) -> None:
    """Raise unless the value has this shape and, where it is known, is finite and above a bound."""
    traced = not is_known(value)
    found = jax.numpy.asarray(value).shape if traced else np.shape(value)
    if found != shape:
        wanted = f"{shape[0]} numbers" if shape else "a scalar"
        raise ValueError(
            f"`{name}` must be {wanted}, but has shape {found}. "
            "To sweep it, use `jax.vmap` or `mrijax.ensemble`."
        )
    if not traced and not np.all((np.asarray(value) > above) & np.isfinite(value)):
        bound = f" and above {above}" if above > -np.inf else ""
        raise ValueError(f"`{name}` must be finite{bound}, but is {value}.")


def as_numbers(proposal: Proposal, dtype: Any) -> Proposal:
    """A controller's proposal, checked, in the precision of the solve."""
    if not isinstance(proposal, Proposal) or (proposal.ratio is None) == (
        proposal.fast_tolerance is None
    ):
        raise TypeError(
            "`controller` must return a mrijax.Proposal with one of `ratio` and `fast_tolerance`, "
            f"but returned {proposal}."
        )
    if any(jax.numpy.ndim(size) for size in jax.tree.leaves(proposal)):
        raise ValueError(
            f"`controller` must propose scalars, but proposed {proposal}. "
            "To sweep its numbers, use `jax.vmap` or `mrijax.ensemble`."
        )
    return jax.tree.map(lambda size: jax.numpy.asarray(size).astype(dtype), proposal)
