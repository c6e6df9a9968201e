"""Members of a batch share work, and nothing else."""

import re

import jax
import numpy as np
import pytest

import jaxqr
from jaxqr.boundary import pacing
from tests.oracle import assert_optimal, dual_violation
from tests.problems import TALL, WIDE, pick, regression

pytestmark = pytest.mark.unoptimised

LEVELS = np.random.default_rng(0).permutation(np.linspace(0.3, 0.7, 21))


def _alone(X, y, tau, lam, **options):
    ones = {"penalty_factor": np.ones(X.shape[1]), "sample_weight": np.ones(len(X))}
    return jaxqr.solve(X, y, tau, lam, **ones, **options)


@pytest.mark.stress
def test_levels_take_fewer_pivots_together_and_reach_the_same_objectives():
    X, y = regression()
    alone = [_alone(X, y, tau, 3.0) for tau in LEVELS]
    with_a_bad_one = jax.jit(jax.vmap(lambda tau: jaxqr.solve(X, y, tau, 3.0)))
    batched = with_a_bad_one(np.insert(LEVELS, 5, 7.0))
    assert batched.status[5] == jaxqr.Status.INVALID_INPUT
    batched = jax.tree.map(lambda field: np.delete(field, 5, axis=0), batched)
    for fits in (jaxqr.solve(X, y, LEVELS, 3.0), batched):
        assert fits.converged.all()
        np.testing.assert_array_equal(fits.tau, LEVELS)
        np.testing.assert_allclose(fits.objective, [fit.objective for fit in alone], rtol=1e-12)
        assert fits.n_iter.sum() < sum(fit.n_iter for fit in alone) / 2


def test_a_member_that_fails_from_its_neighbours_start_is_fitted_from_cold(monkeypatch):
    fit_level, starts = pacing._fit_level, []

    def failing_when_warm(plan, data, hints, watch):
        starts.append(bool(np.isfinite(hints.neighbour.coef).all()))
        limits = hints.limits._replace(max_iter=np.int32(1)) if starts[-1] else hints.limits
        return fit_level(plan, data, hints._replace(limits=limits), watch)

    monkeypatch.setattr(pacing, "_fit_level", failing_when_warm)
    monkeypatch.setattr(pacing, "n_threads", lambda *_: 1)
    assert jaxqr.solve(*regression(), [0.2, 0.8], 3.0).converged.all()
    assert starts == [False, True, False]


def test_a_neighbour_lends_no_iterations():
    X, y = regression()
    with pytest.warns(jaxqr.ConvergenceWarning, match="3 of 3"):
        fits = jaxqr.solve(X, y, [0.5, 0.5, 0.5], 0.5, max_iter=12)
    assert np.ptp(fits.objective) == 0


@pytest.mark.stress
def test_penalties_below_an_interpolating_fit_cost_nothing():
    X, y = regression()
    fits = jax.tree.map(np.asarray, jaxqr.path(X, y, 0.4))
    first = np.argmax(np.count_nonzero(fits.coef, axis=1) == WIDE[0] - 1)
    rest = np.all(fits.coef == fits.coef[-1], axis=1)
    assert first <= np.argmax(rest) < 80
    assert not fits.n_iter[np.argmax(rest) + 1 :].any()
    for index in (80, 99):
        fit = pick(fits, index)
        assert_optimal(X, y, 0.4, fit.lam, fit)
        assert dual_violation(X, 0.4, fit.lam, fit.dual) < 1e-10
        assert fit.dual @ y >= fit.objective * (1 - fit.gap) - 1e-13


@pytest.mark.stress
def test_levels_in_lockstep_share_one_factorisation(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    X, y = (values.astype(np.float32) for values in regression(TALL))
    over_levels = jax.vmap(lambda tau: jaxqr.solve(X, y, tau, 1.0))
    program = str(jax.make_jaxpr(over_levels)(np.float32([0.2, 0.5, 0.7])))
    shapes = re.findall(r":f32\[([\d,]+)\] = triangular_solve", program)
    of_basis = {shape for shape in shapes if shape.endswith(f",{sum(TALL) + 1}")}
    assert of_basis == {f"{TALL[1] + 1},{sum(TALL) + 1}"}


def test_an_empty_batch():
    X, y = regression(TALL)
    fits = jax.vmap(lambda tau: jaxqr.solve(X, y, tau, 1.0))(np.zeros(0))
    assert fits.coef.shape == (0, TALL[1])
