"""Clocks, memory and cores."""

import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    if jax := sys.modules.get("jax"):
        jax.block_until_ready(result)
    return time.perf_counter() - start, result


def medians_in_turn(functions: list[Callable[[], Any]], repeats: int) -> list[float]:
    """Time each function after one warm-up call. Taking turns shares out the machine's moods."""
    rounds = [[timed(function)[0] for function in functions] for _ in range(repeats + 1)]
    return np.median(rounds[1:], axis=0).tolist()


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():
        # Unlike getrusage's figure, this one does not start at the parent's.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    if sys.platform == "win32":
        return float("nan")
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def store_programs_in(folder: str) -> None:
    os.environ["JAXQR_CACHE_DIR"] = folder


@contextmanager
def fresh_process(*, one_core: bool, programs: str = "") -> Iterator[ProcessPoolExecutor]:
    """A process of its own, for an honest first call and an honest peak of memory.

    jaxqr stores its programs in the folder `programs`, and by default nowhere.
    """
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, store_programs_in, (programs,)) as process:
        if one_core and hasattr(os, "sched_setaffinity"):
            # The child inherits this, so its libraries size their thread pools for one core.
            cores = os.sched_getaffinity(0)
            os.sched_setaffinity(0, {min(cores)})
            process.submit(int).result()
            os.sched_setaffinity(0, cores)
        yield process


def import_jaxqr() -> Any:
    """Import jaxqr, and allow float64."""
    import jax

    import jaxqr

    jax.config.update("jax_enable_x64", True)
    return jaxqr


@contextmanager
def planned_for(platform: str) -> Iterator[None]:
    """Have jaxqr plan its fits for a kind of device that need not be here. They run where JAX does.

    This holds for host arrays, even small ones, and under `jit`. Other arrays say where they are.
    """
    with (
        mock.patch("jax.default_backend", return_value=platform),
        mock.patch("jaxqr.boundary.running.devices._host", return_value=None),
    ):
        yield
