"""Many rows, of which the solvers hold only a band."""

import numpy as np
import pytest
import scipy.sparse as sp

import jaxqr
from experiments.checks import conic
from jaxqr.boundary import pacing
from jaxqr.engine import choosing, plan
from tests.oracle import assert_certified, assert_optimal, assert_solves
from tests.problems import pick, regression

BANDED = (5000, 4)
# Large enough for Xᵀθ to be updated from the rows that change.
SURVEY = (28_000, 20)


@pytest.fixture
def sizes_used(monkeypatch):
    """Collect the sizes of the rounds that a direct call has run."""
    advance, sizes = pacing._take_step, []

    def noted(data, planned, step, *arguments):
        sizes.extend(planned[step : step + 1])
        return advance(data, planned, step, *arguments)

    monkeypatch.setattr(pacing, "_take_step", noted)
    return sizes


def _assert_path(X, y, tau, fits, **options):
    for index, lam in enumerate(np.asarray(fits.lam)):
        assert_optimal(X, y, tau, lam, pick(fits, index), **options)


@pytest.mark.parametrize(
    ("solver", "rtol"), [("auto", 1e-8), pytest.param("admm", 2e-6, marks=pytest.mark.stress)]
)
def test_awkward_rows(solver, rtol):
    X, y = regression(BANDED)
    weights = np.random.default_rng(0).integers(0, 3, 5000) * 1.0
    rare = np.column_stack([X[:, :3], np.arange(5000) < 3])
    cases = [
        (X, y),
        (np.round(X), np.round(y)),
        (X, y * (X[:, 0] > 1)),
        (rare, np.sort(y)),
        (X**5, y),
    ]
    for X, y in cases:
        fits = jaxqr.path(X, y, 0.4, [100.0, 0.0], sample_weight=weights, solver=solver)
        _assert_path(X, y, 0.4, fits, sample_weight=weights, rtol=rtol)


@pytest.mark.parametrize("tau", [0.002, 0.99])
def test_an_extreme_level_is_reached_from_cold(tau, sizes_used):
    X, y = regression(BANDED)
    fits = jaxqr.path(X, y, tau, [1.0, 0.0], sample_weight=np.ones(5000))
    _assert_path(X, y, tau, fits)
    assert fits.n_iter.sum() < 500
    assert all(size.rows for size in sizes_used)


def _survey(kind):
    rng = np.random.default_rng(0)
    if kind == "counts":
        X = rng.poisson(1, SURVEY) * 1.0
        return X, rng.poisson(np.exp(0.15 * X[:, :5].sum(axis=1))) * 1.0
    if kind == "ratings":
        X = rng.integers(1, 6, SURVEY) * 1.0
        return X, np.round(0.3 * X[:, :5].sum(axis=1) + rng.normal(-1.5, 1, len(X))).clip(1, 5)
    X = (rng.standard_normal(SURVEY) > 0.5) * 1.0
    return X, np.round(X[:, :5].sum(axis=1) + rng.standard_t(3, len(X)))


def test_tied_data_keeps_its_band(sizes_used):
    for kind in ("dummies", "counts", "ratings"):
        X, y = _survey(kind)
        for tau in (0.5, 0.2):
            fits = jaxqr.path(X, y, tau)
            assert fits.converged.all()
            assert_certified(X, y, tau, pick(fits, np.s_[::9]))
    assert_optimal(X, y, tau, float(fits.lam[30]), pick(fits, 30))
    assert all(size.rows for size in sizes_used)


def test_tied_data_keeps_its_band_under_admm(sizes_used):
    X, y = _survey("counts")
    lams = jaxqr.lambda_max(X, y, 0.5) * np.geomspace(1, 0.1, 30)
    fits = jaxqr.path(X, y, 0.5, lams, solver="admm")
    assert fits.converged.all()
    assert_certified(X, y, 0.5, fits)
    assert all(size.rows for size in sizes_used)


def test_a_path_goes_back_to_its_band_only_a_few_times(monkeypatch):
    advance, returns = pacing._take_step, []

    def with_a_failing_band(data, planned, step, task, _, state):
        if step == 0:
            return state._replace(size=state.size + 1, step=state.step + 1)
        state = advance(data, planned, step, task, np.int32(1), state)
        returns.append(int(state.size) == 0)
        return state

    monkeypatch.setattr(pacing, "_take_step", with_a_failing_band)
    X, y = regression(BANDED)
    fits = jaxqr.path(X, y, 0.4, np.geomspace(500, 1, 40))
    assert_optimal(X, y, 0.4, 1.0, pick(fits, -1))
    assert returns[:3] == [True] * 3
    assert returns[3:] == [False] * max(len(returns) - 3, 1)


@pytest.mark.stress
@pytest.mark.parametrize("copies", [True, False])
def test_sparse_columns_and_rows_turn_over_together(monkeypatch, sizes_used, copies):
    # The two sizes differ, so that the cases share no program.
    monkeypatch.setattr(plan, "_SPARSE_BAND_PER_ROOT", 22 + copies)
    monkeypatch.setattr(choosing, "_LARGEST_COPY", np.inf if copies else 0)
    monkeypatch.setattr(plan, "_WIDTHS", (48, 200, 640))
    rng = np.random.default_rng(0)
    X = sp.random(4000, 200, 0.01, "csr", random_state=rng, data_rvs=rng.standard_normal)
    y = X[:, 100:112] @ np.full(12, 3.0) + rng.standard_t(3, 4000)
    fits = jaxqr.path(X, y, 0.4, np.geomspace(18, 7, 6))
    _assert_path(X.toarray(), y, 0.4, fits)
    assert np.count_nonzero(fits.coef[-1]) >= 10
    assert all(size.rows for size in sizes_used)
    assert sizes_used[0].columns == 48


@pytest.mark.stress
def test_a_band_is_drawn_from_a_stacked_design_in_place(monkeypatch, sizes_used):
    monkeypatch.setattr(choosing, "_LARGEST_COPY", 0)
    (X, y), levels = regression((900, 6)), np.array([0.2, 0.5, 0.7])
    fits = jaxqr.joint.composite(X, y, levels, 20.0)
    assert_solves(conic.program(X, y, levels, 20.0, shared=True), fits)
    assert all(size.rows for size in sizes_used)


@pytest.mark.stress
def test_an_interior_point_leaves_few_pivots_at_each_level():
    X, y = regression(BANDED)
    levels = np.array([0.9, 0.05, 0.5, 0.51, *np.linspace(0.1, 0.8, 13)])
    fits = jaxqr.solve(X, y, levels, 30.0)
    for index, tau in enumerate(levels[:4]):
        assert_optimal(X, y, tau, 30.0, pick(fits, index))
    assert fits.n_iter.max() < 15
