"""The estimators' defaults suit data as it really comes, and follow scikit-learn's conventions."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sklearn
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV, GroupKFold, PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from jaxqr.estimators import QuantileLasso, QuantileLassoCV, QuantileRegressor
from jaxqr.penalties import ElasticNet, GroupLasso
from tests.problems import TALL, regression

pytestmark = [pytest.mark.unoptimised, pytest.mark.filterwarnings("error::UserWarning")]

SHAPE, WIDE, EFFECTS = (200, 16), (200, 400), [2.0, -1.5, 1.0]


def _has_effects(model):
    return np.allclose(model.coef_[:3], EFFECTS, atol=0.55)


@pytest.mark.parametrize("model", [QuantileLassoCV(), QuantileLasso()], ids=repr)
@pytest.mark.parametrize("n_large", [1, 11])
def test_columns_in_dollars_hide_no_effect(model, n_large):
    for seed in range(5):
        X, y = regression(SHAPE, seed)
        X[:, -n_large:] = 50_000 + 30_000 * X[:, -n_large:]
        assert _has_effects(model.fit(X, y))


def test_a_tiny_factor_hides_no_effect():
    model = QuantileLassoCV(penalty_factor=np.r_[np.ones(15), 1e-6])
    assert all(_has_effects(model.fit(*regression(SHAPE, seed))) for seed in range(5))


def test_empty_and_rare_columns_leave_the_automatic_alpha_alone():
    X, y = regression(WIDE)
    X[:, 160:] = 0
    alpha = QuantileLasso().fit(X, y).alpha_
    assert alpha == pytest.approx(np.median(X[:, :160].std(axis=0)) * (np.log(160) / 1600) ** 0.5)
    X[np.random.default_rng(0).integers(200, size=240), np.arange(160, 400)] = 1
    assert QuantileLasso().fit(X, y).alpha_ == pytest.approx(alpha)
    X[:, :160], X[:, 160:] = X[:, :160] > 1.6, 0
    assert (QuantileLasso().fit(X, 3 * X[:, :3].sum(axis=1) + y / 4).coef_[:3] > 1).all()


@pytest.mark.parametrize("model", [QuantileLasso(alpha=0.005), QuantileLassoCV()], ids=repr)
def test_a_column_that_is_constant_but_for_rounding_is_not_selected(model):
    for seed in range(4):
        X, y = regression(SHAPE, seed)
        X[:, -1] = np.where(X[:, -1] > 0, 0.3, 0.1 * 3)
        assert model.set_params(standardize=True).fit(X, y).coef_[-1] == 0


def test_a_sparse_column_of_timestamps_is_standardised_as_a_dense_one():
    rng = np.random.default_rng(0)
    z, dummies = rng.standard_normal(2000), np.eye(10)[rng.integers(0, 10, 2000)]
    X, y = np.c_[1.7e9 + 100 * z, dummies], z + dummies[:, 0] + rng.standard_t(3, 2000)
    model = QuantileLasso(alpha=0.2, standardize=True)
    assert model.fit(sp.csr_array(X), y).coef_[0] == pytest.approx(model.fit(X, y).coef_[0], 1e-3)


@pytest.mark.parametrize(("penalty", "standardize"), [("scad", True), ("mcp", False)])
def test_scad_and_mcp_have_no_units(penalty, standardize):
    X, y = regression(TALL)
    model = QuantileLasso(penalty=penalty, standardize=standardize)
    plain = model.fit(X, y).coef_
    assert plain[0] > QuantileLasso(standardize=standardize).fit(X, y).coef_[0]
    for of_X, of_y in [(1, 1e3), (1, 1e-3), (50, 1)]:
        np.testing.assert_allclose(model.fit(of_X * X, of_y * y).coef_ * of_X / of_y, plain, 1e-7)


def test_the_scale_of_fractional_weights_does_not_matter():
    X, y = regression(TALL)
    weights = np.random.default_rng(0).uniform(0.5, 3.3, 60)
    alphas = [QuantileLasso().fit(X, y, unit * weights).alpha_ for unit in (0.01, 1, 2500)]
    np.testing.assert_allclose(alphas, alphas[0])


def test_no_mask_is_ignored():
    X, y = regression(TALL)
    masked_X, masked_y = np.ma.masked_less(X, -2), np.ma.masked_less(y, -2)
    fitted, groups = QuantileRegressor().fit(X, y), np.ma.masked_less(np.arange(60) % 9, 1)
    for call in (
        lambda: QuantileLasso().fit(masked_X, y),
        lambda: QuantileLasso().fit(list(masked_X), y),
        lambda: QuantileLassoCV().fit(X, masked_y),
        lambda: fitted.predict(masked_X),
        lambda: fitted.score(X, masked_y),
        lambda: GroupLasso(groups),
    ):
        with pytest.raises(ValueError, match="masked"):
            call()
    for labels in (groups, np.column_stack([groups.data, groups.data])):
        with pytest.raises(ValueError, match=r"^groups "):
            QuantileLassoCV().fit(X, y, groups=labels)


def test_names_inside_a_pipeline_are_kept_or_missed():
    X, y = regression(TALL)
    frame, factors = pd.DataFrame(X, columns=list("abcdefg")), pd.Series({"b": 1, "a": np.inf})
    step = ColumnTransformer([("", "passthrough", list("bacdefg"))])
    pipeline = make_pipeline(step, QuantileLasso(penalty_factor=factors))
    with pytest.raises(ValueError, match=r"penalty_factor.*set_output"):
        pipeline.fit(frame, y)
    with pytest.raises(ValueError, match="Its columns are '__b'"):
        pipeline.set_output(transform="pandas").fit(frame, y)
    step.set_params(verbose_feature_names_out=False)
    assert np.sign(pipeline.fit(frame, y)[-1].coef_[:2]).tolist() == [-1, 0]


def test_folds_come_from_labels_or_routed_groups():
    X, y = regression(TALL)
    labels = np.arange(60) % 4 - 1
    expected = QuantileLassoCV(cv=PredefinedSplit(labels)).fit(X, y).cv_loss_
    for cv in (labels, labels.tolist(), pd.Series(labels)):
        np.testing.assert_allclose(QuantileLassoCV(cv=cv).fit(X, y).cv_loss_, expected)
    with pytest.raises(ValueError, match=r"^cv must have shape \(60,\)"):
        QuantileLassoCV(cv=labels[1:]).fit(X, y)
    model = QuantileLassoCV(cv=GroupKFold(2))
    expected = model.fit(X, y, groups=labels).cv_loss_
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(FunctionTransformer(), sklearn.clone(model))
        np.testing.assert_allclose(pipeline.fit(X, y, groups=labels)[-1].cv_loss_, expected)


def test_a_penaltys_parameters_are_nested():
    model = QuantileLasso(alpha=0.05, penalty=(net := ElasticNet(0.5)))
    by_ratio, whole = (
        GridSearchCV(model, grid, cv=2).fit(*regression(TALL)).cv_results_["mean_test_score"]
        for grid in ({"penalty__l1_ratio": [0.2, 0.8]}, {"penalty": [*map(ElasticNet, (0.2, 0.8))]})
    )
    np.testing.assert_array_equal(by_ratio, whole)
    assert model.set_params(penalty__l1_ratio=0.1).get_params()["penalty__l1_ratio"] == 0.1
    assert net.l1_ratio == 0.5
    model.set_params(penalty=GroupLasso({"b": 0, "a": 1}), penalty__l1_ratio=0.3)
    assert model.penalty == GroupLasso({"b": 0, "a": 1}, 0.3)
    with pytest.raises(ValueError, match="no parameter 'ratio'"):
        model.set_params(penalty__ratio=0.1)


def test_the_estimators_keep_to_max_size():
    X, y = regression(TALL)
    for model in (QuantileLasso(alpha=1e-3, max_size=2), QuantileLassoCV(max_size=2)):
        assert np.count_nonzero(model.fit(X, y).coef_) == 2
        np.testing.assert_allclose(QuantileLasso(alpha=model.alpha_).fit(X, y).coef_, model.coef_)
        with pytest.raises(ValueError, match="max_size"):
            model.set_params(penalty_factor=[0, 0, 0, 1, 1, 1, 1]).fit(X, y)
    assert QuantileLasso(alpha=1e-3, max_size=7).fit(X, y).alpha_ == 1e-3
