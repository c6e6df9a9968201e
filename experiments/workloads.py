"""The problems that the experiments and the benchmark solve."""

from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

from experiments import datasets

PAPER_GRID = np.linspace(1, 0.01, 100)
LOG_GRID = np.geomspace(1, 0.05, 100)
LEVELS = np.linspace(0.1, 0.9, 9)
GENE_SETS = ("riboflavin", "eyedata_wide")
# Rows, columns, and the share of λ_max at which the path ends.
PATHS = {
    "rows": (10_000, 500, 0.01),
    "tall path": (100_000, 50, 0.01),
    "large": (2000, 10_000, 0.1),
}
BATCHES = ("levels", "process", "bootstrap", "folds")
MODELS = ("elastic net", "groups", "tall groups", "ordered tall", "ordered wide")
DISCRETE = ("genotypes", "tall ties")
LASSOS = (
    "paper", "wide", "medium", *GENE_SETS, *datasets.TEXT_SETS, "tall", *PATHS, *DISCRETE, *BATCHES
)  # fmt: skip
NAMES = (*LASSOS, *MODELS)
_TRUE_COEF = (2, 0, 1.5, 0, 0, 0.8, 0, 0, 1, 0, 1.75, 0, 0, 0.75, 0, 0, 0.3)


class Workload(NamedTuple):
    """One fit for each of `lams`, or of an array `tau`, or for each row of `weights`.

    The penalty is the lasso, or an elastic net, or else the group lasso on runs of `group_size`.
    With `n_series`, the rows are that many data sets, and each is fitted at every level. With
    `held_out` rows, each package chooses its own penalties.
    """

    X: Any
    y: np.ndarray
    tau: Any
    lams: np.ndarray
    fit_intercept: bool
    weights: np.ndarray | None = None
    n_folds: int = 0
    l1_ratio: float = 1.0
    group_size: int = 1
    is_ordered: bool = False
    n_series: int = 1
    held_out: tuple[Any, np.ndarray] | None = None

    def loss(self, members: np.ndarray, coef: np.ndarray, intercept: np.ndarray) -> float:
        """Judge a whole job: by the best fit's held-out loss, or by the mean objective."""
        if self.held_out is not None:
            held = Workload(*self.held_out, self.tau, np.zeros(1), self.fit_intercept)
            return held.objectives(members, coef, intercept).min()
        parts = (np.split(each, self.n_series) for each in (coef, intercept))
        size, losses = len(self.y) // self.n_series, []
        for k, fits in enumerate(zip(*parts, strict=True)):
            own = self._replace(X=self.X[k * size :][:size], y=self.y[k * size :][:size])
            losses.append(own.objectives(members[: len(fits[0])], *fits))
        return float(np.mean(losses))

    def objectives(
        self, members: np.ndarray, coef: np.ndarray, intercept: np.ndarray | None
    ) -> np.ndarray:
        """Without an `intercept`, the best one for each fit is taken."""
        tau, lams = (np.take(each, members, mode="clip") for each in (self.tau, self.lams))
        residuals = self.y - _times(self.X, coef.T).T
        if intercept is None:
            intercept = np.quantile(residuals, self.tau, axis=1, method="inverted_cdf")
        residuals -= intercept[:, None]
        losses = residuals * (tau[:, None] - (residuals < 0))
        losses *= 1 if self.weights is None else self.weights[members]
        lengths = np.linalg.norm(
            coef.reshape(len(coef), coef.shape[1] // self.group_size, self.group_size), axis=2
        )
        norms, squares = self.group_size**0.5 * lengths.sum(axis=1), np.sum(coef**2, axis=1)
        penalties = self.l1_ratio * norms + (1 - self.l1_ratio) * squares / 2
        values = losses.sum(axis=1) + lams * penalties
        return np.full_like(values, values.sum()) if self.is_ordered else values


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


def two_effects(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian columns and t(2) noise. Drawn in float32, so both float types hold it exactly."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p), np.float32)
    return X, 3 * X[:, 0] - 2 * X[:, 1] + rng.standard_t(2, n).astype(np.float32)


def common_factors(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Five factors hold 98% of the columns' variance, which is hard for float32."""
    (X, y), rng = two_effects(n, p), np.random.default_rng(1)
    common = 3 * rng.standard_normal((n, 5)) @ rng.standard_normal((5, p))
    return (X + common).astype(np.float32), y


def tall(n: int = 100_000, p: int = 50) -> Workload:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    y = X[:, :5].sum(axis=1) + (1 + np.abs(X[:, 0]) / 2) * rng.standard_t(4, n)
    return Workload(X, y, 0.9, np.array([200.0]), fit_intercept=True)


def genotype_calls(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    """Each entry counts the copies of a rare allele that one person has at one site."""
    X, frequencies = np.empty((n, p), np.int8), rng.uniform(0.02, 0.5, p).astype(np.float32)
    for row in X:
        row[:] = np.sum(rng.random((2, p), np.float32) < frequencies, axis=0)
    return X


def genotypes(n: int = 5000, p: int = 50_000) -> Workload:
    X = genotype_calls(rng := np.random.default_rng(0), n, p)
    y = X[:, rng.choice(p, 200, replace=False)] @ rng.standard_normal(200) + rng.standard_t(4, n)
    return on_grid(X, y, 0.25, np.geomspace(1, 0.2, 100), fit_intercept=True)


def tall_ties(n: int = 500_000, *, is_tied: bool = True) -> Workload:
    """Dummies and a whole-number y, as in a survey. Unless `is_tied`, neither is rounded."""
    rng = np.random.default_rng(0)
    normals = rng.standard_normal((n, 20))
    X = (normals > 0.5) * 1.0 if is_tied else normals
    y = X[:, :5].sum(axis=1) + rng.standard_t(3, n)
    grid = np.geomspace(1, 0.001, 100)
    return on_grid(X, np.round(y) if is_tied else y, 0.5, grid, fit_intercept=True)


def on_grid(
    X: Any, y: np.ndarray, tau: float, grid: np.ndarray, *, fit_intercept: bool
) -> Workload:
    """Scale a grid by λ_max, in NumPy: a first call's time must not be spent beforehand."""
    top = np.abs(_times(X.T, _null_dual(y, tau, fit_intercept))).max()
    return Workload(X, y, tau, grid * top, fit_intercept)


def _times(X: Any, right: np.ndarray) -> np.ndarray:
    """Return `X @ right`. An integer X goes in parts, or NumPy would convert it all at once."""
    if X.dtype.kind == "f":
        return X @ right
    return np.concatenate([part @ right for part in np.array_split(X, 1 + X.size // 2**22)])


def _null_dual(y: np.ndarray, tau: float, fit_intercept: bool) -> np.ndarray:
    level = np.quantile(y, tau, method="inverted_cdf") if fit_intercept else 0
    dual = np.where(y > level, tau, np.where(y < level, tau - 1, 0.0))
    if fit_intercept:
        dual[y == level] = -dual.sum() / np.count_nonzero(y == level)
    return dual


def long_path(n: int, p: int, depth: float, tau: float = 0.25) -> Workload:
    return on_grid(*_as_wide(n, p), tau, np.geomspace(1, depth, 100), fit_intercept=True)


def _as_wide(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    return simulation(n, p, correlated=True, shifted=False)


def _batch(name: str) -> Workload:
    if name == "levels":
        return Workload(*_as_wide(200, 5000), np.linspace(0.1, 0.9, 81), np.array([15.0]), True)
    if name == "process":
        return Workload(*_as_wide(50_000, 20), np.linspace(0.01, 0.99, 99), np.zeros(1), True)
    if name == "bootstrap":
        weights = np.random.default_rng(0).exponential(size=(500, 1000))
        return Workload(*_as_wide(1000, 20), 0.5, np.zeros(1), True, weights)
    return long_path(2000, 100, 0.001, tau=0.9)._replace(n_folds=5)


def _in_groups(work: Workload) -> Workload:
    pulls = (work.X.T @ _null_dual(work.y, work.tau, True)).reshape(-1, 5)
    top = np.sqrt(np.mean(pulls**2, axis=1).max())
    return work._replace(lams=work.lams * (top / work.lams[0]), group_size=5)


def _model(name: str, wide: Workload, quick: bool) -> Workload:
    if name == "elastic net":
        return wide._replace(lams=2 * wide.lams, l1_ratio=0.5)
    if name == "groups":
        return _in_groups(wide)
    if name == "tall groups":
        return _in_groups(long_path(200 if quick else 5000, 100, 0.01))
    if name == "ordered wide":
        return wide._replace(tau=np.arange(1, 10) / 10, lams=np.array([8.0]), is_ordered=True)
    X, y = _as_wide(40 if quick else 2000, 20)
    return Workload(X, y, np.arange(1, 20) / 20, np.zeros(1), True, is_ordered=True)


def named(name: str, *, quick: bool = False) -> Workload:
    """Return one of `NAMES`; `quick` shrinks the simulations to toys."""
    n, p = (30, 200) if quick else (100, 5000)
    if name == "paper":
        return on_grid(*simulation(n, p), 0.5, PAPER_GRID, fit_intercept=False)
    if name in ("wide", "medium"):
        return long_path(n if name == "wide" else 5 * n, p, LOG_GRID[-1])
    if name in MODELS:
        return _model(name, named("wide", quick=quick), quick)
    if name in PATHS:
        return long_path(*PATHS[name])
    if name in BATCHES:
        return _batch(name)
    if name == "genotypes":
        return genotypes(n, p) if quick else genotypes()
    if name == "tall ties":
        return tall_ties(2000) if quick else tall_ties()
    if name == "tall":
        return tall(2000, 10) if quick else tall()
    X, y, _ = datasets.load(name)
    if name in datasets.TEXT_SETS:
        return on_grid(X, y, 0.5, PAPER_GRID, fit_intercept=False)
    return on_grid(standardised(X), y, 0.25, LOG_GRID, fit_intercept=True)
