import pickle
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import GridSearchCV, GroupKFold, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from jaxqr.estimators import GridEdgeWarning, QuantileLasso, QuantileLassoCV
from tests.oracle import objective
from tests.problems import TALL, regression

pytestmark = pytest.mark.unoptimised

ignore_edges = pytest.mark.filterwarnings("ignore::jaxqr.estimators.GridEdgeWarning")


@ignore_edges
@parametrize_with_checks([QuantileLasso(), QuantileLassoCV()])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("shape", "kind"), [(TALL, np.asarray), ((150, 100), sp.csc_array)])
def test_objectives_equal_quantile_regressors(shape, kind):
    X, y = regression(shape)
    X[np.abs(X) < 0.8] = 0
    weights = np.random.default_rng(0).uniform(0, 3, len(y))
    for alpha in (0.0, 0.01, 0.1):
        settings = {"quantile": 0.3, "alpha": alpha, "solver": "highs"}
        with jax.enable_x64(False):
            ours = QuantileLasso(**settings).fit(kind(X), y, sample_weight=weights)
        theirs = QuantileRegressor(**settings).fit(kind(X), y, sample_weight=weights)
        values = [
            objective(
                X,
                y,
                0.3,
                alpha * weights.sum(),
                model.coef_,
                model.intercept_,
                sample_weight=weights,
            )
            for model in (ours, theirs)
        ]
        assert values[0] == pytest.approx(values[1], rel=1e-8)
        assert type(ours.coef_) is np.ndarray
        assert ours.dual_gap_ <= 1e-9


def test_integer_weights_equal_repeated_rows():
    X, y = regression(TALL)
    counts, model = (
        np.random.default_rng(0).integers(0, 3, 60),
        QuantileLasso(quantile=0.37, standardize=True),
    )
    weighted = clone(model).fit(X, y, sample_weight=counts)
    repeated = model.fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert np.count_nonzero(weighted.coef_) >= 3
    np.testing.assert_allclose(weighted.predict(X), repeated.predict(X))


def test_survey_weights_get_a_warning_whose_advice_works():
    X, y = regression(TALL)
    weights, plain = np.random.default_rng(0).integers(2000, 3000, 60), QuantileLasso().fit(X, y)
    with pytest.warns(UserWarning, match=r"1.5\d?e\+05 on 60 rows") as caught:
        assert QuantileLasso().fit(X, y, sample_weight=weights).coef_.all()
    assert caught[0].filename == __file__
    rescaled = QuantileLasso().fit(X, y, sample_weight=weights / weights.mean())
    assert rescaled.alpha_ == pytest.approx(plain.alpha_, rel=0.05)
    # A given alpha counts no rows, and one weight may stand for all.
    scalar = QuantileLasso(alpha=plain.alpha_).fit(X, y, sample_weight=2500)
    np.testing.assert_allclose(scalar.coef_, plain.coef_)
    assert scalar.score(X, y, sample_weight=3) == pytest.approx(plain.score(X, y))


def test_fits_in_threads_leave_the_warnings_alone(monkeypatch):
    X, y = regression(TALL)
    both_inside, store = threading.Barrier(2, timeout=200), QuantileLasso._store

    def meet(model, *arguments):
        assert warnings.filters is filters
        both_inside.wait()
        store(model, *arguments)

    QuantileLasso(alpha=0.01).fit(X, y)
    monkeypatch.setattr(QuantileLasso, "_store", meet)
    models = [QuantileLasso(alpha=0.01, max_iter=limit) for limit in (1, None)]
    with pytest.warns(UserWarning, match="fits|heard") as caught, ThreadPoolExecutor(2) as pool:  # noqa: PT031
        filters = warnings.filters
        list(pool.map(lambda model: model.fit(X, y), models))
        warnings.warn("still heard", UserWarning, stacklevel=1)
    assert [str(each.message)[:11] for each in caught] == ["1 of 1 fits", "still heard"]


@pytest.mark.stress
def test_a_penalty_that_did_not_converge_is_not_chosen():
    X, y = regression(TALL)
    with pytest.warns((ConvergenceWarning, GridEdgeWarning)):
        model = QuantileLassoCV(alphas=[0.5] * 99 + [0.01], max_iter=4).fit(X, y)
    assert model.cv_loss_[-1] < model.cv_loss_[0]
    assert (model.alpha_, model.dual_gap_ <= 1e-9) == (0.5, True)


def test_pipelines_searches_and_pickles():
    X, y = regression(TALL)
    X = X * np.logspace(-3, 3, 7) + 5
    pipeline = make_pipeline(StandardScaler(), QuantileLasso(quantile=0.37))
    search = GridSearchCV(pipeline, {"quantilelasso__alpha": [5.0, 0.02]}).fit(X, y)
    model = QuantileLasso(quantile=0.37, alpha=0.02, standardize=True).fit(X, y)
    assert search.best_score_ > 0.3
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), search.predict(X))
    assert b"jax." not in pickle.dumps(model)


def test_several_quantiles_never_cross():
    X, y = regression(TALL)
    model = QuantileLasso(quantile=[0.6, 0.4, 0.5], alpha=[0.01, 0.02, 0.03]).fit(X, y)
    np.testing.assert_allclose(
        model.coef_[1], QuantileLasso(quantile=0.4, alpha=0.02).fit(X, y).coef_
    )
    raw = 9 * X @ model.coef_.T + model.intercept_
    assert (raw[:, 1] > raw[:, 0]).any()
    assert (np.diff(model.predict(9 * X)[:, [1, 2, 0]]) >= 0).all()


def test_warm_starts_and_the_warning():
    X, y = regression(TALL)
    model = QuantileLasso(quantile=0.37, alpha=0.01, warm_start=True)
    assert model.fit(X, y).n_iter_ > 0
    assert model.fit(X, y).n_iter_ == 0
    with pytest.warns(ConvergenceWarning, match=r"gap is \d.*tolerance is 1.00e-09") as caught:
        short = QuantileLasso(alpha=0.01, max_iter=1).fit(X, y)
    assert [each.filename for each in caught] == [__file__]
    assert short.dual_gap_ > 1e-3


@ignore_edges
@pytest.mark.parametrize(
    ("cv", "groups"), [(TimeSeriesSplit(3), None), (GroupKFold(3), np.arange(60) % 6)]
)
def test_any_splitter_gives_the_losses_of_separate_fits(cv, groups):
    X, y = regression(TALL)
    settings = {"quantile": 0.37, "standardize": True}
    model = QuantileLassoCV(cv=cv, **settings).fit(X, y, groups=groups)
    for place in (10, 50):
        single = QuantileLasso(alpha=model.alphas_[place], **settings)
        losses = cross_val_score(single, X, y, groups=groups, cv=cv, scoring=_mean_loss)
        assert model.cv_loss_[place] == pytest.approx(losses.mean())
    refit = QuantileLasso(alpha=model.alpha_, **settings).fit(X, y)
    np.testing.assert_allclose(model.coef_, refit.coef_, atol=1e-9)


def _mean_loss(model, X, y):
    return objective(X, y, model.quantile, 0, model.coef_, model.intercept_) / len(y)


@ignore_edges
def test_sorted_rows_do_not_spoil_the_default_split():
    X, y = regression(TALL)
    plain, in_order = (
        QuantileLassoCV().fit(X[rows], y[rows]) for rows in (np.arange(60), np.argsort(y))
    )
    assert in_order.cv_loss_[0] < 1.1 * plain.cv_loss_[0]


@pytest.mark.parametrize(
    ("slope", "end"), [(np.arange(1.0, 8), "smallest"), (np.zeros(7), "largest")]
)
def test_a_choice_at_the_edge_is_reported(slope, end):
    X, _ = regression(TALL)
    with pytest.warns(GridEdgeWarning, match=end):
        QuantileLassoCV(alphas=np.geomspace(0.15, 0.5, 100)).fit(X, X @ slope)


@pytest.mark.stress
def test_a_chosen_model_recovers_features_and_covers():
    rng = np.random.default_rng(0)
    X, truth = rng.standard_normal((5250, 250)), np.pad([3.0, -2, 1.5, 2], (0, 246))
    y = X @ truth + rng.standard_t(2, 5250)
    lasso = QuantileLassoCV(quantile=[0.2, 0.5, 0.8], rule="1se").fit(X[:250], y[:250])
    assert np.all(lasso.coef_[:, :4] * truth[:4] > 0)
    assert np.count_nonzero(lasso.coef_, axis=1).max() < 30
    assert len(set(lasso.alpha_)) == 3
    coverage = np.mean(y[250:, None] <= lasso.predict(X[250:]), axis=0)
    np.testing.assert_allclose(coverage, [0.2, 0.5, 0.8], atol=0.06)
    scad = QuantileLasso(alpha=lasso.alpha_[1], penalty="scad").fit(X[:250], y[:250])
    biases = [
        np.mean((truth - coef)[:4] * np.sign(truth[:4])) for coef in (scad.coef_, lasso.coef_[1])
    ]
    assert abs(biases[0]) < biases[1] / 2


def _frame(library, **extra):
    X, y = regression(TALL)
    columns = {"dose": X[:, 0], "count": np.round(X[:, 1]).astype(int), "smoker": X[:, 2] > 0}
    frame = library.DataFrame(columns | extra)
    return (frame.convert_dtypes() if library is pd else frame), library.Series(y)


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_keep_their_names(library):
    frame, y = _frame(library, unused=np.zeros(60))
    model = QuantileLasso(quantile=[0.25, 0.5], alpha=0.01).fit(frame, y)
    plain = clone(model).fit(frame.to_numpy().astype(float), y.to_numpy())
    np.testing.assert_allclose(model.coef_, plain.coef_)
    lines = {line.split()[0]: line.split()[1:] for line in model.summary().splitlines()}
    assert lines["smoker"] == [f"{value:.4g}" for value in model.coef_[:, 2]]
    assert "unused" not in lines
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame[list(frame.columns)[::-1]])


def test_numbered_columns_in_another_order_are_refused():
    X, y = regression(TALL)
    with pytest.raises(ValueError, match="same order"):
        QuantileLasso().fit(pd.DataFrame(X), y).predict(pd.DataFrame(X).iloc[:, ::-1])


@pytest.mark.parametrize("library", [pd, pl])
@pytest.mark.parametrize(
    "column",
    [["a"] * 60, ["1.5"] * 60, np.arange(60).astype("datetime64[ms]"), [1.0] * 59 + [None]],
)
def test_unusable_columns_are_named(library, column):
    with pytest.raises(ValueError, match=r"'first'.*'second'"):
        QuantileLasso().fit(*_frame(library, first=column, second=column))


@pytest.mark.parametrize(("module", "needs"), [("estimators", "sklearn"), ("plot", "matplotlib")])
def test_a_missing_extra_says_how_to_install_it(monkeypatch, module, needs):
    monkeypatch.setitem(sys.modules, needs, None)
    monkeypatch.delitem(sys.modules, f"jaxqr.{module}", raising=False)
    with pytest.raises(ImportError, match=r"pip install .*\[(sklearn|plot)\]"):
        __import__(f"jaxqr.{module}")
