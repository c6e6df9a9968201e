import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot

from jaxqr import plot
from jaxqr.estimators import QuantileLasso
from jaxqr.inference import InferenceWarning, debiased, regress, summary
from tests.inference.regression.test_inference import IN_R, ignore_weights_and_tails
from tests.originals.record_quantreg import TAUS, load
from tests.problems import TALL, pick, regression

pytestmark = pytest.mark.unoptimised


def households(library=pd):
    X, y, _ = load("engel")
    return library.DataFrame({"food": y, "income": X[:, 0]})


@ignore_weights_and_tails
@pytest.mark.parametrize("library", [pd, pl])
def test_a_frame_gives_rs_table_whatever_jaxs_precision(library):
    with jax.enable_x64(False):
        table = summary(households(library), "food", TAUS, level=0.9)
        frame, text, test = table.to_frame(), str(table), table.inference.equal_slopes()
    assert isinstance(frame, library.DataFrame)
    assert list(frame["name"]) == ["(intercept)", "income"] * 3
    assert list(frame["quantile"]) == np.repeat(TAUS, 2).tolist()
    np.testing.assert_allclose(frame["standard_error"], np.ravel(IN_R["engel"]["nid"]), rtol=1e-8)
    assert test.statistic == pytest.approx(IN_R["engel"]["anova"][2], rel=1e-8)
    assert {type(leaf) for leaf in jax.tree.leaves(table.inference)} == {np.ndarray}
    lines = [line.split() for line in text.split("\n\n")[2].splitlines()]
    assert lines[:2] == [["quantile", "0.5"], ["estimate", "std.", "error", "5%", "95%", "p"]]
    assert lines[3] == ["(intercept)", "81.482", "19.251", "49.691", "113.27", "3.3e-05"]


def test_columns_may_hold_the_clusters_and_the_weights():
    X, y, pupils = load("star98")
    frame = pd.DataFrame(X, columns=list("abcde")).assign(y=y, pupils=pupils)
    frame["county"] = [f"county {k % 8}" for k in range(len(y))]
    before = frame.copy()
    with pytest.warns(InferenceWarning, match="Too few clusters"):
        table = summary(frame, "y", TAUS, method="ker", clusters="county", sample_weight="pupils")
    pd.testing.assert_frame_equal(frame, before)
    assert table.names == ["(intercept)", *"abcde"]
    np.testing.assert_allclose(table.inference.estimate, IN_R["star98"]["estimate"], rtol=1e-8)
    assert "ker errors, clustered" in str(table)
    assert "quantile 0.9 (in doubt: FEW_CLUSTERS)" in str(table)
    with pytest.raises(ValueError, match="county"):
        summary(frame, "y")
    with pytest.raises(ValueError, match="clusters names the column 'state'"):
        summary(frame, "y", clusters="state")
    with pytest.raises(ValueError, match="column 'e' is constant"):
        summary(frame.assign(e=1).drop(columns="county"), "y", TAUS, sample_weight="pupils")


@ignore_weights_and_tails
def test_bands_are_the_intervals():
    table = summary(households(), "food", TAUS[::-1], level=0.8)
    assert [ax.get_title() for ax in plot.coefficient_bands(table)] == ["(intercept)", "income"]
    for result, options, level in [
        (table, {"columns": "income"}, 0.8),
        (table.inference, {"columns": [1], "axes": [pyplot.subplots()[1]]}, 0.95),
    ]:
        (ax,) = plot.coefficient_bands(result, **options)
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), table.inference.estimate[::-1, 1])
        outline = ax.collections[0].get_paths()[0].vertices[:, 1]
        assert set(outline) == set(np.array(table.inference.interval(level))[..., 1].ravel())
    for result, options, message in [
        (table, {"columns": ["age"]}, "holds 'age'"),
        (table, {"axes": [ax]}, "1 axes for 2"),
        (pick(table.inference, 0), {}, "several quantile levels"),
        (QuantileLasso(), {}, "no standard errors"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot.coefficient_bands(result, **options)
    pyplot.close("all")


def test_a_penalised_model_prints_its_coefficients_alone():
    lines = QuantileLasso(alpha=0.01).fit(*regression(TALL)).summary().splitlines()
    assert {len(line.split()) for line in lines[4:]} == {2}


def test_summary_passes_on_the_options_of_regress():
    X, y = regression((200, 3))
    options = {"method": "bootstrap", "n_draws": 20, "key": 7, "fit_intercept": False}
    table, expected = summary(X, y, **options), regress(X, y, 0.5, **options)
    np.testing.assert_allclose(table.inference.standard_error, expected.standard_error)
    assert "bootstrap errors" in str(table)


def test_summary_passes_on_the_options_of_debiased():
    X, y = regression((200, 3))
    found = summary(X, y, columns=[0], penalty_scale=100.0).inference.estimate
    np.testing.assert_allclose(found, debiased(X, y, 0.5, [0], penalty_scale=100.0).estimate)
    assert found != pytest.approx(debiased(X, y, 0.5, [0]).estimate)
    with pytest.raises(ValueError, match="max_controls"):
        summary(X, y, columns=[0], max_controls=-1)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "ker", "columns": "income"},
        {"n_draws": 20, "columns": "income"},
        {"key": 0, "columns": "income"},
        {"clusters": "income", "columns": "income"},
        {"penalty_scale": 2.0},
        {"max_controls": 5},
        {"key": 0},
        {"fit_intercept": "no"},
    ],
    ids=", ".join,
)
def test_summary_refuses_an_option_that_it_would_not_use(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        summary(households(), "food", **options)


def test_a_formula_sets_its_own_intercept():
    with pytest.raises(ValueError, match='end it with "- 1"'):
        summary(households(), "food ~ income", fit_intercept=False)
