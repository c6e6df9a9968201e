"""Pad data to one of a few shapes, so that resamples and folds share a compilation.

The added rows have no weight and the added columns are zero, so the fit is unchanged.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxqr.design import Coo
from jaxqr.model.problem import Data

_LEAST_ROWS, _LEAST_COLUMNS = 128, 16
# A larger X is fitted as it is: the copy would cost memory, and compilation matters less.
_MAX_PADDED_ENTRIES = 2**22
# A sparse X this small is no larger, made dense, than a working set.
_TINY_ENTRIES = 2**14


def _bucket(size: int, least: int) -> int:
    """Round up to a power of two, or from 512 on to a quarter of the way to the next."""
    power = 2 ** math.ceil(math.log2(max(size, least)))
    step = power if power <= 512 else power // 8
    return step * math.ceil(size / step)


def padded(data: Data) -> Data:
    """Pad host arrays; both kinds of weight must be present."""
    n, p = data.X.shape
    X = data.X
    if not isinstance(X, Coo) and n * p > _MAX_PADDED_ENTRIES:
        return data
    shape = _bucket(n, _LEAST_ROWS), _bucket(p, _LEAST_COLUMNS)
    return replace(
        data,
        X=_padded_matrix(X, shape),
        y=extended(data.y, shape[0]),
        sample_weight=extended(data.sample_weight, shape[0]),
        penalty_factor=extended(data.penalty_factor, shape[1], 1),
        signs=None if data.signs is None else extended(data.signs, shape[1]),
        curved=None if data.curved is None else data.curved.padded(shape[1]),
    )


def extended(values: Any, size: int, fill: float = 0) -> Any:
    """Pad the last axis."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])]
    return np.pad(values, widths, constant_values=fill)


def _padded_matrix(X: Any, shape: tuple[int, int]) -> Any:
    if not isinstance(X, Coo):
        return np.pad(X, [(0, new - old) for new, old in zip(shape, X.shape, strict=True)])
    if shape[0] * shape[1] <= _TINY_ENTRIES:
        dense = np.zeros(shape)
        dense[X.rows, X.cols] = X.values
        return dense
    size = _bucket(X.values.size, 1)
    cells = extended(X.rows, size, shape[0]), extended(X.cols, size, shape[1])
    return Coo(extended(X.values, size), *cells, shape, X.unique)
