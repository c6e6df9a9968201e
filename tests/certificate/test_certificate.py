from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jaxqr
from experiments.checks.stress import oracle
from experiments.checks.stress.problems import Case
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.inputs.arrays import as_matrix
from jaxqr.certificate.audit import audit
from jaxqr.certificate.check import check
from jaxqr.certificate.gap import Limits, is_within
from jaxqr.certificate.products import Float32Copy, correlate
from jaxqr.model.problem import prepare
from jaxqr.model.subproblem import whole
from jaxqr.penalties import ElasticNet
from tests.oracle import dual_violation, highs, objective
from tests.problems import TALL, WIDE, awkward, regression

pytestmark = pytest.mark.unoptimised


class Fit(NamedTuple):
    coef: jax.Array
    intercept: jax.Array
    dual: jax.Array


@jax.jit
def _both_certificates(data, coef, intercept, dual):
    """Return the quick check's result and the audit's, each as a fit and its certificate."""
    problem = prepare(data)
    sub, centered, boxed = (
        whole(problem),
        problem.centered(intercept, coef),
        problem.loss.clipped(dual),
    )
    found = check(sub, data.lams[0], centered, sub.residual(centered), boxed, correlate(sub, boxed))
    given, feasible, _, audited = audit(problem, data.lams[0], centered, dual, data.tau * 0 + 1e-9)
    quick = Fit(coef, intercept, found.shrink * boxed), found.certificate
    return quick, (Fit(given[1:], given[0], feasible), audited)


@given(st.integers(0, 10**6), st.floats(-3, 25) | st.floats(-12, -1), st.floats(0, 1))
def test_no_dual_point_however_wild_understates_the_error(seed, digits, size):
    X, y, tau, share, options = awkward(TALL, seed)
    options["fit_intercept"] = False
    rng, lam = np.random.default_rng(seed), 10 * share
    coef = size * rng.standard_normal(TALL[1])
    best, optimal = highs(X, y, tau, lam, **options)
    dual = optimal + 10**digits * rng.standard_normal(TALL[0]) * options["sample_weight"]
    for fit, result in _both_certificates(
        check_call(X, y, tau, lam, **options).data, coef, 0.0, dual
    ):
        assert dual_violation(X, tau, lam, fit.dual, **options) < 1e-9
        assert result.objective * (1 - result.gap) <= best + 1e-9
        # Nor is the gap any larger than this θ warrants.
        primal = objective(X, y, tau, lam, fit.coef, 0.0, **options)
        assert result.gap <= 1 - max(np.asarray(fit.dual) @ y, 0) / max(primal, 1e-300) + 1e-6


def test_a_dual_point_outside_its_box_proves_nothing():
    X, y = regression(TALL)
    data = check_call(X, y, 0.5, 1e3, fit_intercept=False).data

    @jax.jit
    def gap(dual):
        sub, coef = whole(prepare(jax.device_put(data))), jax.numpy.zeros(TALL[1] + 1)
        return check(
            sub, 1e3 + 0 * dual[0], coef, sub.loss.y, dual, correlate(sub, dual)
        ).certificate.gap

    assert gap(np.sign(y) / 2) < 1e-12
    assert gap(np.sign(y) * 0.51) == 1


@jax.jit
def _quick_check(data, centered, dual):
    sub = whole(prepare(data))
    return check(sub, data.lams[0], centered, sub.residual(centered), dual, correlate(sub, dual))


def _in_float32(seed, noise):
    """Return a problem without an intercept, as float32 rounds it, and its `Data`."""
    X, y = regression(TALL, seed)
    X, y = np.float32(X), np.float32(X @ np.arange(1.1, 8) + noise * y)
    data = check_call(X, y, 0.5, 1.0, fit_intercept=False).data
    return X.astype(float), y.astype(float), data


def test_the_shrunken_dual_point_is_feasible_in_exact_arithmetic():
    for seed in range(30):
        X, y, data = _in_float32(seed, noise=1.0)
        dual = np.float32(np.random.default_rng(seed).uniform(-0.5, 0.5, len(y)))
        shrink = float(_quick_check(data, np.zeros(8, np.float32), dual).shrink)
        assert 0.999 < shrink * np.abs(X.T @ dual).max() <= 1, seed


def test_the_ceiling_allows_for_residuals_that_cancel():
    coef = np.float32(np.arange(1.1, 8))
    for seed in range(30):
        X, y, data = _in_float32(seed, noise=1e-5)
        data = replace(data, lams=np.float32([0]))
        found = _quick_check(data, np.pad(coef, (1, 0)), np.zeros(len(y), np.float32))
        assert objective(X, y, 0.5, 0.0, coef, 0.0) <= found.certificate.ceiling, seed


def test_a_dual_point_that_does_not_sum_to_zero_pays_for_its_repair():
    X, y = regression(TALL)
    data = check_call(X, y, 0.37, 1e9, fit_intercept=True).data
    null, dual = highs(X, y, 0.37, 1e9)
    # The row on the fit costs no complementarity, so only the sum shows this change.
    dual[np.abs(dual + 0.13).argmin()] = 0.37
    repaired = dual - dual.mean()
    repaired *= min(0.37 / repaired.max(), -0.63 / repaired.min())
    gap = _quick_check(data, np.zeros(8), dual).certificate.gap
    assert 1e-3 < 1 - repaired @ y / null <= gap < 0.1


def test_a_huge_outlier_does_not_hide_a_poor_fit():
    X, y = regression(TALL)
    y[5] = 50
    dual = highs(X, y, 0.37, 1.0)[1]
    y[5] = 1e13
    data = check_call(X, y, 0.37, 1.0, fit_intercept=True).data
    certificate = _quick_check(data, np.zeros(8), dual).certificate
    assert certificate.gap < 1e-9 < 0.1 < certificate.strict_gap


def test_the_elastic_nets_gap_is_that_of_its_dual_function():
    X, y = regression(TALL)
    options = {"fit_intercept": False, "penalty_factor": None, "sample_weight": None}
    data = check_call(X, y, 0.37, 2.0, penalty=ElasticNet(0.25), **options).data
    # This θ is outside the lasso's dual set, and pays the ridge's price for it.
    coef, dual = np.linalg.lstsq(X, y)[0], highs(X, y, 0.37, 1.5, fit_intercept=False)[1]
    primal = objective(X, y, 0.37, 0.5, coef, 0.0) + 1.5 * coef @ coef / 2
    price = np.sum(np.maximum(np.abs(X.T @ dual) - 0.5, 0) ** 2) / (2 * 1.5)
    gap = _quick_check(data, np.pad(coef, (1, 0)), dual).certificate.gap
    assert price > 1
    assert gap == pytest.approx(1 - (dual @ y - price) / primal)


def test_no_gap_above_the_tolerance_counts_as_converged():
    limits = Limits(*map(jnp.asarray, (1e-4, 1, 1e-6)))
    cases = [(1e-4, 0.0), (1.001e-4, 0.0), (1.001e-4, 1e-6), (1.02e-4, 1.0), (np.nan, 0.0)]
    found = [bool(is_within(*map(jnp.asarray, case), limits)) for case in cases]
    assert found == [True, False, True, False, False]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_nearly_optimal_pair_never_understates_the_error(dtype):
    """The dual is optimal for a problem that is slightly off, and so has a tiny gap of its own."""
    n_sharp = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        X, y, tau, share, options = awkward(TALL, seed)
        X, y, tau, lam, options = jax.tree.map(
            lambda a: np.asarray(a, dtype).astype(float), (X, y, tau, 10 * share, options)
        )
        off = 10 ** rng.uniform(-8, -1)
        wrong = [
            (X, y, tau, lam * (1 + off)),
            (X, y, tau * (1 - off), lam),
            (X + off * X[::-1], y, tau, lam),
        ]
        near = jaxqr.solve(*wrong[seed % 3], **options)
        coef, intercept = np.asarray(near.coef), float(near.intercept) + off * (seed % 2)
        # This breaks the intercept's equality, in the direction that flatters the fit.
        dual = np.asarray(near.dual) - off * options["sample_weight"] * (seed % 5 == 0)
        data = check_call(
            X.astype(dtype), y.astype(dtype), tau, lam, fit_intercept=True, **options
        ).data
        weights, factors = options["sample_weight"], options["penalty_factor"]
        case = Case(X, y, float(tau), lam[None], weights, factors, True, "", False, dtype)
        best = oracle.optimum(case, lam).best.value
        for fit, result in _both_certificates(data, *map(dtype, (coef, intercept, dual))):
            reached = oracle.objective(case, lam, np.asarray(fit.coef, float), float(fit.intercept))
            # An exact fit's gap is relative to the null fit.
            scale = reached.value if best > 1e-5 else oracle.null_objective(case)
            assert reached.value - best <= float(result.gap) * scale + 1e-13, seed
            n_sharp += bool(result.gap < 1e-2)
    assert n_sharp > 150


def test_an_equality_that_the_audit_cannot_meet_proves_nothing():
    """The signal is in the tiny difference of two unpenalised columns, which the fit ignores."""
    options = {"penalty_factor": np.ones(TALL[1]), "sample_weight": np.ones(TALL[0])}
    for seed in range(10):
        X, _ = regression(TALL, seed)
        X, y = np.float32(X), np.float32(X[:, 6] + 0.01 * X[::-1, 0])
        X[:, 6] = X[:, 5]
        fit = jaxqr.solve(np.float64(X), np.float64(y), 0.5, 0.0)
        X[:, 6] += 2e-7 * y
        data = check_call(X, y, 0.5, 0.0, fit_intercept=True, **options).data
        given = map(np.float32, (fit.coef, fit.intercept, fit.dual))
        _, (_, audited) = _both_certificates(data, *given)
        apart = np.c_[X[:, :6], np.float64(X[:, 6]) - X[:, 5]]
        assert 0.1 < 1 - highs(apart, y, 0.5, 0.0)[0] / audited.objective <= audited.gap, seed


@pytest.mark.parametrize(
    ("shape", "is_sparse"), [((5000, 3), False), ((5000, 3), True), ((9, 40), False)]
)
def test_precise_products_keep_twice_the_digits(shape, is_sparse):
    rng = np.random.default_rng(0)
    X = np.float32(rng.lognormal(0, 3, shape) * (rng.random(shape) < 0.7))
    # Sorted and repeated values make the roundings of a plain sum add up.
    dual = np.float32(np.where(np.arange(shape[0]) < shape[0] / 10, 0.9, -0.1))
    coef, ones = np.float32(rng.standard_normal(shape[1] + 1)), np.ones(shape[0], np.float32)
    matrix = as_matrix(sp.coo_array(X) if is_sparse else X)
    results = jax.jit(type(matrix).precise_products, static_argnums=4)(
        matrix, ones, coef, dual, True
    )
    A = np.c_[ones, X].astype(float)
    for (high, low), terms in zip(results, (A * coef, A.T * dual), strict=True):
        exact = [float(sum(map(Fraction, row))) for row in terms]
        error = np.abs(np.float64(high) + np.float64(low) - exact)
        assert np.all(error < 1e-11 * np.abs(terms).sum(axis=1))


@jax.jit
def _float32_bounds(data, duals):
    sub = whole(prepare(data))
    cosines = Float32Copy.of(sub).cosines(sub, duals)
    return jax.vmap(lambda *each: Float32Copy.bounds(sub, *each))(duals, cosines.T)


@given(st.integers(0, 10**6), st.floats(-100, 100), st.floats(-50, 50))
def test_the_float32_copy_bounds_the_exact_product_closely(seed, x_digits, weight_digits):
    rng = np.random.default_rng(seed)
    X = regression(WIDE, seed)[0] * 10**x_digits
    weights = rng.lognormal(0, 3, len(X)) * 10**weight_digits * (np.arange(len(X)) > 2)
    duals, norms = weights * rng.uniform(-0.5, 0.5, (4, len(X))), np.sqrt(weights @ X**2)
    data = check_call(
        X, X[:, 0], 0.5, fit_intercept=False, penalty_factor=None, sample_weight=weights
    ).data
    slack = _float32_bounds(data, duals)[:, 1:] - np.abs(duals @ X)
    assert np.all(slack > 0)
    assert np.all(slack < 1e-5 * norms * np.sqrt(weights.sum()))


@pytest.mark.parametrize("constant", [0.3, 1e5 / 3])
def test_the_audit_proves_a_fit_beside_an_unpenalised_constant_column(constant):
    X, y = regression(TALL)
    X[:, 4] = constant
    weights = np.random.default_rng(0).lognormal(0, 3, TALL[0])
    options = {"penalty_factor": np.ones(7), "sample_weight": weights, "fit_intercept": True}
    for tau in np.linspace(0.1, 0.9, 9):
        fit = jaxqr.solve(X, y, tau, 0.0, **options)
        data = check_call(X, y, tau, 0.0, **options).data
        _, (_, audited) = _both_certificates(data, fit.coef, fit.intercept, fit.dual)
        assert audited.gap < 1e-9
