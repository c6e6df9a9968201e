"""Tuning the compiler changes no answer, and an untested JAX goes without it."""

import sys
from functools import partial

import jax
import numpy as np
import pytest

import jaxqr
from jaxqr import versions
from jaxqr.boundary import programs, store
from jaxqr.boundary.arguments import check_call
from jaxqr.primitives.numerics import dot
from jaxqr.primitives.reductions import total, totals
from tests.oracle import assert_optimal
from tests.problems import TALL, WIDE, awkward, regression

merges_kernels = pytest.mark.skipif(not versions.is_oldest_jax(), reason="only JAX 0.10 merges")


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


@pytest.mark.skipif(versions.is_oldest_jax(), reason="asking costs nothing there")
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
    monkeypatch.setitem(sys.modules, "jaxqr.engine.kernels", None)
    afresh()
    X, y = regression(TALL)
    assert _options() == ()
    assert_optimal(X, y, 0.5, 3.0, jaxqr.solve(X, y, 0.5, 3.0))


@merges_kernels
@pytest.mark.parametrize(
    ("solver", "shape"), [("simplex", WIDE), pytest.param("admm", TALL, marks=pytest.mark.stress)]
)
def test_merged_kernels_change_no_fit(solver, shape, monkeypatch, afresh):
    texts, compiled = [], store._compiled

    def noted(lowered, options):
        texts.append(lowered.as_text())
        return compiled(lowered, options)

    def objectives():
        afresh()
        texts.clear()
        cases = (awkward(shape, seed) for seed in range(30))
        fits = [jaxqr.solve(X, y, tau, 1.0, solver=solver, **more) for X, y, tau, _, more in cases]
        assert all(fit.converged for fit in fits)
        return [fit.objective for fit in fits], "".join(texts).count("xla_cpu_small_call")

    monkeypatch.setattr(store, "_compiled", noted)
    merged, n_merged = objectives()
    monkeypatch.setattr("jaxqr.engine.kernels.with_merged_kernels", lambda f, *more: f(*more))
    plain, n_plain = objectives()
    assert n_merged > 0 == n_plain
    np.testing.assert_allclose(merged, plain, rtol=1e-11 if solver == "simplex" else 1e-6)


@merges_kernels
def test_what_xla_would_refuse_in_a_merged_kernel_is_kept_out():
    from jaxqr.engine.kernels import with_merged_kernels

    def function(A, v, order):
        # XLA sees through this use of `order`, and would leave the kernel an unused input.
        v = jax.lax.select(np.True_, v, v * order[0]) + jax.lax.dynamic_slice(
            v[:1], order[:1], (1,)
        )
        first, _ = totals(v**2, v)
        product = jax.lax.while_loop(lambda u: u[0] < 9, lambda u: u + abs(A @ v)[0] + 1, v)
        return first, (A * 2) @ A.T, v.at[order].add(1), v.sum() * v.max(), jax.numpy.sort(product)

    rng = np.random.default_rng(0)
    arguments = rng.standard_normal((9, 20_000)), rng.standard_normal(20_000), rng.permutation(9)
    merged = jax.jit(partial(with_merged_kernels, function)).lower(*arguments).compile()
    for found, plain in zip(merged(*arguments), jax.jit(function)(*arguments), strict=True):
        np.testing.assert_allclose(found, plain, rtol=1e-11)
    assert 'inlineable="false"' in merged.as_text()


@pytest.mark.stress
@merges_kernels
def test_constants_do_not_abort_the_compiler():
    """The limits and levels of `debiased` are constants, which XLA copies into a merged kernel."""
    rng = np.random.default_rng(0)
    result = jaxqr.inference.debiased(rng.normal(size=(300, 60)), rng.normal(size=300), 0.5, 0)
    assert result.status == 0
