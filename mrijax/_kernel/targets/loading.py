"""Load kernels into this process, and tell XLA their names.

Code is never unloaded, since XLA does not say when it has made its last call. So programs with one
text share their code, and once there is too much of it, XLA compiles any further programs.
"""

import ctypes
import hashlib
import sys
import threading
from dataclasses import dataclass, field

import jax

from mrijax._kernel.llvm.emit import INTERRUPTS
from mrijax._kernel.targets import host, interrupts
from mrijax._kernel.unsupported import Unsupported

_MOST_BYTES = 2**28
_FEWEST_BYTES_EACH = 2**14  # The linker takes whole pages for the code, the constants and its own.


def _keep_forever(thing: object) -> None:
    """Not even the interpreter's shutdown may free it, as a kernel could still be running."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))


@dataclass
class _Process:
    """The code in this process.

    Attributes:
        sizes: The bytes of each kernel, by its name.
        watcher: The addresses of what `interrupts` has compiled.
    """

    lock: threading.Lock = field(default_factory=threading.Lock)
    sizes: dict[str, int] = field(default_factory=dict)
    linker: object = None
    watcher: dict[str, int] = field(default_factory=dict)

    def link(
        self, name: str, image: bytes, imports: dict[str, int], exports: tuple[str, ...]
    ) -> dict[str, int]:
        """Load object code, and return the addresses of these symbols."""
        binding = host.llvm()
        if self.linker is None:
            self.linker = binding.create_lljit_compiler(host.machine(), use_jit_link=True)
            _keep_forever(self.linker)
        builder = binding.JITLibraryBuilder().add_object_img(image).add_current_process()
        for symbol, address in imports.items():
            builder.import_symbol(symbol, address)
        for symbol in exports:
            builder.export_symbol(symbol)
        code = builder.link(self.linker, name)
        _keep_forever(code)
        return {symbol: code[symbol] for symbol in exports}


def _process() -> _Process:
    """The record outlives this module, which a notebook may reload while XLA holds the names."""
    return vars(sys).setdefault("_mrijax_kernels", _Process())


def load(text: str) -> str:
    """Compile a module whose `@handler` XLA can call, and return the name to call it by."""
    name = "mrijax_kernel_" + hashlib.sha256(text.encode()).hexdigest()[:32]
    process = _process()
    with process.lock:
        if not process.watcher:
            image = host.object_code(interrupts.WATCHER)
            process.watcher = process.link("watcher", image, {}, interrupts.SYMBOLS)
        interrupts.watch(process.watcher)
        if name in process.sizes:
            return name
        if sum(process.sizes.values()) > _MOST_BYTES:
            count = len(process.sizes)
            raise Unsupported(f"another program in a process that has {count:,} kernels")
        image = host.object_code(text)
        imports = {INTERRUPTS: process.watcher[INTERRUPTS]}
        address = process.link(name, image, imports, exports=("handler",))["handler"]
        handler = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(address)
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
        process.sizes[name] = max(len(image), _FEWEST_BYTES_EACH)
    return name
