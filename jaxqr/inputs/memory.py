"""Refuse a fit that plainly cannot fit in memory, before anything is allocated."""

import os
from functools import cache
from pathlib import Path

import jax

from jaxqr.design import Coo, Matrix

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The smallest solver holds this many vectors as long as a row, and as long as a column.
_ROW_VECTORS, _COLUMN_VECTORS = 12, 20


@cache
def available_bytes(platform: str) -> float:
    """Return the memory of all this program's devices of a kind, or infinity if it is unknown."""
    if platform != "cpu":
        try:
            statistics = jax.local_devices(backend=platform)[0].memory_stats() or {}
        except RuntimeError:
            # A program can be traced for a back end that is absent.
            return float("inf")
        return float(statistics.get("bytes_limit", "inf")) * jax.device_count(platform)
    if not hasattr(os, "sysconf"):
        return float("inf")
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for limit in map(Path, _CONTAINER_LIMITS):
        if os.access(limit, os.R_OK) and (text := limit.read_text().strip()).isdigit():
            limits.append(int(text))
    return float(min(limits) * jax.process_count())


def check_memory(X: Matrix, n_fits: int, itemsize: int, platform: str) -> None:
    n, p = X.shape
    matrix = X.values.size * (itemsize + 8) if isinstance(X, Coo) else n * p * itemsize
    solution = n_fits * (n + p) * itemsize
    vectors = (_ROW_VECTORS * p + _COLUMN_VECTORS * n) * itemsize
    needed = matrix + solution + vectors
    if needed <= available_bytes(platform):
        return
    if solution > matrix + vectors:
        advice = f"The {n_fits} results are dense: ask for fewer values of lam or tau at a time."
    elif isinstance(X, Coo):
        advice = "Drop the empty rows and columns of X, or use float32."
    else:
        advice = "Pass X as a sparse matrix, use float32, or shard its columns over more hosts."
    raise MemoryError(
        f"X of shape {(n, p)} needs at least {needed / 2**30:.1f} GiB, "
        f"but there are {available_bytes(platform) / 2**30:.1f} GiB. {advice}"
    )
