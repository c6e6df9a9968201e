"""Many rows, of which the solvers hold only a band."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jaxqr
from jaxqr.design.operators import Block
from jaxqr.driver import sizing, steps
from jaxqr.primitives.reductions import first_crossing
from tests.oracle import assert_optimal
from tests.problems import pick, regression

BANDED = (5000, 4)


@pytest.fixture
def workers_used(monkeypatch):
    """Collect the kinds of rows that the sweeps of a direct call have held."""
    advance, kinds = steps.advance, set()

    def noted(data, plan, index, *arguments):
        kinds.add(type(plan.workers[index].rows).__name__)
        return advance(data, plan, index, *arguments)

    monkeypatch.setattr(steps, "advance", noted)
    return kinds


def _assert_path(X, y, tau, fits, **options):
    for index, lam in enumerate(np.asarray(fits.lam)):
        assert_optimal(X, y, tau, lam, pick(fits, index), **options)


@pytest.mark.parametrize(("solver", "rtol"), [("auto", 1e-8), ("admm", 2e-6)])
def test_awkward_rows(solver, rtol):
    X, y = regression(BANDED)
    weights = np.random.default_rng(0).integers(0, 3, 5000) * 1.0
    rare = np.column_stack([X[:, :3], np.arange(5000) < 3])
    cases = [
        (X, y),
        (np.round(X), np.round(y)),
        (X, y * (X[:, 0] > 1)),
        (rare, np.sort(y)),
        (X**5, y),
    ]
    for X, y in cases:
        fits = jaxqr.path(X, y, 0.4, [100.0, 0.0], sample_weight=weights, solver=solver)
        _assert_path(X, y, 0.4, fits, sample_weight=weights, rtol=rtol)


@pytest.mark.parametrize("tau", [0.002, 0.99])
def test_an_extreme_level_is_reached_from_cold(tau):
    X, y = regression(BANDED)
    fits = jaxqr.path(X, y, tau, [1.0, 0.0], sample_weight=np.ones(5000))
    _assert_path(X, y, tau, fits)
    assert fits.n_iter.sum() < 500


@pytest.mark.stress
def test_sparse_columns_and_rows_turn_over_together(monkeypatch, workers_used):
    monkeypatch.setattr(sizing, "_TIERS", (48,))
    rng = np.random.default_rng(0)
    X = sp.random(4000, 200, 0.01, "csr", random_state=rng, data_rvs=rng.standard_normal)
    y = X[:, 100:112] @ np.full(12, 3.0) + rng.standard_t(3, 4000)
    fits = jaxqr.path(X, y, 0.4, np.geomspace(18, 7, 6))
    _assert_path(X.toarray(), y, 0.4, fits)
    assert np.count_nonzero(fits.coef[-1]) >= 10
    assert workers_used == {"BandedRows"}


def test_an_interior_point_leaves_few_pivots_at_each_level():
    X, y = regression(BANDED)
    levels = np.array([0.9, 0.05, 0.5, 0.51])
    fits = jaxqr.solve(X, y, levels, 30.0)
    for index, tau in enumerate(levels):
        assert_optimal(X, y, tau, 30.0, pick(fits, index))
    assert fits.n_iter.max() < 15


@given(st.integers(0, 10**6), st.floats(0.001, 0.999), st.sampled_from([np.float32, np.float64]))
def test_a_weighted_quantile_without_a_sort(seed, share, dtype):
    rng = np.random.default_rng(seed)
    values = np.round(rng.standard_cauchy(300) + rng.normal(0, 5), rng.integers(4)).astype(dtype)
    weights = rng.integers(1, 9, 300).astype(dtype)
    values[:40] = np.inf
    target = np.floor(share * weights[40:].sum()) + 0.5
    order = np.argsort(values)
    expected = values[order][np.searchsorted(np.cumsum(weights[order]), target)]
    assert values[jax.jit(first_crossing)(values, weights, dtype(target))] == expected


def test_a_long_blocks_products():
    rng = np.random.default_rng(0)
    values, duals = rng.standard_normal((7, 17_000)), rng.standard_normal((3, 17_000))
    block, coef = Block(jax.device_put(values)), np.array([0, 2.0, 0, 0, 0, -1, 3])
    np.testing.assert_allclose(jax.jit(Block.bounded_rmatvec)(block, duals), duals @ values.T)
    np.testing.assert_allclose(jax.jit(Block.sparse_matvec)(block, coef), coef @ values)
    assert block.n_terms < 1100
