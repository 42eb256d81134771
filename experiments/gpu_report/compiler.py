"""Compile a JAX function for an NVIDIA device that need not be there."""

import re
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies


class Device(NamedTuple):
    """What XLA has to know of a GPU."""

    name: str
    generation: int
    multiprocessors: int
    shared_bytes: int  # of a multiprocessor
    cache_bytes: int
    bytes_per_second: int


DEVICES = {
    "sm_80": Device(
        name="NVIDIA A100-SXM4-80GB",
        generation=8,
        multiprocessors=108,
        shared_bytes=164 * 2**10,
        cache_bytes=40 * 2**20,
        bytes_per_second=2039 * 10**9,
    ),
    "sm_90": Device(
        name="NVIDIA H100 80GB HBM3",
        generation=9,
        multiprocessors=132,
        shared_bytes=228 * 2**10,
        cache_bytes=50 * 2**20,
        bytes_per_second=3352 * 10**9,
    ),
}


def ptxas() -> Path | None:
    """NVIDIA's assembler, if it and JAX's CUDA plugin are installed."""
    nvidia = find_spec("nvidia") if find_spec("jax_cuda13_plugin") else None
    folders = (nvidia and nvidia.submodule_search_locations) or ()
    return next((path for folder in folders for path in Path(folder).glob("*/bin/ptxas")), None)


def _description(device: Device) -> str:
    return f"""
    platform_name: "CUDA"
    device_description_str: "{device.name}"
    gpu_device_info {{
      cuda_compute_capability {{ major: {device.generation} }}
      core_count: {device.multiprocessors}
      fpus_per_core: {64 if device.generation < 9 else 128}
      clock_rate_ghz: {1.41 if device.generation < 9 else 1.98}
      threads_per_warp: 32
      threads_per_block_limit: 1024
      threads_per_core_limit: 2048
      block_dim_limit_x: {2**31 - 1}
      block_dim_limit_y: 65535
      block_dim_limit_z: 65535
      registers_per_core_limit: 65536
      registers_per_block_limit: 65536
      shared_memory_per_block: {48 * 2**10}
      shared_memory_per_block_optin: {device.shared_bytes - 2**10}
      shared_memory_per_core: {device.shared_bytes}
      l2_cache_size: {device.cache_bytes}
      device_memory_size: {80 * 10**9}
      memory_bandwidth: {device.bytes_per_second}
    }}"""


def lower(
    function: Callable[..., object],
    arguments: Sequence[jax.Array | np.ndarray | np.float64],
    architecture: str,
) -> jax.stages.Lowered:
    """The function's program for one device of this architecture."""
    topology = topologies.get_topology_desc(
        platform="cuda", target_config=_description(DEVICES[architecture]), topology="1x1x1"
    )
    there = jax.sharding.make_single_device_sharding(topology.devices[0])
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there) for x in arguments]
    return jax.jit(function).lower(*types)


def compile_to_text(lowered: jax.stages.Lowered) -> dict[str, str]:
    """Compile, and return XLA's account of the result, by the ends of its files' names."""
    with tempfile.TemporaryDirectory() as folder:
        lowered.compile({"xla_dump_to": folder})
        return {path.name.split(".")[-2]: path.read_text() for path in Path(folder).glob("*.txt")}


def kernel_resources(lowered: jax.stages.Lowered, architecture: str) -> dict[str, int]:
    """The registers of a thread, and the bytes that it spills, in the program's one kernel."""
    (escaped,) = re.findall(r"kernel_data = \\22(.*?)\\22}", lowered.as_text())
    # The PTX is a string within a string.
    for _ in range(2):
        escaped = re.sub(r"\\(\\|[0-9A-F]{2})", _unescape, escaped)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(escaped)
        command = [str(ptxas()), "--verbose", f"--gpu-name={architecture}", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    return {
        "Registers": max(map(int, re.findall(r"Used (\d+) registers", done.stderr))),
        "Spilled bytes": sum(map(int, re.findall(r"(\d+) bytes spill stores", done.stderr))),
    }


def _unescape(match: re.Match[str]) -> str:
    return "\\" if match[1] == "\\" else chr(int(match[1], 16))
