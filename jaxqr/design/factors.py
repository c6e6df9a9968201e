"""A sparse X with the same few entries in each row, such as a factor's dummies."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxqr.array_types import as_leaf
from jaxqr.design.concatenated import side_by_side
from jaxqr.design.dense import Dense
from jaxqr.design.matrix import Centering, Matrix
from jaxqr.design.normal import Piece, Shapes
from jaxqr.design.sparse import Sparse
from jaxqr.primitives.numerics import aligned_zeros, pick

# Only an X with this many columns, and this many rows for each, is searched for factors.
_LEAST_COLUMNS, _LEAST_ROWS_PER_COLUMN = 100, 1.5
# A run of fewer columns than this is stored dense.
_LEAST_LEVELS = 5
# The most sparse entries in a row, and the most dense columns beside them.
_MOST_ENTRIES, _MOST_DENSE = 8, 100
# X is read so many rows at a time, which keeps the temporary arrays in the cache.
_CHUNK_ROWS = 2**13


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FewPerRow(Sparse):
    """Its entries are every row's first, then every row's second, and so on. Some may be zero."""

    per_row: int = field(default=1, metadata={"static": True})
    can_pad: ClassVar[bool] = False

    @classmethod
    def of(cls, columns: np.ndarray, values: np.ndarray, width: int) -> "FewPerRow":
        """Both arrays are `[entries, rows]`. The column `width` stands for none."""
        (k, n), flat = columns.shape, (values.ravel(), columns.ravel().astype(np.int32))
        rows = as_leaf(np.tile(np.arange(n, dtype=np.int32), k))
        return cls(as_leaf(flat[0]), rows, as_leaf(flat[1]), (n, width), True, per_row=k)

    @property
    def piece_shapes(self) -> Shapes:
        return [(self.shape[1], self.per_row)]

    def pieces(self) -> list[Piece]:
        by_row = (each.reshape(self.per_row, -1) for each in (self.values, self.cols))
        return [Piece(self.shape[1], *by_row)]

    def centered(self, how: Centering) -> Matrix:
        return replace(self, on_cpu=how.on_cpu)

    def matvec(self, coef: Array) -> Array:
        terms = pick(coef.T, self.cols).T * self.values
        return terms.reshape(*coef.shape[:-1], self.per_row, -1).sum(axis=-2)


def as_factors(X: Any) -> Matrix | None:
    """Split a tall CSR matrix with sorted indices into factors and dense blocks, if it is such.

    Failing that, store it by rows if each has few entries.
    """
    (n, p), counts = X.shape, np.diff(X.indptr)
    is_tall = p >= _LEAST_COLUMNS and n >= _LEAST_ROWS_PER_COLUMN * p
    if not is_tall or X.nnz < n / 2 or counts.max() > _MOST_ENTRIES + _MOST_DENSE:
        return None
    runs: list[list] = []
    for first, end in pairwise(_factor_edges(X)):
        is_dense = end - first < _LEAST_LEVELS
        if is_dense and runs and runs[-1][2]:
            runs[-1][1] = end
        else:
            runs.append([first, end, is_dense])
    n_dense = sum(end - first for first, end, is_dense in runs if is_dense)
    n_factors = sum(not is_dense for *_, is_dense in runs)
    if runs[-1][1] == p and 0 < n_factors <= _MOST_ENTRIES and n_dense <= _MOST_DENSE:
        return side_by_side(
            _dense(X, first, end) if is_dense else _by_rows(X[:, first:end])
            for first, end, is_dense in runs
        )
    return _by_rows(X) if counts.max() <= min(_MOST_ENTRIES, 3 * counts.mean()) else None


def _factor_edges(X: Any) -> list[int]:
    """Cut the columns into the fewest runs in which no row has two entries. Stop if too many."""
    # A run that starts at or before a column must end by the next entry of any row that has it.
    ends = np.full(p := X.shape[1], p, X.indices.dtype)
    for first in range(0, X.shape[0], _CHUNK_ROWS):
        starts = X.indptr[first : first + _CHUNK_ROWS + 1]
        following = np.roll(columns := X.indices[starts[0] : starts[-1]], -1)
        following[starts[1:][np.diff(starts) > 0] - starts[0] - 1] = p
        np.minimum.at(ends, columns, following)
    ends, edges = np.minimum.accumulate(ends[::-1])[::-1], [0]
    while edges[-1] < p and len(edges) <= _MOST_ENTRIES + _MOST_DENSE:
        edges.append(int(ends[edges[-1]]))
    return edges


def _dense(X: Any, first: int, end: int) -> Dense:
    values = aligned_zeros((X.shape[0], end - first), X.dtype)
    for row in range(0, len(values), _CHUNK_ROWS):
        X[row : row + _CHUNK_ROWS, first:end].toarray(out=values[row : row + _CHUNK_ROWS])
    return Dense(as_leaf(values))


def _by_rows(X: Any) -> FewPerRow:
    (n, width), counts = X.shape, np.diff(X.indptr)
    shape, rows = (max(counts.max(), 1), n), np.repeat(np.arange(n), counts)
    columns, values = np.full(shape, width), np.zeros(shape, X.dtype)
    places = np.arange(X.nnz) - X.indptr[rows], rows
    columns[places], values[places] = X.indices, X.data
    return FewPerRow.of(columns, values, width)
