"""What the traces say of how a slow term could follow a fast oscillation."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
from jax import Array

from mrijax._fast.contract import FastTerm
from mrijax._jax.fields import STATIC
from mrijax._jax.types import Time, Vector
from mrijax._structure.periods import Periods
from mrijax._structure.selection import Selection


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Exposure:
    """It is part of the `Equation`, and has no derivative."""

    # Those of the fast term's entries that the slow term reads, if they can oscillate.
    entries: Selection | None = field(metadata=STATIC)
    atol: Array | None  # of each of them
    rtol: Array
    reads_time: bool = field(metadata=STATIC)
    periods: Periods  # of the functions of t in the slow term
    # The angular frequency at (t, y) of a fast term that is solved exactly. It evaluates the term.
    frequency: Callable[[FastTerm, Time, Vector], Array] | None = field(metadata=STATIC)
