import numpy as np
import pandas as pd
import pytest
from mapie.regression import ConformalizedQuantileRegressor
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxqr.estimators import QuantileRegressor
from tests.problems import TALL, regression

pytestmark = pytest.mark.unoptimised


@parametrize_with_checks([QuantileRegressor()])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "settings",
    [{}, {"alpha": 0, "quantile": 0.23}, {"alpha": 0.05, "quantile": 0.77, "solver": "highs-ipm"}],
)
def test_only_the_import_changes(settings):
    X, y = regression(TALL)
    weights = np.random.default_rng(0).uniform(0, 3, len(y))
    ours, theirs = (
        kind(**settings).fit(X, y, sample_weight=weights)
        for kind in (QuantileRegressor, linear_model.QuantileRegressor)
    )
    assert ours.get_params() == theirs.get_params()
    assert repr(ours) == repr(theirs)
    assert {name for name in vars(theirs) if name.endswith("_")} <= set(vars(ours))
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-9)
    assert ours.intercept_ == pytest.approx(theirs.intercept_)
    assert ours.score(X, y, weights) == pytest.approx(theirs.score(X, y, weights))


def test_solver_options_act_or_warn():
    X, y = regression(TALL)
    with pytest.warns(ConvergenceWarning):
        assert QuantileRegressor(alpha=0, solver_options={"maxiter": 1}).fit(X, y).dual_gap_ > 1e-3
    with pytest.warns(UserWarning, match=r"\['presolve'\] have no effect"):
        QuantileRegressor(solver_options={"presolve": True}).fit(X, y)
    for name, value in [("quantile", [0.2, 0.8]), ("alpha", "auto"), ("solver_options", 3)]:
        with pytest.raises(ValueError, match=name):
            QuantileRegressor(**{name: value}).fit(X, y)


def test_conformal_intervals_through_mapie_cover_as_promised():
    X, y = regression((8000, 7))
    y += X[:, 3] * np.random.default_rng(1).standard_normal(len(y))
    model = ConformalizedQuantileRegressor(QuantileRegressor(alpha=0.01), confidence_level=0.9)
    model.fit(X[:60], y[:60]).conformalize(X[60:3000], y[60:3000])
    lower, upper = model.predict_interval(X[3000:])[1][..., 0].T
    assert np.mean((lower <= y[3000:]) & (y[3000:] <= upper)) == pytest.approx(0.9, abs=0.02)


def test_categories_that_are_numbers_are_read_as_numbers():
    X, y = regression(TALL)
    frame = pd.DataFrame(X.round()).astype({0: "category"})
    ours, theirs = (
        kind(quantile=0.413, alpha=0).fit(frame, y).predict(frame)
        for kind in (QuantileRegressor, linear_model.QuantileRegressor)
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-8)
