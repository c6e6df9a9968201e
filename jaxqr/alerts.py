"""Warnings that point at the user's own line, however deep in the package they arise."""

import inspect
import warnings

_INSIDE = ("jaxqr.", "contextlib")


def warn(message: str, category: type[Warning]) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
