"""Sparse, tall and large problems."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxqr
from jaxqr.boundary import pacing
from jaxqr.design import Sparse, dense
from jaxqr.design.operators import Block
from jaxqr.engine import plan
from tests.oracle import assert_optimal
from tests.problems import pick, regression

pytestmark = pytest.mark.unoptimised

LAMS = np.array([3.0, 0.3])


def _sparse_problem():
    X, y = regression((40, 200))
    X[np.abs(X) < 1.2] = 0
    X[7], X[:, 5] = 0, 0
    return X, np.round(y)


def _scrambled(X):
    """Each entry twice, as halves, in a random order."""
    rows, cols = np.tile(np.nonzero(X), 2)[
        :, np.random.default_rng(0).permutation(2 * np.count_nonzero(X))
    ]
    return X[rows, cols] / 2, rows, cols


def _assert_path(X, y, fits, **options):
    for index, lam in enumerate(np.asarray(fits.lam)):
        assert_optimal(X, y, 0.4, lam, pick(fits, index), **options)


@pytest.mark.parametrize(
    "kind", [sp.csr_matrix, sp.csc_array, sp.coo_array, sp.lil_array, sp.dok_matrix, sp.bsr_array]
)
def test_every_scipy_format(kind):
    X, y = _sparse_problem()
    values, *places = _scrambled(X)
    sparse = kind(sp.coo_array((values, tuple(places)), X.shape))
    n_entries = sparse.nnz
    fits = jaxqr.path(sparse, y, 0.4, LAMS)
    _assert_path(X, y, fits)
    assert sparse.nnz == n_entries
    np.testing.assert_allclose(fits.predict(sparse), fits.predict(X), atol=1e-12)


@pytest.mark.stress
def test_a_bcoo_with_repeats_and_padding_under_jit():
    X, y = _sparse_problem()
    values, *places = _scrambled(X)
    indices = np.vstack([np.column_stack(places), X.shape])
    sparse = BCOO((np.append(values, 0), indices), shape=X.shape)
    _assert_path(X, y, jax.jit(jaxqr.path)(sparse, y, 0.4, LAMS))
    assert jaxqr.lambda_max(sparse, y, 0.4) == pytest.approx(jaxqr.lambda_max(X, y, 0.4))
    bounds = [jaxqr.screening_bounds(matrix, y, 0.4, 3.0) for matrix in (sparse, X)]
    np.testing.assert_allclose(*bounds, atol=1e-5)


@pytest.mark.parametrize("screening", ["auto", "box"])
@pytest.mark.stress
def test_admm_on_a_sparse_matrix(screening):
    X, y = _sparse_problem()
    fits = jaxqr.path(sp.csr_array(X), y, 0.4, LAMS, solver="admm", screening=screening)
    _assert_path(X, y, fits, rtol=2e-6)


@pytest.mark.stress
def test_a_sparse_matrix_far_too_large_to_be_dense():
    rng = np.random.default_rng(0)
    n, p = 20_000, 2_000_000
    places = (
        rng.integers(n, size=6000),
        np.append(rng.integers(3, size=3000), rng.integers(p, size=3000)),
    )
    X = sp.csc_array((np.ones(6000), places), (n, p))
    y = 1 + 3 * X[:, [0]].toarray().ravel() + rng.standard_normal(n)
    fit = jaxqr.solve(X, y, 0.5, 100.0)
    assert fit.converged
    assert np.flatnonzero(fit.coef).tolist() == [0]


@pytest.mark.stress
def test_a_support_outgrows_each_buffer_and_then_pivoting(monkeypatch):
    monkeypatch.setattr(plan, "_SMALL_BLOCK", 0)
    monkeypatch.setattr(plan, "_WIDTHS", (48, 66, 640))
    monkeypatch.setattr(plan, "_ONE_WIDTH", 0)
    monkeypatch.setattr(plan, "LARGEST_BLOCK", 140 * 135)
    X, y = regression((140, 260))
    fits = jaxqr.path(X, y, 0.4, [25.0, 5.0, 0.5])
    _assert_path(X, y, fits)
    assert np.count_nonzero(fits.coef[-1]) > 135


@pytest.mark.parametrize("offset", [0.3, 100])
def test_a_matrix_too_large_to_copy_is_centred_in_blocks(monkeypatch, offset):
    monkeypatch.setattr(dense, "COPY_BYTES", 0)
    monkeypatch.setattr(dense, "block_entries", lambda on_cpu: 0)
    monkeypatch.setattr(pacing, "_FEW_LEVELS", 1)
    X, y = regression((20, 700))
    X = X[:, ::-1] + offset
    # Several levels share the view of X.
    _assert_path(X, y, pick(jaxqr.path(X, y, [0.4, 0.6], LAMS, screening="box"), 0))


@pytest.mark.stress
def test_thousands_of_ties_do_not_cycle_in_float32():
    rng = np.random.default_rng(0)
    X = rng.poisson(0.6, (3000, 40)).astype(np.float32)
    y = np.where(rng.random(3000) < 0.6, X[:, 0], rng.integers(1, 9, 3000)).astype(np.float32)
    fit = jaxqr.solve(X, y, 0.4, 1.0, solver="simplex", max_iter=2000)
    assert_optimal(X, y, 0.4, 1.0, fit, rtol=2e-4)


def test_a_long_blocks_products():
    rng = np.random.default_rng(0)
    values, duals = rng.standard_normal((7, 17_000)), rng.standard_normal((3, 17_000))
    block, coef = Block(jax.device_put(values)), np.array([0, 2.0, 0, 0, 0, -1, 3])
    np.testing.assert_allclose(jax.jit(Block.bounded_rmatvec)(block, duals), duals @ values.T)
    np.testing.assert_allclose(jax.jit(Block.sparse_matvec)(block, coef), coef @ values)
    assert block.n_terms < 1100


def test_a_submatrix_with_repeats_does_not_depend_on_which_duplicate_a_scatter_keeps():
    X = sp.random_array((9, 6), density=0.6, rng=0)
    design = Sparse(*jax.device_put((X.data, *X.coords)), X.shape, unique=True)
    ids, rows = np.int32([4, 1, 4, 0, 4]), np.int32([8, 2, 2, 5, 8])

    def submatrix(ids, rows):
        return design.submatrix(ids, rows, repeats=True)

    np.testing.assert_array_equal(jax.jit(submatrix)(ids, rows), X.toarray()[rows][:, ids].T)
    # Sums and minima are the same in any order. A plain scatter keeps whichever comes last.
    assert "= scatter[" not in str(jax.make_jaxpr(submatrix)(ids, rows))
