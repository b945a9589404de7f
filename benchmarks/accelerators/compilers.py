"""Compile for an NVIDIA H100 or a Google TPU v5e that is not there."""

import functools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
from jax.experimental import topologies

from benchmarks.timing import compile_afresh

# NVIDIA's figures for the H100 SXM, under the names that XLA gives them.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_978_434_048,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 << 20,
    "registers_per_core_limit": 1 << 16,
    "registers_per_block_limit": 1 << 16,
    "shared_memory_per_core": 228 << 10,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}


def is_isolated() -> bool:
    """Whether libtpu's search for a cloud machine is off, and there is no route to one anyway."""
    routes = Path("/proc/net/route")
    has_route = not routes.exists() or len(routes.read_text().splitlines()) > 1
    return os.environ.get("TPU_SKIP_MDS_QUERY") == "1" and not has_route


@functools.cache
def devices(target: str) -> Sequence[Any]:
    """Four devices of a "gpu" or a "tpu"."""
    if not is_isolated():
        raise RuntimeError("The compilers are loaded only without a network: `make accelerators`.")
    if target == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices
    figures = " ".join(f"{name}: {value}" for name, value in _H100.items())
    config = f'gpu_device_info {{ {figures} }} platform_name: "CUDA"'
    config += ' device_description_str: "NVIDIA H100" dnn_version_info { major: 9 minor: 4 }'
    return topologies.get_topology_desc(
        platform="cuda", target_config=config, topology="1x1x4"
    ).devices


def compiled_text(
    function: Callable[..., Any], shapes: Sequence[tuple[int, ...]], dtype: str, sharding: Any
) -> tuple[str, float]:
    """The optimised program, and the CPU seconds that tracing and compiling it took."""
    with jax.enable_x64(dtype == "float64"):
        operands = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape in shapes]
        program, seconds = compile_afresh(function, operands)
    return program.as_text(), seconds
