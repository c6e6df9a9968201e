"""What a user of pandas or polars expects of labels, names and shapes."""

import io
import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot

import jaxqr
from jaxqr import plot
from jaxqr.estimators import QuantileLasso
from jaxqr.inference import regress, summary
from jaxqr.penalties import GroupLasso
from jaxqr.selection import information_criterion

pytestmark = pytest.mark.unoptimised

_rng = np.random.default_rng(0)
X = pd.DataFrame(_rng.standard_normal((400, 3)), columns=list("abc"))
Y = X.a + 2 * X.b - 3 * X.c + _rng.standard_t(3, 400)
SHUFFLED = Y.sample(frac=1, random_state=0)
AWKWARD = ["US$ % of AU$", "_years of\nschooling", r"<b>\frac"]


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: summary(X, SHUFFLED), "y"),
        (
            lambda: summary(X.assign(y=Y), "y ~ a + b + c", sample_weight=0 * SHUFFLED + 1),
            "sample_weight",
        ),
        (lambda: jaxqr.solve(X, SHUFFLED, 0.5, 1.0), "y"),
        (lambda: QuantileLasso().fit(X, Y, sample_weight=0 * SHUFFLED + 1), "sample_weight"),
        (lambda: regress(X, Y, 0.5, clusters=(50 * SHUFFLED).round() % 40), "clusters"),
    ],
)
def test_rows_in_another_order_get_one_warning_that_names_both(call, name):
    with pytest.warns(UserWarning, match=f"X and {name} have the same index") as caught:
        call()
    assert len(caught) == 1


def test_factors_and_signs_go_by_name():
    def fits(factors, sign):
        model = QuantileLasso(alpha=5, penalty_factor=factors, sign=sign).fit(X, Y)
        return model.coef_, jaxqr.solve(X, Y, 0.5, 2000.0, penalty_factor=factors, sign=sign).coef

    expected = fits([1, 0, 0], [0, -1, 0])
    assert np.flatnonzero(expected[0]).tolist() == [2]
    np.testing.assert_array_equal(fits(pd.Series({"c": 0, "a": 1, "b": 0}), {"b": -1}), expected)
    np.testing.assert_array_equal(fits(pd.Series([1, 0, 0]), [0, -1, 0]), expected)
    with pytest.raises(ValueError, match="sign names the column 'd'"):
        fits(None, {"d": 1})
    with pytest.raises(ValueError, match="not a data frame"):
        jaxqr.solve(X.to_numpy(), Y, 0.5, 1.0, sign={"a": 1})


def test_groups_go_by_name():
    def top(groups):
        return jaxqr.lambda_max(X, Y, 0.5, penalty=pickle.loads(pickle.dumps(GroupLasso(groups))))

    assert top(pd.Series({"c": 1, "a": 0, "b": 0})) == top([0, 0, 1]) != top([1, 0, 0])
    with pytest.raises(ValueError, match="no entry for the columns 'b'"):
        top({"a": 0, "c": 1})


def test_any_kind_of_frame_gives_the_same_estimates():
    frame, expected = X.assign(y=Y), summary(X, Y).inference.estimate
    for given, y in [
        (frame.set_axis(range(4), axis=1), 3),
        (pl.from_pandas(frame).lazy(), "y"),
        (pa.Table.from_pandas(frame), "y"),
        (X, Y.to_frame()),
    ]:
        np.testing.assert_array_equal(summary(given, y).inference.estimate, expected)


def test_a_series_is_one_column():
    assert summary(X.a, Y).names == ["(intercept)", "a"]
    model = QuantileLasso().fit(X.a, Y.to_frame())
    np.testing.assert_array_equal(model.predict(X.a), model.predict(X[["a"]]))


def test_a_fit_predicts_one_row():
    fit = jaxqr.solve(X, Y, 0.5, 0.1)
    np.testing.assert_allclose(jax.vmap(fit.predict)(X.to_numpy()), fit.predict(X))
    np.testing.assert_allclose(fit.predict(X.iloc[0]), fit.predict(X)[0])


def test_a_table_predicts_by_name_and_says_what_became_of_a_column():
    frame = X.assign(y=Y, year=np.arange(400) % 40)
    table = summary(frame, "y", clusters="year")
    assert "clustered by year (40 clusters)" in str(table)
    np.testing.assert_allclose(
        table.predict(frame[["c", "b", "a"]])["estimate"], Y - table.residuals
    )


def test_names_stay_text():
    named = X.set_axis(AWKWARD, axis=1)
    table, model = (
        summary(named, Y, [0.25, 0.75]),
        QuantileLasso(quantile=[0.25, 0.75]).fit(named, Y),
    )
    assert str(table).count("\n") == str(summary(X, Y, [0.25, 0.75])).count("\n")
    assert "years of schooling" in model.summary()
    page = table._repr_html_()
    assert page.count("<table>") == 2
    assert "&lt;b&gt;" in page
    assert "US<span>$</span>" in page
    panels, ax = plot.coefficient_bands(table), plot.coefficients_by_quantile(model)
    for each in (panels[0], ax):
        each.figure.savefig(io.BytesIO())
    assert panels[1].get_title() == AWKWARD[0]
    assert len(ax.get_legend().get_texts()) == 3
    with pytest.raises(ValueError, match="QuantileLassoCV"):
        plot.coefficient_path(model)
    pyplot.close("all")


def test_a_fit_reads_any_later_frame_by_name():
    fits, other = jaxqr.path(X, Y, 0.5, [50.0, 1.0]), X.assign(y=Y)[["c", "y", "a", "b"]]
    expected = fits.predict(X.to_numpy())
    for opened in (fits, pickle.loads(pickle.dumps(fits)), jax.jit(lambda same: same)(fits)):
        for rows in (other, pl.from_pandas(other), dict(other)):
            np.testing.assert_allclose(opened.predict(rows), expected)
    np.testing.assert_allclose(fits[1].predict(other.iloc[0]), expected[1, 0])
    with pytest.raises(ValueError, match="the column 'b', which X does not have"):
        fits.predict(X.rename(columns={"b": "d"}))
    np.testing.assert_array_equal(
        *(information_criterion(each, Y, fits, kind="bic") for each in (other, X))
    )
    assert jaxqr.solve(X[["c", "a", "b"]], Y, 0.5, 1.0, init=fits).n_iter == 0


def test_validation_rows_and_ordered_rows_go_by_name():
    def results(rows):
        tuned = jaxqr.tune(X, Y, 0.5, 50.0, rows, Y, n_steps=2)
        joint = jaxqr.joint.non_crossing(X, Y, [0.5, 0.52], 1.0, at=9 * rows.abs())
        assert tuned.fit.feature_names == joint.feature_names == ("a", "b", "c")
        return np.r_[tuned.losses, joint.objective]

    np.testing.assert_allclose(results(X[["c", "a", "b"]]), results(X))


def test_a_named_fit_can_be_the_state_of_a_loop():
    def step(fit, lam):
        return jaxqr.solve(X.to_numpy(), Y, 0.5, lam, init=fit), fit

    last, fits = jax.lax.scan(step, jaxqr.solve(X, Y, 0.5, 90.0), np.array([9.0, 1.0]))
    assert last.feature_names == fits.feature_names == ("a", "b", "c")
    saved = jax.export.export(jax.jit(lambda fit: fit))(last).serialize()
    assert jax.export.deserialize(saved).call(last).feature_names == last.feature_names


def test_group_weights_go_by_label():
    def top(weights):
        return jaxqr.lambda_max(X, Y, 0.5, penalty=GroupLasso(list("uuv"), weights=weights))

    assert top(pd.Series({"v": 9, "u": 1})) == top([1, 9]) != top([9, 1])
