"""A flag that `vmap` makes true for a whole batch if it is true for any member.

`lax.cond` on a batched flag runs both branches. On this one it stays a branch.
"""

from collections.abc import Sequence

from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir


def anyone(flag: Array) -> Array:
    """The flag of one member, or whether any member of a batch has it."""
    return _anyone.bind(flag)


def _over_the_batch(flags: Sequence[Array], dimensions: Sequence[int]) -> tuple[Array, None]:
    return anyone(flags[0].any(axis=dimensions[0])), None


_anyone = Primitive("mrijax_anyone")
_anyone.def_impl(lambda flag: flag)
_anyone.def_abstract_eval(lambda flag: flag)
batching.primitive_batchers[_anyone] = _over_the_batch
mlir.register_lowering(_anyone, lambda _, flag: [flag])
