"""Seeded problems. Most share a few shapes, because each new shape costs a compilation."""

import jax
import numpy as np

WIDE, TALL = (24, 150), (60, 7)


def regression(shape=WIDE, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal(shape)
    coef = np.zeros(shape[1])
    coef[:3] = [2.0, -1.5, 1.0][: shape[1]]
    return X, 1 + X @ coef + rng.standard_t(3, shape[0])


def awkward(shape, seed):
    """Return X, y, τ, a share of λ_max and both weights, with ties and other degeneracies."""
    rng = np.random.default_rng(seed)
    n, p = shape
    X, y = regression(shape, seed)
    X = [X, np.round(X), (X > 0.8) * 1.0, X * rng.lognormal(0, 1.5, p), X + rng.normal(0, 4, p)][
        rng.integers(5)
    ]
    y = [y, np.round(y), (y > 1) * 1.0, y * (rng.random(n) < 0.3), X[:, 0] - X[:, -1]][
        rng.integers(5)
    ]
    if rng.random() < 0.3:
        X[:, rng.integers(p)] = X[:, 0]
        X[:, rng.integers(p)] = rng.choice([0.0, 1.0, 0.3])
    if rng.random() < 0.2:
        rows = rng.integers(n, size=n)
        X, y = X[rows], y[rows]
    weights = [np.ones(n), rng.integers(0, 4, n) * 1.0, rng.lognormal(0, 1, n)][rng.integers(3)]
    weights[0] += not weights.any()
    factors = [np.ones(p), rng.lognormal(0, 1, p), np.ones(p)][kind := rng.integers(3)]
    if kind == 2:
        factors[rng.integers(p, size=2)] = 0
    tau = rng.choice([0.5, 0.25, 0.75, rng.uniform(0.02, 0.98)])
    share = rng.choice([1.0, 0.0, *rng.uniform(0, 1, 4), *(10 ** rng.uniform(-3, 0, 4))])
    return X, y, float(tau), float(share), {"penalty_factor": factors, "sample_weight": weights}


def pick(solution, index):
    """Return one fit of several, without compiling a slice for each field."""
    return jax.tree.map(lambda field: np.asarray(field)[index], solution)


def powers(values, degree):
    return np.column_stack([values**power for power in range(1, degree + 1)])
