"""A problem and its fits in NumPy and float64, for the checks that only a direct call can make."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqr.array_types import as_leaf
from jaxqr.design import Coo
from jaxqr.model.penalty import Penalty
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import is_constant
from jaxqr.solution import Solution

_RUN_ENTRIES = 2**22


class HostProblem(NamedTuple):
    """X is a NumPy or a SciPy sparse array. A dense X keeps its dtype, to avoid a copy."""

    X: Any
    y: np.ndarray
    weights: np.ndarray
    penalty: Penalty
    fit_intercept: bool

    @classmethod
    def of(cls, data: Data) -> "HostProblem":
        data = jax.tree.map(np.asarray, data)
        weights = np.ones(data.y.size) if data.sample_weight is None else data.sample_weight
        y, weights, penalty = np.asarray(data.y, float), np.asarray(weights, float), data.penalty
        return cls(host_matrix(data.X), y, weights, penalty, data.fit_intercept)

    def columns(self, ids: np.ndarray) -> np.ndarray:
        """Return a dense copy, with zeros in rows of zero weight: those may hold anything."""
        block = self.X[:, ids]
        block = np.asarray(block if isinstance(block, np.ndarray) else block.toarray(), float)
        return np.where(self.weights[:, None] > 0, block, 0)

    def centers(self, block: np.ndarray) -> np.ndarray:
        return self.fit_intercept * (self.weights @ block) / self.weights.sum()

    def spreads(self, power: int = 2) -> np.ndarray:
        """Return the columns' standard deviations, or for a power of one their mean deviations.

        A constant column has zero. Unlike `column_spreads`, this compiles nothing.
        """
        shares, X = self.weights / self.weights.sum(), self.X
        if isinstance(X, np.ndarray):
            # Measured from a row of the data, a constant column has no rounding error.
            anchor, runs = X[shares.argmax()].astype(float), row_runs(X)
            means = anchor + sum(shares[rows] @ (X[rows] - anchor) for rows in runs)
            moments = sum(shares[rows] @ np.abs(X[rows] - means) ** power for rows in runs)
        else:
            means, apart, stored = shares @ X, X.copy(), X.copy()
            stored.data[:] = 1
            is_full = (shares > 0) @ stored == np.count_nonzero(shares)
            apart.data -= np.repeat(means, np.diff(X.indptr))
            apart.data -= np.repeat(is_full * (shares @ apart), np.diff(X.indptr))
            of_zeros = ~is_full * np.maximum(1 - shares @ stored, 0) * np.abs(means) ** power
            moments = shares @ abs(apart).power(power) + of_zeros
        spreads = as_leaf(np.asarray(moments) ** (1 / power))
        return np.where(is_constant(spreads, means), 0, spreads)


def row_runs(X: np.ndarray) -> list[slice]:
    """Split X into runs of rows, so that NumPy need not copy or convert all of it at once."""
    height = max(1, _RUN_ENTRIES // X.shape[1])
    return [slice(start, start + height) for start in range(0, len(X), height)]


def host_matrix(X: object) -> Any:
    if not isinstance(X, Coo):
        return X
    from scipy.sparse import csc_array  # Here, since it would slow every `import jaxqr` down.

    inside = (X.rows < X.shape[0]) & (X.cols < X.shape[1])
    return csc_array((X.values[inside].astype(float), (X.rows[inside], X.cols[inside])), X.shape)


def flat_fits(fits: Solution) -> Solution:
    """Return the fits along one axis."""
    size, ndim = fits.lam.size, fits.lam.ndim
    return jax.tree.map(lambda field: field.reshape(size, *field.shape[ndim:]), fits)


def one_fit(flat: Solution, index: np.integer) -> Solution:
    return jax.tree.map(lambda field: field[index].astype(float), flat)
