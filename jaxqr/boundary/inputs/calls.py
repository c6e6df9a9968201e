"""Missing genotype calls: find a code that was not declared, and the means for one that was."""

import math
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.array_types import as_leaf
from jaxqr.boundary.running.tracing import is_in_host_memory
from jaxqr.design import Dense, Matrix
from jaxqr.design.imputed import Imputed

# Beside 0, 1 and 2 these can only mark a missing value.
_CODES = (-128, -127, -99, -9)
# These could also be measurements. They count as codes only in an X of at least this many bytes,
# which has nothing else beside 0, 1 and 2, and has them in less than this share of its entries.
_LIKELY_CODES, _LEAST_ENTRIES, _MOST_MISSING = (-1, 9, 99, 127, 129, 247, 255), 1000, 0.15
# X is read this many entries at a time. Of a type wider than a byte, only so many are searched.
_CHUNK_ENTRIES = 2**20
_FEW_ROWS = 64


def check_codes(name: str, X: Array, declared: float | None = None) -> None:
    """Refuse a code that would be fitted as a number, and so erase its column's effect."""
    if X.dtype == bool or not X.size or (values := _searched(X)) is None:
        return
    if values.dtype.kind == "f" and not np.nanmin(values, initial=0) <= max(_CODES):
        return
    lows = np.fmin.reduce(values, axis=0)
    found = np.unique(lows[lows <= max(_CODES)]).tolist()
    for code in set(_CODES).intersection(found) - {declared}:
        columns = values[:, np.flatnonzero(lows == code)[:_LEAST_ENTRIES]]
        is_calls = np.isin(columns, (code, 0, 1, 2)).all(axis=0)
        if (is_calls & ((columns > 0).any(axis=0) | (values.itemsize == 1))).any():
            raise _undeclared(name, code)
    if values.itemsize == 1 and values.size >= _LEAST_ENTRIES:
        code = int(lows.min() if lows.min() < 0 else values.max())
        if code in _LIKELY_CODES and code != declared:
            sample = values[: _chunk_rows(values)]
            has_calls = np.isin(sample, (code, 0, 1, 2)).all() and (sample == 2).any()
            if has_calls and np.mean(sample == code) < _MOST_MISSING:
                raise _undeclared(name, code)


def check_new_codes(name: str, X: Matrix, fills: np.ndarray) -> None:
    """A few rows cannot show that a column holds calls. But the means of a fit to others can."""
    if X.shape[0] <= _FEW_ROWS:
        calls = X.to_numpy()[:, (fills >= 0) & (fills <= 2)]
        for code in set(_CODES).intersection(calls[calls < 0].tolist()):
            raise _undeclared(name, code)


def _searched(X: Array) -> np.ndarray | None:
    """Return the rows to search, or None if they are traced or not on a CPU."""
    if not is_in_host_memory(X):
        return None
    return np.asarray(X)[: None if X.dtype.itemsize == 1 else _chunk_rows(X)]


def _undeclared(name: str, code: float) -> ValueError:
    return ValueError(
        f"{name} has columns of 0, 1 and 2 that also hold {code:g}, which looks like a code for a "
        f"missing value. To read it as its column's mean, pass jaxqr.Blocks(X, "
        f"missing={code:g}). If it is a true value, pass jaxqr.Blocks(X, missing=False)."
    )


def imputed(name: str, X: Array, code: float) -> Matrix:
    """Let `code` stand for its column's mean, or for zero in a column with nothing else."""
    is_nan = math.isnan(code)
    if X.dtype.kind != "f" and (is_nan or not _can_hold(X.dtype, code)):
        return Dense(X)
    if isinstance(X, np.ndarray):
        step = _chunk_rows(X)
        parts = (_sums(np, X[first : first + step], code) for first in range(0, len(X), step))
        sums, counts = sum(parts, np.zeros((2, X.shape[1])))
        if not is_nan and (gaps := np.flatnonzero(np.isnan(sums))).size:
            raise ValueError(
                f"{name} has NaN in its column {gaps[0]}, but missing is {code:g}. If NaN marks a "
                "missing call, wrap that block in Blocks(calls, missing=np.nan)."
            )
        means = as_leaf(sums / np.maximum(counts, 1))
    else:
        sums, counts = _sums(jnp, X, code).astype(float)
        means = sums / jnp.maximum(counts, 1)
    return Imputed(X, blocked=True, floats=X.dtype, means=means, code=None if is_nan else code)


def _sums(xp: ModuleType, X: Array, code: float) -> Array:
    """Return the sum and the count of each column's entries that are not missing."""
    is_called = X == X if math.isnan(code) else X.dtype.type(code) != X
    # Short sums of bytes are exact, and much faster, in integers.
    widest = float if xp is np else jax.dtypes.canonicalize_dtype(float)
    kind = np.int32 if X.dtype.itemsize == 1 else widest
    called = X * is_called if X.dtype.kind != "f" else xp.where(is_called, X, 0)
    return xp.stack([called.sum(axis=0, dtype=kind), is_called.sum(axis=0, dtype=kind)])


def _can_hold(dtype: np.dtype, code: float) -> bool:
    is_whole = dtype.kind in "iu" and code == int(code)
    return is_whole and np.iinfo(dtype).min <= code <= np.iinfo(dtype).max


def _chunk_rows(X: Array | np.ndarray) -> int:
    return max(16, _CHUNK_ENTRIES // X.shape[1])
