"""Describe cards to JAX's CUDA compiler, so that it compiles for one that is not here. Import this before JAX."""

import os
import sys
from typing import NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"
sys.path.append(os.path.join(sys.prefix, "cuda-compiler"))  # where `make test-slow` installs it

import jax
from jax.experimental import topologies


class Card(NamedTuple):
    """NVIDIA's published figures."""

    name: str
    capability: tuple[int, int]
    multiprocessors: int
    lanes: int
    threads: int
    shared_kib: tuple[int, int]  # of a multiprocessor, and the most that a block can ask for
    gigahertz: float
    gigabytes_a_second: int
    cache_mib: int
    memory_gib: int


CARDS = {
    "t4": Card("Tesla T4", (7, 5), 40, 64, 1024, (64, 64), 1.59, 320, 4, 15),
    "l4": Card("NVIDIA L4", (8, 9), 58, 128, 1536, (100, 99), 2.04, 300, 48, 22),
    "h100": Card("NVIDIA H100 80GB HBM3", (9, 0), 132, 128, 2048, (228, 227), 1.98, 3350, 50, 79),
}


def device_like(card: Card) -> jax.Device:
    limits = {
        "core_count": card.multiprocessors,
        "fpus_per_core": card.lanes,
        "threads_per_core_limit": card.threads,
        "shared_memory_per_core": card.shared_kib[0] << 10,
        "shared_memory_per_block_optin": card.shared_kib[1] << 10,
        "clock_rate_ghz": card.gigahertz,
        "memory_bandwidth": card.gigabytes_a_second * 10**9,
        "l2_cache_size": card.cache_mib << 20,
        "device_memory_size": card.memory_gib << 30,
        "cuda_compute_capability": "{{major: {} minor: {}}}".format(*card.capability),
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "shared_memory_per_block": 48 << 10,
        **{f"registers_per_{scope}_limit": 2**16 for scope in ("core", "block")},
        **{f"block_dim_limit_{axis}": 2**31 - 1 if axis == "x" else 2**16 - 1 for axis in "xyz"},
    }
    fields = " ".join(f"{name}: {value}" for name, value in limits.items())
    config = f'platform_name: "CUDA" device_description_str: "{card.name}" gpu_device_info {{{fields}}}'
    return topologies.get_topology_desc("gpu", "cuda", target_config=config, topology="1x1x1").devices[0]
