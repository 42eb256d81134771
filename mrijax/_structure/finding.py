"""Find the costly part of a term that carries no mark.

The part grows from the costliest operations. It ends at the narrowest place after them that can be
reached without reading t or y again, since what reads them again may be the fast dynamics.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mrijax._ir.cost import operation_cost
from mrijax._ir.program import Operation, Program, Variable, live
from mrijax._structure.part import CostlyPart

# What a fast solver spends around each evaluation, in the cost model's units. A pair of about seven
# stages adds up half of them, on average, for each entry, and then takes a norm. Evaluating the
# polynomial for an entry of g, at a typical degree of five, costs about the same.
_PER_ENTRY = 10
# The step-size controller's power and divisions, and the loop itself.
_PER_EVALUATION = 100
# A multirate step covers its interval twice, and restarts the fast solver. We allow a factor of
# four for that, and ask for a gain of two, since the part may turn out not to be slow.
_LEAST_RATIO = 8
# With the rest at a twentieth of the whole, most of the gain is in hand. Taking in more operations
# would risk it all, for one of them may be fast. This is a judgement, and was not tuned.
_AMPLE_RATIO = 20


def find_part(program: Program, varying: set[Variable], may_be_all: bool) -> CostlyPart | None:
    """The part that holds most of the cost of a term of (t, y), if cutting it out may pay.

    Unless `may_be_all`, the rest of the term must have dynamics of its own.
    """
    # What depends on the parameters alone is the same on both sides of any cut.
    costs = {
        operation: operation_cost(operation)
        for operation in program.operations
        if not varying.isdisjoint(operation.outputs)
    }
    overhead = _PER_EVALUATION + _PER_ENTRY * program.inputs[-1].size
    whole = sum(costs.values()) + overhead
    large = {operation for operation, cost in costs.items() if cost > overhead}
    best = None
    best_ratio = float(_LEAST_RATIO)
    left = set(large)
    while left and best_ratio < _AMPLE_RATIO:
        # Operations within a factor of two of each other are taken together.
        threshold = max(costs[one] for one in left) / 2
        left = {one for one in left if costs[one] < threshold}
        core = _core(program, large - left, large)
        part = CostlyPart.of(program, _to_the_narrowest(program, core, varying), varying)
        rest = sum(costs.get(one, 0) for one in part.outside)
        ratio = whole / (rest + overhead + _PER_ENTRY * part.width)
        if ratio >= best_ratio and (may_be_all or _has_own_dynamics(program, part)):
            best = part
            best_ratio = ratio
    return best


def _core(program: Program, heaviest: set[Operation], large: set[Operation]) -> set[Operation]:
    """The heaviest operations, the large ones that feed them, and all that lies in between."""
    results = [variable for operation in heaviest for variable in operation.outputs]
    core = set()
    inside: set[Variable] = set()
    for operation in live(program.operations, results, keep=lambda _: False):
        if operation in large or not inside.isdisjoint(operation.inputs):
            core.add(operation)
            inside.update(operation.outputs)
    return core


def _followers(program: Program, core: set[Operation], varying: set[Variable]) -> list[Operation]:
    """The smooth operations that see t and y only through the core."""
    inside = {variable for operation in core for variable in operation.outputs}
    followers = []
    for operation in program.operations:
        if operation in core or operation.has_effects or operation.traits.jumps:
            continue
        read = varying.intersection(operation.inputs)
        if read and read <= inside:
            followers.append(operation)
            inside.update(operation.outputs)
    return followers


def _to_the_narrowest(
    program: Program, core: set[Operation], varying: set[Variable]
) -> set[Operation]:
    """The core, and the fewest followers with which it hands on the fewest numbers.

    This is a minimum cut. The source stands for the core, and the sink for all that cannot join it.
    Each variable is an edge as wide as its size, which leads to a node that feeds its readers.
    """
    source, sink = 0, 1
    followers = _followers(program, core, varying)
    nodes = dict.fromkeys(core, source) | {one: i for i, one in enumerate(followers, 2)}
    makers = {variable: node for one, node in nodes.items() for variable in one.outputs}
    hubs = {variable: i for i, variable in enumerate(makers, 2 + len(followers))}
    unlimited = np.iinfo(np.int32).max // 2
    capacities = {}
    for variable, hub in hubs.items():
        width = variable.real_size if variable.is_inexact else unlimited // len(hubs)
        capacities[makers[variable], hub] = min(width, unlimited)
    readers = [(nodes.get(one, sink), one.inputs) for one in program.operations]
    for reader, inputs in [*readers, (sink, program.outputs)]:
        for variable in inputs:
            if variable in hubs and reader != source:
                capacities[hubs[variable], reader] = unlimited
                if reader != sink:  # A follower can join only with all that it reads.
                    capacities[reader, makers[variable]] = unlimited
    count = 2 + len(followers) + len(hubs)
    widths = np.array(list(capacities.values()), np.int32)
    network = sparse.csr_matrix((widths, np.array(list(capacities)).T), shape=(count, count))
    spare = network - csgraph.maximum_flow(network, source, sink).flow
    # Of all the minimum cuts, the one nearest the source bounds what spare capacity still reaches.
    reached = set(csgraph.breadth_first_order(spare > 0, source, return_predecessors=False))
    return {operation for operation, node in nodes.items() if node in reached}


def _has_own_dynamics(program: Program, part: CostlyPart) -> bool:
    """Whether the rest reads t or y. If not, as in a neural ODE, nothing is faster than g."""
    needed = live(part.outside, program.outputs, given=set(part.outputs), keep=lambda _: False)
    read = set(program.outputs).union(*(one.inputs for one in needed))
    return not read.isdisjoint(program.inputs[-2:])
