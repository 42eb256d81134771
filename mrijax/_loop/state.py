"""What the loop is given, and what it carries.

Times in these records are forward times, as `grid.py` defines them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from jax import Array

from mrijax._control.contract import Controller, Proposal, Traits
from mrijax._fast.arithmetic import Sum
from mrijax._fast.contract import Work
from mrijax._jax.types import ArrayTree, Count, Flag, Term, Time, Vector
from mrijax._loop.events import Events, EventSearch
from mrijax._loop.grid import TimeGrid
from mrijax._loop.nonnegative import ReleaseSearch
from mrijax._slow.contract import SlowMethod, SlowState
from mrijax._slow.equation import Equation


@dataclass(frozen=True)
class Solver:
    """The structure of a solve: all that is fixed when it is traced."""

    method: SlowMethod
    traits: Traits  # Those of the controller.
    sub_cycles: bool  # The controller gives M. Such a solve is run as the paper ran its own.
    looks_inside: bool  # Steps have an observer, as they may hold a save or have to end early.
    has_jumps: bool  # f or the state may jump at given times.
    may_chatter: bool  # f can jump as the state changes.
    # How many steps and events to record, and from how many steps to keep the state.
    history: int
    event_history: int
    dense: int = 0
    # While the solve is differentiated: how many times, and whether by the times of its jumps.
    derivative_order: int = 0
    moves_jumps: bool = False

    @property
    def checks_end(self) -> bool:
        """Whether the slope at a step's end bears on its verdict."""
        return self.traits.adaptive and not self.sub_cycles

    def without_records(self) -> "Solver":
        """The same solver, which writes down nothing but the saves."""
        return replace(self, history=0, event_history=0, dense=0)


class ImpulseSchedule(NamedTuple):
    """The impulses, in the order in which the solve meets them."""

    times: Array  # As given, with one more at the end that never comes.
    indices: Array  # Where each stood among those given.
    apply: Callable[[Count, Time, Vector], Vector]


class TracedProblem(NamedTuple):
    """The numbers of a solve. Those from `nonnegative` on are the options of these names."""

    equation: Equation
    y0: Vector
    grid: TimeGrid
    controller: Controller
    refusal: Count  # The status that unsound arguments have earned, or zero.
    events: Events | None
    impulses: ImpulseSchedule | None
    nonnegative: Array | None
    first_step: Time | None
    max_step: Time
    max_steps: Count
    max_fast_steps: Count
    max_total_fast_steps: Count
    max_events: Count
    save: Term | None = None  # From (t, y) to the flat row that is saved in place of y.

    @property
    def has_search(self) -> bool:
        """Whether every fast step is watched, for an event or an entry that leaves zero."""
        return self.events is not None or self.nonnegative is not None


class Crossing(NamedTuple):
    """Where a step met an event."""

    fired: Array  # Which entries did; none if the step met no event.
    before: Vector  # The states just before the crossing and just beyond it.
    beyond: Vector


class Move(NamedTuple):
    """What the last turn of the loop decided, so that it can be taken again without deciding."""

    end: Time  # Of the step that was attempted.
    forward_time: Time  # That was reached, which is earlier if the step was cut short.
    reached: Time  # The tau at which the method ended the step.
    saved: Count  # How many saves lay behind, counting those inside the step.
    settles: Flag  # No reset or impulse was left pending.
    # The rest are None in a solve that has no use for them.
    tau: Time | None = None  # Where the observer stopped, if it cut the step short.
    crossing: Crossing | None = None
    leaves_zero: Flag | None = None  # It did so for an entry of `nonnegative`.


class Effort(NamedTuple):
    """How far a solve has come, and with what effort."""

    forward_time: Time
    fast_attempts: Count
    slow_attempts: Count
    failures: Count


class State(NamedTuple):
    """A solve in progress."""

    running: Flag
    status: Count
    y: Sum
    slow: SlowState  # The slow method's own.
    # Always zero. At a jump, its derivative is that of the jump's time, which y has followed.
    delay: Time
    forward_time: Time
    lag: Time  # By which rounding has kept the time behind the sum of the steps.
    # The indices of the next stop, the next save and the next impulse.
    stop: Count
    saved: Count
    impulse: Count | None
    event_search: EventSearch | None
    release_search: ReleaseSearch | None
    proposal: Proposal  # The sizes for the next attempt.
    control: ArrayTree  # The controller's own state.
    move: Move
    turns: Count  # Those turns of the loop that changed y.
    steps: Count
    rejected_steps: Count
    rejections: Count  # Since the last accepted step.
    work: Work
    last_look: Effort | None  # When the solve was last examined for chatter.
