"""Run one job, on one device and in one float type, in a process of its own."""

import os
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxqr
from experiments.benchmarks.on_device.jobs import Job
from experiments.measuring import planned_for, store_programs_in, timed

# Several processes share the device, and each may grow to this share of its memory.
MEMORY_SHARE = 0.25
# A later call is repeated this often, or until it has taken this many seconds in all.
_REPEATS, _ENOUGH_SECONDS = 5, 0.5


class Task(NamedTuple):
    """`platform` is the one that jaxqr plans for. With `is_simulated` the CPU stands in for it."""

    name: str
    job: Job
    platform: str
    dtype: str
    is_simulated: bool = False


def describe_device() -> tuple[str, str]:
    """Return the platform and the name of JAX's default device."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    device = jax.local_devices()[0]
    return device.platform, device.device_kind


def work(task: Task, pipe: Connection, programs: str) -> None:
    """Send the answer, wait to be told to, and send a later call's seconds. Or send an error."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    os.environ["XLA_PYTHON_CLIENT_MEM_FRACTION"] = str(MEMORY_SHARE)
    store_programs_in(programs)
    if task.platform == "cpu" or task.is_simulated:
        jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", task.dtype == "float64")
    # The answer counts the fits that fail.
    warnings.simplefilter("ignore", jaxqr.ConvergenceWarning)
    try:
        with ExitStack() as stack:
            if task.is_simulated:
                stack.enter_context(planned_for(task.platform))
            elif task.job.way != "numpy":
                stack.enter_context(jax.default_device(jax.local_devices()[0]))
            inputs = task.job.data()
            call = _call(task, inputs)
            pipe.send(task.job.answer(inputs, call()))
            pipe.recv()
            pipe.send(_later_seconds(call))
    except Exception:
        pipe.send(traceback.format_exc())


def in_dtype(arrays: Sequence[Any], dtype: str) -> list[Any]:
    return [array.astype(dtype) if array.dtype.kind == "f" else array for array in arrays]


def as_jax(arrays: Sequence[Any]) -> list[Any]:
    return [BCOO.from_scipy_sparse(a) if sp.issparse(a) else jax.device_put(a) for a in arrays]


def _call(task: Task, inputs: tuple) -> Callable[[], Any]:
    (function, way), arrays = (task.job.function, task.job.way), in_dtype(inputs, task.dtype)
    if way == "jit":
        return partial(jax.jit(function), *as_jax(arrays))
    # jaxqr plans for the device that an array is on, and a simulated device holds none.
    return partial(function, *(arrays if way == "numpy" or task.is_simulated else as_jax(arrays)))


def _later_seconds(call: Callable[[], Any]) -> float:
    seconds, end = list[float](), time.perf_counter() + _ENOUGH_SECONDS
    while len(seconds) < _REPEATS and time.perf_counter() < end:
        seconds.append(timed(call)[0])
    return float(np.median(seconds))
