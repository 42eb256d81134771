"""The public parts of a model: split terms, events and impulses."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple, TypeAlias

from jax import Array
from jax.tree_util import register_dataclass
from numpy.typing import ArrayLike

from mrijax._jax.fields import STATIC
from mrijax._jax.types import PyTree
from mrijax._methods.tables import CouplingTable

# One of the user's functions of (t, y, args).
Field: TypeAlias = Callable[[Array, PyTree, PyTree], PyTree]
# A vector of times: an array, a list, or anything else that NumPy can make an array of.
Times: TypeAlias = Array | ArrayLike | Sequence[Array | float]


class IMEX(NamedTuple):
    """A slow term in two parts, to pass as `f_slow`. Each is `f(t, y, args)`, shaped like `y`.

    Attributes:
        explicit: The part that is not stiff.
        implicit: The stiff part, such as diffusion.

    Examples:
        >>> f_slow = IMEX(explicit=lambda t, y, args: jnp.sin(t), implicit=lambda t, y, args: -y)
    """

    explicit: Field
    implicit: Field


@register_dataclass
@dataclass(frozen=True)
class Multirate:
    """A fast term that is split again, to pass as `f_fast`. Each level takes its own steps.

    Attributes:
        f_slow: The term of this level, or an `IMEX` pair.
        f_fast: The faster term, which may be another `Multirate`.
        method: The multirate method of this level, as for `solve`. It needs an embedding.

    Examples:
        >>> inner = Multirate(lambda t, y, _: -10j * y, lambda t, y, _: -100j * y)
        >>> print(len(solve(lambda t, y, _: -y, inner, 1 + 0j, [0, 1]).stats.level_evals))
        3
    """

    f_slow: Field | IMEX
    f_fast: "Field | Multirate"
    _: KW_ONLY
    method: str | CouplingTable | None = field(default=None, metadata=STATIC)


@register_dataclass
@dataclass(frozen=True)
class Event:
    """A change of sign in a condition, for `event=`, alone or in a tuple.

    Attributes:
        condition: `g(t, y, args)`, a scalar or a vector. Any entry fires the event.
        direction: +1 for rising crossings only, -1 for falling ones, 0 for both. Rising means as
            the solve goes on, whether `ts` rises or falls.
        reset: `reset(t, y, args)`, the state from which the solve goes on. Without one it ends.
        at_start: Whether a condition that is already at or past zero in that direction fires at
            `ts[0]`.

    Examples:
        >>> spike = Event(lambda t, v, _: v - 1, direction=+1, reset=lambda t, v, _: 0 * v)
        >>> neuron = solve(lambda t, v, _: 2.0, lambda t, v, _: -v, 0.0, [0, 3], event=spike)
        >>> print(neuron.stats.events)
        4
    """

    condition: Field
    _: KW_ONLY
    direction: int = field(default=0, metadata=STATIC)
    reset: Field | None = None
    at_start: bool = field(default=False, metadata=STATIC)

    def __post_init__(self) -> None:
        try:
            known = float(self.direction) in (-1, 0, 1)
        except (TypeError, ValueError):
            known = False
        if not known:
            raise ValueError(
                f"`direction` is {self.direction!r}; use +1 for rising crossings, -1 for falling "
                "ones or 0 for both. It cannot be traced."
            )
        object.__setattr__(self, "direction", int(self.direction))
        object.__setattr__(self, "at_start", bool(self.at_start))


class Impulses(NamedTuple):
    """Changes of the state at given times, for `impulses=`.

    Attributes:
        times: Shape (K,), in any order. Those that repeat are applied in the order given, and those
            outside the span of `ts` never. A save at such a time holds the new state.
        apply: `apply(i, t, y, args)`, the state after impulse `i`, which is a traced integer.

    Examples:
        >>> doses = Impulses([0, 1], lambda i, t, y, _: y + 1)
        >>> ys = solve(lambda t, y, _: -y, lambda t, y, _: 0 * y, 0.0, [0, 1], impulses=doses).ys
        >>> print(f"{ys[0]:.3f} {ys[1]:.3f}")
        1.000 1.368
    """

    times: Times
    apply: Callable[[Array, Array, PyTree, PyTree], PyTree]
