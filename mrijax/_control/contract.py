"""What the loop and a controller say to each other."""

from collections.abc import Sequence
from dataclasses import field
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from mrijax._jax.fields import STATIC
from mrijax._jax.tracing import is_known

ControllerState = TypeVar("ControllerState")
Default = TypeVar("Default")


class Proposal(NamedTuple):
    """The sizes for the next attempt. All are scalars; give `ratio` or `fast_tolerance`.

    Attributes:
        step: The slow step H, positive. The loop shortens it to meet stops and `max_step`.
        ratio: M, for fast sub-cycles of size H / M.
        fast_tolerance: For adaptive fast steps, their tolerance as a fraction of the slow one.
    """

    step: ArrayLike
    ratio: ArrayLike | None = None
    fast_tolerance: ArrayLike | None = None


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
    ratio: Array | None
    fast_tolerance: Array | None
    slow_error: Array
    fast_error: Array
    slow_order: int
    fast_order: int


@runtime_checkable
class Controller(Protocol[ControllerState]):
    """Any pytree with `init` and `update` is a controller; a `NamedTuple` will do.

    Its leaves are traced, so they can be swept with `vmap`. An attempt that gives no finite result
    never reaches it: the loop rejects that one and takes 0.3 of the step. A controller may also
    have the static attributes `fast_error`, `adaptive`, `max_rejections` and `even_steps`.
    """

    def init(self, first_step: Array) -> tuple[Proposal, ControllerState]:
        """The first proposal, and the controller's state: any pytree of arrays."""

    def update(
        self, state: ControllerState, attempt: Attempt
    ) -> tuple[Array, Proposal, ControllerState]:
        """Whether to accept the attempt, the next proposal, and the new state."""


class Traits(NamedTuple):
    """The optional attributes of a controller, with their defaults.

    Attributes:
        fast_error: The name of the strategy that estimates the fast error of a slow step.
        adaptive: Whether the controller needs an error estimate, and may try a step again.
        max_rejections: How many rejections in a row end the solve. Cuts of a third or more take
            any step to the spacing of floats in fewer than 100.
        even_steps: Whether to divide the way to a stop equally, instead of cutting the last step.
    """

    fast_error: str = "LASA-sum"
    adaptive: bool = True
    max_rejections: int = 100
    even_steps: bool = False

    @staticmethod
    def of(controller: Controller) -> "Traits":
        """Read them off a controller."""
        given = {
            name: getattr(controller, name) for name in Traits._fields if hasattr(controller, name)
        }
        return Traits(**given)


def static(default: Default) -> Default:
    """A dataclass field that is structure, not a traced number."""
    return field(default=default, metadata=STATIC)


def check_numbers(
    name: str,
    value: ArrayLike | Sequence[ArrayLike],
    shape: tuple[int, ...] = (),
    above: float = -np.inf,
) -> None:
    """Raise unless the value has this shape and, where it is known, is finite and above a bound."""
    numbers = np.asarray(value) if is_known(value) else jnp.asarray(value)
    if numbers.shape != shape:
        expected = f"{shape[0]} numbers" if shape else "a scalar"
        raise ValueError(
            f"`{name}` must be {expected}, but has shape {numbers.shape}. "
            "To sweep it, use `jax.vmap` or `mrijax.ensemble`."
        )
    if is_known(value) and not np.all((numbers > above) & np.isfinite(numbers)):
        bound = f" and above {above}" if above > -np.inf else ""
        raise ValueError(f"`{name}` must be finite{bound}, but is {value}.")


def as_numbers(proposal: Proposal, dtype: DTypeLike) -> Proposal:
    """A controller's proposal, checked, in the precision of the solve."""
    if not _sizes_fast_steps_once(proposal):
        raise TypeError(
            "`controller` must return a mrijax.Proposal with one of `ratio` and `fast_tolerance`, "
            f"but returned {proposal}."
        )
    if any(jnp.ndim(size) for size in jax.tree.leaves(proposal)):
        raise ValueError(
            f"`controller` must propose scalars, but proposed {proposal}. "
            "To sweep its numbers, use `jax.vmap` or `mrijax.ensemble`."
        )
    return jax.tree.map(lambda size: jnp.asarray(size).astype(dtype), proposal)


def _sizes_fast_steps_once(proposal: object) -> bool:
    if not isinstance(proposal, Proposal):
        return False
    return (proposal.ratio is None) != (proposal.fast_tolerance is None)
