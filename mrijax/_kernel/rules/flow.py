"""JAX's loops and branches, and the member primitive.

Each rule takes the translator, the types of the results, the operands and the parameters.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import partial
from typing import Protocol

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from mrijax._ir.cost import program_cost
from mrijax._ir.program import Program, Variable, concrete
from mrijax._jax.releases import scan_counts
from mrijax._jax.types import Params
from mrijax._kernel.graph.builder import ScalarGraph
from mrijax._kernel.graph.instructions import BOOL
from mrijax._kernel.graph.nodes import Index, Scalar
from mrijax._kernel.member import AxisLike, LoopLike
from mrijax._kernel.rules import control, moves
from mrijax._kernel.rules.numbers import convert_real
from mrijax._kernel.rules.positions import FEW
from mrijax._kernel.rules.tensors import (
    InMemory,
    InRegisters,
    Liveness,
    Tensor,
    Tensors,
    in_registers,
)
from mrijax._kernel.rules.usage import Traced, Usage, usage_of
from mrijax._kernel.unsupported import Unsupported

# A scan of more turns is never spelled out. No table of a method has more stages.
_MOST_TURNS = 16

_Step = Callable[[Index, Tensors], Tensors]


class Runner(Protocol):
    """What these rules need of the translator."""

    graph: ScalarGraph
    liveness: Liveness

    def run(self, jaxpr: Traced, operands: Sequence[Tensor]) -> Tensors: ...


class _Carry(Enum):
    """How a loop holds an array of its state."""

    FIXED = auto()  # The body returns it as it came.
    SCALARS = auto()
    MEMORY = auto()


def _carries(body: Usage, first: int, state: Tensors) -> list[_Carry]:
    """For each array of a state that is the body's arguments from `first` on."""

    def carry(x: Tensor, old: Variable, new: Variable) -> _Carry:
        if old is new:
            return _Carry.FIXED
        has_rows_written = old in body.updated and x.shape[:1] > (FEW,)
        is_kernels_own = isinstance(x, InMemory) and x.buffer.op == "operand" and bool(x.buffers)
        in_memory = not x.is_small or has_rows_written or is_kernels_own
        return _Carry.MEMORY if in_memory else _Carry.SCALARS

    return list(map(carry, state, body.program.inputs[first:], body.program.outputs))


def _loop(
    runner: Runner,
    going: Callable[[Tensors], Scalar],
    advance: Callable[[Tensors], Tensors],
    initial: Tensors,
    carries: Sequence[_Carry],
    is_endless: bool,
) -> Tensors:
    """`control.repeat` on the arrays that change."""
    moving = [i for i, carry in enumerate(carries) if carry is not _Carry.FIXED]
    fixed = [x for x, carry in zip(initial, carries, strict=True) if carry is _Carry.FIXED]

    def whole(state: Tensors) -> Tensors:
        new = dict(zip(moving, state, strict=True))
        return [new.get(i, x) for i, x in enumerate(initial)]

    def step(state: Tensors) -> Tensors:
        new = advance(whole(state))
        return [new[i] for i in moving]

    with runner.liveness.keeping(fixed):
        last = control.repeat(
            runner.liveness,
            going=lambda state: going(whole(state)),
            advance=step,
            initial=[initial[i] for i in moving],
            in_memory=[carries[i] is _Carry.MEMORY for i in moving],
            is_endless=is_endless,
        )
    return whole(last)


def _with_one_flag(params: Params) -> ClosedJaxpr:
    """A `while` loop under a `vmap` inside a member, as one that goes on while any row does."""
    condition = params["cond_jaxpr"]
    body = params["body_jaxpr"]

    def loop(of_condition: list[Array], of_body: list[Array], state: list[Array]) -> list[Array]:
        def flags(now: list[Array]) -> Array:
            return jaxpr_as_fun(condition)(*of_condition, *now)[0]

        def advance(now: list[Array]) -> list[Array]:
            going = flags(now)
            following = jaxpr_as_fun(body)(*of_body, *now)
            return [
                lax.select(lax.broadcast_in_dim(going, old.shape, range(going.ndim)), new, old)
                for new, old in zip(following, now, strict=True)
            ]

        return lax.while_loop(lambda now: flags(now).any(), advance, state)

    return jax.make_jaxpr(loop)(
        list(condition.in_avals[: params["cond_nconsts"]]),
        list(body.in_avals[: params["body_nconsts"]]),
        list(body.in_avals[params["body_nconsts"] :]),
    )


def _while(runner: Runner, outs: Tensors, operands: Tensors, params: Params) -> Tensors:
    condition = params["cond_jaxpr"]
    body = params["body_jaxpr"]
    if condition.out_avals[0].shape:
        return runner.run(_with_one_flag(params), operands)
    split = params["cond_nconsts"]
    first = split + params["body_nconsts"]
    state = operands[first:]
    with runner.liveness.keeping(operands[:first]):
        return _loop(
            runner,
            going=lambda now: runner.run(condition, operands[:split] + now)[0].scalar(),
            advance=lambda now: runner.run(body, operands[split:first] + now),
            initial=state,
            carries=_carries(usage_of(body), params["body_nconsts"], state),
            is_endless=True,
        )


def _row(x: Tensor, i: Index) -> Tensor:
    return moves.row(x.shaped(x.shape[1:]), x, i)


def _of_scalar(x: Scalar) -> Tensor:
    return InRegisters(Tensor(x.graph, (), x.dtype), [x])


def _rolled(
    runner: Runner,
    order: range,
    step: _Step,
    initial: Tensors,
    carries: Sequence[_Carry],
    outs: Tensors,
) -> Tensors:
    """A loop whose step gives the next state, and then a row of each further result."""
    carried = len(initial)
    if not order:
        return initial + [moves.zeros(out) for out in outs[carried:]]
    stacks = [InMemory.blank(out) for out in outs[carried:]]

    def advance(state: Tensors) -> Tensors:
        *now, counter = state
        turn = counter.scalar()
        turn.bounds = 0, len(order) - 1
        i = turn if order.step > 0 else order.start - turn
        new = step(i, now)
        for stack, row in zip(stacks, new[carried:], strict=True):
            stack.fill(moves.layer(row, 0), corner=(i, *[0] * len(row.shape)))
        return [*new[:carried], _of_scalar(turn + 1)]

    *last, _ = _loop(
        runner,
        going=lambda state: state[-1].scalar() < len(order),
        advance=advance,
        initial=[*initial, _of_scalar(runner.graph.index(0))],
        carries=[*carries, _Carry.SCALARS],
        is_endless=False,
    )
    return [*last, *stacks]


def _unrolled(order: range, step: _Step, state: Tensors, outs: Tensors) -> Tensors:
    carried = len(state)
    rows = {}
    for i in order:
        new = step(i, state)
        state = new[:carried]
        rows[i] = [in_registers(x) for x in new[carried:]]
    stacks = [
        moves.stack(out, *(rows[i][k] for i in sorted(order)), axis=0)
        for k, out in enumerate(outs[carried:])
    ]
    return state + stacks


def _increment(program: Program, old: Variable, new: Variable) -> int | None:
    """The constant that a loop's body adds to an integer, if that is all that it does to it."""
    if old.kind != "i" or old.shape:
        return None
    for operation in program.operations:
        if operation.name == "add" and operation.outputs[0] is new and operation.inputs[0] is old:
            term = operation.inputs[1]
            number = concrete(program.constants[term], term) if term in program.constants else None
            return None if number is None else int(number)
    return None


def _scan(runner: Runner, outs: Tensors, operands: Tensors, params: Params) -> Tensors:
    jaxpr = params["jaxpr"]
    length = params["length"]
    body = usage_of(jaxpr)
    first, carried = scan_counts(params)
    constants = operands[:first]
    state = operands[first : first + carried]
    xs = operands[first + carried :]
    order = range(length)[::-1] if params["reverse"] else range(length)

    def step(i: Index, now: Tensors) -> Tensors:
        return runner.run(jaxpr, [*constants, *now, *(_row(x, i) for x in xs)])

    is_short = 0 < length <= _MOST_TURNS and all(out.is_small for out in outs[carried:])
    if (
        is_short
        and not body.has_open_loop
        and length * program_cost(body.program) <= runner.graph.unrolling.scan_cost
    ):
        # The stages of a method then find their weights and one another at no cost.
        with runner.liveness.keeping(constants + xs):
            return _unrolled(order, step, state, outs)

    # The counter of a `fori_loop` is worked out from the turn, so that its range is known.
    carries = _carries(body, first, state)
    increments = {}
    for k in range(carried):
        increment = _increment(
            body.program, body.program.inputs[first + k], body.program.outputs[k]
        )
        if increment is not None:
            increments[k] = increment
            carries[k] = _Carry.FIXED

    def after(turns: Index, now: Tensors) -> Tensors:
        counted = list(now)
        for k, increment in increments.items():
            count = convert_real(runner.graph.index(turns), state[k].dtype)
            counted[k] = _of_scalar(state[k].scalar() + count * increment)
        return counted

    def counted_step(i: Index, now: Tensors) -> Tensors:
        return step(i, after(order.start - i if params["reverse"] else i, now))

    with runner.liveness.keeping(constants + xs):
        return after(length, _rolled(runner, order, counted_step, state, carries, outs))


def _cond(runner: Runner, outs: Tensors, operands: Tensors, params: Params) -> Tensors:
    branches = params["branches"]
    which, *given = operands
    if platforms := params.get("branches_platforms"):
        if platforms[-1] is not None:
            raise Unsupported("`platform_dependent` without a default")
        return runner.run(branches[-1], given)
    index = which.scalar()
    last = len(branches) - 1
    if index.integer is not None:
        return runner.run(branches[min(max(index.integer, 0), last)], given)

    flags: list[Scalar | None] = [index <= 0, *map(index.equals, range(1, last)), index >= last]
    if index.op == "convert" and index.args[0].dtype == BOOL and last == 1:
        flags = [~index.args[0], index.args[0]]
    usages = [usage_of(branch) for branch in branches]
    order = sorted(range(len(branches)), key=lambda i: bool(usages[i].program.operations))
    if not usages[order[0]].program.operations:
        flags[order[0]] = None
    for k, x in enumerate(given):
        # Whatever reads an array that a branch will write into can be copied only out here.
        if any(usage.program.inputs[k] in usage.updated for usage in usages):
            runner.liveness.release(x)
    passed = _passed_through([usage.program for usage in usages], given)

    def run(branch: Traced) -> Tensors:
        return [x for k, x in enumerate(runner.run(branch, given)) if k not in passed]

    ways = [control.Branch(flags[i], partial(run, branches[i])) for i in order]
    found = iter(control.choose(runner.liveness, ways))
    return [passed[k] if k in passed else next(found) for k in range(len(outs))]


def _passed_through(branches: Sequence[Program], operands: Tensors) -> dict[int, Tensor]:
    """The results that are one large, read-only operand in every branch that defines them.

    JAX 0.10 hands a term's weights to its pullback in this way, and a copy would cost the most.
    """
    sources = defaultdict[int, set[Tensor | None]](set)
    for program in branches:
        given = dict(zip(program.inputs, operands, strict=True))
        undefined: set[Variable] = set()
        for operation in program.operations:
            is_spread = operation.name == "broadcast_in_dim" and operation.inputs[0] in undefined
            if is_spread or operation.name in ("empty", "empty2"):
                undefined.update(operation.outputs)
        for k, variable in enumerate(program.outputs):
            if variable not in undefined:
                sources[k].add(given.get(variable))
    only = {k: found.pop() for k, found in sources.items() if len(found) == 1}
    return {k: x for k, x in only.items() if x and not x.is_small and not x.buffers}


def member(
    runner: Runner,
    outs: Tensors,
    operands: Tensors,
    program: Traced,
    loop: LoopLike | None,
    axes: Sequence[AxisLike],
) -> Tensors:
    """A call or a loop. A batch within a member is taken in turn."""
    if axes:
        *inner_axes, axis = axes

        def one(i: Index, _: Tensors) -> Tensors:
            pairs = zip(operands, axis.batched, strict=True)
            own = [_row(x, i) if is_batched else x for x, is_batched in pairs]
            rows = [out.shaped(out.shape[1:]) for out in outs]
            return member(runner, rows, own, program, loop, inner_axes)

        with runner.liveness.keeping(operands):
            return _rolled(runner, range(axis.size), one, initial=[], carries=[], outs=outs)
    if loop is None:
        return runner.run(program, operands)
    constants = operands[: loop.constants]
    state = operands[loop.constants :]
    with runner.liveness.keeping(constants):
        return _loop(
            runner,
            going=lambda now: now[0].scalar(),
            advance=lambda now: runner.run(program, constants + now),
            initial=state,
            carries=_carries(usage_of(program), loop.constants, state),
            is_endless=True,
        )


def _member(runner: Runner, outs: Tensors, operands: Tensors, params: Params) -> Tensors:
    return member(runner, outs, operands, params["program"], params["loop"], params["axes"])


def _linear_solve(runner: Runner, outs: Tensors, operands: Tensors, params: Params) -> Tensors:
    """Its operands are the constants of four programs, and then the right-hand side."""
    lengths = params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    constants = operands[first : first + lengths.solve]
    return runner.run(params["jaxprs"].solve, constants + operands[sum(lengths) :])


RULES: dict[str, Callable[[Runner, Tensors, Tensors, Params], Tensors]] = {
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "mrijax_member": _member,
    "mrijax_member_on_mesh": _member,
    "scan": _scan,
    "while": _while,
}
