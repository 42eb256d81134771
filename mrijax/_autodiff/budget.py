"""How much memory reverse mode gives to its tape and its checkpoints.

More memory only saves time: what is not kept is computed again, with the same result. The capacity
of a fast solve does bear on the steps, so it depends on the size of the state alone.
"""

from math import ceil, floor, log2

import jax

from mrijax._autodiff.checkpoints import Slots
from mrijax._autodiff.tape import Ring, entry_width
from mrijax._batching.derivatives import Derivatives
from mrijax._batching.lowering import GROUP_SIZE

# In floats, for all the members that run at once: 256 MB for the tape and half as much for the
# checkpoints, in float64. That is about what JAX itself takes, and the system hands a page over
# only when it is first written.
_FLOATS_IN_ALL = 2**25
# One member gets an eighth of that at most, so that a large batch is not slower for each member.
_FEWEST_SHARES = 8
# Few solves take more fast or slow steps than these, and XLA clears whatever room it is asked for.
_MOST_FAST_STEPS = 2**15
_MOST_CHECKPOINTS = 4**6
# With fewer checkpoints in a row, a solve of a few hundred slow steps would be run three times.
_FEWEST_CHECKPOINTS = 16

# The tables of highest order have six legs with a fast solve, and one more for the extension.
_SOLVES_PER_STEP = 8
# The capacity of a fast solve is as many steps as fit in 64 kB, which each member of even a large
# batch can afford. A slow step whose fast solves need more is made shorter.
_FLOATS_PER_SOLVE = 2**13
_LEAST_CAPACITY = 64


def capacity(entries_in_x: int) -> int:
    """The most steps that one adaptive fast solve may take."""
    return max(_FLOATS_PER_SOLVE // entry_width(entries_in_x), _LEAST_CAPACITY)


def capacity_if_rerun(entries_in_x: int) -> int:
    """Likewise for a solve that keeps checkpoints of its own, which are copied leg by leg."""
    return min(capacity(entries_in_x), 2 * _LEAST_CAPACITY)


def ring(entries_in_x: int, entries_in_y: int, derivatives: Derivatives) -> Ring:
    """The tape, where most fast solves work on x, and some may work on all of y."""
    width = entry_width(entries_in_x)
    widest = entry_width(entries_in_y)
    room = max(_SOLVES_PER_STEP * capacity(entries_in_x) * width, _LEAST_CAPACITY * widest)
    wanted = min(_MOST_FAST_STEPS * width, _floats_per_member(derivatives))
    length = max(2 ** floor(log2(wanted)), 2 ** ceil(log2(room)))
    return Ring(length=length, widest=widest, room=room)


def slots(checkpoint: object, derivatives: Derivatives) -> Slots:
    """The slots for checkpoints of slow steps like this one."""
    size = sum(leaf.size for leaf in jax.tree.leaves(checkpoint))
    affordable = _floats_per_member(derivatives) // 2 // size
    in_a_row = min(max(affordable, _FEWEST_CHECKPOINTS), _MOST_CHECKPOINTS)
    return Slots.unbounded(4 ** floor(log2(in_a_row) / 2), _FEWEST_CHECKPOINTS)


def _floats_per_member(derivatives: Derivatives) -> int:
    at_once = derivatives.members or _FLOATS_IN_ALL
    if not derivatives.in_lockstep:
        at_once = min(at_once, GROUP_SIZE)
    # A second derivative keeps a tangent of all this for each of its columns. Where their number
    # is not known, it is taken to be as large as a group.
    if derivatives.order > 1:
        at_once = max(at_once, GROUP_SIZE)
    return max(_FLOATS_IN_ALL // max(at_once, _FEWEST_SHARES), 1)
