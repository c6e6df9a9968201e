"""The interior-point solver, on the sparse tall X for which "auto" chooses it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxqr
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.inputs.arrays import as_matrix
from jaxqr.design.normal import Normal
from jaxqr.engine.plan import make_plan
from tests.oracle import assert_optimal, dual_violation, objective
from tests.problems import TALL, WIDE, regression

N, PERSONS, YEARS = 700, 110, 6


def _panel(seed=0, *, is_tied=False):
    """Two covariates, persons with any number of rows from one up, and years."""
    rng = np.random.default_rng(seed)
    person = np.append(np.arange(PERSONS), rng.integers(20, PERSONS, N - PERSONS))
    dummies = np.eye(PERSONS)[person], np.eye(YEARS)[rng.integers(YEARS, size=N)]
    X = np.hstack([rng.normal([0, 100], [1, 10], (N, 2)), *dummies])
    y = X @ rng.standard_normal(X.shape[1]) + rng.standard_t(2, N)
    return sp.csr_array(X), np.round(y) if is_tied else y


def _matches(seed=0):
    """Each row sets one team against another, so the columns are no factor."""
    rng, teams = np.random.default_rng(seed), np.eye(PERSONS)
    X = teams[rng.integers(PERSONS, size=N)] - teams[rng.integers(PERSONS, size=N)]
    return sp.csr_array(X), X @ rng.standard_normal(PERSONS) + rng.standard_normal(N)


def _first_solver(X, lam=1.0):
    call = check_call(X, np.zeros(X.shape[0]), 0.5, lam)
    return make_plan(call.data, call.options).sizes[0].solver.name


def test_auto_chooses_it_for_factors_and_short_rows_alone():
    assert as_matrix(_panel()[0]).piece_shapes == [(2, None), (PERSONS, 1), (YEARS, 1)]
    assert _first_solver(_panel()[0]) == _first_solver(_matches()[0]) == "interior"
    for X in _panel()[0].toarray(), sp.random(N, 120, density=0.2), _matches()[0].T:
        assert _first_solver(X) == "simplex"


@pytest.mark.unoptimised
@pytest.mark.parametrize("make", [_panel, _matches])
def test_the_normal_equations_are_solved(make):
    X, rng = make()[0], np.random.default_rng(1)
    A, p = np.hstack([np.ones((N, 1)), X.toarray()]), 1 + X.shape[1]
    weights, ridge, right, is_on = rng.lognormal(size=N), *rng.random((2, p)), rng.random(p) > 0.1

    @jax.jit
    def solved(X):
        pieces = as_matrix(np.ones((N, 1))).pieces() + X.pieces()
        return Normal.of(pieces).inverse(*map(jnp.array, (weights, ridge, is_on)), True)[0](right)

    expected, gram = np.zeros(p), A.T * weights @ A + np.diag(ridge)
    expected[is_on] = np.linalg.solve(gram[is_on][:, is_on], right[is_on])
    np.testing.assert_allclose(solved(as_matrix(X)), expected, rtol=1e-6, atol=1e-9)


@settings(max_examples=25)
@given(
    st.integers(0, 999), st.sampled_from([0.03, 0.25, 0.5]), st.sampled_from([0.0, 0.3, 4.0]),
    st.sampled_from([(0, 1), (1, 0), (1, 1)]), st.booleans(), st.sampled_from([1e-9, 1, 1e9]),
)  # fmt: skip
def test_it_reaches_the_optimum_with_exact_zeros(seed, tau, lam, factors, is_tied, unit):
    (X, y), rng = _panel(seed, is_tied=is_tied), np.random.default_rng(seed)
    options = {"penalty_factor": np.repeat(factors, [2, PERSONS + YEARS]) * 1.0}
    options["sample_weight"] = rng.poisson(2, N) * 1.0
    fit = jaxqr.solve(X, y * unit, tau, lam, solver="interior", **options)
    fit = jax.tree.map(np.asarray, fit)
    scaled = {name: getattr(fit, name) / unit for name in ("coef", "intercept", "objective")}
    assert_optimal(X, y, tau, lam, type(fit)(**vars(fit) | scaled), **options)
    assert dual_violation(X, tau, lam, fit.dual, **options) < 1e-8
    is_slack = np.abs(X.T @ fit.dual) < lam * options["penalty_factor"] - 1e-3
    assert not fit.coef[is_slack].any()


@pytest.mark.parametrize("outlier", [0, 1e9])
def test_short_rows_and_an_outlier(outlier):
    X, y = _matches()
    clean, y[0] = y.copy(), y[0] + outlier
    clean[0] += 100 * bool(outlier)
    fit, expected = (jaxqr.solve(X, each, 0.4, 0.5) for each in (y, clean))
    assert_optimal(X, clean, 0.4, 0.5, expected)
    assert fit.converged
    reached = objective(X, clean, 0.4, 0.5, fit.coef, fit.intercept)
    assert reached == pytest.approx(float(expected.objective), rel=1e-8)


@pytest.mark.unoptimised
def test_a_path_with_signs_hands_over_from_pivoting():
    X, y = _matches()
    fits = jaxqr.path(X, y, [0.3, 0.6], [8.0, 2.0, 0.1], sign=1)
    expected = jaxqr.path(X.toarray(), y, [0.3, 0.6], [8.0, 2.0, 0.1], sign=1)
    assert fits.converged.all()
    assert (fits.coef >= 0).all()
    np.testing.assert_allclose(fits.objective, expected.objective, rtol=1e-9)


def test_float32_under_jit_and_vmap():
    X, y = _panel()
    at_levels = jax.vmap(lambda X, y, tau: jaxqr.solve(X, y, tau, 0.5), (None, None, 0))
    levels = np.float32([0.2, 0.5])
    fits = jax.jit(at_levels)(jaxqr.Blocks(X.astype(np.float32)), np.float32(y), levels)
    for tau, fit in zip(levels, fits, strict=True):
        assert_optimal(X, y, float(tau), 0.5, fit, rtol=1e-4)


@pytest.mark.unoptimised
@pytest.mark.parametrize("shape", [TALL, WIDE])
def test_a_dense_x(shape):
    X, y = regression(shape)
    assert_optimal(X, y, 0.3, 1.0, jaxqr.solve(X, y, 0.3, 1.0, solver="interior"))


@pytest.mark.unoptimised
def test_derivatives_are_those_of_pivoting_or_are_refused():
    X, y = _panel()

    def slope(y, solver):
        return jaxqr.solve(X, y, 0.37, 0.5, solver=solver).coef[0]

    change, gradient = np.random.default_rng(0).standard_normal(N), jax.grad(slope)(y, "auto")
    ends = [float(slope(y + step * change, "simplex")) for step in (-1e-7, 1e-7)]
    assert gradient @ change == pytest.approx((ends[1] - ends[0]) / 2e-7, rel=1e-4)
    with pytest.raises(ValueError, match='solver="interior" has no derivatives'):
        jax.grad(slope)(y, "interior")


def test_what_it_cannot_do_is_refused():
    X, y = _panel()
    with pytest.raises(ValueError, match="takes no start"):
        jaxqr.solve(X, y, 0.5, 1.0, solver="interior", init=np.zeros(X.shape[1]))
    with pytest.raises(ValueError, match="smoothing needs"):
        jaxqr.solve(X, y, 0.5, 1.0, solver="interior", smoothing=0.1)
    with pytest.raises(ValueError, match="at most 4200 columns"):
        jaxqr.solve(sp.eye_array(5000), np.ones(5000), 0.5, 1.0, solver="interior")


def test_collinear_dummies_stay_small_and_a_path_starts_empty():
    X, y = _panel()
    nested = sp.hstack(
        [X, X[:, 2 : 2 + PERSONS] @ sp.csr_array(np.eye(10)[np.arange(PERSONS) % 10])]
    )
    fit = jaxqr.solve(nested, y, 0.25, 0.0)
    assert_optimal(nested, y, 0.25, 0.0, fit)
    assert np.abs(fit.coef).max() < 1000
    factors = np.repeat([0, 1, 0], [2, PERSONS, YEARS])
    assert not jaxqr.path(X, y, 0.3, penalty_factor=factors).coef[0, factors > 0].any()


@pytest.mark.parametrize("size", [1e5, 1e9])
def test_a_huge_outlier_costs_the_other_rows_no_digits(size):
    """Row 0 is its person's only one, so the fit must reach it. Row 500 only has to stay above."""
    (X, y), is_outlier = _panel(), np.arange(N) == 500
    near, far = (
        jaxqr.solve(X, y + a * is_outlier, 0.3, 0.3, solver="interior") for a in (300, size)
    )
    assert far.converged
    np.testing.assert_allclose(far.coef[:2], near.coef[:2], rtol=1e-7)
    y = y + 1e6 * (np.arange(N) == 0)
    fit = jaxqr.solve(X, y, 0.3, 0.1, solver="interior")
    assert fit.converged
    assert fit.predict(X)[0] == pytest.approx(y[0])
