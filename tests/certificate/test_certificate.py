from fractions import Fraction
from typing import NamedTuple

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jaxqr
from experiments.checks.stress import oracle
from experiments.checks.stress.problems import Case
from jaxqr.certificate.audit import audit
from jaxqr.certificate.check import Rough, check, correlate
from jaxqr.core.data import build_data
from jaxqr.design.precise import precise_products
from jaxqr.inputs.arrays import as_matrix
from jaxqr.model.problem import prepare
from jaxqr.model.subproblem import whole
from tests.oracle import dual_violation, highs
from tests.problems import TALL, WIDE, awkward, regression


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
    found = check(sub, data.lams, centered, sub.residual(centered), boxed, correlate(sub, boxed))
    given, feasible, _, audited = audit(problem, data.lams, centered, dual, data.tau * 0 + 1e-9)
    quick = Fit(coef, intercept, found.shrink * boxed), found.certificate
    return quick, (Fit(given[1:], given[0], feasible), audited)


@given(st.integers(0, 10**6), st.floats(-3, 25), st.floats(0, 1))
def test_no_dual_point_however_wild_understates_the_error(seed, digits, size):
    X, y, tau, share, options = awkward(TALL, seed)
    options["fit_intercept"] = False
    rng, lam = np.random.default_rng(seed), 10 * share
    coef = size * rng.standard_normal(TALL[1])
    dual = 10**digits * rng.standard_normal(TALL[0]) * options["sample_weight"]
    best, _ = highs(X, y, tau, lam, **options)
    for fit, result in _both_certificates(build_data(X, y, tau, lam, **options), coef, 0.0, dual):
        assert dual_violation(X, tau, lam, fit.dual, **options) < 1e-9
        assert result.objective * (1 - result.gap) <= best + 1e-9


def test_a_dual_point_outside_its_box_proves_nothing():
    X, y = regression(TALL)
    data = build_data(X, y, 0.5, 1e3, fit_intercept=False, penalty_factor=None, sample_weight=None)

    @jax.jit
    def gap(dual):
        sub, coef = whole(prepare(data)), jax.numpy.zeros(TALL[1] + 1)
        return check(
            sub, 1e3 + 0 * dual[0], coef, sub.loss.y, dual, correlate(sub, dual)
        ).certificate.gap

    assert gap(np.sign(y) / 2) < 1e-12
    assert gap(np.sign(y) * 0.51) == 1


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
        data = build_data(X.astype(dtype), y.astype(dtype), tau, lam, fit_intercept=True, **options)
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
    results = jax.jit(precise_products, static_argnums=4)(matrix, ones, coef, dual, True)
    A = np.c_[ones, X].astype(float)
    for (high, low), terms in zip(results, (A * coef, A.T * dual), strict=True):
        exact = [float(sum(map(Fraction, row))) for row in terms]
        error = np.abs(np.float64(high) + np.float64(low) - exact)
        assert np.all(error < 1e-11 * np.abs(terms).sum(axis=1))


@jax.jit
def _rough_bounds(data, duals):
    sub = whole(prepare(data))
    cosines = Rough.of(sub).cosines(sub, duals)
    return jax.vmap(lambda *each: Rough.bounds(sub, *each))(duals, cosines.T)


@given(st.integers(0, 10**6), st.floats(-100, 100), st.floats(-50, 50))
def test_the_float32_copy_bounds_the_exact_product_closely(seed, x_digits, weight_digits):
    rng = np.random.default_rng(seed)
    X = regression(WIDE, seed)[0] * 10**x_digits
    weights = rng.lognormal(0, 3, len(X)) * 10**weight_digits * (np.arange(len(X)) > 2)
    duals, norms = weights * rng.uniform(-0.5, 0.5, (4, len(X))), np.sqrt(weights @ X**2)
    data = build_data(
        X, X[:, 0], 0.5, fit_intercept=False, penalty_factor=None, sample_weight=weights
    )
    slack = _rough_bounds(data, duals)[:, 1:] - np.abs(duals @ X)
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
        data = build_data(X, y, tau, 0.0, **options)
        _, (_, audited) = _both_certificates(data, fit.coef, fit.intercept, fit.dual)
        assert audited.gap < 1e-9
