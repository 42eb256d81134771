"""What the loop is given, and what it carries."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from mrijax._control.contract import Controller, Proposal, Traits
from mrijax._linear.newton import Factorisation
from mrijax._loop.itinerary import Itinerary
from mrijax._stepping.equation import Equation, Sum, Work
from mrijax._stepping.pace import Stride
from mrijax._stepping.stepper import Stepper


@dataclass(frozen=True)
class Plan:
    """The structure of a solve."""

    stepper: Stepper
    traits: Traits
    looks_inside: bool  # Steps may hold saves or an event.
    has_stops: bool
    history: int


class Limits(NamedTuple):
    """The options of these names."""

    max_step: Array
    max_steps: Array
    max_fast_steps: Array
    max_total_fast_steps: Array


class Course(NamedTuple):
    """The numbers of a solve."""

    equation: Equation
    itinerary: Itinerary
    controller: Controller
    limits: Limits


class Position(NamedTuple):
    """All that it takes to go on from an accepted step."""

    clock: Array
    lag: Array  # by which rounding has kept the clock behind the sum of the steps
    y: Sum
    goal: Array  # the index of the next
    saved: Array  # how many saves lie behind
    proposal: Proposal
    control: Any  # the controller's state
    stride: Stride  # in units of time
    rejections: Array  # in a row


class Watch(NamedTuple):
    """The event's signs, and where it fired."""

    signs: Array
    fired: Array  # the entry's index, or -1
    t: Array
    tau: Array


class State(NamedTuple):
    """A solve in progress."""

    running: Array
    status: Array
    position: Position
    slopes: tuple[Array, ...]  # each part of the slow term at the position
    memories: tuple[Factorisation | None, Factorisation | None]
    watch: Watch | None
    steps: Array
    rejected_steps: Array
    work: Work


class History(NamedTuple):
    """The first accepted slow steps. Each field has shape (history,), padded with NaN.

    Attributes:
        t: The time at which the step ended.
        H: Its size, which is positive.
        M: H / h.
        h: The size of its fast sub-cycles, or the mean size of its adaptive fast steps.
        slow_error: The slow estimate, in units of the tolerance.
        fast_error: The fast estimate, likewise.
    """

    t: Array
    H: Array
    M: Array
    h: Array
    slow_error: Array
    fast_error: Array


class Records(NamedTuple):
    """What a solve writes down. Each has a spare last row for writes that are not meant."""

    ys: Array | None
    history: History | None
