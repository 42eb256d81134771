"""Which nodes of a graph are needed, and which of those differ from lane to lane."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

from mrijax._kernel.graph.builder import ScalarGraph
from mrijax._kernel.graph.nodes import Buffer, Call, Load, Node, Store

# A set whose order depends on the graph alone, so that a program always gives the same text.
NodeSet: TypeAlias = dict[Node, None]


def _reached(start: Iterable[Node], neighbours: Callable[[Node], Iterable[Node]]) -> NodeSet:
    found = dict.fromkeys(start)
    waiting = list(found)
    while waiting:
        for node in neighbours(waiting.pop()):
            if node not in found:
                found[node] = None
                waiting.append(node)
    return found


def _sources(node: Node) -> Sequence[Node]:
    """The nodes that decide what this one holds."""
    if isinstance(node, Load):
        return (*node.args, node.buffer)
    if isinstance(node, Buffer):
        return node.stores
    if isinstance(node, Call):
        return node.buffers
    if node.op == "result":
        (carry,) = node.args
        assert carry.block.region is not None
        return (carry, carry.block.region)
    return node.args


def needed(graph: ScalarGraph) -> NodeSet:
    """The nodes that the results depend on."""

    def needs(node: Node) -> Sequence[Node]:
        region = node.block.region
        return (*_sources(node), region) if region else _sources(node)

    return _reached(graph.results, needs)


def varying(graph: ScalarGraph, nodes: NodeSet) -> NodeSet:
    """The nodes that need a lane for each member. The rest are worked out once for all lanes."""
    affected = defaultdict[Node, list[Node]](list)
    seeds: list[Node] = list(graph.inputs)
    for node in nodes:
        for source in _sources(node):
            affected[source].append(node)
        if node.op == "result":
            # A lane that has left the loop must keep its own last value.
            affected[node].append(node.args[0])
        elif isinstance(node, Store):
            # So must a lane's memory, if that outlasts the loop.
            own = set(node.buffer.block.regions())
            for region in node.block.regions():
                if region not in own:
                    affected[region].append(node)
        elif isinstance(node, Call):
            seeds += node.buffers
    return _reached(seeds, affected.__getitem__)


def ramped(nodes: NodeSet) -> NodeSet:
    """The nodes that need a lane for each index of a ramp."""
    affected = defaultdict[Node, list[Node]](list)
    for node in nodes:
        if node.op not in ("store", "lane"):
            for source in node.args:
                affected[source].append(node)
    return _reached([node for node in nodes if node.op == "ramp"], affected.__getitem__)
