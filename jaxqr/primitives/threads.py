"""Run independent eager fits side by side: each one keeps only a single core busy."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each fit in flight has buffers of its own, about as large as its data.
_MAX_BYTES_IN_FLIGHT = 2**29


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def n_threads(n_items: int, bytes_each: int) -> int:
    return max(1, min(_usable_cores(), n_items, _MAX_BYTES_IN_FLIGHT // bytes_each))


def map_on_cores(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> list[Result]:
    if n_threads <= 1:
        return [function(item) for item in items]
    # JAX's settings are per thread.
    x64, device = jax.enable_x64.value, jax.default_device.value

    def run(item: Item) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(function(item))

    pool = ThreadPoolExecutor(n_threads)
    try:
        return list(pool.map(run, items))
    finally:
        # After Ctrl-C, do not wait for the rest.
        pool.shutdown(wait=False, cancel_futures=True)
