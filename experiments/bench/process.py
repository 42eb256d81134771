"""Run a measurement in a new process, on chosen cores, and say what it ran on. Linux only."""

import multiprocessing
import os
import platform
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import jax

T = TypeVar("T")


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


def run_pinned(function: Callable[..., T], *arguments: Any) -> T:
    """Call `function` in a new process that sees only one core."""
    with start_pinned(0) as process:
        return process.submit(function, *arguments).result()


def on_cpu(function: Callable[..., T], *arguments: Any) -> T:
    """In a new process, call `function` with any accelerator hidden."""
    jax.config.update("jax_platforms", "cpu")
    return function(*arguments)


def timed(function: Callable[..., T], *arguments: Any) -> tuple[T, float, float]:
    """The finished result of a call, its wall time and its CPU time."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - wall, time.process_time() - cpu


def peak_megabytes() -> float:
    """The most memory held so far: on the accelerator if there is one, else by the process."""
    if jax.default_backend() != "cpu":
        return sum(device.memory_stats()["peak_bytes_in_use"] for device in jax.devices()) / 1e6
    # `getrusage` would include the peak of the parent.
    return int(_system_entry("/proc/self/status", "VmHWM").split()[0]) * 1024 / 1e6


def device_name() -> str:
    """What JAX runs on. This starts its backend."""
    if jax.default_backend() == "cpu":
        return f"CPU ({_system_entry('/proc/cpuinfo', 'model name') or platform.machine()})"
    return f"{jax.device_count()} x {jax.devices()[0].device_kind}"


def _system_entry(path: str, name: str) -> str:
    match = re.search(rf"^{name}\s*:\s*(.*)$", Path(path).read_text(), re.MULTILINE)
    return match[1] if match else ""
