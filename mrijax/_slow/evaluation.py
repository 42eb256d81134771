"""Evaluate a slow term only if some member of the batch needs it."""

import jax
from jax import Array

from mrijax._jax.trees import when_any
from mrijax._jax.types import Flag, Term, Time, Vector


def evaluate_if(
    needed: Flag, term: Term, t: Time, y: Vector, *, otherwise: Array, replays: bool
) -> Array:
    """The term at (t, y) where it is needed. `replays` says that reverse mode is to pass here."""
    evaluate = _evaluate_in_replay if replays else _evaluate
    return evaluate(term, needed, t, y, otherwise)


def _evaluate(term: Term, needed: Flag, t: Time, y: Vector, otherwise: Array) -> Array:
    return when_any(needed, lambda _: term(t, y), otherwise)


# Without a checkpoint, reverse mode would copy the term's weights for each leg or pass.
_evaluate_in_replay = jax.checkpoint(_evaluate, policy=jax.checkpoint_policies.dots_saveable)
