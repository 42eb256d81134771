"""What the loop is given, and what it carries."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from mrijax._control.contract import Controller, Proposal, Traits
from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import Work
from mrijax._loop.events import Events, EventSearch
from mrijax._loop.grid import TimeGrid
from mrijax._slow.contract import SlowMethod, SlowState
from mrijax._slow.equation import Equation


@dataclass(frozen=True)
class Solver:
    """The structure of a solve."""

    method: SlowMethod
    traits: Traits
    sub_cycles: bool  # The controller gives M. Such a solve is run as the paper ran its own.
    looks_inside: bool  # Steps may hold saves or an event.
    has_jumps: bool  # in f or in the state, at given times
    may_chatter: bool  # f can jump with the state.
    history: int
    event_history: int
    # While it is differentiated: how often, and whether by the times of the jumps.
    order: int = 0
    moves_jumps: bool = False

    @property
    def checks(self) -> bool:
        """Whether the slope at a step's end bears on its verdict."""
        return self.traits.adaptive and not self.sub_cycles


class Problem(NamedTuple):
    """The numbers of a solve. Those from `first_step` on are the options of these names."""

    equation: Equation
    y0: Array
    grid: TimeGrid
    controller: Controller
    refusal: Array  # the status that the arguments have earned
    events: Events | None
    impulses: Any  # their times in the solve's order and then infinity, their indices, and `apply`
    nonnegative: Array | None
    first_step: Array | None
    max_step: Array
    max_steps: Array
    max_fast_steps: Array
    max_total_fast_steps: Array
    max_events: Array


class Move(NamedTuple):
    """What the last turn of the loop decided, so that it can be taken again without deciding."""

    end: Array  # the clock at the end of the step that was attempted
    clock: Array  # that was reached, which is less if an event fired or the method ended early
    reached: Array  # the tau at which the method ended the step
    saved: Array  # how many saves lay behind after the step's inside
    settles: Array  # no reset or impulse was left waiting
    # If an event fired: the tau just before it, the states on either side, and the entries.
    tau: Array | None = None
    before: Array | None = None
    beyond: Array | None = None
    fired: Any = None


class State(NamedTuple):
    """A solve in progress."""

    running: Array
    status: Array
    y: Sum
    slow: SlowState  # the slow method's own
    # Always zero. At a jump, its derivative is that of the jump's time, which y has followed.
    delay: Array
    clock: Array
    lag: Array  # by which rounding has kept the clock behind the sum of the steps
    stop: Array  # the index of the next
    saved: Array  # how many saves lie behind
    impulse: Array | None  # the index of the next
    search: EventSearch | None
    proposal: Proposal
    control: Any  # the controller's state
    move: Move
    turns: Array  # of the loop that changed y
    steps: Array
    rejected_steps: Array
    rejections: Array  # in a row
    work: Work
    mark: Any  # the clock and the counts at the last look for chatter


class Records(NamedTuple):
    """What a solve writes down. `ys` and `history` have a spare last row for idle writes."""

    ys: Any = None
    history: Any = None
    event_times: Any = None
    event_indices: Array | None = None
