"""How many CPU cores this process may use, and a thread for each."""

import atexit
import logging
import math
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

from jax import Array

# How long a user who has pressed Ctrl-C is asked to wait for the tasks that are still running.
_GRACE_SECONDS = 2.0
# A waiting thread sleeps for this share of the time so far, which is all that it can then lose.
_SLEEP_SHARE = 0.02
# The shortest sleep is the slack of Linux's timers, and the longest is too short to be noticed.
_SHORTEST_SLEEP = 5e-5
_LONGEST_SLEEP = 0.05
_CONTROL_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def available_cores() -> int:
    """Those that the process may run on, or fewer if a container's quota cannot keep them busy."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *map(math.ceil, _quotas(_CONTROL_GROUPS, _MEMBERSHIP))])


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


@cache
def _quotas(root: Path, membership: Path) -> list[float]:
    """In cores, for the process's control group and those around it, in either Linux format.

    They are read once, since the files take longer to read than a small ensemble takes to solve.
    """
    own = [
        Path(line.removeprefix("0::/")) for line in _words(membership) if line.startswith("0::/")
    ]
    groups = {Path(), *own, *(parent for group in own for parent in group.parents)}
    limits = [_words(root / group / "cpu.max") for group in groups]
    older = root / "cpu"
    limits.append(_words(older / "cpu.cfs_quota_us") + _words(older / "cpu.cfs_period_us"))
    return [
        int(limit[0]) / int(limit[1])
        for limit in limits
        if len(limit) == 2 and all(word.isdigit() and int(word) for word in limit)
    ]


def share_out(
    work: Callable[[int], int], tasks: range, workers: int, report: Callable[[int], object]
) -> None:
    """Do the tasks on threads. The main thread only waits, and so sees Ctrl-C at once."""
    waiting = iter(tasks)
    finished = queue.SimpleQueue[int | Exception]()
    abandoned = threading.Event()

    def serve() -> None:
        for task in waiting:
            if abandoned.is_set():
                return
            try:
                finished.put(work(task))
            except Exception as error:
                finished.put(error)

    threads = [threading.Thread(target=serve, daemon=True) for _ in range(min(workers, len(tasks)))]
    try:
        for thread in threads:
            thread.start()
        for _ in tasks:
            outcome = finished.get()
            if isinstance(outcome, Exception):
                raise outcome
            report(outcome)
    except BaseException:
        abandoned.set()
        atexit.register(_wait_for, threads)
        raise


def _wait_for(threads: list[threading.Thread]) -> None:
    """At exit. Python crashes if a thread comes back from XLA while the interpreter shuts down."""
    deadline = time.monotonic() + _GRACE_SECONDS
    for thread in filter(threading.Thread.is_alive, threads):
        thread.join(max(deadline - time.monotonic(), 0))
    interrupted = isinstance(getattr(sys, "last_value", None), KeyboardInterrupt)
    if interrupted and not hasattr(sys, "ps1") and any(map(threading.Thread.is_alive, threads)):
        # A task may take hours. End as Python would after Ctrl-C, but without the shutdown.
        logging.shutdown()
        sys.stdout.flush()
        sys.stderr.flush()
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)


def _is_ready(x: Array) -> bool:
    return x.is_ready()  # type: ignore[attr-defined]


class Waiter:
    """Waits for arrays on a thread that may be abandoned.

    The thread blocks inside XLA only while tasks are known to be short enough for `_wait_for`.
    Otherwise it sleeps between looks, which is safe when a program goes on to exit by itself.
    """

    def __init__(self) -> None:
        self._tasks_are_short = False

    def __call__(self, arrays: list[Array]) -> None:
        start = time.monotonic()
        while not (self._tasks_are_short or all(map(_is_ready, arrays))):
            waited = time.monotonic() - start
            time.sleep(min(_SHORTEST_SLEEP + _SLEEP_SHARE * waited, _LONGEST_SLEEP))
        for x in arrays:
            x.block_until_ready()
        self._tasks_are_short = time.monotonic() - start < _GRACE_SECONDS / 10
