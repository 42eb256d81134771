"""The lanes of a target: their vector types, and the small functions that work lane by lane."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from mrijax._kernel.graph.instructions import BOOL, TYPES

_PURE = "nounwind willreturn memory(none)"


def stored_type(dtype: np.dtype) -> str:
    """The type of an entry in memory, where a flag takes a byte."""
    return "i8" if dtype == BOOL else TYPES[dtype]


class Routine(NamedTuple):
    """A function in a maths library, and how many numbers it takes at once."""

    symbol: str
    width: int


# From a function's name in C, the type and number of its arguments, and the most lanes it may have.
Library = Callable[[str, np.dtype, int, int], Routine]


class Lanes:
    """`width` members run in one instruction, and `stride` members share a workspace."""

    def __init__(self, width: int, stride: int, library: Library) -> None:
        self.width, self.stride, self.library = width, stride, library
        self.numbers = listed(range(width))
        self.definitions: dict[str, str] = {}  # of whatever has been asked for

    def vector(self, kind: str) -> str:
        """The type of one value in each lane."""
        return _vector(kind, self.width)

    def spread(self, name: str, kind: str, scalar: str) -> str:
        """Instructions that copy a scalar into every lane."""
        whole = self.vector(kind)
        return (
            f"{name}.0 = insertelement {whole} poison, {kind} {scalar}, i32 0\n{name} = "
            f"shufflevector {whole} {name}.0, {whole} poison, {self.vector('i32')} zeroinitializer"
        )

    def _define(self, result: str, name: str, parameters: str, lines: list[str], notes: str) -> str:
        # These stay calls. Spelled out at each use, they would double the time to compile.
        head = f"define internal {result} {name}({parameters}) noinline {notes} {{"
        self.definitions[name] = "\n".join([head, *lines, "}"])
        return name

    def _addresses(self, kind: str) -> list[str]:
        return [
            f"%i{k} = extractelement {self.vector('i32')} %at, i32 {k}\n"
            f"%p{k} = getelementptr {kind}, ptr %base, i32 %i{k}"
            for k in range(self.width)
        ]

    def _packed(self, kind: str) -> list[str]:
        """Instructions that return the scalars %y0, %y1, ... as a vector."""
        whole, names = self.vector(kind), ["poison", *(f"%w{k}" for k in range(self.width))]
        lines = [
            f"%w{k} = insertelement {whole} {names[k]}, {kind} %y{k}, i32 {k}"
            for k in range(self.width)
        ]
        return [*lines, f"ret {whole} {names[-1]}"]

    def gather(self, kind: str) -> str:
        """The function that reads an entry for each lane."""
        if (name := f"@gather.{kind}") in self.definitions:
            return name
        loads = [f"%y{k} = load {kind}, ptr %p{k}" for k in range(self.width)]
        lines = [*self._addresses(kind), *loads, *self._packed(kind)]
        parameters, notes = f"ptr %base, {self.vector('i32')} %at", "memory(argmem: read)"
        return self._define(self.vector(kind), name, parameters, lines, f"nounwind {notes}")

    def scatter(self, kind: str) -> str:
        """The function that writes an entry for each lane."""
        if (name := f"@scatter.{kind}") in self.definitions:
            return name
        stores = [
            f"%x{k} = extractelement {self.vector(kind)} %x, i32 {k}\nstore {kind} %x{k}, ptr %p{k}"
            for k in range(self.width)
        ]
        lines = [*self._addresses(kind), *stores, "ret void"]
        parameters = f"ptr %base, {self.vector('i32')} %at, {self.vector(kind)} %x"
        return self._define("void", name, parameters, lines, "nounwind memory(argmem: write)")

    def function(self, op: str, dtype: np.dtype, arity: int, wide: bool) -> str:
        """A library function, on all lanes or on one scalar."""
        kind, width = TYPES[dtype], self.width if wide else 1
        routine = self.library(op, dtype, arity, width)
        callee, part = f"@{routine.symbol}", _vector(kind, routine.width)
        self.definitions[callee] = f"declare {part} {callee}({', '.join([part] * arity)}) {_PURE}"
        if routine.width == width:
            return callee
        if (name := f"@{op}.{kind}") in self.definitions:
            return name
        whole = self.vector(kind)
        lines = [f"%m{j} = alloca {whole}\nstore {whole} %x{j}, ptr %m{j}" for j in range(arity)]
        for k in range(0, width, routine.width):
            for j in range(arity):
                lines.append(f"%p{j}.{k} = getelementptr {kind}, ptr %m{j}, i32 {k}")
                lines.append(f"%x{j}.{k} = load {part}, ptr %p{j}.{k}")
            arguments = ", ".join(f"{part} %x{j}.{k}" for j in range(arity))
            lines.append(f"%y{k} = call {part} {callee}({arguments})")
            lines.append(f"store {part} %y{k}, ptr %p0.{k}")
        lines += [f"%y = load {whole}, ptr %m0", f"ret {whole} %y"]
        parameters = ", ".join(f"{whole} %x{j}" for j in range(arity))
        return self._define(whole, name, parameters, lines, _PURE)


def _vector(kind: str, width: int) -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


def listed(numbers: Iterable[int]) -> str:
    """A constant vector of indices."""
    return f"<{', '.join(f'i32 {k}' for k in numbers)}>"
