"""Compiling for A100s that are not here. XLA builds the real program, which can be read but not run."""

import functools
import importlib.util
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

BYTES_PER_SECOND = 2.039e12
MEMORY = 85_100_068_864
# What the compiler asks of an A100-SXM4-80GB.
_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": MEMORY,
    "memory_bandwidth": int(BYTES_PER_SECOND),
}


def is_installed() -> bool:
    return bool(importlib.util.find_spec("jax_cuda13_plugin") and shutil.which("ptxas"))


@functools.cache
def devices(count: int = 1) -> list[Any]:
    """The first call must come before JAX starts a backend."""
    toolkit = Path(str(shutil.which("ptxas"))).resolve().parents[1]
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={toolkit}"
    import jax
    from jax.experimental import topologies

    jax.config.update("jax_platforms", "cpu")
    jax.devices()  # which loads the plugin
    fields = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = (
        f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" device_description_str: "A100" dnn_version_info { major: 9 minor: 10 }'
    )
    return topologies.get_topology_desc(
        platform="cuda", target_config=target, topology=f"1x1x{count}"
    ).devices


def compiled(function: Callable[..., Any], *arguments: Any, donate: tuple[int, ...] = ()) -> Any:
    """For one device. The arguments are arrays or their shapes."""
    import jax

    placement = jax.sharding.SingleDeviceSharding(devices()[0])
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=placement), arguments
    )
    return jax.jit(function, donate_argnums=donate).lower(*shapes).compile()


def peak_bytes(program: Any) -> int:
    """On each device. The work areas of cuFFT are not included."""
    sizes = program.memory_analysis()
    kept = sizes.argument_size_in_bytes + sizes.output_size_in_bytes - sizes.alias_size_in_bytes
    return kept + sizes.temp_size_in_bytes
