"""A fit that rounding has made hopeless says so after little work."""

import jax
import numpy as np
import pytest

import jaxqr
from tests.oracle import highs, objective
from tests.problems import TALL, WIDE, powers, regression

pytestmark = pytest.mark.filterwarnings("ignore::jaxqr.ConvergenceWarning")


@pytest.mark.parametrize(
    ("solver", "most_per_lam"),
    [("auto", 800), pytest.param("admm", 3000, marks=pytest.mark.stress)],
)
def test_a_path_with_no_noise_gives_up_early_and_keeps_its_gaps_true(solver, most_per_lam):
    rng, (n, p) = np.random.default_rng(3), WIDE
    X = np.float32(rng.standard_normal(WIDE)[:, rng.integers(0, p // 2, p)])
    y = np.float32(X[:, :3].sum(axis=1) + 1)
    lams = np.geomspace(1e-3, 1e-5, 40)
    fits = jaxqr.path(X, y, 0.9, lams, solver=solver, sample_weight=np.ones(n))
    assert set(fits.status.tolist()) <= {jaxqr.Status.CONVERGED, jaxqr.Status.STALLED}
    assert np.count_nonzero(fits.status) > 20
    assert np.mean(fits.n_iter) < most_per_lam
    for k in (0, 39):
        lam, tau = float(fits.lam[k]), float(fits.tau[k])
        reached = objective(X, y, tau, lam, fits.coef[k], fits.intercept[k])
        assert reached - highs(X, y, tau, lam)[0] <= float(fits.gap[k]) * reached + 1e-9


@pytest.mark.parametrize("solver", ["auto", "admm"])
@pytest.mark.parametrize(("start", "span"), [(0, 1), (1900, 120)])
def test_raw_powers_in_float32_stall_long_before_the_iterations_run_out(solver, start, span):
    X = powers(start + span * np.linspace(0, 1, TALL[0]), TALL[1]) / (start + span) ** np.arange(7)
    n_stalled = 0
    for seed in range(8):
        y = regression(TALL, seed)[1] + 50 * np.sin(20 * np.linspace(0, 1, TALL[0]))
        # These programs are shared with other tests: the simplex method's without x64.
        with jax.enable_x64(solver == "admm"):
            fit = jaxqr.solve(np.float32(X), np.float32(y), 0.3, 0.0, solver=solver)
        assert fit.n_iter < 30_000, seed
        n_stalled += int(fit.status == jaxqr.Status.STALLED)
    assert n_stalled > 0


def test_pivots_that_outlying_rows_mislead_give_up_early():
    rng = np.random.default_rng(6)
    X = rng.standard_normal((300, 150))
    y = X[:, :8] @ rng.standard_normal(8) + rng.standard_t(2, 300)
    X[:3] *= 3e4
    with pytest.warns(jaxqr.ConvergenceWarning, match="A row of X is"):
        fits = jaxqr.path(np.float32(X), np.float32(y), 0.3, np.geomspace(30, 1.5, 20))
    assert set(fits.status.tolist()) <= {jaxqr.Status.CONVERGED, jaxqr.Status.STALLED}
    assert np.mean(fits.n_iter) < 1000
