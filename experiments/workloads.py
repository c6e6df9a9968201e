"""The problems that the experiments and the benchmark solve."""

from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from experiments import datasets

PAPER_GRID = np.linspace(1, 0.01, 100)
LOG_GRID = np.geomspace(1, 0.05, 100)
GENE_SETS = ("riboflavin", "eyedata_wide")
NAMES = ("paper", "wide", "medium", *GENE_SETS, *datasets.TEXT_SETS, "tall")
_TRUE_COEF = (2, 0, 1.5, 0, 0, 0.8, 0, 0, 1, 0, 1.75, 0, 0, 0.75, 0, 0, 0.3)


class Workload(NamedTuple):
    X: Any
    y: np.ndarray
    tau: float
    lams: np.ndarray
    fit_intercept: bool

    def objectives(self, places: np.ndarray, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        residuals = self.y - intercept[:, None] - (self.X @ coef.T).T
        losses = np.maximum(self.tau * residuals, (self.tau - 1) * residuals)
        return losses.sum(axis=1) + self.lams[places] * np.abs(coef).sum(axis=1)


def standardised(X: np.ndarray) -> np.ndarray:
    spreads = X.std(axis=0)
    return (X - X.mean(axis=0)) / np.where(spreads > 0, spreads, 1)


def simulation(
    n: int, p: int, *, correlated: bool = False, shifted: bool = True, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's model. Unless `shifted`, the columns are standardised instead of given means."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    if correlated:
        # An AR(1) process along the columns has Σ_ij = 0.5^|i-j|.
        X[:, 1:] *= 0.75**0.5
        X = lfilter([1], [1, -0.5], X, axis=1)
    if shifted:
        X[:, 2:7] += 10
        X[:, 69:90] += 5
        X[:, p // 2 - 1 : 2 * p // 3] -= 2
    else:
        X = standardised(X)
    return X, X[:, : len(_TRUE_COEF)] @ _TRUE_COEF + rng.standard_t(4, n)


def tall(n: int = 100_000, p: int = 50) -> Workload:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    y = X[:, :5].sum(axis=1) + (1 + np.abs(X[:, 0]) / 2) * rng.standard_t(4, n)
    return Workload(X, y, 0.9, np.array([200.0]), fit_intercept=True)


def on_grid(
    X: Any, y: np.ndarray, tau: float, grid: np.ndarray, *, fit_intercept: bool
) -> Workload:
    """Scale a grid by λ_max, in NumPy: a first call's time must not be spent beforehand."""
    level = np.quantile(y, tau, method="inverted_cdf") if fit_intercept else 0
    dual = np.where(y > level, tau, np.where(y < level, tau - 1, 0.0))
    if fit_intercept:
        dual[y == level] = -dual.sum() / np.count_nonzero(y == level)
    return Workload(X, y, tau, grid * np.abs(X.T @ dual).max(), fit_intercept)


def named(name: str, *, quick: bool = False) -> Workload:
    """Return one of `NAMES`; `quick` shrinks the simulations to toys."""
    n, p = (30, 200) if quick else (100, 5000)
    if name == "paper":
        return on_grid(*simulation(n, p), 0.5, PAPER_GRID, fit_intercept=False)
    if name in ("wide", "medium"):
        X, y = simulation(n if name == "wide" else 5 * n, p, correlated=True, shifted=False)
        return on_grid(X, y, 0.25, LOG_GRID, fit_intercept=True)
    if name == "tall":
        return tall(2000, 10) if quick else tall()
    X, y, _ = datasets.load(name)
    if name in datasets.TEXT_SETS:
        return on_grid(X, y, 0.5, PAPER_GRID, fit_intercept=False)
    return on_grid(standardised(X), y, 0.25, LOG_GRID, fit_intercept=True)
