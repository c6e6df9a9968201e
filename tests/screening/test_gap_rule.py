from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxqr
from tests.oracle import highs
from tests.problems import TALL, awkward, regression

pytestmark = pytest.mark.unoptimised


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.stress)])
def test_the_bounds_hold_whatever_the_fit_claims(dtype):
    n_discarded = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        X, y, tau, share, options = jax.tree.map(
            lambda a: np.asarray(a, dtype).astype(float), awkward(TALL, seed)
        )
        lam = float(dtype(10 * share))
        fit, error = jaxqr.solve(X, y, tau, lam, **options), 10 ** rng.uniform(-12, 0)
        # Its gap and status still say that it is optimal.
        spoiled = {
            name: np.asarray(value) + error * rng.standard_normal(value.shape) * (seed % 4 != k)
            for k, (name, value) in enumerate([("coef", fit.coef), ("dual", fit.dual)])
        }
        arguments = X.astype(dtype), y.astype(dtype), tau, lam
        bounds = jaxqr.screening_bounds(
            *arguments, rule="gap", init=replace(fit, **spoiled), **options
        )
        assert np.all(np.abs(X.T @ highs(X, y, tau, lam, **options)[1]) <= bounds + 1e-9), seed
        n_discarded += np.sum(np.asarray(bounds) < lam * options["penalty_factor"])
    assert n_discarded > 100


@pytest.mark.parametrize(
    "as_given", [np.asarray, pytest.param(sp.csr_array, marks=pytest.mark.stress)]
)
def test_it_discards_standardised_columns_where_the_sphere_keeps_them_all(as_given):
    X, y = regression((60, 1000))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    lams = np.array([0.8, 0.4, 0.15]) * float(jaxqr.lambda_max(X, y, 0.5))
    rough = jaxqr.path(X, y, 0.5, lams, solver="admm")
    keep = np.asarray(jaxqr.screen(as_given(X), y, 0.5, lams, rule="gap", init=rough))
    assert jaxqr.screen(X, y, 0.5, lams).all()
    assert np.all(keep.mean(axis=1) < 0.1)
    for kept, lam in zip(keep, lams, strict=True):
        assert kept[np.abs(X.T @ highs(X, y, 0.5, lam)[1]) > lam * (1 - 1e-9)].all()


@pytest.mark.stress
def test_levels_trace_and_a_fit_of_nans_discards_nothing():
    X, y = regression(TALL)
    taus = np.array([0.3, 0.6])
    fits = jaxqr.solve(X, y, taus, 6.0)
    screen = jax.jit(lambda taus, init: jaxqr.screen(X, y, taus, 6.0, rule="gap", init=init))
    np.testing.assert_array_equal(screen(taus, fits), fits.coef != 0)
    assert screen(taus, replace(fits, coef=np.nan * fits.coef, dual=np.nan * fits.dual)).all()


def test_errors_name_the_cause():
    X, y = regression(TALL)
    options = {"penalty_factor": np.ones(TALL[1]), "sample_weight": np.ones(TALL[0])}
    fit = jaxqr.solve(X, y, 0.5, 1.0, **options)
    with pytest.raises(ValueError, match="needs an approximate fit"):
        jaxqr.screen(X, y, 0.5, 1.0, rule="gap")
    with pytest.raises(ValueError, match='only for rule="gap"'):
        jaxqr.screen(X, y, 0.5, 1.0, init=fit)
    with pytest.raises(ValueError, match="init"):
        jaxqr.screen(X[:, :3], y, 0.5, 1.0, rule="gap", init=fit)
