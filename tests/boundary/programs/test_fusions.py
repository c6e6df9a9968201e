"""Compiling costs a few milliseconds for each fusion, so each job has a budget of them."""

import jax
import numpy as np
import pytest

import jaxqr
from jaxqr import versions
from jaxqr.boundary.programs import store
from jaxqr.estimators import QuantileLasso
from jaxqr.penalties import GroupLasso
from tests.problems import regression

pytestmark = pytest.mark.skipif(versions.JAX_VERSION < (0, 12), reason="the budgets are for 0.12")


@pytest.fixture
def fusions(monkeypatch):
    """Return a function that counts the fusions which a call compiles."""
    counts, build = [], store._compiled

    def compiled(*arguments):
        program = build(*arguments)
        counts.append(program.as_text().count(" fusion("))
        return program

    def of(function, *arguments, **options):
        counts.clear()
        function(*arguments, **options)
        return sum(counts)

    monkeypatch.setenv("JAXQR_CACHE_DIR", "")
    monkeypatch.setattr(store, "_compiled", compiled)
    store._held.cache_clear()
    return of


def test_a_wide_path_and_its_unpenalised_columns(fusions):
    X, y = regression((100, 2000))
    assert 0 < fusions(jaxqr.path, X, y, 0.5) <= 365
    store._held.cache_clear()
    assert fusions(jaxqr.path, X, y, 0.5, penalty_factor=np.arange(2000) > 2) <= 480


def test_a_small_estimator(fusions):
    assert 0 < fusions(QuantileLasso().fit, *regression((442, 20))) <= 285


def test_a_group_path(fusions):
    X, y = regression((2000, 20))
    assert 0 < fusions(jaxqr.path, X, y, 0.5, penalty=GroupLasso(np.arange(20) // 4)) <= 900


def test_a_large_path_and_then_a_slightly_larger_one(fusions):
    X, y = regression((10_300, 515))
    assert 0 < fusions(jaxqr.path, X[:10_000, :500], y[:10_000], 0.5) <= 535
    assert fusions(jaxqr.path, X, y, 0.5) == 0


def test_a_gradient_under_jit():
    gradient = jax.grad(lambda X, y: (jaxqr.solve(X, y, 0.5, 5.0).coef ** 2).sum(), (0, 1))
    program = jax.jit(gradient).lower(*map(np.float32, regression((100, 300)))).compile()
    assert program.as_text().count(" fusion(") <= 485
