"""Xᵀθ as it is updated from one θ to the next, against products in extended precision."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxqr.boundary.arguments import check_call
from jaxqr.certificate.check import check
from jaxqr.certificate.products import Product, updated
from jaxqr.design import dense
from jaxqr.model.problem import prepare
from jaxqr.model.subproblem import whole, working_set
from tests.problems import regression

SHAPE, N_STEPS = (200, 6), 150
pytestmark = pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="no extended precision")


@pytest.fixture(autouse=True, scope="module")
def _small_data_is_read_by_rows():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dense, "_SKIPPABLE_ROWS_ENTRIES", 0)
        yield


@partial(jax.jit, static_argnums=3)
def _along(data, duals, tol, has_working_set):
    """Return the centred columns, their norms, and each θ's product and drift."""
    problem = prepare(data)
    everything = whole(problem)
    sub = working_set(problem, jnp.arange(2, dtype=jnp.int32)) if has_working_set else everything

    def step(last, dual):
        product, drift = updated(everything, sub, last, dual, data.lams[0], tol)
        return product, (product, drift)

    first = Product.unbounded(duals[0], jnp.zeros_like(everything.norms))
    return everything.columns, everything.norms, *jax.lax.scan(step, first, duals)[1]


def _walk(seed, lam=1.0, tol=1e-9, has_working_set=False, factors=None):
    """Change θ in a few rows at a time. Now and then it leaves its box, as after a band's miss."""
    rng, (n, p) = np.random.default_rng(seed), SHAPE
    X, y = regression(SHAPE, seed)
    X = [X, np.round(X), X > 0.8][rng.integers(3)] * rng.lognormal(0, 1, p) + rng.normal(0, 30, p)
    weights = rng.lognormal(0, 1, n) * (rng.random(n) < 0.9)
    slopes = np.tile(rng.choice([-0.7, 0.3], n), (N_STEPS, 1))
    for step in range(1, N_STEPS):
        rows = rng.choice(n, rng.integers(0, 40), replace=False)
        slopes[step:, rows] = rng.choice([-0.7, 0.3, rng.uniform(-0.7, 0.3)], rows.size)
        slopes[step, rows] *= rng.choice([1, 1e4], p=[0.97, 0.03])
    factors = np.ones(p) if factors is None else factors
    data = check_call(X, y, 0.3, lam, sample_weight=weights, penalty_factor=factors).data
    found = _along(data, weights * slopes, tol, has_working_set)
    columns, norms, products, drifts = jax.tree.map(np.asarray, found)
    exact = products.dual.astype(np.longdouble) @ columns.T.astype(np.longdouble)
    return np.abs(products.correlation - exact) / norms, products.error, drifts, norms


@given(st.integers(0, 10**6), st.floats(-2, 6), st.booleans())
def test_the_carried_bound_holds_along_a_long_path(seed, lam_digits, has_working_set):
    errors, bounds, drifts, _ = _walk(seed, 10**lam_digits, has_working_set=has_working_set)
    assert np.all(errors <= bounds[:, None])
    assert np.all((drifts == 0) | (drifts == bounds[:, None]))


def test_a_product_is_made_afresh_before_its_error_would_matter():
    _, _, drifts, norms = _walk(0, lam=100.0, tol=1e-9)
    is_updated = drifts.any(axis=1)
    assert 0.5 < is_updated.mean() < 0.99
    assert np.all(drifts[:, 1:] * norms[1:] <= 1e-9 * 100.0 / 16)
    assert not _walk(0, lam=100.0, tol=1e-15)[2].any()


def test_an_unpenalised_column_never_drifts():
    factors = np.array([0.0, 1, 1, 1, 1, 1])
    assert not _walk(0, lam=1e6, factors=factors)[2].any()
    drifts = _walk(0, lam=1e6, factors=factors, has_working_set=True)[2]
    assert not drifts[:, :3].any()
    assert drifts[:, 3:].any()


@pytest.mark.parametrize("lam", [0.0, 5.0])
def test_the_check_charges_for_drift(lam):
    X, y = np.array([[1.0], [2], [-1], [-2]]), np.array([1.0, -1, 1, -1])
    data = check_call(X, y, 0.5, lam, fit_intercept=False).data

    @jax.jit
    def gap(data, drift):
        # The null fit is optimal at every λ, since this θ is orthogonal to the column.
        sub, zeros = whole(prepare(data)), jnp.zeros(2)
        found = check(sub, data.lams[0], zeros, data.y, data.y / 2, zeros, zeros + drift)
        return found.certificate.gap

    assert gap(data, 0.0) < 1e-14
    assert gap(data, 1e-13 + lam) > 0.5


def test_rows_past_the_end_are_zero_though_the_columns_are_off_centre():
    X, y = regression(SHAPE)

    @jax.jit
    def taken(data, rows):
        sub = whole(prepare(data))
        return sub.rows.take_rows(rows), sub.operator.take_rows(rows)

    by_row, by_column = taken(check_call(X + 5, y, 0.5).data, np.array([SHAPE[0], 7, 3]))
    np.testing.assert_array_equal(by_row, by_column)
    assert not np.any(by_row[:, 0])
