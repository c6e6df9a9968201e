"""The default grid, where cross-validation stops on it, and the cap on a path's support."""

import jax
import numpy as np
import pytest

import jaxqr
from jaxqr import Status
from jaxqr.penalties import ElasticNet
from jaxqr.selection import cross_validate, information_criterion, reweighted
from tests.oracle import assert_optimal
from tests.problems import TALL, WIDE, pick, regression

pytestmark = pytest.mark.unoptimised


def _sparse(n_true, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((100, 300))
    return X, 1.5 * X[:, :n_true].sum(axis=1) + rng.standard_t(3, 100)


@pytest.mark.parametrize("unit", [3e4, 1e15, 1e-9])
def test_the_grid_serves_columns_of_every_scale(unit):
    X, y = regression(TALL)
    plain = np.asarray(jaxqr.path(X, y, 0.5).lam)
    np.testing.assert_allclose(plain, plain[0] * np.geomspace(1, 1e-3, 100))
    X[:, 0] *= unit
    fits = jaxqr.path(X, y, 0.5)
    sizes = np.count_nonzero(fits.coef, axis=1)
    assert (sizes[0], sizes[-1]) == (0, 7)
    assert fits.converged.all()
    assert np.median(fits.lam[:-1] / fits.lam[1:]) < 1.2


def test_the_search_stops_early_with_the_whole_grids_losses():
    X, y = _sparse(2)
    grid = jaxqr.path(X, y, [0.25, 0.5]).lam
    stopped, whole = cross_validate(X, y, [0.25, 0.5]), cross_validate(X, y, 0.5, grid[1])
    size = np.unique(stopped.lam[1]).size
    assert size < 60
    assert whole.lam.size == 100
    np.testing.assert_allclose(stopped.loss[1, :size], whole.loss[:size], rtol=1e-6)
    assert stopped.best_lam()[1] == pytest.approx(float(whole.best_lam()))


def test_large_columns_of_noise_do_not_end_the_search():
    X, y = _sparse(3)
    X[:, -20:] *= 1e4
    result = cross_validate(X, y, 0.5)
    assert result.loss[:50].min() > 0.9 * result.loss[0]
    assert result.loss.min() < 0.75 * result.loss[0]


def test_the_search_goes_on_while_the_last_is_best():
    # In such large units of y, the ridge holds the coefficients back far down the grid.
    X, y = regression(TALL)
    result = cross_validate(X, 1e4 * y, 0.5, penalty=ElasticNet(0.5), folds=np.arange(60) % 3)
    assert 100 < result.lam.size < 200
    assert result.loss.min() < 0.7 * result.loss[99]


def test_a_transformed_search_is_the_direct_one_with_its_last_repeated():
    X, y = regression(WIDE)
    ys = np.stack([y, np.random.default_rng(1).standard_normal(24)])
    batch = jax.jit(jax.vmap(lambda y: cross_validate(X, y, 0.4, folds=3, max_size=9)))(ys)
    for member, each in enumerate(ys):
        direct = cross_validate(X, each, 0.4, folds=3, max_size=9)
        places = np.minimum(np.arange(200), direct.lam.size - 1)
        assert direct.lam.size < 40
        np.testing.assert_allclose(batch.lam[member], direct.lam[places])
        np.testing.assert_allclose(batch.fold_loss[member], direct.fold_loss[:, places], 1e-7)


@pytest.mark.stress
def test_the_search_has_a_gradient():
    X, y = regression(TALL)
    least = jax.jit(lambda unit: cross_validate(X, unit * y, 0.37, folds=3).loss.min())
    assert jax.grad(least)(1.0) == pytest.approx(float(least(1.0)))


@pytest.mark.parametrize("solver", ["auto", pytest.param("admm", marks=pytest.mark.stress)])
def test_a_cap_ends_the_path_where_its_support_is_first_too_large(solver):
    X, y = regression(WIDE)
    lams = np.random.default_rng(0).permutation(np.geomspace(12, 0.1, 30))
    whole = jaxqr.path(X, y, [0.37, 0.6], lams, solver=solver)

    def capped(size):
        return jaxqr.path(X, y, [0.37, 0.6], lams, max_size=size, solver=solver)

    is_over = np.count_nonzero(whole.coef, axis=-1) > 6
    is_beyond = lams <= np.max(lams * is_over, axis=1, keepdims=True)
    for fits in (capped(6), jax.jit(capped)(6)):
        np.testing.assert_array_equal(fits.status, is_beyond * Status.CAPPED)
        assert fits.n_iter.sum() < whole.n_iter.sum() / 2
        last = np.where(is_beyond[0], np.inf, lams).argmin()
        assert_optimal(X, y, 0.37, lams[last], pick(fits, (0, last)), rtol=1e-5)
        assert (fits.coef[0][is_beyond[0]] == fits.coef[0, last]).all()


def test_a_capped_path_has_the_gradient_of_its_last_fit():
    X, y = regression(TALL)

    def last(unit):
        return jaxqr.path(X, unit * y, 0.37, np.geomspace(20, 0.1, 10), max_size=3).coef[-1, 0]

    value, slope = jax.jit(jax.value_and_grad(last))(1.0)
    assert slope == pytest.approx(float(value))
    assert value > 1


def test_a_cap_reaches_reweighting_and_given_penalties():
    X, y = regression(TALL)
    lams = np.geomspace(20, 0.1, 10)
    fits, whole = (reweighted(X, y, 0.37, lams, max_size=size) for size in (3, None))
    assert set(fits.status.tolist()) == {Status.CONVERGED, Status.CAPPED}
    np.testing.assert_allclose(fits.coef[fits.converged], whole.coef[fits.converged])
    result = cross_validate(X, y, 0.37, lams, max_size=3)
    np.testing.assert_array_equal(np.isinf(result.loss), ~result.converged)
    assert result.converged[result.best_index()] > result.converged[-1]


@pytest.mark.parametrize("small", [2**17, 0])
def test_a_search_scores_scad_as_lone_fits_do(small, monkeypatch):
    """Its steps start from those at the last λ, and it skips the λ that pad a run."""
    X, y = _sparse(5)
    monkeypatch.setattr("jaxqr.selection.searching._SMALL_ENTRIES", small)
    is_test = np.arange(100) % 4 == 0
    result = cross_validate(X, y, 0.5, folds=(~is_test[None], is_test[None]), penalty="scad")
    assert 20 < result.lam.size < 100
    for place in (10, 19, 20, -1):
        fit = reweighted(X, y, 0.5, 0.75 * result.lam[place], sample_weight=1.0 * ~is_test)
        loss = np.abs(y - fit.predict(X))[is_test].mean() / 2
        assert result.loss[place] == pytest.approx(loss, rel=1e-8)


def test_the_default_criterion_finds_strong_effects_and_no_others():
    for n_true, seed in [(5, 0), (5, 1), (5, 2), (0, 3), (0, 4)]:
        X, y = _sparse(n_true, seed)
        fits = jaxqr.path(X, y, 0.5)
        chosen = np.asarray(fits.coef)[np.argmin(information_criterion(X, y, fits))] != 0
        assert chosen[:n_true].all()
        assert chosen.sum() <= 3 * n_true


def test_the_default_criterion_is_hbic_of_the_refit():
    X, y = _sparse(5, seed=2)
    fits = jaxqr.path(X, y, 0.5)
    scores, refit = information_criterion(X, y, fits), jaxqr.solve(X[:, :5], y, 0.5, 0.0)
    hbic = np.log(refit.objective) + 5 * np.log(100) * np.log(300) / 200
    assert scores.min() == pytest.approx(float(hbic), abs=1e-3)
    assert scores.argmin() == np.flatnonzero(np.count_nonzero(fits.coef, axis=1) == 5)[-1]


def test_a_cap_that_no_fit_meets_is_an_error():
    for function in (jaxqr.path, cross_validate):
        with pytest.raises(ValueError, match="max_size"):
            function(*regression(TALL), 0.37, np.geomspace(2, 0.1, 10), max_size=1)
