"""Run independent fits side by side: each one keeps only a single core busy."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import jax

from jaxqr.design.sharding import shard_count

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each fit in flight has buffers of its own, about as large as its data.
_MAX_BYTES_IN_FLIGHT = 2**29
# In a worker thread, an event that is set once the caller has stopped waiting. Elsewhere None.
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


def n_threads(n_items: int, shared: object, platform: str) -> int:
    """Return how many fits to the arrays in `shared` may run at once. Pools are not nested."""
    # On an accelerator each fit plans to fill the device, so they take turns.
    if platform != "cpu":
        return 1
    # Programs that span several devices must start in the same order on each, or they deadlock.
    is_sharded = any(shard_count(leaf) > 1 for leaf in jax.tree.leaves(shared))
    if n_items == 1 or is_sharded or _abandoned.get() is not None:
        return 1
    # joblib knows a container's quota. It is imported here to keep `import jaxqr` quick.
    from joblib import cpu_count

    # A fit's buffers are floats, even if X holds small integers.
    size = sum(leaf.size * max(leaf.dtype.itemsize, 4) for leaf in jax.tree.leaves(shared))
    return max(1, min(cpu_count(), n_items, _MAX_BYTES_IN_FLIGHT // size))


def stop_if_abandoned() -> None:
    """End a pool's thread after Ctrl-C, or after an error in another."""
    if (event := _abandoned.get()) is not None and event.is_set():
        raise InterruptedError


def map_on_cores(
    function: Callable[[Item], Result], items: Sequence[Item], n_threads: int
) -> list[Result]:
    """Return the results in order, or raise the first error as soon as it happens."""
    if n_threads <= 1:
        return [function(item) for item in items]
    # JAX's settings are per thread, so copy to the workers those that have a public context
    # manager. If any other setting differs in a worker, the items run in this thread instead.
    kind = type(jax.enable_x64)
    settings = [(each, each.value) for each in vars(jax).values() if isinstance(each, kind)]
    context, abandoned = copy_context(), threading.Event()
    context.run(_abandoned.set, abandoned)

    def as_the_caller(work: Callable[..., Any], *arguments: Item) -> Any:
        with ExitStack() as stack:
            for setting, value in settings:
                if setting.value != value:
                    stack.enter_context(setting(value))
            return jax.block_until_ready(context.copy().run(work, *arguments))

    pool = ThreadPoolExecutor(n_threads)
    try:
        if pool.submit(as_the_caller, _all_settings).result() != _all_settings():
            return [function(item) for item in items]
        futures = [pool.submit(as_the_caller, function, item) for item in items]
        for future in as_completed(futures):
            future.result()
        return [future.result() for future in futures]
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)


def _all_settings() -> list:
    return list(jax.config.values.values())
