"""This machine as a target: its vectors and maths library, and code loaded into the process."""

import ctypes
import hashlib
import os
import threading
from functools import cache
from typing import Any

import jax
import numpy as np

from mrijax._kernel.llvm.lanes import Routine
from mrijax._kernel.unsupported import Unsupported

_OLDEST_LLVM = 20
_lock = threading.Lock()
# Code is never unloaded: XLA does not say when the last call of it has run. So programs with one
# text share their code, and once there is this much of it, XLA compiles any further programs.
_MOST_BYTES, _FEWEST_BYTES_EACH = 2**28, 2**14
_loaded: dict[str, tuple[Any, int]] = {}


def llvm() -> Any:
    """llvmlite's binding."""
    try:
        from llvmlite import binding
    except (ImportError, OSError):
        raise Unsupported("a Python without llvmlite; install `mrijax[kernel]`") from None
    if binding.llvm_version_info[0] < _OLDEST_LLVM:
        raise Unsupported("an llvmlite older than 0.45; install `mrijax[kernel]`")
    return binding


@cache
def machine() -> Any:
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
    return binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        binding.get_host_cpu_name(), _features().flatten(), opt=1, reloc="pic", codemodel="small"
    )


@cache
def _features() -> Any:
    try:
        return llvm().get_host_cpu_features()
    except RuntimeError:
        return llvm().FeatureMap()


@cache
def _linker() -> Any:
    return llvm().create_lljit_compiler(machine(), use_jit_link=True)


def vector_bytes() -> int:
    """The size of the vector registers that kernels use."""
    return 32 if _features().get("avx2") else 16


@cache
def _vector_library() -> Any:
    """glibc's, whose functions take a whole register."""
    try:
        return ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL) if _features().get("sse2") else None
    except OSError:
        return None


def library(name: str, dtype: np.dtype, arity: int, lanes: int) -> Routine:
    """The widest form of a maths function. Plain C has them all, one number at a time."""
    name += "f" if dtype.itemsize == 4 else ""
    for isa, size in (("d", 32), ("b", 16)):
        width = size // dtype.itemsize
        symbol = f"_ZGV{isa}N{width}{'v' * arity}_{name}"
        if size <= vector_bytes() and width <= lanes and hasattr(_vector_library(), symbol):
            return Routine(symbol, width)
    return Routine(name, 1)


def _object_code(text: str) -> bytes:
    binding, target = llvm(), machine()
    # LLVM frees constants and types only with their context.
    with binding.create_context() as context, binding.parse_assembly(text, context) as module:
        module.triple, module.data_layout = target.triple, str(target.target_data)
        module.verify()  # A faulty module would abort the process further on.
        return target.emit_object(module)


def load(text: str) -> str:
    """Compile a module whose `@handler` XLA can call, and return the name to call it by."""
    name = "mrijax_kernel_" + hashlib.sha256(text.encode()).hexdigest()[:32]
    with _lock:
        if name not in _loaded:
            if sum(size for _, size in _loaded.values()) > _MOST_BYTES:
                raise Unsupported(f"another program in a process that has {len(_loaded):,} kernels")
            image = _object_code(text)
            builder = llvm().JITLibraryBuilder().add_object_img(image)
            code = builder.add_current_process().export_symbol("handler").link(_linker(), name)
            handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(code["handler"])
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
            _loaded[name] = code, max(len(image), _FEWEST_BYTES_EACH)
    return name
