"""A kernel for an NVIDIA GPU: one launch, with a member in each thread."""

import os
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from math import prod
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.extend.mlir import ir
from jax.interpreters import mlir

from mrijax._jax.collector import collector_paused
from mrijax._kernel.llvm.emit import Emitter
from mrijax._kernel.llvm.lanes import Lanes, Routine
from mrijax._kernel.member import AxisLike, LoopLike
from mrijax._kernel.rules.batch import Capabilities, translate
from mrijax._kernel.targets import ffi, host
from mrijax._kernel.unsupported import Unsupported

# A block is one warp, which spreads a small batch over the most multiprocessors. Its threads
# interleave their working memory, so that they read it together.
THREADS = 32
_MOST_BUFFERS = 512  # A launch has 4 kB for its parameters.
_TRIPLE = "nvptx64-nvidia-cuda"
_OLDEST_DEVICE = "sm_70"
# Eight running sums hide the wait for a fused multiply-add, and take few of the 255 registers.
_CAPABILITIES = Capabilities(width=1, accumulators=8, has_aliases=False)


class Launch(NamedTuple):
    """A module whose `@kernel` takes the buffers of the signature, and its number of blocks."""

    text: str
    signature: ffi.Signature
    blocks: int


def _library(name: str, dtype: np.dtype, arity: int, lanes: int) -> Routine:
    return Routine(f"__nv_{name}{'f' if dtype.itemsize == 4 else ''}", 1)


def prepare(program: ClosedJaxpr, loop: LoopLike | None, axes: Sequence[AxisLike]) -> Launch:
    """The member primitive as LLVM IR for a GPU."""
    members = prod(axis.size for axis in axes)
    graph = translate(program, loop, axes, _CAPABILITIES).graph
    function = Emitter(graph, Lanes(width=1, stride=THREADS, library=_library)).function()
    count = len(function.operands)
    blocks = -(-members // THREADS)
    if count >= _MOST_BUFFERS:
        raise Unsupported(f"{count} arguments and results")
    entry = f"""
define ptx_kernel void @kernel({ffi.pointers(count + 1)}) nounwind {{
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %lane = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %first = mul i32 %block, {THREADS}
  %slot = add i32 %first, %lane
  %real = icmp slt i32 %slot, {members}
  br i1 %real, label %run, label %done
run:
  %workspace = getelementptr [{function.workspace} x i8], ptr %p{count}, i32 %block
  call void @member({ffi.pointers(count)}, ptr %workspace, i32 %lane, i32 %slot) alwaysinline
  br label %done
done:
  ret void
}}"""
    signature = ffi.Signature(
        given=len(program.in_avals),
        used=function.operands,
        aliases={},
        workspace=blocks * function.workspace,
    )
    return Launch(function.text + entry, signature, blocks)


def _toolkits() -> Iterator[Path]:
    packages = find_spec("nvidia")
    for folder in (packages and packages.submodule_search_locations) or ():
        yield from sorted(Path(folder).iterdir())
    for variable in ("CUDA_ROOT", "CUDA_HOME"):
        if variable in os.environ:
            yield Path(os.environ[variable])
    yield Path("/usr/local/cuda")


def toolkit_file(name: str) -> Path | None:
    """A file of the CUDA toolkit, from pip's packages or from the system."""
    return next((root / name for root in _toolkits() if (root / name).exists()), None)


def assemble(text: str) -> str:
    """The module as PTX, with NVIDIA's maths functions linked in."""
    binding = host.llvm()
    maths = toolkit_file("nvvm/libdevice/libdevice.10.bc")
    if maths is None:
        raise Unsupported("a system without CUDA's libdevice; mrijax's extra `cuda` adds it")
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    machine = binding.Target.from_triple(_TRIPLE).create_target_machine(_OLDEST_DEVICE)
    with binding.create_context() as context, binding.parse_assembly(text, context) as module:
        library = binding.parse_bitcode(maths.read_bytes(), context)
        for one in (module, library):
            one.triple = _TRIPLE
            one.data_layout = str(machine.target_data)
        module.verify()
        module.link_in(library)
        for function in module.functions:
            if function.name != "kernel" and not function.is_declaration:
                function.linkage = "internal"
        options = binding.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = False
        passes = binding.create_pass_builder(machine, options)
        passes.getModulePassManager().run(module, passes)
        return machine.emit_assembly(module)


@collector_paused()
def lower(
    context: mlir.LoweringRuleContext,
    operands: Sequence[ir.Value],
    program: ClosedJaxpr,
    loop: LoopLike | None,
    axes: Sequence[AxisLike],
) -> list[ir.Value]:
    """Lower the member primitive to a launch of its kernel, or raise `Unsupported`."""
    launch = prepare(program, loop, axes)
    settings = (
        f'{{name = "kernel", kernel_type = "ptx", shared_mem_bytes = 0, '
        f"grid_x = {launch.blocks}, grid_y = 1, grid_z = 1, "
        f"block_x = {THREADS}, block_y = 1, block_z = 1, "
        f"kernel_data = {ir.StringAttr.get(assemble(launch.text))}}}"
    )
    return ffi.call(
        context, operands, launch.signature, "__gpu$xla.gpu.ptx", legacy_config=settings
    )
