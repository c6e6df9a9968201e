"""Tuning the compiler changes no answer, and an untested JAX goes without it."""

import jax
import numpy as np
import pytest

import jaxqr
from jaxqr import versions
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.programs import options as programs
from jaxqr.boundary.programs import store
from jaxqr.primitives.numerics import dot
from jaxqr.primitives.reductions import total
from tests.oracle import assert_optimal
from tests.problems import TALL, regression


def _data():
    return check_call(*regression(), 0.5, fit_intercept=True).data


def _options():
    return programs._quick_options(_data())


@pytest.mark.skipif(not versions.is_tested_jax(), reason="this JAX gets no options")
def test_the_installed_compiler_takes_every_option():
    assert len(_options()) >= 5
    assert jax.jit(abs).lower(-1.0).compile(dict(_options()))(-1.0) == 1


def test_the_compiler_does_not_sum_the_default_weights_itself():
    total_weight = jax.jit(lambda data: total(data.loss.weights))
    assert " reduce(" in total_weight.lower(_data()).compile().as_text()


def test_only_an_accelerator_is_asked_for_the_highest_precision():
    def lowered(platform):
        product = jax.export.export(jax.jit(jax.vmap(dot, (None, 0))), platforms=[platform])
        return product(np.ones((3, 4), np.float32), np.ones((2, 4), np.float32)).mlir_module()

    assert "HIGHEST" in lowered("tpu")
    assert "HIGHEST" not in lowered("cpu")


def test_a_product_keeps_its_digits_whatever_precision_the_caller_has_set():
    matrix = np.random.default_rng(0).random((64, 64), np.float32)
    with jax.default_matmul_precision("BF16_BF16_F32"):
        product = dot(matrix, matrix)
    np.testing.assert_allclose(product, matrix.astype(float) @ matrix, rtol=1e-6)


@pytest.fixture
def afresh(monkeypatch):
    """Return a function after which the same arguments compile again."""

    def forget():
        monkeypatch.setenv("JAXQR_CACHE_DIR", "")
        store._held.cache_clear()

    yield forget
    store._held.cache_clear()


def test_a_newer_jax_fits_without_any_tuning(monkeypatch, afresh):
    monkeypatch.setattr(versions, "JAX_VERSION", (0, 99))
    afresh()
    X, y = regression(TALL)
    assert _options() == ()
    assert_optimal(X, y, 0.5, 3.0, jaxqr.solve(X, y, 0.5, 3.0))
