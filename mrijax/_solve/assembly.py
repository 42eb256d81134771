"""Trace the terms of one solve, and measure errors in its state."""

from collections.abc import Callable

import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from mrijax._batching.notes import Remark
from mrijax._fast.norm import Norm
from mrijax._jax.hoisting import Hoisted, hoist
from mrijax._jax.types import Time, Vector
from mrijax._linear.newton import Newton
from mrijax._loop import nonnegative
from mrijax._solve.arguments import Arguments, Options
from mrijax._solve.equation import trace_preconditioner, trace_term
from mrijax._solve.layout import Layout
from mrijax._solve.norm import flat_tolerances, partial_norm, scaled_norm
from mrijax._solve.terms import Field
from mrijax._structure.analysis import Structure, analyse
from mrijax._structure.selection import Selection


class Assembly:
    """What the choice of every method starts from. It notes what it learns of the terms.

    Attributes:
        y: The first state, as one real array.
        nonnegative: The mask of the entries of y that never go below zero, if there are any.
        may_chatter: Whether some term that was analysed can jump with the state.
        remarks: What `explain` will say of each set of fast solvers, by what the set is for.
    """

    def __init__(
        self,
        options: Options,
        given: Arguments,
        layout: Layout,
        y: Vector,
        nonnegative: Array | None,
    ) -> None:
        self.options = options
        self.given = given
        self.layout = layout
        self.y = y
        self.nonnegative = nonnegative
        self.may_chatter = False
        self.remarks: dict[str, list[Remark]] = {}
        self._tolerances = lax.stop_gradient((given.rtol, given.atol))
        everything = Selection.of(np.ones(y.size, bool), y.shape)
        self.norm = self._as_norm(scaled_norm(given.norm, *self._tolerances, layout), everything)

    def norm_of(self, entries: Selection) -> Norm:
        """The norm of errors in these entries alone."""
        if entries.is_everything:
            return self.norm
        measure = partial_norm(self.given.norm, *self._tolerances, self.layout, entries)
        return self._as_norm(measure, entries)

    def _as_norm(self, measure: Callable[[Vector, Vector], Array], entries: Selection) -> Norm:
        like = entries.take(self.y)
        scaled = lax.stop_gradient(hoist(measure, like, like))
        if callable(self.given.norm):
            return Norm(scaled)
        return Norm(scaled, flat_tolerances(*self._tolerances, self.layout, entries))

    def trace(self, f: Field, name: str) -> Hoisted:
        """The user's function of this name, as a function of (t, y)."""
        return trace_term(f, name, self.given, self.layout, self.y)

    def preconditioner(self, newton: Newton) -> Hoisted | None:
        """The preconditioner of these options, if they have one."""
        return trace_preconditioner(newton.preconditioner, self.given, self.layout, self.y)

    def analyse(self, term: Hoisted) -> Structure:
        """The structure of a term of (t, y)."""
        structure = analyse(term, self.y)
        self.may_chatter |= structure.switches
        return structure

    def without_negatives(self, term: Hoisted, *arguments: Selection | None) -> Hoisted | Partial:
        """The term, shown no negative value of an entry that must not have one.

        Its arguments after t hold these entries of the state, or with None something else. With
        no selection at all, it is a term of (t, y).
        """
        mask = self.nonnegative
        if mask is None:
            return term
        masks = tuple(None if entries is None else entries.take(mask) for entries in arguments)
        return Partial(_on_nonnegative, term, masks or (mask,))


def _on_nonnegative(
    term: Hoisted, masks: tuple[Array | None, ...], t: Time, *states: Vector
) -> Vector:
    return term(t, *map(nonnegative.as_argument, masks, states))
