"""Host data of many sizes shares programs, and the padding shows in no result."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jaxqr
from jaxqr.boundary.arguments import check_call
from jaxqr.design import dense
from jaxqr.estimators import QuantileLasso
from jaxqr.inference import summary
from jaxqr.inference.regression.unpenalised import METHODS
from tests.oracle import assert_optimal
from tests.problems import TALL, pick, regression

pytestmark = pytest.mark.unoptimised


def _call(X):
    return check_call(X, np.zeros(X.shape[0]), 0.5)


@given(st.integers(1, 3000), st.integers(1, 300), st.booleans())
def test_padding_adds_little_or_reaches_a_small_shape(n, p, is_path):
    data = jax.tree.map(np.asarray, _call(np.ones((n, p))).padded(is_path=is_path).data)
    assert data.X.values.sum() == data.X.values[:n, :p].sum() == n * p
    assert data.sample_weight.sum() == data.sample_weight[:n].sum() == n
    assert data.X.n_entries <= max(1.27 * n * p + 2**14, 0 if is_path else 2**16)


def test_mapped_and_placed_data_is_left_as_it_is(tmp_path):
    mapped = np.memmap(tmp_path / "X", np.float64, "w+", shape=(2**11 + 1, 2**11))
    for X in (mapped, jax.device_put(np.ones(TALL))):
        assert _call(X).padded().data.X.shape == X.shape


@pytest.mark.parametrize("shape", [(2000, 10_000), (4100, 1100), (3, 1_500_000), (4_200_000, 1)])
def test_large_data_is_padded_a_little_and_only_one_copy_is_made(shape, monkeypatch):
    made, allocate = [], dense.aligned_zeros
    monkeypatch.setattr(dense, "aligned_zeros", lambda *a: made.append(allocate(*a)) or made[0])
    X = _call(np.ones(shape)).padded().data.X
    assert all(1 <= new / old <= 1.123 for new, old in zip(X.shape, shape, strict=True))
    assert np.shares_memory(np.asarray(X.values), made[0])


def test_other_sizes_compile_nothing(caplog):
    def fit_all(shape, **options):
        X, y = regression(shape)
        fit = jaxqr.solve(X, y, 0.4, 1.0, **options)
        assert (fit.coef.shape, fit.dual.shape) == (shape[1:], shape[:1])
        assert_optimal(X, y, 0.4, 1.0, fit, **options)
        jaxqr.solve(sp.csr_array(X), y, 0.4, 1.0, **options)
        QuantileLasso().fit(X, y, **options)

    fit_all(TALL)
    jaxqr.path(*regression(TALL), 0.5)
    summary(*regression((200, 3)))
    with jax.log_compiles():
        fit_all((311, 12), sample_weight=np.arange(311) % 3)
        assert jaxqr.path(*regression((51, 6)), 0.5).coef.shape == (100, 6)
        summary(*regression((333, 3)))
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("screening", ["auto", pytest.param("none", marks=pytest.mark.stress)])
def test_added_columns_are_not_counted_as_kept(screening):
    X, y = regression(TALL)
    X[:, 0] *= 100
    lams = np.geomspace(2000, 1, 100) * (np.arange(100) < 99)
    kept = jaxqr.screen(X, y, 0.5, lams, rule=screening).sum(axis=1)
    np.testing.assert_array_equal(jaxqr.path(X, y, 0.5, lams, screening=screening).n_kept, kept)


def test_the_default_grid_goes_by_the_given_shape():
    lams = np.asarray(jaxqr.path(*regression((7, 8)), 0.5).lam)
    assert lams[-1] / lams[0] == pytest.approx(0.01)


def test_a_start_in_the_users_shapes_is_used():
    X, y = regression(TALL)
    fit = jaxqr.solve(X, y, 0.4, 1.0)
    assert jaxqr.solve(X, y, 0.4, 1.0, init=fit).n_iter == 0 < fit.n_iter
    assert_optimal(X[:50], y[:50], 0.4, 1.0, jaxqr.solve(X[:50], y[:50], 0.4, 1.0, init=fit))


@pytest.mark.parametrize(
    "method", ["nid", *(pytest.param(name, marks=pytest.mark.stress) for name in METHODS[1:])]
)
@pytest.mark.parametrize("clusters", [None, pytest.param(25, marks=pytest.mark.stress)])
def test_padding_changes_no_statistic(method, clusters):
    X, y = regression((200, 3))
    options = {"method": method, "clusters": clusters and np.arange(200) % clusters}
    as_given, with_padding = (
        pick(jaxqr.inference.regress(each, y, 0.5, **options), ...)
        for each in (jax.device_put(X), X)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-12), as_given, with_padding)


@pytest.mark.stress
def test_padding_changes_no_debiased_interval():
    X, y = regression((200, 30))
    as_given, with_padding = (
        pick(jaxqr.inference.debiased(each, y, 0.5, [0, 5]), ...) for each in (jax.device_put(X), X)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-12), as_given, with_padding)
