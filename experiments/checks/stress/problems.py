"""Families of designs, responses and weights, and the problem that a seed draws from them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

Design = Callable[[Generator, np.ndarray], np.ndarray]
Response = Callable[[Generator, np.ndarray], np.ndarray]
Weights = Callable[[Generator, int], np.ndarray]

N_LAMS = 4
# This share of the problems has one ingredient that strains the dtype.
_HARD_SHARE = 0.3


class Shape(NamedTuple):
    n: int
    p: int
    fit_intercept: bool = True
    is_sparse: bool = False


class Case(NamedTuple):
    """Every array is float64, and holds values that `dtype` can."""

    X: np.ndarray
    y: np.ndarray
    tau: float
    lams: np.ndarray
    weights: np.ndarray
    factors: np.ndarray
    fit_intercept: bool
    label: str
    is_hard: bool
    dtype: type


def _one_hot(rng: Generator, Z: np.ndarray) -> np.ndarray:
    """Whole factors, so that the dummies of each add up to the intercept."""
    n, p = Z.shape
    widths = np.diff([0, *range(int(rng.integers(2, 9)), p, int(rng.integers(3, 20))), p])
    levels = [rng.choice(k, n, p=rng.dirichlet(np.full(k, 2.0))) for k in widths]
    X = np.hstack([np.eye(k)[level] for k, level in zip(widths, levels, strict=True)])
    return X[np.argsort(levels[0], kind="stable")] if rng.random() < 0.5 else X


def _lagged(rng: Generator, Z: np.ndarray) -> np.ndarray:
    n, p = Z.shape
    series = lfilter([1], [1, -rng.choice([0.9, 0.99, 1.0])], rng.standard_normal(n + p - 1))
    return np.lib.stride_tricks.sliding_window_view(series, p).copy()


def _with_columns(Z: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.hstack([columns, Z])[:, : Z.shape[1]]


def _powers(Z: np.ndarray, start: float, span: Any, degree: Any) -> np.ndarray:
    values = start + span * np.linspace(0, 1, len(Z))
    return _with_columns(Z, values[:, None] ** np.arange(1, degree + 1))


def _twins(rng: Generator, Z: np.ndarray) -> np.ndarray:
    twins = Z[:, : rng.choice([2, 3, Z.shape[1]])]
    return np.c_[
        rng.normal(size=(len(Z), 1)) + 10 ** rng.uniform(-12, -3) * twins, Z[:, twins.shape[1] :]
    ]


DESIGNS: dict[str, Design] = {
    "gaussian": lambda rng, Z: Z,
    "correlated": lambda rng, Z: Z + rng.uniform(0.5, 3) * rng.standard_normal((len(Z), 1)),
    "heavy": lambda rng, Z: rng.standard_t(2, Z.shape),
    "tied": lambda rng, Z: np.round(Z),
    "counts": lambda rng, Z: rng.poisson(rng.uniform(0.05, 0.6, Z.shape[1]), Z.shape) * 1.0,
    "one-hot": _one_hot,
    "lagged": _lagged,
    "units": lambda rng, Z: (Z + rng.normal(0, 2, Z.shape[1])) * rng.lognormal(0, 1.5, Z.shape[1]),
    "repeated": lambda rng, Z: _with_columns(Z, np.c_[Z[:, :2], np.full(len(Z), 0.5)]),
}
HARD_DESIGNS: dict[str, Design] = {
    "polynomial": lambda rng, Z: _powers(Z, 0, 1, rng.integers(4, 13)),
    "years": lambda rng, Z: _powers(Z, 1900, rng.choice([30, 120]), rng.integers(2, 6)),
    "timestamps": lambda rng, Z: _powers(Z, 1.7e9, 10 ** rng.uniform(3, 8), rng.integers(1, 3)),
    "offsets": lambda rng, Z: Z + 10 ** rng.uniform(2, 9),
    "twins": _twins,
    "sum": lambda rng, Z: _with_columns(Z, 0.3 * Z[:, :1] + 1.7 * Z[:, 1:2] + rng.choice([0, 32])),
    "extreme units": lambda rng, Z: Z * 10 ** rng.uniform(-24, 12, Z.shape[1]),
}
RESPONSES: dict[str, Response] = {
    "normal": lambda rng, f: f + rng.uniform(0.1, 2) * rng.standard_normal(f.size),
    "cauchy": lambda rng, f: 5 + f + rng.standard_cauchy(f.size),
    "spreading": lambda rng, f: f + np.exp(np.clip(f, -3, 3) / 2) * rng.standard_t(3, f.size),
    "tied": lambda rng, f: np.round(f + rng.standard_normal(f.size)),
    "binary": lambda rng, f: 1.0 * (f + rng.standard_normal(f.size) > 0),
    "zero-inflated": lambda rng, f: np.maximum(f + rng.standard_t(3, f.size) - 0.5, 0),
    "noise": lambda rng, f: rng.standard_normal(f.size),
    "outlier": lambda rng, f: f + rng.standard_normal(f.size) + 1e7 * (np.arange(f.size) == 3),
}
HARD_RESPONSES: dict[str, Response] = {
    "little noise": lambda rng, f: f + 10 ** rng.uniform(-9, -3) * rng.standard_normal(f.size),
    "no noise": lambda rng, f: f,
    "offset": lambda rng, f: f + rng.standard_normal(f.size) + 10 ** rng.uniform(2, 9),
    "extreme unit": lambda rng, f: (f + rng.standard_normal(f.size)) * 10 ** rng.uniform(-24, 15),
}
WEIGHTS: dict[str, Weights] = {
    "equal": lambda rng, n: np.ones(n),
    "resampled": lambda rng, n: 1.0 * rng.multinomial(n, np.full(n, 1 / n)),
    "survey": lambda rng, n: rng.lognormal(rng.choice([0, 7]), 1, n),
}
HARD_WEIGHTS: dict[str, Weights] = {
    "decaying": lambda rng, n: np.geomspace(10 ** rng.uniform(-24, -4), 1, n),
    "scattered": lambda rng, n: 10 ** rng.uniform(-8, 8, n),
    "extreme unit": lambda rng, n: rng.uniform(1, 2, n) * 10 ** rng.uniform(-12, 12),
}


def draw(shape: Shape, seed: int, dtype: type) -> Case:
    """Only a hard case depends on `dtype`: the others hold float32 values, and share an optimum."""
    rng = np.random.default_rng([seed, *shape])
    n, p, fit_intercept, _ = shape
    is_hard = rng.random() < _HARD_SHARE
    strained = rng.choice(["X", "y", "weights", "lam"], p=[0.5, 0.2, 0.2, 0.1]) if is_hard else ""

    def rounded(values: Any) -> Any:
        return np.asarray(values, dtype if is_hard else np.float32).astype(float)

    def one_of(families: dict[str, Any], *arguments: Any) -> tuple[str, np.ndarray]:
        name = str(rng.choice(list(families)))
        return name, families[name](rng, *arguments)

    design, X = one_of(HARD_DESIGNS if strained == "X" else DESIGNS, rng.standard_normal((n, p)))
    if shape.is_sparse and design not in ("one-hot", "counts"):
        X[:, 3:] *= rng.random((n, p - 3)) < 0.1
    if strained == "X":
        # The signal lies along what sets the columns apart, however small that is.
        signal = np.linalg.qr(X[:, :5] - X[:, :5].mean(axis=0))[0] * n**0.5
    else:
        signal = (X - fit_intercept * X.mean(axis=0))[:, :5] / (X[:, :5].std(axis=0) + 0.1)
    signal = signal @ rng.normal(0, 1, signal.shape[1])
    response, y = one_of(HARD_RESPONSES if strained == "y" else RESPONSES, signal)
    weighting, weights = one_of(HARD_WEIGHTS if strained == "weights" else WEIGHTS, n)
    factors = rng.lognormal(0, rng.choice([0, 0, 0.7]), p)
    tau = float(rounded(rng.choice([0.5, 0.5, 0.25, 0.9, 0.01, *rng.uniform(0.03, 0.97, 3)])))
    X, y, weights, factors = map(rounded, (X, y, weights, factors))

    top = _top_penalty(X, y, tau, weights, factors, fit_intercept)
    factors[rng.integers(p, size=rng.choice([0, 0, 2]))] = 0
    shares = [rng.choice([1.0, *rng.uniform(0.5, 1, 2)]), *10 ** rng.uniform(-2, -0.3, 2)]
    shares.append(0 if p < n / 2 or (is_hard and rng.random() < 0.5) else 0.01)
    if strained in ("X", "lam"):
        shares[2] = 10 ** rng.uniform(-10, -3)
    label = f"{design} X, {response} y, {weighting} weights"
    lams = rounded(top * np.array(shares))
    return Case(X, y, tau, lams, weights, factors, fit_intercept, label, is_hard, dtype)


def _top_penalty(
    X: np.ndarray, y: np.ndarray, tau: float, weights: Any, factors: Any, fit_intercept: bool
) -> float:
    level = np.quantile(y, tau, weights=weights, method="inverted_cdf") if fit_intercept else 0
    dual = weights * np.where(y > level, tau, np.where(y < level, tau - 1, 0.0))
    if fit_intercept:
        dual -= dual.sum() * weights * (y == level) / weights[y == level].sum()
    return float(np.max(np.abs(dual @ (X - fit_intercept * X[0])) / factors))
