"""Apply an elementwise operation to whole arrays: entry by entry, or fused into a loop."""

from collections.abc import Sequence
from functools import partial

from mrijax._jax.types import Params
from mrijax._kernel.graph.nodes import Index
from mrijax._kernel.rules import elementwise, moves
from mrijax._kernel.rules.elementwise import EntryRule
from mrijax._kernel.rules.numbers import Value
from mrijax._kernel.rules.positions import Position, positions
from mrijax._kernel.rules.tensors import (
    InRegisters,
    Joined,
    Postponed,
    Tensor,
    bounded,
    copied,
    in_registers,
    settled,
)
from mrijax._kernel.unsupported import Unsupported


def apply(name: str, out: Tensor, operands: Sequence[Tensor], params: Params) -> Tensor:
    """The rule of every elementwise primitive. An operand may have length 1 on any axis."""
    rule = elementwise.entry_rule(name, any(x.dtype.kind == "c" for x in operands))
    if given := {key: params[key] for key in elementwise.PARAMETERS if key in params}:
        rule = partial(rule, **given)
    own_type = operands[0].dtype
    is_resized = name == "bitcast_convert_type" and out.dtype.itemsize != own_type.itemsize
    if is_resized or params.get("out_dtype") not in (None, own_type):
        raise Unsupported(f"`{name}` to a type of another size")
    return _mapped(rule, out, operands)


def _mapped(rule: EntryRule, out: Tensor, operands: Sequence[Tensor]) -> Tensor:
    is_aligned = all(x.size in (1, out.size) for x in operands)
    if _is_spelled_out(out, operands):
        spelled = [in_registers(x) for x in operands]
        if is_aligned:
            columns = [x.items * (out.size // x.size) for x in spelled]
        else:
            columns = [[_broadcast(x, at) for at in positions(out.shape)] for x in spelled]
        return InRegisters(out, list(map(rule, *columns)))

    operands = [x if x.size == out.size else settled(x) for x in operands]
    joined = next((x for x in operands if isinstance(x, Joined) and is_aligned), None)
    operands = [copied(x) if isinstance(x, Joined) and x is not joined else x for x in operands]
    if joined is not None:
        return _by_parts(rule, out, joined, operands)

    def flat_entry(i: Index) -> Value:
        return rule(*(x.flat(i if x.size > 1 else 0) for x in operands))

    def entry(at: Position) -> Value:
        return rule(*(_broadcast(x, at) for x in operands))

    if is_aligned and all(x.size == 1 or x.is_flat for x in operands):
        result = Postponed(out, operands, cost=1, flat_entry=flat_entry)
    else:
        result = Postponed(out, operands, cost=1, entry=entry)
    result.displaced = frozenset().union(
        *(x.displaced if x.size == out.size else x.buffers for x in operands)
    )
    return bounded(result)


def _is_spelled_out(out: Tensor, operands: Sequence[Tensor]) -> bool:
    """Scalars stay scalars where they can, since a loop would first have to store each of them."""
    arrays = [x for x in operands if x.size > 1]
    has_scalars = any(isinstance(x, InRegisters) and not x.is_constant for x in arrays)
    if out.is_small:
        return has_scalars or not any(x.is_looped for x in arrays)
    is_at_hand = all(not x.buffers and (not x.chain or x.is_constant) for x in arrays)
    return has_scalars and is_at_hand and out.size <= out.graph.unrolling.scalars


def _broadcast(x: Tensor, at: Position) -> Value:
    return x.at(tuple(i if n > 1 else 0 for i, n in zip(at, x.shape, strict=False)))


def _by_parts(rule: EntryRule, out: Tensor, joined: Joined, operands: Sequence[Tensor]) -> Joined:
    def result_at(corner: Position, part: Tensor) -> Tensor:
        def own(x: Tensor) -> Tensor:
            if x is joined:
                return part
            return x if x.size == 1 else moves.window(x.shaped(part.shape), x, corner)

        return _mapped(rule, out.shaped(part.shape), [own(x) for x in operands])

    return Joined(out, [(corner, result_at(corner, part)) for corner, part in joined.parts])
