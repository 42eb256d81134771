"""What the search needs to know of a kind of random problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from types import ModuleType
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from jax import Array

# The numbers of one problem, as a named tuple. Its fields are annotated as NumPy sees them. Under
# JAX they are traced, so that all the draws of a family share one compiled program.
Numbers = TypeVar("Numbers", bound=tuple)

# A function of (t, y, numbers) that returns a vector.
Field: TypeAlias = Callable[..., np.ndarray | Array]
# Applied to the function that stands for the costly part of an equation.
Wrapper: TypeAlias = Callable[[Field], Field]


def unwrapped(function: Field) -> Field:
    """The wrapper that changes nothing."""
    return function


class Trigger(NamedTuple):
    """An event that fires as its condition rises through 0. With no reset, the solve ends."""

    condition: Callable[..., np.ndarray]
    reset: Callable[..., np.ndarray] | None = None


class Kicks(NamedTuple):
    """Impulses: `apply(i, t, y, numbers)` is the state after the one at `times[i]`."""

    times: np.ndarray
    apply: Callable[..., np.ndarray]


class Model(NamedTuple):
    """One problem, in a form that mrijax, SciPy and the closed forms can all follow."""

    f_slow: Field
    f_fast: Field
    y0: np.ndarray
    ts: np.ndarray
    args: tuple
    stops: np.ndarray | None = None
    impulses: Kicks | None = None
    events: tuple[Trigger, ...] = ()
    nonnegative: np.ndarray | None = None


class Outcome(NamedTuple):
    """How a problem ends. Saves after an event that ends the solve hold the last state."""

    ys: np.ndarray
    t_final: float


class Family(ABC, Generic[Numbers]):
    """Random problems that differ only in their numbers, with their true outcomes."""

    name: str
    # What a derivative may be taken by. A change of 1 in each is a large change of the problem.
    parameters: tuple[str, ...] = ()

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Numbers:
        """The numbers of a new problem."""

    @abstractmethod
    def model(self, xp: ModuleType, numbers: Numbers, costly: Wrapper = unwrapped) -> Model:
        """The problem, written with `xp`, which is NumPy or `jax.numpy`."""

    @abstractmethod
    def truth(self, numbers: Numbers) -> Outcome:
        """The true outcome, in which mrijax has no part."""

    def is_stiff(self, numbers: Numbers) -> bool:
        """Whether SciPy needs an implicit method."""
        return False

    def piles_up(self, numbers: Numbers) -> bool:
        """Whether the true solution has infinitely many events."""
        return False

    def moved(self, numbers: Numbers, by: np.ndarray) -> Numbers:
        """The numbers after a change in each of `parameters`."""
        raise NotImplementedError(f"The family {self.name!r} has no parameters.")

    def has_derivative(self, numbers: Numbers) -> bool:
        """Whether the manual promises a derivative of this draw."""
        return True


# A draw counts as stiff if its fastest decay rate, times the span, is beyond this. RK45 then needs
# some hundreds of steps for stability alone.
STIFF = 1e3


def decades(rng: np.random.Generator, low: float, high: float) -> float:
    """A number between 10**low and 10**high, uniform in its logarithm."""
    return 10 ** rng.uniform(low, high)


def chance(rng: np.random.Generator, probability: float) -> float:
    """1 with this probability, and else 0. As a factor it switches a feature on or off."""
    return float(rng.random() < probability)


def sign(rng: np.random.Generator) -> float:
    """1 or -1."""
    return 2 * chance(rng, 0.5) - 1


def save_fractions(rng: np.random.Generator) -> np.ndarray:
    """Five saves from 0 to 1. Half the time the last four are all at 1, and so bound no step."""
    inner = np.sort(rng.random(3)) if chance(rng, 0.5) else np.ones(3)
    return np.array([0, *inner, 1.0])
