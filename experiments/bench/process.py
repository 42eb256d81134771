"""Run a measurement in a new process, on chosen cores, and say what it ran on. Linux only."""

import importlib
import multiprocessing
import os
import platform
import re
import signal
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import jax

T = TypeVar("T")


class Timed(NamedTuple, Generic[T]):
    result: T
    seconds: float
    cpu_seconds: float


def available_cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0))


def start_pinned(*cores: int) -> ProcessPoolExecutor:
    """A new process that sees only these cores. They count from the last one allowed, as 0."""
    allowed = os.sched_getaffinity(0)
    # The child inherits the affinity, so it is pinned before any library counts the cores.
    os.sched_setaffinity(0, [sorted(allowed)[-1 - core] for core in cores])
    try:
        process = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        process.submit(os.getpid).result()  # It starts at its first task.
        return process
    finally:
        os.sched_setaffinity(0, allowed)


def run_pinned(function: Callable[..., T], *arguments: object) -> T:
    """Call `function` in a new process that sees only one core."""
    with start_pinned(0) as process:
        return process.submit(function, *arguments).result()


def prepare_process(limit: int = 0, package: str = "", on_cpu: bool = True) -> None:
    """Set up a new process to measure.

    Args:
        limit: If not 0, the seconds after which the process ends. A running solve cannot be
            interrupted in any gentler way.
        package: A folder that holds the version of mrijax to import, in place of the usual one.
        on_cpu: Whether to hide any accelerator.
    """
    signal.alarm(limit)
    if on_cpu:
        jax.config.update("jax_platforms", "cpu")
    if package:
        sys.path.insert(0, package)
        found = Path(str(importlib.import_module("mrijax").__file__))
        sys.path.remove(package)
        if not found.is_relative_to(package):
            raise ImportError(f"There is no mrijax in {package}.")


def timed(function: Callable[..., T], *arguments: object) -> Timed[T]:
    """Call a function, and wait for its result."""
    wall = time.perf_counter()
    cpu = time.process_time()
    result = jax.block_until_ready(function(*arguments))
    return Timed(result, time.perf_counter() - wall, time.process_time() - cpu)


def peak_megabytes() -> float:
    """The most memory that this process has held. `getrusage` would include its parent's peak."""
    kibibytes = _system_entry("/proc/self/status", "VmHWM").split()[0]
    return int(kibibytes) * 1024 / 1e6


def processor_name() -> str:
    return _system_entry("/proc/cpuinfo", "model name") or platform.machine()


def _system_entry(path: str, name: str) -> str:
    match = re.search(rf"^{name}\s*:\s*(.*)$", Path(path).read_text(), re.MULTILINE)
    return match[1] if match else ""
