"""Rewrite a program so that all members add a result into one total, as its terms arise.

In the gradient by a network's weights, each member sums thousands of outer products, and the batch
then sums the members. A matrix for each member would not fit in the cache, and would be passed over
again at each level of loops. So the sum is followed back from the result, through additions,
choices, branches and loops, to its terms. Each of those becomes a `Deposit`, and the running sums
vanish. What cannot be followed further is computed as before, and deposited whole.

A choice on the way becomes a *gate*, a flag that says whether the terms behind it count.
"""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr

from mrijax._ir.primitives import Kind
from mrijax._ir.program import Operation, Program, Variable, concrete, live
from mrijax._jax.releases import scan_counts
from mrijax._kernel.rules.usage import Rewritten, Usage, bodies, usage_of

# With fewer entries, a copy for each of eight members and a few running sums fit in the second
# cache with room to spare.
_SMALLEST_POOLED = 1024

Axes = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Deposit(Operation):
    """If its first input holds, it adds a term to a total.

    The term is its one other input, which may be a scalar for every entry, or else the product of
    its two others by `dot_general`.

    Attributes:
        result: The number of the program's result that the total stands for.
        axes: For each axis of the total, that of the term.
    """

    result: int = 0
    axes: Axes = ()

    @property
    def name(self) -> str:
        return "deposit"


class Pooled(NamedTuple):
    """A program that gives only a flag in place of each of these results."""

    usage: Usage
    results: tuple[int, ...]


class _Debt(NamedTuple):
    """Says that a variable is yet to be added to the total."""

    gate: Variable
    axes: Axes


def pool(program: ClosedJaxpr, summed: Iterable[int]) -> Pooled:
    """Pool those of the summed results that are large, and are made of products."""
    usage = usage_of(program)
    results = []
    for result in summed:
        total = usage.program.outputs[result]
        if total.kind != "f" or total.size < _SMALLEST_POOLED or not usage.program.operations:
            continue
        last = usage.program.operations[-1]
        ledger = _Ledger(last, usage.program, result, result, tuple(range(len(total.shape))))
        if ledger.has_products:
            ledger.constants[ledger.gate] = np.True_
            usage = ledger.settle(usage.program.inputs, passed_on=Counter())
            results.append(result)
    return Pooled(usage, tuple(results))


def _flag() -> Variable:
    return Variable(ShapedArray((), np.dtype(bool)))


def _deposits(operation: Operation) -> bool:
    return isinstance(operation, Deposit | Rewritten)


class _Ledger:
    """Follows one output of one program back to its terms.

    A deposit of one of the program's inputs takes its place in the source from `caller`.

    Attributes:
        gate: Whether the output counts at all. The new program returns this in its place.
        debts: Once the walk is over, those of the program's inputs and constants.
        needed: The variables that are read for some other purpose.
        has_products: Whether any term was found to be a product.
    """

    def __init__(
        self, caller: Operation, program: Program, output: int, result: int, axes: Axes
    ) -> None:
        self.gate = _flag()
        self.constants = dict(program.constants)
        self.debts = defaultdict[Variable, list[_Debt]](list)
        self.debts[program.outputs[output]].append(_Debt(self.gate, axes))
        self.has_products = False
        self._caller = caller
        self._result = result
        self._outputs = list(program.outputs)
        self._outputs[output] = self.gate
        self.needed = set(self._outputs)
        self._makers = {x: one for one in program.operations for x in one.outputs}
        self._gates: list[Operation] = []
        self._new_deposits: list[Operation] = []
        self._operations = list(program.operations)
        for place in reversed(range(len(self._operations))):
            self._visit(place)

    def _visit(self, place: int) -> None:
        for k, x in enumerate(self._operations[place].outputs):
            debts = self.debts.pop(x, ())
            if len(debts) == 1 and x not in self.needed and self._enter(place, k, debts[0]):
                continue
            for debt in debts:
                if not self._follow(self._operations[place], debt):
                    self._deposit([x], debt, self._operations[place])
        operation = self._operations[place]
        if _deposits(operation) or not self.needed.isdisjoint(operation.outputs):
            self.needed.update(operation.inputs)

    def _deposit(self, factors: Sequence[Variable], debt: _Debt, source: Operation) -> None:
        deposit = Deposit(
            inputs=[debt.gate, *factors],
            outputs=[],
            equation=source.equation,
            callers=source.callers,
            result=self._result,
            axes=debt.axes,
        )
        self._new_deposits.append(deposit)
        self.needed.update(factors)

    def _scalar(self, x: Variable) -> Variable | None:
        """The scalar that every entry is a copy of, if there is one."""
        while (maker := self._makers.get(x)) and maker.name == "broadcast_in_dim":
            (x,) = maker.inputs
        return None if x.shape else x

    def _number(self, x: Variable) -> float | None:
        """The constant that every entry equals, if there is one."""
        scalar = self._scalar(x)
        maker = self._makers.get(scalar) if scalar else None
        if maker and maker.name == "convert_element_type":
            number = self._number(maker.inputs[0])
            return number if number is not None and (number in (0, 1) or np.isnan(number)) else None
        if scalar is None or scalar not in self.constants or scalar.kind not in "if":
            return None
        value = concrete(self.constants[scalar], scalar)
        return None if value is None else float(value)

    def _behind(self, choice: Operation, case: int, debt: _Debt) -> _Debt:
        """The debt of one case of a `select_n` by a scalar flag."""
        flag = self._scalar(choice.inputs[0])
        assert flag is not None
        closed = _flag()
        self.constants[closed] = np.False_
        cases = [closed, debt.gate] if case else [debt.gate, closed]
        gate = _flag()
        self._gates.append(replace(choice, inputs=[flag, *cases], outputs=[gate]))
        self.needed.add(flag)
        return debt._replace(gate=gate)

    def _is_choice(self, operation: Operation) -> bool:
        if operation.name != "select_n" or len(operation.inputs) != 3:
            return False
        flag = operation.inputs[0]
        return flag.kind == "b" and self._scalar(flag) is not None

    def _follow(self, operation: Operation, debt: _Debt) -> bool:
        """Pass the debt of a plain operation's result on to its operands, if that can be done."""
        name = operation.name
        inputs = operation.inputs
        out = operation.outputs[0]
        if self._number(out) == 0:
            return True
        if name in ("add", "add_any") and all(x.shape == out.shape for x in inputs):
            for x in inputs:
                self.debts[x].append(debt)
        elif name == "convert_element_type" and inputs[0].dtype == out.dtype:
            self.debts[inputs[0]].append(debt)
        elif name == "transpose":
            axes = tuple(operation.params["permutation"][axis] for axis in debt.axes)
            self.debts[inputs[0]].append(debt._replace(axes=axes))
        elif self._is_choice(operation):
            for case, x in enumerate(inputs[1:]):
                self.debts[x].append(self._behind(operation, case, debt))
        elif name == "dot_general" and _is_plain_product(operation, debt.axes):
            self._deposit(inputs, debt, operation)
            self.has_products = True
        else:
            return name == "mul" and self._follow_spoiled(operation, debt)
        return True

    def _follow_spoiled(self, product: Operation, debt: _Debt) -> bool:
        """A sum times a choice of 1 or NaN is the sum, plus NaN if that is chosen.

        This is how a failure marks a sum, and it is known only after the terms are.
        """
        x, factor = product.inputs
        scalar = self._scalar(factor)
        choice = self._makers.get(scalar) if scalar else None
        if choice and choice.name == "convert_element_type":
            choice = self._makers.get(choice.inputs[0])
        if x.shape != product.outputs[0].shape or not choice or not self._is_choice(choice):
            return False
        otherwise, chosen = map(self._number, choice.inputs[1:])
        if scalar is None or chosen != 1 or otherwise is None or not np.isnan(otherwise):
            return False
        self.debts[x].append(debt)
        self._deposit([scalar], self._behind(choice, 0, debt), product)
        return True

    def _enter(self, place: int, output: int, debt: _Debt) -> bool:
        """Have a loop or a branch deposit the terms of one of its results, if it can."""
        operation = self._operations[place]
        is_member = operation.name == "mrijax_member" and not operation.params["axes"]
        if not (is_member or operation.name in ("cond", "scan")):
            return False
        if operation.params.get("branches_platforms"):
            return False
        # The gate must be known before the operation runs.
        awaited = live([*self._operations[place:], *self._gates], [debt.gate])
        if any(one.kind is Kind.CONTROL for one in awaited):
            return False
        if operation.name == "scan":
            constants, carried = scan_counts(operation.params)
            return output < carried and self._enter_loop(place, output, constants + output, debt)
        if is_member and (loop := operation.params["loop"]) is not None:
            return self._enter_loop(place, output, loop.constants + output, debt)
        self._enter_branches(place, output, debt)
        return True

    def _enter_loop(self, place: int, output: int, operand: int, debt: _Debt) -> bool:
        """The body must add to what it carries, and do nothing else with it.

        The loop then carries the gate instead.
        """
        loop = self._operations[place]
        (body,) = bodies(loop)
        carry = body.program.inputs[operand]
        inner = _Ledger(loop, body.program, output, self._result, debt.axes)
        if carry in inner.needed or inner.debts[carry] != [_Debt(inner.gate, debt.axes)]:
            return False
        inputs = [inner.gate if x is carry else x for x in body.program.inputs]
        rewritten = inner.settle(inputs, passed_on=Counter([(carry, debt.axes)]))
        operands = list(loop.inputs)
        self.debts[operands[operand]].append(debt)
        operands[operand] = debt.gate
        self._rewrite(place, output, operands, [rewritten])
        self.has_products |= inner.has_products
        return True

    def _enter_branches(self, place: int, output: int, debt: _Debt) -> None:
        """What every branch adds of an operand is owed out here. The gate is one more operand."""
        operation = self._operations[place]
        first = int(operation.name == "cond")
        given = operation.inputs[first:]
        programs = [body.program for body in bodies(operation)]
        ledgers = [
            _Ledger(operation, program, output, self._result, debt.axes) for program in programs
        ]
        owed = [
            Counter(
                (outer, own.axes)
                for outer, x in zip(given, program.inputs, strict=True)
                for own in ledger.debts.get(x, ())
                if own.gate is ledger.gate
            )
            for program, ledger in zip(programs, ledgers, strict=True)
        ]
        common = owed[0]
        for one in owed[1:]:
            common = common & one
        for outer, axes in common.elements():
            self.debts[outer].append(debt._replace(axes=axes))
        branches = [
            ledger.settle(
                inputs=[*program.inputs, ledger.gate],
                passed_on=common.copy(),
                outer=dict(zip(program.inputs, given, strict=True)),
            )
            for program, ledger in zip(programs, ledgers, strict=True)
        ]
        # An operand that no branch reads any more need not be computed.
        operands = [
            x if any(one.reads[one.program.inputs[k]] for one in branches) else debt.gate
            for k, x in enumerate(given)
        ]
        self._rewrite(place, output, [*operation.inputs[:first], *operands, debt.gate], branches)
        self.has_products |= any(ledger.has_products for ledger in ledgers)

    def _rewrite(
        self, place: int, output: int, operands: list[Variable], programs: Sequence[Usage]
    ) -> None:
        old = self._operations[place]
        outputs = list(old.outputs)
        outputs[output] = _flag()
        self._operations[place] = Rewritten(
            operands, outputs, old.equation, old.callers, programs=tuple(programs)
        )

    def settle(
        self,
        inputs: list[Variable],
        passed_on: Counter[tuple[Variable, Axes]],
        outer: dict[Variable, Variable] | None = None,
    ) -> Usage:
        """The new program. It deposits what is still owed, but for what its caller takes on.

        `outer` has the caller's names for the inputs, if `passed_on` uses those.
        """
        for x, debts in self.debts.items():
            for debt in debts:
                key = (outer or {}).get(x, x), debt.axes
                if debt.gate is self.gate and passed_on[key] > 0:
                    passed_on[key] -= 1
                else:
                    self._deposit([x], debt, self._caller)
        everything = [*self._operations, *self._gates, *reversed(self._new_deposits)]
        gates = {gate.outputs[0] for gate in self._gates}
        operations = live(_gates_first(everything, gates), self._outputs, keep=_deposits)
        return Usage(Program(inputs, self.constants, operations, self._outputs))


def _gates_first(operations: Sequence[Operation], gates: Container[Variable]) -> list[Operation]:
    """The operations in order, with each gate moved ahead of the loop or branch that takes it."""
    ordered: dict[Operation, None] = {}
    for operation in operations:
        if isinstance(operation, Rewritten):
            taken = [x for x in operation.inputs if x in gates]
            ordered |= dict.fromkeys(live(operations, taken))
        ordered[operation] = None
    return list(ordered)


def _is_plain_product(product: Operation, axes: Axes) -> bool:
    """Whether the total is a matrix whose rows come from one factor, and columns from the other."""
    (summed, _), (batch, _) = product.params["dimension_numbers"]
    left, right = product.inputs
    if batch or not left.size or not left.dtype == right.dtype == product.outputs[0].dtype:
        return False
    split = len(left.shape) - len(summed)
    own = tuple(range(len(axes)))
    return axes in (own, own[split:] + own[:split])
