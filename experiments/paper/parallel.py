"""Share independent jobs among processes. Most of their time is tracing, which holds the GIL."""

import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from typing import TypeVar

import jax
from tqdm.auto import tqdm

Result = TypeVar("Result")
MOST_WORKERS = 8  # Each holds its own copy of JAX and its programs.


def on_every_core(job: Callable[..., Result], tasks: Sequence[tuple], label: str) -> list[Result]:
    """`job(*task)` for each task, in double precision, with a progress bar."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(cores or 1, len(tasks) or 1, MOST_WORKERS)
    # JAX's threads do not survive a fork.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    try:
        futures = [pool.submit(_run, job, task) for task in tasks]
        for future in tqdm(as_completed(futures), label, len(futures)):
            future.result()
        return [future.result() for future in futures]
    finally:
        pool.shutdown(cancel_futures=True)


def _run(job: Callable[..., Result], task: tuple) -> Result:
    jax.config.update("jax_enable_x64", True)
    result = job(*task)
    jax.clear_caches()  # No later task reuses these programs.
    return result
