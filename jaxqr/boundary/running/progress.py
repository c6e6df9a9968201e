"""A progress bar over the fits of several paths, which may run side by side."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jaxqr.boundary.running.threads import stop_if_abandoned

# A bar that was not asked for appears only after this long.
_UNASKED_SECONDS = 3.0


def delay_for(progress: bool | None) -> float:
    """Return the seconds before a bar appears. None shows it only where someone is watching."""
    if progress is not None:
        return 0.0 if progress else math.inf
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return _UNASKED_SECONDS if is_watched else math.inf


@contextmanager
def progress_bar(n_paths: int, n_lams: int, delay: float) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that takes a path's index and how many of its fits are done."""
    bar, done, lock, start = None, [0] * n_paths, threading.Lock(), time.monotonic()

    def watch(index: int, n_done: int) -> None:
        nonlocal bar
        stop_if_abandoned()
        with lock:
            done[index] = min(n_done, n_lams)
            if bar is None and time.monotonic() - start >= delay:
                # Imported here, since it would slow every `import jaxqr` down. The plain bar works
                # in a notebook too, where the other kind warns unless ipywidgets is installed.
                from tqdm import tqdm

                bar = tqdm(total=n_paths * n_lams, initial=sum(done), unit="fit")
            if bar is not None:
                bar.update(sum(done) - bar.n)

    try:
        yield watch
        for index in range(n_paths if bar is not None else 0):
            watch(index, n_lams)
    finally:
        if bar is not None:
            bar.close()
