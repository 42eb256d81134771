"""JAX's loops and branches, and the member primitive.

Each rule takes the translator, the types of the results, the operands and the parameters.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from jax.extend.core import Literal

from mrijax._kernel.graph.instructions import BOOL, INDEX
from mrijax._kernel.graph.nodes import Index, Scalar
from mrijax._kernel.rules import control, moves
from mrijax._kernel.rules.arrays import (
    Array,
    Registers,
    Stored,
    in_registers,
)
from mrijax._kernel.rules.control import Arrays
from mrijax._kernel.rules.positions import FEW_ROWS, SMALL
from mrijax._kernel.unsupported import Unsupported

if TYPE_CHECKING:
    from mrijax._kernel.rules.translate import Translator

_MOST_TURNS, _MOST_UNROLLED = 16, 3000  # A scan is unrolled up to so many scalar operations.


def _roles(t: "Translator", body: Any, first: int, state: Arrays) -> list[str]:
    """How to carry each array of a state that is the body's arguments from `first` on."""
    ins, updated = body.jaxpr.invars[first:], t.usage(body.jaxpr).updated

    def role(x: Array, old: Any, new: Any) -> str:
        if old is new:
            return "fixed"
        in_memory = x.size > SMALL or (old in updated and x.shape[:1] > (FEW_ROWS,))
        return "memory" if in_memory else "scalars"

    return [*map(role, state, ins, body.jaxpr.outvars)]


def _loop(
    t: "Translator",
    going: Callable[[Arrays], Scalar],
    advance: Callable[[Arrays], Arrays],
    initial: Arrays,
    roles: Sequence[str],
) -> Arrays:
    moving = [i for i, role in enumerate(roles) if role != "fixed"]

    def whole(state: Arrays) -> Arrays:
        new = dict(zip(moving, state, strict=True))
        return [new.get(i, x) for i, x in enumerate(initial)]

    def step(state: Arrays) -> Arrays:
        new = advance(whole(state))
        return [new[i] for i in moving]

    start, in_memory = [initial[i] for i in moving], [roles[i] == "memory" for i in moving]
    with t.scope.keeping([x for i, x in enumerate(initial) if i not in moving]):
        return whole(control.repeat(t.scope, lambda x: going(whole(x)), step, start, in_memory))


def _while(t: "Translator", outs: Arrays, operands: Arrays, **p: Any) -> Arrays:
    split, first = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
    if p["cond_jaxpr"].out_avals[0].shape:
        raise Unsupported("a `while` loop under a `vmap` inside a member")
    with t.scope.keeping(operands[:first]):
        return _loop(
            t,
            lambda now: t.run(p["cond_jaxpr"], operands[:split] + now)[0].at(()),
            lambda now: t.run(p["body_jaxpr"], operands[split:first] + now),
            operands[first:],
            _roles(t, p["body_jaxpr"], p["body_nconsts"], operands[first:]),
        )


def _row_type(x: Array) -> Array:
    return Array(x.graph, x.shape[1:], x.dtype)


def _row(x: Array, i: Index) -> Array:
    return moves.row(_row_type(x), x, i)


def _counted(
    t: "Translator",
    length: int,
    step: Callable[[Index, Arrays], Arrays],
    initial: Arrays,
    roles: Sequence[str],
    outs: Arrays,
    reverse: bool = False,
) -> Arrays:
    """A rolled loop whose step gives the next state, and then a row of each further result."""
    graph, carried = t.graph, len(initial)
    if not length:
        return initial + [*map(moves.zeros, outs[carried:])]
    stacks = [Stored.blank(graph, x.shape, x.dtype) for x in outs[carried:]]

    def counter(value: Index) -> Array:
        return Registers(graph, (), INDEX, [graph.index(value)])

    def write(stack: Stored, i: Index, row: Array) -> None:
        stack.fill(moves.layer(row, 0), (i, *[0] * len(row.shape)))

    def advance(state: Arrays) -> Arrays:
        turn = state[-1].at(())
        i = length - 1 - turn if reverse else turn
        new = step(i, state[:-1])
        for stack, row in zip(stacks, new[carried:], strict=True):
            write(stack, i, row)
        return [*new[:carried], counter(turn + 1)]

    start = [*initial, counter(0)]
    last = _loop(t, lambda now: now[-1].at(()) < length, advance, start, [*roles, "scalars"])
    return [*last[:-1], *stacks]


def _unrolled(
    step: Callable[[Index, Arrays], Arrays], order: range, state: Arrays, outs: Arrays
) -> Arrays:
    rows, carried = {}, len(state)
    for i in order:
        new = step(i, state)
        state, rows[i] = new[:carried], [*map(in_registers, new[carried:])]
    columns = zip(*(rows[i] for i in sorted(order)), strict=True)
    return state + [
        moves.stack(out, *x, axis=0) for out, x in zip(outs[carried:], columns, strict=True)
    ]


def _scan(t: "Translator", outs: Arrays, operands: Arrays, *, jaxpr: Any, **p: Any) -> Arrays:
    if "ft_in" in p:  # JAX 0.12
        first, carried = map(len, p["ft_in"].unpack()[:2])
    else:
        first, carried = p["num_consts"], p["num_carry"]
    constants, state, xs = operands[:first], operands[first:][:carried], operands[first + carried :]

    def step(i: Index, now: Arrays) -> Arrays:
        return t.run(jaxpr, [*constants, *now, *(_row(x, i) for x in xs)])

    with t.scope.keeping(constants + xs):
        length, small = p["length"], all(x.size <= SMALL for x in outs[carried:])
        # Stages then find their weights and one another at no cost.
        if (
            small
            and 0 < length <= _MOST_TURNS
            and length * t.usage(jaxpr.jaxpr).weight <= _MOST_UNROLLED
        ):
            return _unrolled(step, range(length)[:: -1 if p["reverse"] else 1], state, outs)
        roles = _roles(t, jaxpr, first, state)
        return _counted(t, length, step, state, roles, outs, p["reverse"])


def _cond(t: "Translator", outs: Arrays, operands: Arrays, *, branches: Any, **p: Any) -> Arrays:
    if platforms := p.get("branches_platforms"):
        if platforms[-1] is not None:
            raise Unsupported("`platform_dependent` without a default")
        return t.run(branches[-1], operands[1:])
    index, last = operands[0].at(()), len(branches) - 1
    if index.value is not None:
        return t.run(branches[moves.clipped(int(index.value), last)], operands[1:])
    flags: list[Any] = [index <= 0, *(index.equals(i) for i in range(1, last)), index >= last]
    if index.op == "convert" and index.args[0].dtype == BOOL and last == 1:
        flags = [~index.args[0], index.args[0]]
    order = sorted(range(len(branches)), key=lambda i: bool(branches[i].jaxpr.eqns))
    if not branches[order[0]].jaxpr.eqns:
        flags[order[0]] = None
    passed = _passed_through(branches, operands[1:])

    def run(branch: Any) -> Arrays:
        return [x for k, x in enumerate(t.run(branch, operands[1:])) if k not in passed]

    found = iter(control.choose(t.scope, [(flags[i], partial(run, branches[i])) for i in order]))
    return [passed[k] if k in passed else next(found) for k in range(len(outs))]


def _passed_through(branches: Sequence[Any], operands: Arrays) -> dict[int, Array]:
    """The results that are one large, constant operand in every branch that defines them.

    JAX 0.10 hands a term's weights to its pullback in this way, and a copy would cost the most.
    """
    sources = defaultdict[int, set[Any]](set)
    for jaxpr in (branch.jaxpr for branch in branches):
        given = dict(zip(jaxpr.invars, operands, strict=True))
        blank: list[Any] = []
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            spreads = name == "broadcast_in_dim" and equation.invars[0] in blank
            if spreads or name in ("empty", "empty2"):
                blank += equation.outvars
        for k, x in enumerate(jaxpr.outvars):
            if type(x) is Literal or x not in blank:
                sources[k].add(None if type(x) is Literal else given.get(x))
    only = {k: found.pop() for k, found in sources.items() if len(found) == 1}
    return {k: x for k, x in only.items() if x and x.size > SMALL and not x.buffers}


def member(
    t: "Translator", outs: Arrays, operands: Arrays, *, program: Any, loop: Any, axes: Any, **_: Any
) -> Arrays:
    """A call, or a `layouts.Loop`. A batch within a member is taken in turn."""

    def one(i: Index, _: Arrays) -> Arrays:
        own = [_row(x, i) if b else x for x, b in zip(operands, axes[-1].batched, strict=True)]
        return member(t, [*map(_row_type, outs)], own, program=program, loop=loop, axes=axes[:-1])

    if axes:
        with t.scope.keeping(operands):
            return _counted(t, axes[-1].size, one, [], [], outs)
    if loop is None:
        return t.run(program, operands)
    constants, state = operands[: loop.constants], operands[loop.constants :]
    roles = _roles(t, program, loop.constants, state)
    with t.scope.keeping(constants):
        return _loop(
            t, lambda x: x[0].at(()), lambda x: t.run(program, constants + x), state, roles
        )


def _linear_solve(t: "Translator", outs: Arrays, operands: Arrays, **p: Any) -> Arrays:
    lengths = p["const_lengths"]
    own = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
    return t.run(p["jaxprs"].solve, own + operands[sum(lengths) :])


RULES: dict[str, Callable[..., Arrays]] = {
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "mrijax_member": member,
    "mrijax_member_on_mesh": member,
    "scan": _scan,
    "while": _while,
}
