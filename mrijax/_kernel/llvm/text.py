"""The text of one LLVM function, as it is being written."""

from collections.abc import Hashable


class FunctionText:
    """Lines of LLVM IR, and the names that they define.

    Attributes:
        caller: The function that will call this one, and can pass it what it lacks.
        is_shared: Whether it takes all that it needs as parameters, so that one text can serve
            several callers.
        names: What is known throughout the function.
        recent: What is known in the current basic block alone.
        label: The name of that block.
    """

    def __init__(self, caller: "FunctionText | None" = None, is_shared: bool = False) -> None:
        self.caller = caller
        self.is_shared = is_shared
        self.names: dict[Hashable, str] = {}
        self.recent: dict[Hashable, str] = {}
        self.label = "entry"
        self.lines = ["entry:"]
        self.parameters: list[str] = []
        self.arguments: list[str] = []  # what the caller passes for each parameter
        self._defined_at: dict[Hashable, int] = {}
        self._count = 0

    def fresh(self) -> str:
        """A name that is not yet in use."""
        self._count += 1
        return f"v{self._count}"

    def add(self, instruction: str) -> str:
        """Write an instruction, and return the name of its result."""
        self._count += 1
        self.lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"

    def add_once(self, instruction: str) -> str:
        """`add`, unless this basic block already has the instruction."""
        if instruction not in self.recent:
            self.recent[instruction] = self.add(instruction)
        return self.recent[instruction]

    def start(self, label: str) -> None:
        """Begin a basic block."""
        self.lines.append(f"{label}:")
        self.label = label
        self.recent = {}

    def define(self, key: Hashable, name: str) -> None:
        """Note that the last line has computed something."""
        self.names[key] = name
        self._defined_at[key] = len(self.lines) - 1

    def insert_after(self, key: Hashable, text: str) -> None:
        """Put instructions right after a definition, or at the top if that is a parameter."""
        self.lines[self._defined_at.get(key, 0)] += "\n" + text

    def parameter(self, kind: str, argument: str) -> str:
        """The name of one more parameter, for which the caller passes this argument."""
        name = f"%a{len(self.parameters)}"
        self.parameters.append(f"{kind} {name}")
        self.arguments.append(f"{kind} {argument}")
        return name

    def body(self) -> str:
        return "\n".join(["{", *self.lines, "ret void", "}"])
