"""Which nodes of a graph are needed, and which of those differ from member to member."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from mrijax._kernel.graph.nodes import Block, Graph, Loop, Node


def loops_around(block: Block) -> Iterator[Loop]:
    """From the innermost outwards."""
    while block.loop is not None:
        yield block.loop
        block = block.loop.block


def _reached(start: Iterable[Node], neighbours: Callable[[Any], Iterable[Node]]) -> dict[Any, None]:
    """In an order that depends on the graph alone, so that a program always gives one text."""
    found = dict.fromkeys(start)
    waiting = list(found)
    while waiting:
        for node in neighbours(waiting.pop()):
            if node not in found:
                found[node] = None
                waiting.append(node)
    return found


def needed(graph: Graph) -> dict[Any, None]:
    """The nodes that the results depend on."""
    return _reached(graph.results, lambda x: (*x.args, x.block.loop) if x.block.loop else x.args)


def varying(graph: Graph, nodes: Iterable[Any]) -> dict[Any, None]:
    """The nodes that need a lane for each member. The rest are worked out once for all lanes."""
    users = defaultdict(list)
    for node in nodes:
        for x in node.args:
            users[x].append(node)
        if node.op == "result":  # A lane that has left the loop must keep its own last value.
            users[node].append(node.args[0])
        elif node.op == "store":
            for loop in set(loops_around(node.block)) - set(loops_around(node.buffer.block)):
                users[loop].append(node)
    return _reached([graph.slot], users.__getitem__)


def ramped(nodes: Collection[Any]) -> dict[Any, None]:
    """The nodes that need a lane for each entry of a ramp."""
    users = defaultdict(list)
    for node in nodes:
        if node.op not in ("store", "lane"):
            for x in node.args:
                users[x].append(node)
    return _reached([node for node in nodes if node.op == "ramp"], users.__getitem__)
