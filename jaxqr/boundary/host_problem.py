"""A problem and its fits in NumPy and float64, for the checks that only a direct call can make."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxqr.design import Coo
from jaxqr.model.penalty import Penalty
from jaxqr.model.problem import Data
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

    def spreads(self) -> np.ndarray:
        """Return the columns' standard deviations, like `column_spreads` but compiling nothing."""
        shares, X = self.weights / self.weights.sum(), self.X
        if isinstance(X, np.ndarray):
            means = sum(shares[rows] @ X[rows] for rows in row_runs(X))
            variances = sum(shares[rows] @ (X[rows] - means) ** 2 for rows in row_runs(X))
        else:
            means = shares @ X
            apart = X.copy()
            apart.data -= np.repeat(means, np.diff(X.indptr))
            stored = X.copy()
            stored.data[:] = 1
            variances = shares @ apart.power(2) + np.maximum(1 - shares @ stored, 0) * means**2
        return np.where(variances > (1e-13 * means) ** 2, np.sqrt(variances), 1)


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
