"""Whether a program is better off as a kernel than with XLA, and what should fill its vectors."""

from collections.abc import Container
from functools import cache
from math import prod
from typing import NamedTuple
from weakref import WeakKeyDictionary

from mrijax._ir.cost import operation_cost
from mrijax._ir.primitives import Kind
from mrijax._ir.program import Operation
from mrijax._jax.collector import collector_paused
from mrijax._kernel.rules.batch import GENEROUS
from mrijax._kernel.rules.pooling import Deposit
from mrijax._kernel.rules.positions import fills_vectors
from mrijax._kernel.rules.usage import Traced, Usage, bodies, usage_of
from mrijax._kernel.targets import host
from mrijax._kernel.unsupported import Unsupported

# A matrix of this many entries is worth sharing between members: it nearly fills the first cache.
LARGE_MATRIX = 4096
# Up to this many entries, a loop over one member's array is too short to fill the vectors well.
_LARGEST_SMALL = 256
# Where matrix products are most of the work, eight members' vectors must fit in half a megabyte of
# cache. Beyond that a library, which works on tiles, is faster.
_LARGEST_WITH_MATRIX = 2**13
# Beyond the cache, members do better to share each pass over a matrix in larger groups.
_LARGEST_MATRIX = 2**19
# Beyond this, XLA may share an operation out between cores.
_LARGEST_ARITHMETIC = 2**15
# Fast steps run several times for each evaluation of the slow term, where a matrix is likeliest.
_RERUNS = 2
# The lanes of a typical vector. The choice does not depend on the machine's own number.
_LANES = 8
# Members that share a vector wait for the slowest, and together need more of the cache. This is
# an estimate of how much longer that makes each operation.
_SHARING_PENALTY = 2

_ARITHMETIC = (Kind.ELEMENTWISE, Kind.PRODUCT, Kind.ROUTINE)


class _CostSplit(NamedTuple):
    """What one pass through a program takes, by the cost model. A `while` loop counts once.

    Attributes:
        largest: The most entries in any arithmetic on floats. A product counts by its sides.
        serial: The cost of what one member can only do an entry at a time.
        parallel: The cost of what it can do a vector of entries at a time, but for:
        products: The cost of products with large matrices.
        matrices: The sizes of those.
        itemsize: The bytes of the widest number in those products.
    """

    largest: int = 0
    serial: float = 0
    parallel: float = 0
    products: float = 0
    matrices: frozenset[int] = frozenset()
    itemsize: int = 0

    def plus(self, other: "_CostSplit", times: int = 1) -> "_CostSplit":
        return _CostSplit(
            largest=max(self.largest, other.largest),
            serial=self.serial + times * other.serial,
            parallel=self.parallel + times * other.parallel,
            products=self.products + times * other.products,
            matrices=self.matrices | other.matrices,
            itemsize=max(self.itemsize, other.itemsize),
        )

    @property
    def is_mostly_products(self) -> bool:
        return self.products > _RERUNS * (self.serial + self.parallel)

    @property
    def alone(self) -> float:
        """The time of a member that has the vectors to itself."""
        return self.serial + (self.parallel + self.products) / _LANES

    def shared(self, members: int) -> float:
        """The time for each member, where members share the vectors."""
        return (
            _SHARING_PENALTY * (self.serial + self.parallel + self.products) / min(members, _LANES)
        )


class _Totals(NamedTuple):
    anywhere: _CostSplit
    in_loops: _CostSplit


_known = WeakKeyDictionary[Usage, _Totals]()


def _work_of(operation: Operation) -> _CostSplit:
    if isinstance(operation, Deposit):
        # It suits members that share the vectors as well as one that is alone.
        return _CostSplit()
    cost = operation_cost(operation)
    variables = [*operation.inputs, *operation.outputs]
    if (
        operation.name in ("dynamic_slice", "dynamic_update_slice")
        or operation.kind is Kind.SCATTER
    ):
        # A kernel touches only the window, and copies nothing.
        window = {"dynamic_slice": operation.outputs[0], "dynamic_update_slice": variables[1]}
        variables = [window.get(operation.name) or variables[2]]
        cost = variables[0].size
    elif operation.name == "gather":
        variables = operation.outputs
    if not variables or operation.kind is Kind.SOURCE:
        return _CostSplit()
    biggest = max(variables, key=lambda x: x.size)
    is_arithmetic = operation.kind in _ARITHMETIC and operation.name not in _ONLY_CHOOSING
    largest = biggest.size if is_arithmetic and operation.outputs[0].kind in "fc" else 0
    if operation.name == "dot_general" and biggest.size <= _LARGEST_MATRIX:
        (summed, _), _ = operation.params["dimension_numbers"]
        terms = prod(operation.inputs[0].shape[axis] for axis in summed)
        largest = max(operation.outputs[0].size, terms)
        if biggest.size >= LARGE_MATRIX:
            return _CostSplit(
                largest,
                products=cost,
                matrices=frozenset([biggest.size]),
                itemsize=operation.outputs[0].dtype.itemsize,
            )
    is_indexed = operation.name == "gather" or operation.kind in (Kind.SCATTER, Kind.CUMULATIVE)
    if biggest.size > GENEROUS.small and fills_vectors(biggest.shape, _LANES) and not is_indexed:
        return _CostSplit(largest, parallel=cost)
    return _CostSplit(largest, serial=cost)


# These are applied to whole tables of saves and checkpoints too, whose size says nothing of a step.
_ONLY_CHOOSING = frozenset(("select_n", "convert_element_type", "add", "add_any", "sub", "neg"))


def _totals(usage: Usage) -> _Totals:
    if usage not in _known:
        anywhere = _CostSplit()
        in_loops = _CostSplit()
        for operation in usage.program.operations:
            inner = bodies(operation)
            if not inner:
                anywhere = anywhere.plus(_work_of(operation))
            turns = operation.params.get("length", 1)
            for body in map(_totals, inner):
                anywhere = anywhere.plus(body.anywhere, turns)
                looped = body.anywhere if operation.is_open_loop else body.in_loops
                in_loops = in_loops.plus(looped, turns)
        _known[usage] = _Totals(anywhere, in_loops)
    return _known[usage]


def _repeated_work(jaxpr: Traced, repeated: bool) -> _CostSplit:
    totals = _totals(usage_of(jaxpr))
    return totals.anywhere if repeated else totals.in_loops


@cache
def _is_available() -> bool:
    try:
        host.machine()
    except Unsupported:
        return False
    return True


def across_members(
    jaxpr: Traced,
    repeated: bool = False,
    own_sizes: Container[int] = (),
    members: int = _LANES,
) -> bool:
    """Whether members should share the vectors, where each has arguments of `own_sizes`.

    They do if they are small, if that lets them share each pass over their large matrices, or if
    much of their work goes an entry at a time, as a sparse or banded factorisation does.
    """
    work = _repeated_work(jaxpr, repeated)
    if any(size in own_sizes for size in work.matrices):
        return False
    if work.largest <= (_LARGEST_WITH_MATRIX if work.is_mostly_products else _LARGEST_SMALL):
        return True
    return work.largest <= _LARGEST_ARITHMETIC and work.shared(members) < work.alone


def is_mostly_single_products(jaxpr: Traced, repeated: bool = False) -> bool:
    """Whether most of the work is products with large matrices, in single precision."""
    work = _repeated_work(jaxpr, repeated)
    return work.is_mostly_products and work.itemsize == 4


@collector_paused()
def suits_a_kernel(jaxpr: Traced, repeated: bool = False) -> bool:
    """Whether a program loops, or is the body of a loop, and is of a size for a kernel."""
    has_effects = not isinstance(jaxpr, Usage) and bool(jaxpr.effects)
    if has_effects or not _is_available():
        return False
    work = _repeated_work(jaxpr, repeated)
    largest = _LARGEST_WITH_MATRIX if work.is_mostly_products else _LARGEST_ARITHMETIC
    # Where most of the time goes an entry at a time, XLA has nothing to share out between cores.
    is_mostly_serial = work.serial > work.alone / 2
    return work.largest > 0 and (work.largest <= largest or is_mostly_serial)
