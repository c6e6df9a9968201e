"""Simulated data whose quantiles are linear. Column 0 is the one whose interval is checked."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import signal, special

# The last is a far tail.
TAUS = np.array([0.25, 0.5, 0.9, 0.97])
NOISES = ("normal", "t(3)", "heteroscedastic")
ROWS = 500
_EFFECT = 0.5


class Sample(NamedTuple):
    """`truth` holds column 0's coefficient at each level."""

    X: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    clusters: np.ndarray | None = None
    weights: np.ndarray | None = None


def _with_noise(X: np.ndarray, rest: np.ndarray, shocks: np.ndarray, noise: str) -> Sample:
    """Turn standard normal shocks into the noise, and add column 0's effect and the rest."""
    target, truth = X[:, 0], np.full(len(TAUS), _EFFECT)
    if noise == "t(3)":
        shocks = special.stdtrit(3, special.ndtr(shocks))
    if noise == "heteroscedastic":
        # The spread grows sevenfold over the column's range.
        slope = 1.5 / np.ptp(target)
        shocks = shocks * (0.25 + slope * (target - target.min()))
        truth += slope * special.ndtri(TAUS)
    return Sample(X, 1 + _EFFECT * target + rest + shocks, truth)


def few_columns(rng: Generator, noise: str, n_clusters: int | None) -> Sample:
    """Three correlated columns. Half the variance of each, and of the shocks, is a cluster's."""
    values, clusters = rng.standard_normal((ROWS, 4)), None
    if n_clusters is not None:
        others = rng.integers(n_clusters, size=ROWS - n_clusters)
        clusters = np.concatenate([np.arange(n_clusters), others])
        values = (values + rng.standard_normal((n_clusters, 4))[clusters]) / 2**0.5
    X = _chained(values[:, :3], 0.5)
    return _with_noise(X, X[:, 1] - X[:, 2], values[:, 3], noise)._replace(clusters=clusters)


def rare_dummy(rng: Generator, noise: str, n_rows: int) -> Sample:
    X = np.column_stack([np.arange(ROWS) < n_rows, rng.standard_normal((ROWS, 2))])
    return _with_noise(X, X[:, 1], rng.standard_normal(ROWS), noise)


def uneven_weights(rng: Generator, noise: str, spread: float) -> Sample:
    return few_columns(rng, noise, None)._replace(weights=rng.lognormal(0, spread, ROWS))


def few_treated(rng: Generator, noise: str, n_treated: int) -> Sample:
    """Column 0 marks some of 50 clusters, which hold half the variance of the shocks."""
    clusters = np.arange(ROWS) % 50
    X = np.column_stack([clusters < n_treated, rng.standard_normal((ROWS, 2))])
    shocks = (rng.standard_normal(ROWS) + rng.standard_normal(50)[clusters]) / 2**0.5
    return _with_noise(X, X[:, 1], shocks, noise)._replace(clusters=clusters)


def twins(rng: Generator, noise: str) -> Sample:
    """Forty clusters whose rows are nearly equal."""
    clusters = np.arange(ROWS) % 40
    values = rng.standard_normal((40, 4))[clusters]
    shocks = 0.99**0.5 * values[:, 3] + 0.1 * rng.standard_normal(ROWS)
    return _with_noise(values[:, :3], values[:, 1], shocks, noise)._replace(clusters=clusters)


def two_ways(rng: Generator, noise: str) -> Sample:
    """A panel of 25 by 20. Each way has a third of the variance of the columns and the shocks."""
    clusters = np.column_stack(np.divmod(np.arange(ROWS), 20))
    effects = sum(rng.standard_normal((25, 4))[way] for way in clusters.T)
    values = (rng.standard_normal((ROWS, 4)) + effects) / 3**0.5
    return _with_noise(values[:, :3], values[:, 1], values[:, 3], noise)._replace(clusters=clusters)


def panel(rng: Generator, noise: str, n_people: int, n_periods: int) -> Sample:
    """A dummy for each person but the first. Column 0 shares a part of the person's level."""
    people = np.arange(n_people).repeat(n_periods)
    levels = rng.standard_normal(n_people)[people]
    target, shocks = rng.standard_normal((2, people.size))
    X = np.column_stack([target + levels / 2, np.eye(n_people)[people, 1:]])
    return _with_noise(X, levels, shocks, noise)._replace(clusters=people)


def _chained(values: np.ndarray, correlation: float) -> np.ndarray:
    """Give columns j and k the correlation to the power |j - k|."""
    innovation = (1 - correlation**2) ** 0.5
    scaled = np.column_stack([values[:, 0], innovation * values[:, 1:]])
    return signal.lfilter([1], [1, -correlation], scaled, axis=1)


# The target, the controls, and their part of y.
Confounded = tuple[np.ndarray, np.ndarray, np.ndarray]


def _decaying(rng: Generator, on_target: float, on_y: float) -> Confounded:
    controls = _chained(rng.standard_normal((250, 299)), 0.5)
    index = controls @ np.arange(1.0, 300) ** -2
    return on_target * index + rng.standard_normal(250), controls, on_y * index


def _mixed_signs(rng: Generator, on_target: float, on_y: float, p: int = 300) -> Confounded:
    controls = _chained(rng.standard_normal((250, p - 1)), 0.5)
    index = controls[:, :6] @ np.array([1, -1, 1, -0.5, 0.5, -0.5])
    return on_target * index + rng.standard_normal(250), controls, on_y * index


def _common_factor(rng: Generator) -> Confounded:
    controls = 0.55 * rng.standard_normal((300, 1)) + 0.83 * rng.standard_normal((300, 499))
    target = controls[:, :5] @ np.array([0.6, 0.5, -0.5, 0.4, 0.3]) + rng.standard_normal(300)
    return target, controls, controls[:, 2:10] @ np.linspace(0.8, 0.2, 8)


def _binary_treatment(rng: Generator) -> Confounded:
    controls = _chained(rng.standard_normal((400, 499)), 0.3)
    controls[:, ::2] = controls[:, ::2] > 0.5
    odds = controls[:, :4] @ np.array([1.5, 0.8, -1.5, 0.6])
    return rng.logistic(size=400) < odds, controls, controls[:, :6] @ [1, 0.5, -1, 0.5, 1, -0.5]


def _heavy_tails(rng: Generator) -> Confounded:
    units = rng.lognormal(0, 1, 999)
    controls = _chained(rng.standard_t(5, (200, 999)), 0.7)
    chosen = controls[:, :40:10]
    target = chosen @ np.array([0.7, -0.6, 0.5, 0.4]) + rng.standard_t(5, 200)
    return target, controls * units, chosen @ np.array([0.3, -0.3, 1, 0.2])


def _not_sparse(rng: Generator) -> Confounded:
    controls = rng.standard_normal((250, 299))
    index = controls[:, :100].sum(axis=1) / 10
    return index + rng.standard_normal(250), controls, index


def _rare_confounders(rng: Generator) -> Confounded:
    """Of 49 dummies with three rows each, three shift both the target and y."""
    controls = rng.standard_normal((300, 59))
    controls[:, :49] = np.arange(300)[:, None] // 3 == np.arange(49)
    shift = 20 * controls[:, :3].sum(axis=1)
    return shift + rng.standard_normal(300), controls, shift


Design = Callable[[Generator], Confounded]
# The method and the constants of `debiased` were chosen on these,
TUNING: dict[str, Design] = {
    "decaying": lambda rng: _decaying(rng, 1.0, 1.0),
    "decaying, weak in y": lambda rng: _decaying(rng, 1.5, 0.3),
    "mixed signs": lambda rng: _mixed_signs(rng, 0.7, 0.7),
    "mixed signs, weak in the target": lambda rng: _mixed_signs(rng, 0.35, 1.0),
    "mixed signs, 1500 columns": lambda rng: _mixed_signs(rng, 0.7, 0.7, 1500),
}
# and never on these. The last breaks the method's assumption; all set the check that says so.
HELD_OUT: dict[str, Design] = {
    "common factor, 300 × 500": _common_factor,
    "binary treatment, 400 × 500": _binary_treatment,
    "heavy tails, 200 × 1000": _heavy_tails,
    "rare confounders, 300 × 60": _rare_confounders,
    "100 weak confounders, 250 × 300": _not_sparse,
}


def many_controls(rng: Generator, noise: str, design: str) -> Sample:
    target, controls, rest = (TUNING | HELD_OUT)[design](rng)
    X = np.column_stack([target, controls])
    return _with_noise(X, rest, rng.standard_normal(len(X)), noise)
