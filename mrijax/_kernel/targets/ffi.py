"""XLA's side of a kernel: the handler that its CPU runtime calls, and the call in a program."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.mlir import ir
from jax.interpreters import mlir

_CANCELLED = "mrijax: the solve was stopped by Ctrl-C, and has no result"

# The structures are those of xla/ffi/api/c_api.h. XLA first calls a handler with an extension of
# type 1, to ask which version of the interface it was written for. Error code 1 is "cancelled".
_HANDLER = f"""
%List = type {{i64, ptr, i64, ptr, ptr}}
%CallFrame = type {{i64, ptr, ptr, ptr, i32, %List, %List}}
%Buffer = type {{i64, ptr, i32, ptr}}
%Extension = type {{i64, i32, ptr, ptr}}
%Metadata = type {{i64, i64, ptr, i32, i32}}
%Version = type {{i64, ptr, i32, i32}}
%Api = type {{i64, ptr, %Version, ptr, ptr}}
%Error = type {{i64, ptr, ptr, i32}}

@message = private constant [{len(_CANCELLED) + 1} x i8] c"{_CANCELLED}\\00"
@cancellation = private global %Error {{i64 28, ptr null, ptr @message, i32 1}}

define internal ptr @cancel(ptr %frame) noinline nounwind {{
  %api.field = getelementptr %CallFrame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api.field
  %create.field = getelementptr %Api, ptr %api, i32 0, i32 4
  %create = load ptr, ptr %create.field
  %error = call ptr %create(ptr @cancellation)
  ret ptr %error
}}

define internal ptr @data(ptr %list, i32 %i) noinline nounwind {{
  %field = getelementptr %List, ptr %list, i32 0, i32 4
  %buffers = load ptr, ptr %field
  %entry = getelementptr ptr, ptr %buffers, i32 %i
  %buffer = load ptr, ptr %entry
  %pointer = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %pointer
  ret ptr %data
}}

define ptr @handler(ptr %frame) nounwind {{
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
cancelled:
  %error = call ptr @cancel(ptr %frame)
  ret ptr %error
done:
  ret ptr null
execute:
  %arguments = getelementptr %CallFrame, ptr %frame, i32 0, i32 5
  %results = getelementptr %CallFrame, ptr %frame, i32 0, i32 6
"""


class Signature(NamedTuple):
    """The buffers of a kernel's call. Its last result is the workspace.

    Attributes:
        given: How many operands the member primitive has.
        used: The numbers of the operands and results that the kernel takes, in order.
        aliases: For each operand that is updated where it lies, the result that it becomes.
        workspace: Its bytes.
    """

    given: int
    used: Sequence[int]
    aliases: Mapping[int, int]
    workspace: int

    @property
    def read(self) -> list[int]:
        """The operands that the kernel takes. It finds the aliased ones among its results."""
        return [number for number in self.used if number < self.given]

    @property
    def buffers(self) -> int:
        """How many pointers the kernel takes."""
        return len(self.used) + 1


def pointers(count: int) -> str:
    """The list of a kernel's buffers, as parameters or as arguments."""
    return ", ".join(f"ptr %p{i}" for i in range(count))


def handler(signature: Signature) -> str:
    """A handler that calls `@batch` with its buffers. That returns whether it ran to the end."""
    arguments = len(signature.read)
    lines = [_HANDLER]
    for i in range(signature.buffers):
        place = f"%arguments, i32 {i}" if i < arguments else f"%results, i32 {i - arguments}"
        lines.append(f"%p{i} = call ptr @data(ptr {place})")
    lines.append(f"%finished = call i1 @batch({pointers(signature.buffers)})")
    lines.append("br i1 %finished, label %done, label %cancelled\n}")
    return "\n".join(lines)


def call(
    context: mlir.LoweringRuleContext,
    operands: Sequence[ir.Value],
    signature: Signature,
    target: str,
    legacy_config: str | None = None,
) -> list[ir.Value]:
    """Lower a custom call. With a `legacy_config` it uses XLA's older interface."""
    passed = [*signature.read, *signature.aliases]
    aliases = {passed.index(operand): result for operand, result in signature.aliases.items()}
    # In pairs of words, so that even the largest workspace has a length that fits 32 bits.
    workspace = ShapedArray((max(signature.workspace // 8, 1), 2), np.dtype(np.uint32))
    inner = context.replace(
        avals_in=[context.avals_in[i] for i in passed],
        avals_out=[*context.avals_out, workspace],
    )
    if legacy_config is None:
        rule = jax.ffi.ffi_lowering(target, operand_output_aliases=aliases)
    else:
        rule = jax.ffi.ffi_lowering(target, api_version=1, backend_config=legacy_config)
    *results, _ = rule(inner, *(operands[i] for i in passed))
    return cast(list[ir.Value], results)
