import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxqr.certificate import certify
from jaxqr.design.rough import Rough
from jaxqr.inputs import build_data
from jaxqr.problem import prepare
from jaxqr.subproblem import kept_columns
from tests.oracle import dual_violation, highs
from tests.problems import TALL, WIDE, awkward, regression


@jax.jit
def _certify(data, coef, dual):
    whole = kept_columns(prepare(data), np.ones(TALL[1], bool), pack=False)
    return certify(whole, data.lams, coef, dual)


@given(st.integers(0, 10**6), st.floats(-3, 25), st.floats(0, 1))
def test_no_dual_point_however_wild_understates_the_error(seed, digits, size):
    X, y, tau, share, options = awkward(TALL, seed)
    options["fit_intercept"] = False
    rng, lam = np.random.default_rng(seed), 10 * share
    coef = np.append(0, size * rng.standard_normal(TALL[1]))
    dual = 10**digits * rng.standard_normal(TALL[0]) * options["sample_weight"]
    result = _certify(build_data(X, y, tau, lam, **options), coef, dual)
    assert dual_violation(X, tau, lam, result.dual, **options) < 1e-9
    best, _ = highs(X, y, tau, lam, **options)
    assert result.objective * (1 - result.gap) <= best + 1e-9


@given(st.integers(0, 10**6), st.floats(-100, 100), st.floats(-50, 50))
def test_the_float32_copy_bounds_the_exact_product_closely(seed, x_digits, weight_digits):
    rng = np.random.default_rng(seed)
    X = regression(WIDE, seed)[0] * 10**x_digits
    weights = rng.lognormal(0, 3, len(X)) * 10**weight_digits * (np.arange(len(X)) > 2)
    duals, norms = weights * rng.uniform(-0.5, 0.5, (4, len(X))), np.sqrt(weights @ X**2)
    slack = Rough.build(X, weights, norms).correlation_bounds(duals) - np.abs(duals @ X)
    assert np.all(slack > 0)
    assert np.all(slack < 1e-5 * norms * np.sqrt(weights.sum()))
