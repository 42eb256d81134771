"""The lanes of a target: their types, and the text of an instruction that works on them."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from mrijax._kernel.graph.instructions import BOOL, INSTRUCTIONS, TYPES, conversion
from mrijax._kernel.graph.nodes import Scalar


class Routine(NamedTuple):
    """A function in a maths library, and how many numbers it takes at once."""

    symbol: str
    width: int


# It is given a function's name in C, the type and the number of its arguments, and the most lanes
# that it may take.
Library: TypeAlias = Callable[[str, np.dtype, int, int], Routine]


class Lanes(NamedTuple):
    """What the text must know of the processor that will run it.

    Attributes:
        width: How many lanes run in one instruction.
        stride: How many members interleave their entries in one workspace.
        library: Finds a maths function.
        has_fma: Whether it has a fused multiply-add.
        has_scatter: Whether one instruction reads or writes a different address in each lane.
        is_host: Whether it is this process's own CPU, and no GPU.
    """

    width: int
    stride: int
    library: Library
    has_fma: bool = False
    has_scatter: bool = False
    is_host: bool = False

    @property
    def numbers(self) -> str:
        """The constant that holds each lane's own number."""
        return listed(range(self.width))

    def vector(self, kind: str) -> str:
        """The type of one value in each lane."""
        return vector_type(kind, self.width)

    def type(self, dtype: np.dtype, is_wide: bool) -> str:
        """The type of a value, which has a number for each lane if it is wide."""
        return self.vector(TYPES[dtype]) if is_wide else TYPES[dtype]

    def spread(self, name: str, kind: str, scalar: str) -> str:
        """Instructions that copy a scalar into every lane."""
        whole = self.vector(kind)
        return (
            f"{name}.0 = insertelement {whole} poison, {kind} {scalar}, i32 0\n{name} = "
            f"shufflevector {whole} {name}.0, {whole} poison, {self.vector('i32')} zeroinitializer"
        )

    def instruction(self, node: Scalar, args: Sequence[str], is_wide: bool) -> str:
        """The text that computes a node from the names of its operands."""
        dtype = node.args[-1].dtype
        return _spelling(node.op, dtype, node.dtype, self.width if is_wide else 1).format(*args)


@cache
def _spelling(op: str, operand: np.dtype, result: np.dtype, width: int) -> str:
    """The text of an instruction, with only its operands left open."""
    kind = vector_type(TYPES[operand], width)
    if op in ("convert", "bitcast"):
        how = conversion(operand, result) if op == "convert" else "bitcast"
        return f"{how} {kind} {{0}} to {vector_type(TYPES[result], width)}"
    text = INSTRUCTIONS[op].text(operand)
    assert text is not None
    suffix = intrinsic_suffix(operand, width)
    return text.format("{0}", "{1}", "{2}", t=kind, s=suffix, c=vector_type(TYPES[BOOL], width))


def vector_type(kind: str, width: int) -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


def stored_type(dtype: np.dtype) -> str:
    """The type of an entry of an array in memory, where a flag takes a byte."""
    return "i8" if dtype == BOOL else TYPES[dtype]


def intrinsic_suffix(dtype: np.dtype, width: int) -> str:
    """How the name of one of LLVM's intrinsics spells a type, such as v8f64."""
    scalar = f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
    return scalar if width == 1 else f"v{width}{scalar}"


def listed(numbers: Iterable[int]) -> str:
    """A constant vector of indices."""
    return f"<{', '.join(f'i32 {k}' for k in numbers)}>"


def literal(value: np.generic, is_wide: bool) -> str:
    """A constant, in every lane if it is wide."""
    dtype = value.dtype
    if dtype.kind == "f":
        text = f"0x{int(value.astype(np.float64).view(np.uint64)):016X}"
    elif dtype == BOOL:
        text = str(value).lower()
    else:
        text = str(value.view(f"i{dtype.itemsize}"))
    return f"splat ({TYPES[dtype]} {text})" if is_wide else text
