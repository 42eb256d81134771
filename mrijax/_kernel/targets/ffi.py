"""XLA's side of a kernel: the handler that its CPU runtime calls, and the call in a program."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.core import ShapedArray

# The structures are those of xla/ffi/api/c_api.h. XLA first calls a handler with an extension of
# type 1, to ask which version of the interface it was written for.
_HANDLER = """
%List = type {i64, ptr, i64, ptr, ptr}
%CallFrame = type {i64, ptr, ptr, ptr, i32, %List, %List}
%Buffer = type {i64, ptr, i32, ptr}
%Extension = type {i64, i32, ptr, ptr}
%Metadata = type {i64, i64, ptr, i32, i32}

define internal ptr @data(ptr %list, i32 %i) noinline nounwind {
  %field = getelementptr %List, ptr %list, i32 0, i32 4
  %buffers = load ptr, ptr %field
  %entry = getelementptr ptr, ptr %buffers, i32 %i
  %buffer = load ptr, ptr %entry
  %pointer = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %pointer
  ret ptr %data
}

define ptr @handler(ptr %frame) nounwind {
  %field = getelementptr %CallFrame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %field
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %execute, label %extended
extended:
  %type.field = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %type = load i32, ptr %type.field
  %asks = icmp eq i32 %type, 1
  br i1 %asks, label %answer, label %execute
answer:
  %metadata.field = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.field
  %version = getelementptr %Metadata, ptr %metadata, i32 0, i32 3
  store <2 x i32> <i32 0, i32 3>, ptr %version, align 4
  ret ptr null
execute:
  %arguments = getelementptr %CallFrame, ptr %frame, i32 0, i32 5
  %results = getelementptr %CallFrame, ptr %frame, i32 0, i32 6
"""


def pointers(count: int) -> str:
    """The list of a kernel's buffers, as parameters or as arguments."""
    return ", ".join(f"ptr %p{i}" for i in range(count))


def handler(arguments: int, buffers: int) -> str:
    """A handler that calls `@batch` with its arguments' data and then its results'."""
    places = [
        ("arguments", i) if i < arguments else ("results", i - arguments) for i in range(buffers)
    ]
    lines = [f"%p{i} = call ptr @data(ptr %{x}, i32 {k})" for i, (x, k) in enumerate(places)]
    return "\n".join(
        [_HANDLER, *lines, f"call void @batch({pointers(buffers)})", "ret ptr null\n}"]
    )


def call(
    context: Any,
    operands: Sequence[Any],
    used: Sequence[int],
    workspace: int,
    rule: Callable[..., Any],
) -> list[Any]:
    """Lower a custom call on the operands that are used. Its last result is the workspace."""
    read = [i for i in used if i < len(operands)]
    scratch = ShapedArray((max(workspace // 8, 1), 2), np.dtype(np.uint32))
    inner = context.replace(
        avals_in=[context.avals_in[i] for i in read], avals_out=[*context.avals_out, scratch]
    )
    return list(rule(inner, *(operands[i] for i in read)))[:-1]
