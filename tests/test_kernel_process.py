"""The kernel's life in a process: reloads, Ctrl-C, saved executables and odd processors."""

import subprocess
import sys

import pytest

from mrijax._kernel.targets import host

pytest.importorskip("llvmlite")

PREAMBLE = """
import gc, importlib, os, pickle, signal, sys, threading
import jax, numpy as np, pytest
from jax import lax
from jax.experimental import serialize_executable
from mrijax._batching.layouts import Kernel
from mrijax._batching.member import call_per_member

def counter():
    # It counts down to zero, which from infinity takes for ever.
    def count(x):
        return lax.while_loop(lambda s: s[0] > 0, lambda s: (s[0] - 1, s[1] + 2), (x, 0 * x))[1]
    return jax.jit(jax.vmap(lambda x: call_per_member(lambda: count(x)), axis_name=Kernel()))

given = np.float32([1, 3])
"""


def run_python(program):
    subprocess.run([sys.executable, "-c", PREAMBLE + program], check=True, timeout=300)


def test_a_kernel_survives_a_reload_and_stops_at_ctrl_c():
    run_python("""
run = counter()
assert run(given).tolist() == [2, 6]
for name in [name for name in sys.modules if name.startswith("mrijax._kernel.targets.")]:
    importlib.reload(sys.modules[name])
gc.collect()
assert run(given).tolist() == [2, 6]
assert counter()(given).tolist() == [2, 6]

def press_ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)

# A process that is started in the background ignores the signal until it is told otherwise.
signal.signal(signal.SIGINT, signal.default_int_handler)
run = counter()
run(given).block_until_ready()
with pytest.raises(KeyboardInterrupt):
    threading.Timer(2, press_ctrl_c).start()
    try:
        np.asarray(run(np.float32([1, np.inf])))
    finally:
        threading.Event().wait(1)
assert run(given).tolist() == [2, 6]

# A handler of the user's own is left to decide, and the kernel runs to its end.
seen = []
signal.signal(signal.SIGINT, lambda *_: seen.append(True))
run = counter()
many = np.full(2000, 2**20, np.float32)
run(0 * many).block_until_ready()
timer = threading.Timer(0.05, press_ctrl_c)
timer.start()
assert (np.asarray(run(many)) == 2**21).all()
timer.join()
assert seen
""")


@pytest.mark.exhaustive
def test_a_saved_executable_runs_once_its_function_has_been_lowered(tmp_path):
    path = str(tmp_path / "executable")
    run_python(f"""
saved = serialize_executable.serialize(counter().lower(given).compile())
pickle.dump(saved, open({path!r}, "wb"))
""")
    run_python(f"""
counter().lower(given)
loaded = serialize_executable.deserialize_and_load(*pickle.load(open({path!r}, "rb")))
assert loaded(given).tolist() == [2, 6]
""")


def test_an_arm_processor_is_not_named_since_a_name_implies_features(monkeypatch):
    monkeypatch.setattr(host.platform, "machine", lambda: "aarch64")
    monkeypatch.setattr(host, "_features", lambda: {"neon": True, "crc": True})
    monkeypatch.setattr(host.llvm(), "get_host_cpu_name", lambda: "neoverse-v1")
    assert host.processor() == ("generic", "+crc,+neon")
