from dataclasses import replace
from functools import partial

import jax
import numpy as np
import optax
import pytest
import scipy.sparse as sp

import jaxqr
from experiments.checks.conic import program
from jaxqr.penalties import ElasticNet, GroupLasso
from jaxqr.selection import (
    CrossValidation,
    cross_validate,
    information_criterion,
    pivotal_lambda,
    reweighted,
)
from tests.oracle import assert_optimal, assert_solves
from tests.problems import TALL, pick, regression

pytestmark = pytest.mark.unoptimised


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


def _held_out_losses(X, y, tau, lams, test, **options):
    """Fit each fold's training rows with Clarabel."""
    losses = np.zeros((len(test), len(lams)))
    for fold, index in np.ndindex(losses.shape):
        rows = test[fold]
        fit = program(X[~rows], y[~rows], tau, lams[index] * np.mean(~rows), **options).solve()
        losses[fold, index] = _pinball(y[rows] - X[rows] @ fit.coef[0] - fit.intercept, tau).mean()
    return losses


def test_cross_validation_takes_the_default_penalty_of_solve():
    X, y = regression(TALL)
    test, lams = np.arange(60) // 20 == np.arange(3)[:, None], [1.0, 12.0, 4.0]
    result = cross_validate(X, y, 0.37, lams, folds=(~test, test), penalty=None)
    np.testing.assert_allclose(result.fold_loss, _held_out_losses(X, y, 0.37, lams, test), 1e-6)


def test_cross_validation_smooths_the_fits_but_not_the_held_out_loss():
    X, y = regression(TALL)
    test, lams = np.arange(60) // 20 == np.arange(3)[:, None], [1.0, 12.0, 4.0]
    result = cross_validate(X, y, 0.37, lams, folds=(~test, test), smoothing=2.0, tol=1e-10)
    smoothed, exact = (_held_out_losses(X, y, 0.37, lams, test, smoothing=h) for h in (2.0, 0))
    assert np.abs(smoothed / exact - 1).max() > 0.01
    np.testing.assert_allclose(result.fold_loss, smoothed, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"folds": 1},
        {"folds": 61},
        {"folds": (np.ones((2, 60)), np.ones((3, 60)))},
        {"folds": (np.zeros((2, 60)), np.ones((2, 60)))},
        {"penalty": "ridge"},
        {"smoothing": -1},
        {"smoothing": 1, "solver": "simplex"},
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


@pytest.mark.parametrize(
    "penalty",
    [
        "scad",
        pytest.param("mcp", marks=pytest.mark.stress),
        pytest.param("adaptive", marks=pytest.mark.stress),
    ],
)
def test_one_step_solves_the_lasso_with_the_penaltys_slopes(penalty):
    X, y = regression(TALL)
    y, lam = y / 4, 7.0
    lasso = jaxqr.solve(X, y, 0.37, lam)
    size = np.abs(lasso.coef)
    distances = np.abs(y - lasso.predict(X))
    noise = np.quantile(distances[distances > 1e-9], 0.5, method="inverted_cdf")
    factors = {
        "scad": np.clip((3.7 - size * 60 / lam) / 2.7, 0, 1),
        "mcp": np.maximum(1 - size * 60 / lam / 3, 0),
        "adaptive": 1 / (size * X.std(axis=0) / noise + 1 / 60),
    }[penalty]
    assert np.any((factors > 0) & (factors < 1))
    fits = reweighted(X, y, 0.37, [lam], penalty=penalty, n_steps=1)
    assert_optimal(X, y, 0.37, lam, pick(fits, 0), penalty_factor=factors)


@pytest.mark.parametrize(
    "options", [{"sign": np.array([1, 1, 0, -1, 0, 1, -1])}, {"smoothing": 0.3}], ids=", ".join
)
def test_every_step_of_reweighting_has_the_options_of_solve(options):
    X, y = regression(TALL)
    y, lam, factors = y / 4, 4.0, np.ones(7)
    for _ in range(2):
        size = np.abs(program(X, y, 0.37, lam, penalty_factor=factors, **options).solve().coef[0])
        factors = np.clip((3.7 - size * 60 / lam) / 2.7, 0, 1)
    assert np.any((factors > 0) & (factors < 1))
    last = program(X, y, 0.37, lam, penalty_factor=factors, **options)
    assert last.optimum() != pytest.approx(
        program(X, y, 0.37, lam, penalty_factor=factors).optimum(), rel=0.01
    )
    assert_solves(last, reweighted(X, y, 0.37, lam, n_steps=2, **options), rtol=1e-5)


def test_cross_validation_passes_over_fits_that_failed():
    lams, losses = np.array([4.0, 3, 2, 1]), np.array([[5.0, 2.1, 2, 1], [5, 2.3, 2.4, 1]])
    result = CrossValidation(lams, np.array(0.5), losses - [0, 0, 0.1, 0], np.ones(2), lams > 1)
    assert (result.best_lam(), result.best_lam(rule="1se")) == (2, 3)
    assert np.isnan(replace(result, converged=lams > 9).best_lam())


def test_reweighting_keeps_the_failure_of_an_earlier_step():
    X, y = regression(TALL)
    options = {"penalty": "scad", "n_steps": 3}
    needed = int(jaxqr.solve(X, y, 0.37, 7.0).n_iter)
    with pytest.warns(jaxqr.ConvergenceWarning) as caught:
        fits = reweighted(X, y, 0.37, [7.0], max_iter=needed - 1, **options)
    assert len(caught) == 1
    assert (fits.status[0], fits.gap[0] > 1e-6) == (jaxqr.Status.MAX_ITER, True)


def test_the_adaptive_lasso_has_no_units_and_never_loses_its_penalty():
    X, y = regression(TALL)
    plain = reweighted(X, y, 0.37, [3.0], penalty="adaptive", n_steps=1)
    assert 0 < np.count_nonzero(plain.coef) < 7
    for unit in (1e-3, 1e3):
        fits = reweighted(unit * X, y, 0.37, [unit * 3], penalty="adaptive", n_steps=1)
        np.testing.assert_allclose(unit * fits.coef, plain.coef, atol=1e-9)

    y = X @ np.arange(7.0) + np.where(np.arange(60) < 20, y, 0)
    lasso = jaxqr.solve(X, y, 0.37, 1.0)
    assert np.sum(np.abs(y - lasso.predict(X)) < 1e-9) > 30
    distances = np.abs(y - np.quantile(y, 0.37, method="inverted_cdf"))
    spread = np.exp(np.log(distances[distances > 0]).mean())
    factors = 1 / (np.abs(lasso.coef) * X.std(axis=0) / spread + 1 / 60)
    fits = reweighted(X, y, 0.37, [1.0], penalty="adaptive", n_steps=1)
    assert_optimal(X, y, 0.37, 1.0, pick(fits, 0), penalty_factor=factors)


@pytest.mark.stress
def test_weights_count_as_rows_everywhere():
    X, y = regression(TALL)
    counts = np.random.default_rng(0).integers(0, 8, 60)
    repeated = X.repeat(counts, axis=0), y.repeat(counts)
    weighted = partial(pivotal_lambda, X, 0.1, n_draws=4000)
    assert weighted(sample_weight=counts) == pytest.approx(
        float(pivotal_lambda(repeated[0], 0.1, n_draws=4000)), rel=0.03
    )
    # Weights that add up to fewer rows than there are only change the scale.
    assert weighted(sample_weight=0.01) == pytest.approx(0.01 * weighted(sample_weight=1))
    fits = jaxqr.path(X, y, 0.37, sample_weight=counts)
    np.testing.assert_allclose(
        information_criterion(X, y, fits, sample_weight=counts),
        information_criterion(*repeated, fits),
    )
    for survey in (partial(information_criterion, X, y, fits), weighted):
        with pytest.warns(UserWarning, match=r"sample_weight / sample_weight.mean\(\)"):
            survey(sample_weight=1000.0 * counts)


@pytest.mark.stress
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


@pytest.mark.stress
def test_tuning_each_factor_spares_the_true_features():
    X, y = regression((400, 7))
    tuned = jaxqr.tune(X[:60], y[:60], 0.5, 3.0, X[60:], y[60:], per_feature=True, n_steps=40)
    assert tuned.lam == 3
    assert np.median(tuned.penalty_factor[:3]) < 1 < np.median(tuned.penalty_factor[3:])
    with pytest.raises(ValueError, match="X_val"):
        jaxqr.tune(X, y, 0.5, 3.0, X[:, :2], y)
    with pytest.raises(ValueError, match="smoothing"):
        jaxqr.tune(X, y, 0.5, 3.0, X, y, smoothing=0)


GROUPS = [0, 0, 1, 1, 2, 2, 2]


@pytest.mark.parametrize(
    ("penalty", "per_feature"),
    [
        (ElasticNet(0.4), True),
        pytest.param(ElasticNet(0.0), False, marks=pytest.mark.stress),
        pytest.param(GroupLasso(GROUPS), False, marks=pytest.mark.stress),
        pytest.param(GroupLasso(GROUPS, 0.5, weights=[1, 2, 3]), True, marks=pytest.mark.stress),
    ],
)
def test_tuning_descends_with_any_penalty_and_signs(penalty, per_feature):
    X, y = regression((120, 7))
    options = {"penalty": penalty, "sign": np.array([1, 1, 0, 0, 0, 0, 0]), "smoothing": 0.5}
    factors, rate = np.linspace(0.5, 2, 7) if per_feature else np.ones(7), 0.5
    tuned = jaxqr.tune(
        X[:60], y[:60], 0.5, 4.0, X[60:], y[60:], per_feature=per_feature, penalty_factor=factors,
        optimizer=optax.sgd(rate), n_steps=2, **options,
    )  # fmt: skip

    def posed(logs):
        lam, own = (4.0, factors * np.exp(logs)) if per_feature else (4 * np.exp(logs), factors)
        return lam, own, program(X[:60], y[:60], 0.5, lam, penalty_factor=own, **options)

    def loss(logs):
        fit = posed(logs)[2].solve()
        return _pinball(y[60:] - X[60:] @ fit.coef[0] - fit.intercept, 0.5).mean()

    steps = 1e-3 * np.eye(7 if per_feature else 1)
    logs = -rate * np.array([loss(step) - loss(-step) for step in steps]) / 2e-3
    np.testing.assert_allclose(tuned.losses, [loss(0 * logs), loss(logs)], rtol=1e-4)
    assert tuned.losses[1] < tuned.losses[0]
    lam, own, problem = posed(logs)
    np.testing.assert_allclose(np.r_[tuned.lam, tuned.penalty_factor], np.r_[lam, own], rtol=1e-3)
    assert_solves(problem, tuned.fit, rtol=1e-4)


def test_a_pure_group_lasso_has_no_factors_to_tune():
    X, y = regression(TALL)
    with pytest.raises(ValueError, match=r"per_feature.*l1_ratio is zero"):
        jaxqr.tune(X, y, 0.5, 3.0, X, y, per_feature=True, penalty=GroupLasso(GROUPS))
