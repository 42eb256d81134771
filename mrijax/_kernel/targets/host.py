"""This machine as a target: its processor, its vectors and its maths library."""

import ctypes
import os
import platform
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from mrijax._kernel.llvm.lanes import Lanes, Routine
from mrijax._kernel.unsupported import Unsupported

if TYPE_CHECKING:
    from llvmlite.binding import TargetMachine

_OLDEST_LLVM = 20  # that of llvmlite 0.45


def llvm() -> ModuleType:
    """llvmlite's binding."""
    try:
        from llvmlite import binding
    except (ImportError, OSError):
        raise Unsupported("a Python without llvmlite; `pip install llvmlite` adds it") from None
    if binding.llvm_version_info[0] < _OLDEST_LLVM:
        raise Unsupported("an llvmlite older than 0.45; `pip install -U llvmlite` mends that")
    return binding


def _is_x86() -> bool:
    return platform.machine().lower() in ("x86_64", "amd64")


@cache
def _features() -> dict[str, bool]:
    try:
        return dict(llvm().get_host_cpu_features())
    except RuntimeError:
        return {}


def processor() -> tuple[str, str]:
    """The name and the features by which LLVM is told of this processor.

    A name implies features, such as SVE, that a virtual machine may have turned off. On x86 LLVM
    lists what is absent as well as what is present. Elsewhere it may not, so the name is left out.
    """
    features = _features()
    name = llvm().get_host_cpu_name() if _is_x86() and features else "generic"
    return name, ",".join(("+" if has else "-") + one for one, has in sorted(features.items()))


@cache
def machine() -> "TargetMachine":
    """LLVM's code generator for this processor."""
    binding = llvm()
    if os.name != "posix":
        raise Unsupported("an operating system other than Linux or macOS")
    try:
        binding.check_jit_execution()
    except OSError:
        raise Unsupported("a system that forbids generated code") from None
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    name, features = processor()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(name, features, opt=1, reloc="pic", codemodel="small")


def vector_bytes() -> int:
    """The size of a vector register."""
    features = _features()
    return 64 if features.get("avx512dq") else 32 if features.get("avx2") else 16


def vector_registers() -> int:
    """How many vector registers there are."""
    return 16 if _is_x86() and vector_bytes() < 64 else 32


@cache
def _vector_library() -> ctypes.CDLL | None:
    """glibc's for x86, whose functions take a whole register."""
    try:
        return ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL) if _is_x86() else None
    except OSError:
        return None


def _library(name: str, dtype: np.dtype, arity: int, most_lanes: int) -> Routine:
    """The widest form of a maths function. Plain C has them all, one number at a time."""
    name += "f" if dtype.itemsize == 4 else ""
    # The vector ABI has a letter for each size of register.
    for letter, size in (("e", 64), ("d", 32), ("b", 16)):
        width = size // dtype.itemsize
        symbol = f"_ZGV{letter}N{width}{'v' * arity}_{name}"
        if size <= vector_bytes() and width <= most_lanes and hasattr(_vector_library(), symbol):
            return Routine(symbol, width)
    return Routine(name, 1)


def lanes(width: int, stride: int) -> Lanes:
    """So many lanes of this processor."""
    return Lanes(
        width=width,
        stride=stride,
        library=_library,
        has_fma=_features().get("fma", False) or platform.machine() in ("aarch64", "arm64"),
        has_scatter=vector_bytes() == 64,
        is_host=True,
    )


def object_code(text: str) -> bytes:
    """Compile a module. Of LLVM's optimiser, only the inlining that the text asks for is run."""
    binding = llvm()
    target = machine()
    # LLVM frees constants and types only with their context.
    with binding.create_context() as context, binding.parse_assembly(text, context) as module:
        module.triple = target.triple
        module.data_layout = str(target.target_data)
        module.verify()  # A faulty module would abort the process further on.
        if "alwaysinline" in text:
            builder = binding.create_pass_builder(target, binding.create_pipeline_tuning_options())
            passes = binding.create_new_module_pass_manager()
            passes.add_always_inliner_pass()
            passes.add_global_dead_code_eliminate_pass()
            passes.run(module, builder)
        return target.emit_object(module)
