import jax
import numpy as np
import pytest
from scipy.optimize import minimize

import jaxqr
from tests.oracle import highs, objective
from tests.problems import TALL, awkward, regression

pytestmark = pytest.mark.unoptimised

SMALL = (8, 12)


@pytest.mark.parametrize("fit_intercept", [pytest.param(False, marks=pytest.mark.stress), True])
@pytest.mark.parametrize("n_seeds", [200, pytest.param(1000, marks=pytest.mark.stress)])
def test_no_rule_discards_a_column_that_an_optimum_needs(fit_intercept, n_seeds):
    n_discarded = 0
    for seed in range(n_seeds):
        X, y, tau, share, options = awkward(SMALL, seed)
        # Values that both dtypes hold exactly make one problem of the two.
        X, y, tau, options = _in_float32((X, y, tau, options))
        options["penalty_factor"] += 0.25
        options["fit_intercept"] = fit_intercept
        lam = float(np.float32(share * jaxqr.lambda_max(X, y, tau, **options)))
        best, dual = highs(X, y, tau, lam, **options)
        keep = np.ones(SMALL[1], bool)
        for dtype in (np.float64, np.float32):
            for rule in ("sphere", "box"):
                arguments = X.astype(dtype), y.astype(dtype), tau, lam
                bounds = np.asarray(jaxqr.screening_bounds(*arguments, rule=rule, **options))
                assert np.all(np.abs(X.T @ dual) <= bounds + 1e-9), (seed, dtype, rule)
                keep &= bounds >= dtype(lam) * options["penalty_factor"].astype(dtype)
        screened, _ = highs(X * keep, y, tau, lam, **options)
        assert screened == pytest.approx(best, rel=1e-9, abs=1e-9), seed
        n_discarded += np.sum(~keep)
    assert n_discarded > n_seeds


def _in_float32(values):
    return jax.tree.map(lambda a: np.float32(a).astype(float), values)


def test_unpenalised_columns_are_kept_and_set_lambda_max():
    for seed in range(20):
        X, y = regression(TALL, seed)
        X[:, 1] *= 20
        options = {
            "penalty_factor": np.array([0, 1, 1, 2, 1, 0, 1.0]),
            "sample_weight": np.ones(60),
        }
        top = float(jaxqr.lambda_max(X, y, 0.37, **options))
        penalised = options["penalty_factor"] > 0
        at, below = (
            np.asarray(jaxqr.solve(X, y, 0.37, top * k, **options).coef) for k in (1, 0.999)
        )
        assert not at[penalised].any()
        assert below[penalised].any()
        keep = np.asarray(jaxqr.screen(X, y, 0.37, 0.8 * top, **options))
        assert keep.tolist() == [True, True, False, False, False, True, False]


def test_the_counterexample_to_the_printed_rule():
    X, y = np.array([[-3.0, -1], [4, -3], [-3, -1]]), np.array([4.0, -5, 4])
    bounds = jaxqr.screening_bounds(X, y, 0.75, 1.65, fit_intercept=False)
    assert bounds[1] == pytest.approx(3.766, abs=1e-3)
    assert jaxqr.screen(X, y, 0.75, 1.65, fit_intercept=False).all()
    assert objective(X, y, 0.75, 1.65, [-17 / 13, -1 / 13], 0) == pytest.approx(2.284615)
    assert highs(X, y, 0.75, 1.65, fit_intercept=False)[0] == pytest.approx(2.284615)
    assert highs(X[:, :1], y, 0.75, 1.65, fit_intercept=False)[0] == pytest.approx(2.4375)


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_the_closed_form_is_the_maximum_over_its_region(fit_intercept):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, y = regression(SMALL, seed)
        tau, share, s = rng.uniform(0.1, 0.9), rng.uniform(0.1, 0.95), rng.uniform(0.5, 2, 8)
        options = {
            "fit_intercept": fit_intercept,
            "sample_weight": s,
            "penalty_factor": np.ones(12),
        }
        lam = share * float(jaxqr.lambda_max(X, y, tau, **options))
        null, _ = highs(X, y, tau, 1e9, **options)
        largest = [
            max(
                _maximise(sign * x, y, tau, s, (share * null, null), fit_intercept)
                for sign in (1, -1)
            )
            for x in X.T
        ]
        bounds = jaxqr.screening_bounds(X, y, tau, lam, **options)
        np.testing.assert_allclose(bounds, largest, rtol=1e-5)


def _maximise(x, y, tau, s, slab, fit_intercept):
    constraints = [
        {"type": "ineq", "fun": lambda t: -np.sum((t - s * tau) * (t - s * (tau - 1)) / s)},
        {"type": "ineq", "fun": lambda t: [t @ y - slab[0], slab[1] - t @ y]},
        *[{"type": "eq", "fun": np.sum}] * fit_intercept,
    ]
    return -minimize(
        lambda t: -x @ t, 0 * x, constraints=constraints, tol=1e-12, method="SLSQP"
    ).fun


def test_a_grid_gives_a_row_per_penalty_and_the_box_is_tighter():
    X, y = regression()
    lams = np.array([0.9, 0.3, 0.6]) * float(jaxqr.lambda_max(X, y, 0.5))
    sphere, box = (jaxqr.screening_bounds(X, y, 0.5, lams, rule=rule) for rule in ("sphere", "box"))
    np.testing.assert_allclose(sphere[1], jaxqr.screening_bounds(X, y, 0.5, lams[1]))
    assert (box <= sphere).all()
    assert (box[0] < 0.95 * sphere[0]).any()
    assert jaxqr.screen(X, y, 0.5, lams, rule="none").all()


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_lambda_max_is_valid_with_ties_and_no_looser_than_the_papers(fit_intercept):
    for seed in range(100):
        X, y, tau, _, options = awkward(SMALL, seed)
        options["penalty_factor"] += 0.25
        options["fit_intercept"] = fit_intercept
        tight, paper = (
            float(jaxqr.lambda_max(X, y, tau, bound=bound, **options))
            for bound in ("tight", "paper")
        )
        assert tight <= paper + 1e-12 * (1 + paper)
        null, _ = highs(0 * X, y, tau, 1.0, **options)
        assert highs(X, y, tau, tight, **options)[0] == pytest.approx(null, abs=1e-9)


def test_the_papers_bound_is_not_attained_when_y_has_zeros():
    arguments = [[1.0], [1.0]], [0.0, 1.0], 0.5
    assert jaxqr.lambda_max(*arguments, fit_intercept=False, bound="paper") == 1
    assert jaxqr.lambda_max(*arguments, fit_intercept=False) == 0.5
