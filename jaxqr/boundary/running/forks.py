"""Refuse to work in a process that was forked after JAX had started. It would hang.

A fork copies JAX's runtime but none of its threads, so the child waits for ever for its results.
"""

import os
import time
from contextlib import suppress
from pathlib import Path

import jax

from jaxqr.versions import is_tested_jax

# Linux sets this flag on a process that was forked and has not since run a new program.
_FORKED_WITHOUT_EXEC = 0x40

# The process in which JAX was last known to work.
_sound_process: int | None = None


def check_not_forked() -> None:
    global _sound_process
    if _sound_process == os.getpid():
        return
    # `default_backend` starts JAX if it is not yet running. A process that was forked before JAX
    # started thus gets threads of its own, and passes the check.
    knows_threads = jax.default_backend() == "cpu" and is_tested_jax()
    if _sound_process is not None or (knows_threads and _has_lost_its_threads()):
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX cannot work after a fork. "
            'Start the workers with multiprocessing.get_context("spawn") instead.'
        )
    _sound_process = os.getpid()


def _has_lost_its_threads() -> bool:
    """Whether this is a forked process with none of XLA's threads. Only Linux can tell.

    This catches a parent that had used JAX but not jaxqr, and so never set `_sound_process`.
    """
    with suppress(OSError):
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        if flags & _FORKED_WITHOUT_EXEC:
            # A thread that has only just started may not have named itself yet.
            for pause in (0, 0.01, 0.1, 1):
                time.sleep(pause)
                if any(
                    "XLA" in name.read_text() for name in Path("/proc/self/task").glob("*/comm")
                ):
                    return False
            return True
    return False
