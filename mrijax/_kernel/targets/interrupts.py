"""Let Ctrl-C stop a kernel that is running.

Python's handler of SIGINT only sets a flag, which a kernel cannot see. So a few instructions are
put in front of it, which count the signal and then pass it on. A kernel whose count has changed
leaves its loops, and tells XLA that it was cancelled. Python raises `KeyboardInterrupt` as ever.

That is right only if the signal is meant to stop the program. So nothing is done where Python or
a library has a handler of its own, and `signal.signal` removes ours along with the old one.
"""

import ctypes
import signal
from collections.abc import Mapping

from mrijax._kernel.llvm.emit import INTERRUPTS

_COUNTER = "mrijax_count_interrupt"
_PYTHONS = "mrijax_pythons_handler"
SYMBOLS = (INTERRUPTS, _COUNTER, _PYTHONS)
WATCHER = f"""
@{INTERRUPTS} = global i32 0
@{_PYTHONS} = global ptr null

define void @{_COUNTER}(i32 %signal) nounwind {{
  %old = load volatile i32, ptr @{INTERRUPTS}
  %new = add i32 %old, 1
  store volatile i32 %new, ptr @{INTERRUPTS}
  %pythons = load ptr, ptr @{_PYTHONS}
  call void %pythons(i32 %signal)
  ret void
}}
"""

_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)


def _binary_of(address: int | None) -> int | None:
    """Where the executable or the shared library that holds an address is loaded."""
    info = (ctypes.c_void_p * 4)()  # a Dl_info: the file's name and base, the symbol's and its own
    is_found = ctypes.CDLL(None).dladdr(ctypes.c_void_p(address), info)
    return info[1] if is_found else None


def watch(addresses: Mapping[str, int]) -> None:
    """Put the counter in front of Python's default handler, if that is the one in force."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    get_handler = _get_handler(("PyOS_getsig", ctypes.pythonapi))
    current = get_handler(signal.SIGINT)
    python = _binary_of(ctypes.cast(get_handler, ctypes.c_void_p).value)
    if python is not None and _binary_of(current) == python:
        ctypes.c_void_p.from_address(addresses[_PYTHONS]).value = current
        _set_handler(("PyOS_setsig", ctypes.pythonapi))(signal.SIGINT, addresses[_COUNTER])
