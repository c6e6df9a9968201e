"""Run independent eager fits side by side: each one keeps only a single core busy."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each fit in flight has buffers of its own, about as large as its data.
_MAX_BYTES_IN_FLIGHT = 2**29
# Within a pool's thread, this is set once the caller has stopped waiting.
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def n_threads(n_items: int, shared: object) -> int:
    """Return how many fits to the arrays in `shared` may run at once. Pools are not nested."""
    if _abandoned.get() is not None:
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shared))
    return max(1, min(cores or 1, n_items, _MAX_BYTES_IN_FLIGHT // size))


def stop_if_abandoned() -> None:
    """End a pool's thread after Ctrl-C, or after an error in another."""
    if (event := _abandoned.get()) is not None and event.is_set():
        raise InterruptedError


def map_on_cores(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> list[Result]:
    if n_threads <= 1:
        return [function(item) for item in items]
    # JAX's settings are per thread.
    x64, device = jax.enable_x64.value, jax.default_device.value
    context, abandoned = copy_context(), threading.Event()
    context.run(_abandoned.set, abandoned)

    def run(item: Item) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.block_until_ready(context.copy().run(function, item))

    pool = ThreadPoolExecutor(n_threads)
    try:
        return list(pool.map(run, items))
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)
