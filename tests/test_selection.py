import jax
import numpy as np
import optax
import pytest
import scipy.sparse as sp

import jaxqr
from jaxqr.selection import cross_validate, information_criterion, pivotal_lambda, reweighted
from tests.oracle import assert_optimal
from tests.problems import TALL, pick, regression


def _pinball(residual, tau):
    return np.maximum(tau * residual, (tau - 1) * residual)


def test_cross_validation_equals_fits_that_never_saw_the_held_out_rows():
    X, y = regression(TALL)
    X[:20, 0] *= 30
    test = np.arange(60) // 20 == np.arange(3)[:, None]
    lams = np.array([1.0, 12.0, 4.0])
    expected = np.zeros((3, 3))
    for fold, rows in enumerate(test):
        scaled = X / X[~rows].std(axis=0)
        fits = jaxqr.path(scaled[~rows], y[~rows], 0.37, lams * 2 / 3)
        expected[fold] = _pinball(y[rows] - np.asarray(fits.predict(scaled[rows])), 0.37).mean(
            axis=1
        )

    def run(X, y, folds):
        return cross_validate(X, y, 0.37, lams, folds=folds, standardize=True)

    for result in (run(X, y, (~test, test)), jax.jit(run)(X, y, (~test, test))):
        assert result.converged.all()
        np.testing.assert_allclose(result.fold_loss, expected)
        np.testing.assert_allclose(result.standard_error, expected.std(axis=0, ddof=1) / 3**0.5)
        loss, least = expected.mean(axis=0), expected.mean(axis=0).argmin()
        assert result.best_lam() == lams[least]
        within = loss <= loss[least] + result.standard_error[least]
        assert result.best_lam(rule="1se") == lams[within].max()


@pytest.mark.parametrize(
    "options",
    [
        {"folds": 1},
        {"folds": 61},
        {"folds": (np.ones((2, 60)), np.ones((3, 60)))},
        {"folds": (np.zeros((2, 60)), np.ones((2, 60)))},
        {"penalty": "ridge"},
        {"concavity": 3},
        {"concavity": 2, "penalty": "scad"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        cross_validate(*regression(TALL), 0.5, [1.0], **options)


def test_criteria_follow_their_formula():
    X, y = regression()
    fits = jaxqr.path(X, y, [0.3, 0.5], [6.0, 0.1])
    sizes = np.count_nonzero(fits.coef, axis=-1)
    loss = _pinball(y - np.asarray(fits.predict(X)), np.asarray(fits.tau)[..., None]).sum(axis=-1)
    for kind, factor in (("bic", 1), ("hbic", np.log(150))):
        scores = jax.jit(information_criterion, static_argnames="kind")(X, y, fits, kind=kind)
        np.testing.assert_allclose(
            scores[:, 0], np.log(loss[:, 0]) + sizes[:, 0] * factor * np.log(24) / 48
        )
        assert np.isposinf(scores[:, 1]).all()


def test_the_pivotal_penalty_is_a_quantile_of_the_noise():
    rng = np.random.default_rng(0)
    X = np.maximum(rng.standard_normal((200, 50)), 0) * rng.uniform(1, 2, 50)
    slopes = 0.3 - (rng.standard_cauchy((4000, 200)) <= np.tan(np.pi * (0.3 - 0.5)))
    noise = np.abs(slopes @ (X - X.mean(axis=0))).max(axis=1)
    lam = jax.jit(lambda X, key: pivotal_lambda(X, 0.3, key=key))(X, jax.random.key(0))
    assert np.mean(1.1 * noise <= lam) == pytest.approx(0.9, abs=0.03)
    assert pivotal_lambda(sp.csr_array(X), [0.3])[0] == pytest.approx(float(lam))


@pytest.mark.parametrize("penalty", ["scad", "mcp", "adaptive"])
def test_one_step_solves_the_lasso_with_the_penaltys_slopes(penalty):
    X, y = regression(TALL)
    y, lam = y / 4, 7.0
    lasso = jaxqr.solve(X, y, 0.37, lam)
    size = np.abs(lasso.coef)
    noise = np.sort(np.abs(y - lasso.predict(X)))[29]
    factors = {
        "scad": np.clip((3.7 - size * 60 / lam) / 2.7, 0, 1),
        "mcp": np.maximum(1 - size * 60 / lam / 3, 0),
        "adaptive": 1 / (size / noise + 1 / 60),
    }[penalty]
    assert np.any((factors > 0) & (factors < 1))
    fits = reweighted(X, y, 0.37, [lam], penalty=penalty, n_steps=1)
    assert_optimal(X, y, 0.37, lam, pick(fits, 0), penalty_factor=factors)


def test_tuning_a_single_penalty_finds_the_best_of_a_grid():
    X, y = regression((120, 7))
    train, validation = (X[:60], y[:60]), (X[60:], y[60:])
    tuned = jaxqr.tune(
        *train, 0.5, 10.0, *validation, smoothing=0.5, optimizer=optax.lbfgs(), n_steps=8
    )
    grid = jaxqr.path(*train, 0.5, np.geomspace(10, 0.01, 50), smoothing=0.5)
    on_grid, reached = (
        _pinball(y[60:] - np.asarray(fit.predict(X[60:])), 0.5).mean(axis=-1)
        for fit in (grid, tuned.fit)
    )
    assert reached == pytest.approx(float(np.min(tuned.losses)))
    assert reached < 1.02 * on_grid.min() < 0.9 * tuned.losses[0]


def test_tuning_each_factor_spares_the_true_features():
    X, y = regression((400, 7))
    tuned = jaxqr.tune(X[:60], y[:60], 0.5, 3.0, X[60:], y[60:], per_feature=True, n_steps=40)
    assert tuned.lam == 3
    assert np.median(tuned.penalty_factor[:3]) < 1 < np.median(tuned.penalty_factor[3:])
    with pytest.raises(ValueError, match="X_val"):
        jaxqr.tune(X, y, 0.5, 3.0, X[:, :2], y)
    with pytest.raises(ValueError, match="smoothing"):
        jaxqr.tune(X, y, 0.5, 3.0, X, y, smoothing=0)
