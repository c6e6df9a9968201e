"""Blocks of their own types, with missing calls, give the results of the imputed floats."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import cross_val_score

import jaxqr
from jaxqr import Blocks
from jaxqr.estimators import QuantileLasso, QuantileLassoCV
from jaxqr.selection import cross_validate
from tests.design.test_small_integers import _largest_float
from tests.oracle import assert_certified, assert_optimal

# Just too large to be converted whole.
LARGE, SMALL = (130, 33_000), (60, 12)


def _cohort(shape, seed=0):
    """Return two covariates, calls with a twentieth missing, y, and the imputed matrix."""
    rng, (n, p) = np.random.default_rng(seed), shape
    calls = rng.binomial(2, rng.uniform(0.05, 0.5, p), shape).astype(np.int8)
    covariates = rng.normal([50, 0], [10, 1], (n, 2))
    y = covariates @ [0.1, 1] + calls[:, :3] @ np.full(3, 2.0) + rng.standard_t(4, n)
    calls[rng.random(shape) < 0.05] = -127
    return covariates, calls, y, np.hstack([covariates, _filled(calls, calls)])


def _filled(calls, fitted):
    return np.where(calls < 0, np.ma.masked_less(fitted, 0).mean(axis=0).filled(0), calls)


def _factors(X):
    return 1.0 * (np.arange(X.shape[1]) >= 2)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    covariates, calls, y, floats = _cohort(LARGE)
    np.save(file := tmp_path_factory.mktemp("calls") / "calls.npy", calls)
    return covariates, np.load(file, mmap_mode="r"), y, floats


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from([0.2, 0.5, 0.9]), st.sampled_from([0.0, 1.0, 5.0]))
def test_small_blocks_reach_the_optimum_of_the_imputed_matrix(seed, tau, lam):
    covariates, calls, y, floats = _cohort(SMALL, seed)
    options = {"penalty_factor": _factors(floats)}
    fit = jaxqr.solve(Blocks(covariates, calls, missing=-127), y, tau, lam, **options)
    assert_optimal(floats, y, tau, lam, fit, **options)


def test_a_large_path_is_certified_and_screened_for_the_imputed_matrix(large):
    covariates, calls, y, floats = large
    X, options = Blocks(covariates, calls, missing=-127), {"penalty_factor": _factors(floats)}
    fits, expected = (jaxqr.path(each, y, 0.3, max_size=60, **options) for each in (X, floats))
    assert 10 < fits.converged.sum() == expected.converged.sum()
    np.testing.assert_allclose(fits.objective, expected.objective, rtol=1e-9)
    assert_certified(floats, y, 0.3, fits, **options)
    is_kept = jaxqr.screen(X, y, 0.3, fits.lam[5], rule="gap", init=fits[5], **options)
    assert is_kept[fits.coef[5] != 0].all()
    assert is_kept.sum() < 100


@pytest.mark.parametrize("missing", [-127, np.nan])
def test_under_jit_no_float_copy_is_made_and_the_audit_holds(large, missing):
    covariates, calls, y, floats = large
    calls = calls if missing == -127 else np.where(calls < 0, np.nan, calls).astype(np.float32)

    def fit(covariates, calls):
        return jaxqr.solve(Blocks(covariates, calls, missing=missing), y, 0.5, 12.0, tol=1e-13)

    if missing == -127:
        assert _largest_float(jax.make_jaxpr(fit)(covariates, calls).jaxpr) < calls.size / 8
    found = jax.jit(fit)(covariates, calls)
    assert found.converged
    assert_certified(floats, y, 0.5, found[None])


@pytest.mark.parametrize("shape", [SMALL, LARGE])
def test_predict_uses_the_means_of_the_fit(shape):
    covariates, calls, y, _ = _cohort(shape)
    X, (ages, new, *_) = Blocks(covariates, calls, missing=-127), _cohort(shape, seed=1)
    new[:, 0] = -127
    rows, floats = Blocks(ages, new, missing=-127), np.hstack([ages, _filled(new, calls)])
    fits = pickle.loads(pickle.dumps(jaxqr.solve(X, y, [0.3, 0.6], 6.0)))
    assert fits.coef[:, 2].all()
    np.testing.assert_allclose(fits.predict(rows), fits.predict(floats), rtol=1e-12)
    np.testing.assert_allclose(
        jax.jit(lambda f, X: f[1].predict(X))(fits, rows), fits[1].predict(floats)
    )
    model = QuantileLasso(quantile=0.3, alpha=6 / len(y)).fit(X, y)
    np.testing.assert_allclose(model.predict(rows[:5]), fits[0].predict(floats[:5]), rtol=1e-8)


def test_a_fit_without_means_refuses_missing_calls():
    covariates, calls, y, floats = _cohort(SMALL)
    for fit in jaxqr.solve(floats, y, 0.5, 1.0), QuantileLasso().fit(floats, y):
        with pytest.raises(ValueError, match="the fit has no means"):
            fit.predict(Blocks(covariates, calls, missing=-127))
        with pytest.raises(ValueError, match=r"also hold -127.*missing=-127"):
            fit.predict(np.hstack([covariates, calls]))


@pytest.mark.unoptimised
def test_cross_validation_and_scikit_learn_take_blocks():
    covariates, calls, y, floats = _cohort(SMALL)
    X = Blocks(pd.DataFrame(covariates, columns=["age", "pc"]), calls, missing=-127)
    np.testing.assert_allclose(cross_validate(X, y, 0.5).loss, cross_validate(floats, y, 0.5).loss)
    by_name = QuantileLassoCV(penalty_factor={"age": 0, "pc": 0}).fit(X, y)
    by_position = QuantileLassoCV(penalty_factor=_factors(floats)).fit(floats, y)
    np.testing.assert_allclose(by_name.coef_, by_position.coef_, atol=1e-9)
    assert "age" in by_name.summary()
    assert cross_val_score(QuantileLasso(), X, y, cv=3).mean() > 0.1


@pytest.mark.parametrize("library", [pd, pl])
def test_a_frame_of_calls_and_covariates_is_not_widened(large, library):
    covariates, calls, y, _ = large
    calls, names = np.maximum(calls, 0), [f"rs{j}" for j in range(calls.shape[1])]
    if library is pd:
        frame = pd.DataFrame(calls, columns=names).assign(age=covariates[:, 0])
    else:
        frame = pl.DataFrame(calls, names).with_columns(age=covariates[:, 0])
    expected = QuantileLasso(alpha=0.1).fit(floats := np.c_[calls, covariates[:, 0]], y)
    model = QuantileLasso(alpha=0.1).fit(frame, y)
    tracemalloc.start()
    fitted = model.fit(frame, y).predict(frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * floats.nbytes
    np.testing.assert_allclose(fitted, expected.predict(floats), rtol=1e-8)


@pytest.mark.parametrize("missing", [-9, -127, np.nan])
def test_a_frames_nulls_are_missing_calls(missing):
    _, calls, _, floats = _cohort(SMALL)
    frame = pd.DataFrame(calls).add_prefix("rs").astype("Int8").mask(calls < 0)
    for each in frame, pl.from_pandas(frame):
        np.testing.assert_allclose(Blocks(each, missing=missing), floats[:, 2:])


@pytest.mark.unoptimised
def test_covariates_beside_a_sparse_block():
    covariates, calls, y, _ = _cohort((80, 400))
    rare = sp.csr_array(calls == 2, dtype=float)
    floats = np.hstack([covariates, rare.toarray()])
    options = {"penalty_factor": _factors(floats)}
    fit = jaxqr.solve(Blocks(covariates, rare), y, 0.4, 1.5, **options)
    assert_optimal(floats, y, 0.4, 1.5, fit, **options)


@pytest.mark.unoptimised
def test_the_gradient_in_the_covariates_and_in_float_calls():
    covariates, calls, y, _ = _cohort(SMALL)
    calls = np.where(calls < 0, np.nan, calls + np.random.default_rng(0).normal(0, 0.1, SMALL))

    def by_blocks(covariates, calls):
        return jaxqr.solve(Blocks(covariates, calls, missing=np.nan), y, 0.4, 1.0).objective

    def by_hand(covariates, calls):
        filled = jnp.where(jnp.isnan(calls), jnp.nanmean(calls, axis=0), calls)
        return jaxqr.solve(jnp.hstack([covariates, filled]), y, 0.4, 1.0).objective

    found, expected = (jax.grad(each, (0, 1))(covariates, calls) for each in (by_blocks, by_hand))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found, expected)


@pytest.mark.parametrize(
    ("code", "dtype"),
    [
        (-127, "int8"),
        (-9, "int8"),
        (-1, "int8"),
        (9, "int8"),
        (255, "uint8"),
        (-9, int),
        (-9, float),
    ],
)
def test_an_undeclared_code_is_refused(code, dtype):
    _, calls, y, floats = _cohort((60, 40))
    coded = np.where(calls < 0, code, calls.astype(int)).astype(dtype)
    for X in coded, pd.DataFrame(coded):
        with pytest.raises(ValueError, match=rf"jaxqr.Blocks\(X, missing={code}\)"):
            jaxqr.path(X, y, 0.5)
    np.testing.assert_allclose(Blocks(coded, missing=code), floats[:, 2:])
    np.testing.assert_array_equal(Blocks(coded, missing=False), coded)


def test_other_small_integers_are_not_taken_for_codes():
    rng = np.random.default_rng(0)
    for low, high in (-1, 2), (-1, 3), (-2, 3), (0, 10), (-127, 128):
        X = rng.integers(low, high, (100, 40)).astype(np.int8)
        np.testing.assert_array_equal(Blocks(X), X)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (Blocks, "at least one"),
        (lambda: Blocks(np.ones((3, 1)), np.ones((4, 1))), "same rows"),
        (lambda: Blocks(np.ones(3)), r"blocks\[0\] must have shape"),
        (lambda: Blocks(np.ones((3, 1)), missing="NA"), "missing must be"),
        (lambda: Blocks(sp.csr_array(-9 * np.eye(2)), missing=-9), "is sparse"),
        (lambda: jaxqr.solve(Blocks([[np.nan], [1]], missing=-9), [1, 2], 0.5, 1), "NaN"),
    ],
)
def test_bad_blocks_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_mistakes_in_a_cohort_are_named():
    covariates, calls, y, _ = _cohort((60, 40))
    people, raw = pd.DataFrame(covariates, columns=["age", "pc"]), np.hstack([covariates, calls])
    X, row = Blocks(covariates, calls, missing=-127), raw[(calls < 0).any(axis=1)][:1]
    for fit in jaxqr.solve(X, y, 0.5, 1.0), QuantileLasso().fit(X, y):
        with pytest.raises(ValueError, match="also hold -127"):
            fit.predict(row)
    with pytest.warns(UserWarning, match="different orders"):
        jaxqr.solve(Blocks(people, calls, missing=-127), pd.Series(y)[::-1], 0.5, 1.0)
    for block, message in (
        (people.assign(sex="F"), "'sex'"),
        (people.mask(people < 0), "'pc'"),
        (np.where(calls < 0, np.nan, calls), "missing=np.nan"),
        (calls.astype(np.uint8), "also hold 129"),
    ):
        with pytest.raises(ValueError, match=message):
            Blocks(block, calls, missing=-127)
