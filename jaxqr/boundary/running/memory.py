"""How much memory this process may still use, and the refusal of a job that needs more."""

import math
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import jax
import numpy as np

from jaxqr.design import Matrix

# A job below this size is not checked. It is unlikely to run out of memory, and reading the limits
# would slow it noticeably.
SMALL_BYTES = 2**26
# A solver holds about so many vectors as long as a row, and so many as long as a column.
_VECTORS = 16
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def check_memory(needed: float, job: str, advice: str, platform: str = "cpu") -> None:
    """Raise a `MemoryError` unless `needed` more bytes fit on one host, or on one accelerator."""
    if needed < SMALL_BYTES:
        return
    free, name = min(
        (limit - used, name) for name, (limit, used) in _limits_and_use(platform).items()
    )
    if needed > free:
        raise MemoryError(
            f"{job} needs about {needed / 2**30:.1f} GiB, but {name} leaves "
            f"{max(free, 0) / 2**30:.1f} GiB. {advice}"
        )


def check_room(X: Matrix, dtype: np.dtype, n_fits: float, platform: str) -> None:
    """Refuse a call before X is converted, if its copies and its results cannot fit.

    Each compiled program is checked again before it runs, by what XLA reports.
    """
    of_X = X.n_bytes(dtype, platform == "cpu")
    of_vectors, of_fits = (size * sum(X.shape) * dtype.itemsize for size in (_VECTORS, n_fits))
    advice = (
        "Use fewer rows or columns" + ", or a sparse matrix if X is mostly zeros" * X.is_explicit
    )
    if of_fits > of_X + of_vectors:
        advice = "The results are dense: take fewer penalties or quantile levels at a time"
    elif of_vectors > of_X:
        advice = "Drop the empty rows and columns of X"
    # The CPU devices of one host share its memory.
    n_shards = min(X.shards, jax.process_count()) if platform == "cpu" else X.shards
    needed = (of_X + of_vectors + of_fits) / n_shards
    check_memory(needed, f"With X of shape {X.shape}, this call", f"{advice}.", platform)


@cache
def capacity_bytes(platform: str) -> float:
    """Return the tightest memory limit, ignoring what is in use.

    Array shapes are chosen from it, so it must not change from call to call.
    """
    return float(min(limit for limit, _ in _limits_and_use(platform).values()))


def _limits_and_use(platform: str) -> dict[str, tuple[float, float]]:
    """Return each limit by name, with how much of it this process has taken."""
    if platform != "cpu":
        statistics: dict[str, int] = {}
        # A program can be traced for a back end that is absent.
        with suppress(RuntimeError):
            statistics = jax.local_devices(backend=platform)[0].memory_stats() or {}
        limit, used = statistics.get("bytes_limit", math.inf), statistics.get("bytes_in_use", 0)
        return {"the device's memory": (limit, used)}

    import psutil  # Here, since it would slow every `import jaxqr` down.

    use = psutil.Process().memory_info()
    # The system can drop the pages of a mapped file, so they do not count.
    resident = use.rss - getattr(use, "shared", 0)
    limits = {"this machine's memory": (_installed_bytes(), resident)}
    if sys.platform == "linux":
        import resource

        limits["the job's memory limit (its cgroup)"] = _group_limit(), resident
        for name, kind, used in (
            ("the address-space limit (ulimit -v)", resource.RLIMIT_AS, use.vms),
            ("the data limit (ulimit -d)", resource.RLIMIT_DATA, use.data),
        ):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits[name] = limit, used
    return limits


@cache
def _installed_bytes() -> float:
    import psutil

    swap = 0
    # On Windows this raises if the performance counters are turned off.
    with suppress(RuntimeError):
        swap = psutil.swap_memory().total
    return psutil.virtual_memory().total + swap


def _group_limit() -> float:
    """Return the least limit of this process's control group, and of the groups that hold it."""
    limits = [math.inf]
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            # Version 2 has one tree, with no name. Version 1 has a tree for each controller.
            if not controllers:
                root, name = _GROUPS, "memory.max"
            elif "memory" in controllers.split(","):
                root, name = _GROUPS / "memory", "memory.limit_in_bytes"
            else:
                continue
            group = PurePosixPath(own.lstrip("/"))
            for folder in (group, *group.parents):
                # A container sees only some of these files, and "max" is no limit.
                with suppress(OSError, ValueError):
                    limits.append(int((root / folder / name).read_text()))
    return min(limits)
