import numpy as np
import pytest
from matplotlib import pyplot

import jaxqr
from jaxqr import plot
from jaxqr.estimators import QuantileLassoCV
from tests.problems import TALL, regression

pytestmark = pytest.mark.unoptimised


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def _curves(ax):
    return {line.get_label(): line.get_ydata() for line in ax.lines}


def test_pictures_of_a_path():
    fits = jaxqr.path(*regression(TALL), [0.3, 0.7])
    ax = pyplot.subplots()[1]
    assert plot.coefficient_path(fits, quantile=0.7, feature_names=list("abcdefg"), ax=ax) is ax
    np.testing.assert_array_equal(_curves(ax)["b"], fits.coef[1, :, 1])
    curves = _curves(plot.screening(fits, quantile=0.3))
    np.testing.assert_array_equal(curves["kept by the safe rule"], fits.n_kept[0, ::-1])
    np.testing.assert_array_equal(curves["non-zero"], np.count_nonzero(fits.coef[0, ::-1], axis=1))
    with pytest.raises(ValueError, match=r"\[0.3, 0.7\]"):
        plot.screening(fits)


@pytest.mark.filterwarnings("ignore::jaxqr.estimators.GridEdgeWarning")
def test_pictures_of_an_estimator():
    with pytest.raises(ValueError, match="fitted"):
        plot.cross_validation(QuantileLassoCV())
    model = QuantileLassoCV(quantile=[0.7, 0.3]).fit(*regression(TALL))
    curves = _curves(plot.cross_validation(model, quantile=0.3))
    np.testing.assert_array_equal(curves["mean"], model.cv_loss_[1, ::-1])
    curves = _curves(plot.coefficient_path(model, quantile=0.3))
    np.testing.assert_array_equal(curves["x0"], model.coef_path_[1, :, 0])
    curves = _curves(plot.coefficients_by_quantile(model))
    np.testing.assert_array_equal(curves["x0"], model.coef_[::-1, 0])


@pytest.mark.filterwarnings("ignore::jaxqr.estimators.GridEdgeWarning")
def test_a_cross_validated_path_names_the_chosen_features():
    model = QuantileLassoCV(rule="1se").fit(*regression(TALL))
    chosen = [f"x{j}" for j in np.argsort(-np.abs(model.coef_)) if model.coef_[j]]
    assert 0 < len(chosen) < np.count_nonzero(model.coef_path_[-1])
    assert [text.get_text() for text in plot.coefficient_path(model).get_legend().texts] == chosen
