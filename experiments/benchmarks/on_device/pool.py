"""Run many tasks at once, since they are mostly compiling, but time them one by one."""

import multiprocessing
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

import psutil

from experiments.benchmarks.on_device.answers import Answer
from experiments.benchmarks.on_device.worker import MEMORY_SHARE, Task, work


class Outcome(NamedTuple):
    """`first` is the seconds from the process's start to its answer, beside the other processes."""

    answer: Answer | None = None
    first: float | None = None
    later: float | None = None
    error: str | None = None


@dataclass
class _Running:
    """`start` is moved on by any time for which the process was suspended."""

    task: Task
    process: Any
    start: float


def run_all(tasks: Sequence[Task], n_at_once: int, limit: float) -> Iterator[tuple[Task, Outcome]]:
    """Yield each task as it ends. A call that takes over `limit` seconds is killed."""
    waiting, running = list(tasks), dict[Any, _Running]()
    try:
        with tempfile.TemporaryDirectory() as programs:
            while waiting or running:
                for task in list(waiting):
                    if len(running) < n_at_once and _has_room(task, running):
                        waiting.remove(task)
                        running |= _started(task, programs)
                oldest = min(running, key=lambda pipe: running[pipe].start)
                left = running[oldest].start + limit - time.monotonic()
                pipe, *_ = wait(list(running), max(left, 0)) or [oldest]
                ended = running.pop(pipe)
                try:
                    outcome = _finished(pipe, ended, list(running.values()), limit)
                finally:
                    ended.process.kill()
                yield ended.task, outcome
    finally:
        for each in running.values():
            each.process.kill()


def _has_room(task: Task, running: dict[Any, _Running]) -> bool:
    """A TPU serves one process at a time. On a GPU, the large jobs must leave some memory."""
    beside = [each.task for each in running.values() if each.task.platform == task.platform]
    if task.platform == "tpu":
        return not beside
    n_large = sum(each.job.is_large for each in [*beside, task])
    return task.platform == "cpu" or n_large * MEMORY_SHARE < 1


def _started(task: Task, programs: str) -> dict[Any, _Running]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=work, args=(task, theirs, tempfile.mkdtemp(dir=programs)))
    process.start()
    return {ours: _Running(task, process, time.monotonic())}


def _finished(pipe: Any, own: _Running, others: list[_Running], limit: float) -> Outcome:
    answer, first = _received(pipe, 0), time.monotonic() - own.start
    if isinstance(answer, str):
        return Outcome(error=answer)
    with _suspended(others):
        pipe.send("Now time it.")
        later = _received(pipe, limit)
    return Outcome(error=later) if isinstance(later, str) else Outcome(answer, first, later)


def _received(pipe: Connection, seconds: float) -> Any:
    try:
        return pipe.recv() if pipe.poll(seconds) else "out of time: raise --limit"
    except (EOFError, ConnectionError):
        return "the process died"


@contextmanager
def _suspended(others: list[_Running]) -> Iterator[None]:
    """Leave the cores and the device to the process that is being timed."""
    start = time.monotonic()
    try:
        for each in others:
            with suppress(psutil.NoSuchProcess):
                psutil.Process(each.process.pid).suspend()
        yield
    finally:
        for each in others:
            each.start += time.monotonic() - start
            with suppress(psutil.NoSuchProcess):
                psutil.Process(each.process.pid).resume()
