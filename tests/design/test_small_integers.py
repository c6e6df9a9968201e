"""A large X of int8, uint8 or bool stays as it is, and gives the results of its floats."""

import math
import tracemalloc
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxqr
from jaxqr.estimators import QuantileLasso
from jaxqr.selection import cross_validate, pivotal_lambda
from tests.oracle import assert_certified

# Just too large to be converted whole.
N, P = 130, 33_000
RNG = np.random.default_rng(0)
GENOTYPES = RNG.binomial(2, RNG.uniform(0.02, 0.5, P), (N, P)).astype(np.int8)
Y = GENOTYPES[:, :4] @ np.full(4, 2.0) + RNG.standard_t(4, N)
WEIGHTS = RNG.poisson(3, N) * 1.0


@pytest.fixture(scope="module")
def on_disk(tmp_path_factory):
    file = tmp_path_factory.mktemp("genotypes") / "X.npy"
    np.save(file, GENOTYPES)
    return np.load(file, mmap_mode="r")


def _largest_float(jaxpr):
    shapes = (var.aval for each in jaxpr.eqns for var in each.outvars)
    own = [math.prod(a.shape) for a in shapes if jnp.issubdtype(a.dtype, jnp.floating)]
    inner = (each for equation in jaxpr.eqns for each in jaxprs_in_params(equation.params))
    return max([0, *own, *map(_largest_float, inner)])


def _gradient(X, y):
    return jax.grad(lambda y: jaxqr.solve(X, y, 0.3, 9.0, unconverged="keep").coef.sum())(y)


@pytest.mark.parametrize(
    ("function", "dtype"),
    [
        (lambda X, y: jaxqr.path(X, y, 0.3, [9.0, 8.0], fit_intercept=False).predict(X), np.bool_),
        (lambda X, y: cross_validate(X, y, 0.3, [9.0], standardize=True), np.uint8),
        (lambda X, y: jaxqr.screen(X, y, 0.3, 9.0, rule="box"), np.int8),
        (lambda X, y: pivotal_lambda(X, 0.3, n_draws=10), np.int8),
        (_gradient, np.int8),
    ],
)
def test_no_program_holds_all_of_x_in_floats(function, dtype):
    X = jax.ShapeDtypeStruct((N, P), dtype)
    assert _largest_float(jax.make_jaxpr(function)(X, Y).jaxpr) < N * P / 2


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.bool_])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_safe_rule_does_not_wrap_around(dtype, fit_intercept):
    X = np.random.default_rng(1).integers(-128, 128, (N, P)).astype(dtype)
    bounds = partial(jaxqr.screening_bounds, y=Y, tau=0.3, lam=50.0, fit_intercept=fit_intercept)
    np.testing.assert_allclose(bounds(X), bounds(X * 1.0), rtol=1e-12, atol=1e-9)


def test_paths_and_folds_are_those_of_floats(on_disk):
    options = {"sample_weight": WEIGHTS, "penalty_factor": 1.0 * (np.arange(P) > 0)}
    lams = np.geomspace(60, 30, 8)
    fits, floats = (jaxqr.path(X, Y, 0.3, lams, **options) for X in (on_disk, GENOTYPES * 1.0))
    assert fits.converged.all()
    assert np.count_nonzero(fits.coef[-1]) > 10
    assert_certified(GENOTYPES, Y, 0.3, fits, **options)
    np.testing.assert_allclose(fits.coef, floats.coef, atol=1e-10)
    np.testing.assert_allclose(fits.predict(on_disk), floats.predict(GENOTYPES * 1.0), atol=1e-9)

    folds = partial(cross_validate, y=Y, tau=0.3, lams=2 * lams, folds=2, standardize=True)
    np.testing.assert_allclose(*(folds(X, **options).loss for X in (on_disk, GENOTYPES * 1.0)))


def test_an_estimator_standardises_and_predicts_without_a_copy(on_disk):
    model = QuantileLasso(quantile=0.3, standardize=True).fit(on_disk, Y)
    spreads = np.where(GENOTYPES.std(axis=0) > 0, GENOTYPES.std(axis=0), 1)
    lam = np.array([N * model.alpha_])
    floats = jaxqr.path(GENOTYPES * 1.0, Y, 0.3, lam, penalty_factor=spreads, sample_weight=1.0)
    np.testing.assert_allclose(model.coef_, floats.coef[0], atol=1e-10)

    tracemalloc.start()
    try:
        fitted = QuantileLasso(quantile=0.3).fit(on_disk, Y).predict(on_disk)
        assert tracemalloc.get_traced_memory()[1] < 4 * N * P
    finally:
        tracemalloc.stop()
    assert fitted.shape == (N,)
    np.testing.assert_allclose(model.predict(on_disk), GENOTYPES @ model.coef_ + model.intercept_)


@pytest.mark.stress
def test_the_other_functions_give_the_results_of_floats():
    lam, tall = 14.0, GENOTYPES.reshape(-1, 20)[:, ::-1]
    y = tall[:, :2] @ [1.0, 2.0] + np.random.default_rng(0).standard_t(4, len(tall))
    for function in (
        lambda X: jaxqr.solve(X, np.float32(Y), 0.3, lam).objective,
        lambda X: jaxqr.solve(X, Y, 0.3, lam, penalty=jaxqr.penalties.ElasticNet(0.5)).objective,
        lambda X: jaxqr.joint.composite(X, Y, [0.3, 0.6], 2 * lam).objective,
        lambda X: jaxqr.screen(X, Y, 0.3, lam, rule="gap", init=jaxqr.solve(X, Y, 0.3, lam)),
        lambda X: jaxqr.inference.debiased(X, Y, 0.5, [0]).estimate,
        lambda X: jaxqr.inference.regress(tall.astype(X.dtype), y, 0.5).estimate,
        lambda X: _gradient(X, Y),
    ):
        expected = function(GENOTYPES.astype(np.float32))
        np.testing.assert_allclose(function(GENOTYPES), expected, rtol=1e-5, atol=1e-9)
