"""The definitions of the maths functions that a kernel calls: our own, or a library's."""

from functools import cache
from typing import NamedTuple

import numpy as np

from mrijax._kernel.graph import analysis, elementary
from mrijax._kernel.graph.builder import ScalarGraph, Unrolling
from mrijax._kernel.graph.instructions import BOOL, TYPES
from mrijax._kernel.graph.nodes import Node, Scalar
from mrijax._kernel.llvm.lanes import Lanes, intrinsic_suffix, literal, vector_type

_PURE = "nounwind willreturn memory(none)"
_NO_ARRAYS = Unrolling(small=0, scalars=0, scan_cost=0, most_nodes=1000)


class Callee(NamedTuple):
    """A function to call.

    Attributes:
        definitions: The text of the function and of all that it calls, by their names.
        length: Its instructions if it is our own, and so can be inlined. Otherwise 0.
    """

    name: str
    definitions: dict[str, str]
    length: int = 0


@cache
def callee(op: str, dtype: np.dtype, arity: int, lanes: Lanes, is_wide: bool) -> Callee:
    """A maths function, on all lanes or on one scalar.

    For one scalar the C library is the faster, since it can branch and use tables.
    """
    if not (is_wide and lanes.has_fma and op in elementary.FUNCTIONS):
        return _from_library(op, dtype, arity, lanes, lanes.width if is_wide else 1)
    own = _own(op, dtype, arity, lanes)
    if op in ("sin", "cos"):
        far = _from_library(op, dtype, arity, lanes, lanes.width)
        return _for_any_angle(own, far, dtype, lanes)
    return own


def _own(op: str, dtype: np.dtype, arity: int, lanes: Lanes) -> Callee:
    graph = ScalarGraph(_NO_ARRAYS)
    inputs = [graph.input(dtype) for _ in range(arity)]
    with np.errstate(all="ignore"):
        result = elementary.FUNCTIONS[op](*inputs)
    graph.results.append(result)
    needed = analysis.needed(graph)
    names: dict[Node, str] = {x: f"%x{i}" for i, x in enumerate(inputs)}
    lines = []
    for node in graph.root.nodes:
        if isinstance(node, Scalar) and node in needed:
            args = [names[x] if x.value is None else literal(x.value, True) for x in node.args]
            names[node] = f"%v{len(names)}"
            lines.append(f"{names[node]} = {lanes.instruction(node, args, is_wide=True)}")
    whole = lanes.type(dtype, is_wide=True)
    name = f"@own.{op}.{TYPES[dtype]}"
    parameters = ", ".join(f"{whole} {names[x]}" for x in inputs)
    head = f"define internal {whole} {name}({parameters}) {_PURE} {{"
    text = "\n".join([head, *lines, f"ret {whole} {names[result]}", "}"])
    return Callee(name, {name: text}, len(lines))


def _for_any_angle(near: Callee, far: Callee, dtype: np.dtype, lanes: Lanes) -> Callee:
    """Leave to the library the rare angles that need hundreds of digits of pi."""
    whole = lanes.type(dtype, is_wide=True)
    flags = lanes.type(BOOL, is_wide=True)
    limit = literal(dtype.type(elementary.LARGEST_ANGLE[dtype.itemsize]), is_wide=True)
    name = f"{near.name}.anywhere"
    text = f"""define internal {whole} {name}({whole} %x) {_PURE} {{
  %near = call {whole} {near.name}({whole} %x) alwaysinline
  %size = call {whole} @llvm.fabs.{intrinsic_suffix(dtype, lanes.width)}({whole} %x)
  %large = fcmp ogt {whole} %size, {limit}
  %bits = bitcast {flags} %large to i{lanes.width}
  %any = icmp ne i{lanes.width} %bits, 0
  br i1 %any, label %rare, label %usual
usual:
  ret {whole} %near
rare:
  %far = call {whole} {far.name}({whole} %x) cold
  %both = select {flags} %large, {whole} %far, {whole} %near
  ret {whole} %both
}}"""
    return Callee(name, near.definitions | far.definitions | {name: text}, near.length)


def _from_library(op: str, dtype: np.dtype, arity: int, lanes: Lanes, width: int) -> Callee:
    """The library's routine, or a function that gives it as many lanes at a time as it takes."""
    kind = TYPES[dtype]
    routine = lanes.library(op, dtype, arity, width)
    symbol = f"@{routine.symbol}"
    part = vector_type(kind, routine.width)
    definitions = {symbol: f"declare {part} {symbol}({', '.join([part] * arity)}) {_PURE}"}
    if routine.width == width:
        return Callee(symbol, definitions)
    whole = lanes.vector(kind)
    name = f"@library.{op}.{kind}"
    parameters = ", ".join(f"{whole} %x{j}" for j in range(arity))
    lines = [f"define internal {whole} {name}({parameters}) noinline {_PURE} {{"]
    for j in range(arity):
        lines.append(f"%m{j} = alloca {whole}")
        lines.append(f"store {whole} %x{j}, ptr %m{j}")
    for k in range(0, width, routine.width):
        for j in range(arity):
            lines.append(f"%p{j}.{k} = getelementptr {kind}, ptr %m{j}, i32 {k}")
            lines.append(f"%x{j}.{k} = load {part}, ptr %p{j}.{k}")
        arguments = ", ".join(f"{part} %x{j}.{k}" for j in range(arity))
        lines.append(f"%y{k} = call {part} {symbol}({arguments})")
        lines.append(f"store {part} %y{k}, ptr %p0.{k}")
    lines += [f"%y = load {whole}, ptr %m0", f"ret {whole} %y", "}"]
    return Callee(name, definitions | {name: "\n".join(lines)})
