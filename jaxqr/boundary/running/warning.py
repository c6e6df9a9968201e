"""Warnings that point at the user's own line, however deep in the package they arise."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_INSIDE = ("jaxqr.", "contextlib")
# The convergence warnings that `one_warning` is holding back. A context variable is per thread,
# whereas `warnings.catch_warnings` swaps the filters of the whole process.
_failures: ContextVar[list[str] | None] = ContextVar("failures", default=None)


class ConvergenceWarning(UserWarning):
    """A direct call ended with a duality gap above its tolerance."""


def warn(message: str, category: type[Warning]) -> None:
    held = _failures.get()
    if held is not None and issubclass(category, ConvergenceWarning):
        held.append(message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def one_warning(category: type[Warning] = ConvergenceWarning) -> Iterator[None]:
    """Report all failures to converge within the block at its end, in one warning."""
    held: list[str] = []
    token = _failures.set(held)
    try:
        yield
    finally:
        _failures.reset(token)
    if held:
        more = f" {len(held) - 1} earlier calls fell short too." if held[1:] else ""
        warn(held[-1] + more, category)
