"""Put a graph's nodes in order, and cut a long program into parts that become functions.

The time that LLVM takes to allocate registers grows much faster than a function's length. With no
function longer than `LONGEST_PART`, the time to compile grows in line with the program. A scalar
that crosses from one part to another goes through memory. That costs little, since code of this
length has far more live values than there are registers.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence

from mrijax._kernel.graph.analysis import NodeSet
from mrijax._kernel.graph.builder import ScalarGraph
from mrijax._kernel.graph.nodes import Block, Load, Node, Region, Scalar

# In instructions. On stiff solves of 20 states, a third or three times this changed the time to run
# by about a tenth. So it is chosen to hold the whole inner loop of a small system.
LONGEST_PART = 2000


class Part(Node):
    """Nodes that follow one another in a block, and make a function of their own."""

    __slots__ = ("nodes",)

    def __init__(self, nodes: list[Node], block: Block) -> None:
        super().__init__("part", (), block)
        self.nodes = nodes


class Assignment(Node):
    """Gives a carry that lives in memory the value of its one argument."""

    __slots__ = ("carry", "keeps_idle_lanes")

    def __init__(self, carry: Scalar, value: Scalar, block: Block, keeps_idle_lanes: bool) -> None:
        super().__init__("assignment", (value,), block)
        self.carry = carry
        self.keeps_idle_lanes = keeps_idle_lanes


class Sequencing:
    """The needed nodes of each block, in the order in which they are written.

    Attributes:
        order: The nodes of each block. A `Part` stands for those that it holds.
        in_memory: The regions that are cut into parts. Their carries live in memory.
        copies: The original of each "copy" node that was added to the graph.
    """

    def __init__(
        self,
        graph: ScalarGraph,
        needed: NodeSet,
        length_of: Callable[[Node], int | None],
        may_cut: bool,
    ) -> None:
        """`length_of` gives a node's instructions, or None for a region that may be cut."""
        self.order: dict[Block, list[Node]] = {}
        self.in_memory: set[Region] = set()
        self.copies: dict[Scalar, Scalar] = {}
        self._needed = needed
        self._length_of = length_of
        self._region_lengths: dict[Node, int] = {}
        self._users = defaultdict[Node, list[Node]](list)
        for node in needed:
            if node.op != "result":
                # The values of a carry are read by its region.
                user = node.block.region if node.op == "carry" else node
                assert user is not None
                for x in node.args:
                    self._users[x].append(user)
        self._arrange(graph.root, may_cut)
        if may_cut:
            self._cut(graph.root)

    def carried(self, region: Region) -> list[tuple[Scalar, Scalar]]:
        """The carries of a region that are needed, each with its result."""
        return [pair for pair in region.carried if pair[0] in self._needed]

    def _length(self, node: Node) -> int:
        return self._region_lengths.get(node) or self._length_of(node) or 1

    def _block_length(self, block: Block) -> int:
        return sum(map(self._length, self.order[block]))

    def _arrange(self, block: Block, may_cut: bool) -> None:
        nodes = list(self._near_their_users([x for x in block.nodes if x in self._needed]))
        early = defaultdict[Node, list[Node]](list)
        for region in nodes:
            if not isinstance(region, Region):
                continue
            may_cut_region = may_cut and self._length_of(region) is None
            self._arrange(region.before, may_cut_region)
            self._arrange(region.body, may_cut_region)
            if may_cut_region:
                early[region] = self._cut_if_long(region)
        self.order[block] = [x for node in nodes for x in (*early.get(node, ()), node)]

    def _near_their_users(self, nodes: list[Node]) -> Iterator[Node]:
        """Postpone each scalar that is used once until it is.

        The rules work an operation at a time on whole arrays, which keeps every entry of several
        arrays alive. In this order, one entry's expression is finished before the next begins.
        """
        postponed = {node for node in nodes if self._may_wait(node)}
        for last in nodes:
            if last in postponed:
                continue
            tree = []
            waiting = [last]
            while waiting:
                tree.append(waiting.pop())
                waiting += [x for x in dict.fromkeys(tree[-1].args) if x in postponed]
            yield from reversed(tree)

    def _may_wait(self, node: Node) -> bool:
        if not isinstance(node, Scalar) or (isinstance(node, Load) and not node.buffer.is_frozen):
            return False
        users = self._users[node]
        if not users or users[0].block is not node.block or isinstance(users[0], Region):
            return False
        return len(users) <= 2 and users[0] is users[-1]

    def _cut_if_long(self, region: Region) -> list[Node]:
        """Measure a region, cut it if need be, and return the assignments that must precede it."""
        carried = self.carried(region)
        length = self._block_length(region.before) + self._block_length(region.body)
        # A carry in a register takes a phi and a blend.
        self._region_lengths[region] = length + 2 * len(carried)
        if self._region_lengths[region] <= LONGEST_PART:
            return []
        self.in_memory.add(region)
        self._assign_in_body(region, carried)
        self._region_lengths[region] = self._cut(region.before) + self._cut(region.body)
        return [
            Assignment(carry, carry.args[0], region.block, keeps_idle_lanes=False)
            for carry, _ in carried
        ]

    def _assign_in_body(self, region: Region, carried: Sequence[tuple[Scalar, Scalar]]) -> None:
        """Overwrite each carry once its old value is used up and its next value is known."""
        body = region.body
        copies: list[Node] = []

        def lasting(x: Scalar) -> Scalar:
            """A carry that is read at the end of a turn may by then have been overwritten."""
            if x.op != "carry" or x.block is not body:
                return x
            copy = Scalar(x.graph, "copy", (x,), body, x.dtype)
            self.copies[copy] = x
            copies.append(copy)
            return copy

        places = {node: place for place, node in enumerate(self.order[body])}

        def place_of(node: Node) -> int:
            if node.op == "result" and node.block is body:
                node = node.args[0]
            while node.block.depth > body.depth and node.block.region:
                node = node.block.region
            return places.get(node, -1)

        region.again(lasting(region.args[1]))
        following = defaultdict[int, list[Node]](list)
        for carry, result in carried:
            new = carry.args[1]
            if new is not carry:
                place = max(map(place_of, (new, *self._users[carry])))
                following[place].append(
                    Assignment(carry, lasting(new), body, keeps_idle_lanes=result in self._needed)
                )
        nodes = [*copies, *following[-1]]
        for place, node in enumerate(self.order[body]):
            nodes += [node, *following.get(place, ())]
        self.order[body] = nodes

    def _cut(self, block: Block) -> int:
        """Cut a block into parts of equal length, and return the length of what is left."""
        total = self._block_length(block)
        if total <= (LONGEST_PART // 4 if block.region else LONGEST_PART):
            return total
        even_length = total / -(-total // LONGEST_PART)
        runs: list[list[Node]] = [[]]
        length = 0
        for node in self.order[block]:
            if runs[-1] and (length >= even_length or length + self._length(node) > LONGEST_PART):
                runs.append([])
                length = 0
            runs[-1].append(node)
            length += self._length(node)
        self.order[block] = [Part(run, block) for run in runs]
        return len(runs)
