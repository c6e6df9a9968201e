"""Fixed effects after a bar, a factor of many levels, and offsets."""

import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from maketables import ETable

from experiments.checks.panels import outcomes
from jaxqr.inference import InferenceWarning, Status, summary
from tests.oracle import highs

PERSONS = 120
quietly = pytest.mark.filterwarnings("ignore::jaxqr.inference.InferenceWarning")


def _panel():
    """Unbalanced, shuffled, and with five persons who have a single row."""
    rng = np.random.default_rng(0)
    person = np.arange(PERSONS).repeat(np.r_[[1] * 5, rng.integers(5, 12, PERSONS - 5)])
    frame = pd.DataFrame(rng.standard_normal((person.size, 3)), columns=["a", "b", "z"])
    frame = frame.assign(id=person, person=[f"p{k}" for k in person], sex=person % 2)
    frame["year"] = 2000 + frame.groupby("id").cumcount()
    frame["w"], level = rng.uniform(0.5, 2, len(frame)), rng.standard_normal(PERSONS)[person]
    frame["y"] = frame.a - frame.b + level + frame.year / 10 + rng.standard_t(4, len(frame))
    return frame.sample(frac=1, random_state=0)


FRAME = _panel()


def _loss(table, weights=1.0):
    residuals, tau = np.nan_to_num(table.residuals), table.inference.tau[..., None]
    return np.sum(weights * residuals * (tau - (residuals < 0)), axis=-1)


@pytest.mark.parametrize("weights", [None, "w"])
def test_the_fit_is_the_optimum_with_dummies_and_predict_repeats_it(weights):
    options = {"clusters": "person", "sample_weight": weights}
    table = summary(FRAME, "y ~ a + b | year + person", [0.25, 0.6], **options)
    dummies = pd.get_dummies(FRAME[["a", "b", "person", "year"]], columns=["person", "year"])
    given = None if weights is None else FRAME.w.to_numpy()
    best = [
        highs(dummies.to_numpy(float), FRAME.y, t, 0, sample_weight=given)[0] for t in (0.25, 0.6)
    ]
    np.testing.assert_allclose(_loss(table, 1 if given is None else given), best, rtol=1e-9)
    assert table.names == ["a", "b"]
    assert "fixed effects: 11 of year, 120 of person (5 with a single row)" in table.title
    assert not table.inference.in_doubt.any()
    assert table.equal_slopes().p_value > 0.01 > table.wald_test("a").p_value.max()

    loaded, fitted = pickle.loads(pickle.dumps(table)), FRAME.y.to_numpy() - table.residuals
    np.testing.assert_allclose(loaded.predict(FRAME).estimate, fitted.ravel())
    np.testing.assert_allclose(loaded.to_list()[1].predict(FRAME).estimate, fitted[1])
    effects = table.to_list()[0].fixed_effects().set_index(["factor", "label"]).estimate
    row = FRAME.iloc[0]
    own = effects["person", row.person] + effects["year", str(row.year)]
    assert own + table.inference.estimate[0] @ [row.a, row.b] == pytest.approx(fitted[0, 0])


def test_errors_are_those_of_the_dense_kernel_and_near_the_bootstraps():
    rows = FRAME[FRAME.id >= 40]
    with pytest.warns(InferenceWarning):
        dense = summary(rows, "y ~ a + b + C(id)", 0.37, method="ker").inference.standard_error[1:3]
    errors = {
        method: summary(rows, "y ~ a + b | id", 0.37, method=method).inference.standard_error
        for method in ("ker", "bootstrap", "auto")
    }
    np.testing.assert_allclose(errors["ker"], dense, rtol=0.02)
    np.testing.assert_allclose(errors["bootstrap"].mean(), dense.mean(), rtol=0.25)
    assert (errors["auto"] > errors["ker"]).all()


def test_missing_labels_and_new_persons():
    frame = pl.from_pandas(FRAME.assign(person=FRAME.person.mask(FRAME.id == 7)))
    table = summary(frame, "y ~ a + b | person")
    assert f"({(FRAME.id == 7).sum()} more dropped" in table.title
    found = table.predict({"a": [0] * 4, "b": [0] * 4, "person": ["p8", "p7", "new", None]})
    assert found["estimate"].is_nan().to_list() == [False, True, True, True]
    with pytest.raises(ValueError, match="'person' holds 8"):
        table.predict({"a": 0, "b": 0, "person": 8})


@quietly
def test_a_factor_of_many_levels_keeps_its_rows():
    fast, dense = (summary(FRAME, "y ~ a + C(id) + b", 0.37, method=m) for m in ("auto", "nid"))
    absorbed = summary(FRAME, "y ~ a + b | id", 0.37).inference
    assert (fast.names, fast._terms) == (dense.names, dense._terms)
    np.testing.assert_allclose(fast.inference.estimate, dense.inference.estimate, atol=1e-6)
    np.testing.assert_allclose(fast.inference.standard_error[[1, -1]], absorbed.standard_error)
    assert fast.inference.in_doubt.tolist() == [True, False, *[True] * (PERSONS - 1), False]
    for table in fast, dense:
        np.testing.assert_allclose(
            table.predict(FRAME).estimate, FRAME.y - fast.residuals, atol=1e-6
        )


@quietly
def test_combinations_factors_and_dots():
    frame = FRAME[["y", "a", "id", "sex", "year"]].assign(
        late=np.where(FRAME.year > 2003, "b", "a")
    )
    combined = summary(frame.assign(cell=frame.sex * 9999 + frame.year), "y ~ a | id + cell")
    assert _loss(summary(frame, "y ~ a | C(id) + sex^year")) == pytest.approx(_loss(combined))
    assert summary(frame.drop(columns=["sex", "year"]), "y ~ . - 1 | id").names == [
        "a",
        "late[T.b]",
    ]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a + sex | person", {}, "'sex' does not vary once the effects of person"),
        ("y ~ a + year + I(year + id) | id", {}, r"rank-deficient: 'I\(year \+ id\)'"),
        ("y ~ a | person | year", {}, "After the bar come the columns"),
        ("y ~ a | log(id)", {}, "After the bar come the columns"),
        ("y ~ a |", {}, "After the bar come the columns"),
        ("y ~ a | persn", {}, "It has 'person'"),
        ("y ~ 1 | person", {}, "only fixed effects"),
        ("y ~ a | z", {}, "Too few rows"),
        ("y ~ a | person", {"method": "nid"}, "method must be"),
        ("y ~ a + b | person", {"columns": ["a"]}, "columns cannot be used"),
        ("y ~ a * offset(z)", {}, "offset cannot be part of an interaction"),
        ("y ~ a + offset(person)", {}, "one column of numbers"),
    ],
)
def test_what_cannot_be_fitted_is_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        summary(FRAME, formula, **options)


def test_two_large_factors_are_refused_with_the_limit():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.integers(5000, size=(60_000, 4)), columns=["y", "x", "worker", "firm"])
    with pytest.raises(ValueError, match="The limit is 4200"):
        summary(frame, "y ~ x | worker + firm")


def test_a_panel_too_short_to_show_its_bias_is_marked():
    with pytest.warns(InferenceWarning, match="may be biased"):
        table = summary(FRAME[FRAME.year < 2003], "y ~ a | person", [0.5, 0.6])
    assert table.inference.status.tolist() == [Status.OK, Status.SHORT_PANEL]


@pytest.mark.parametrize("case", [(60, 8, 0.25, "independent"), (1000, 10, 0.75, "growing")])
def test_the_default_interval_covers(case):
    *_, covered, marked = outcomes(*case, 60, clusters="person")
    assert covered >= 90
    assert marked <= 10


def test_an_offset_enters_with_a_coefficient_of_one():
    table, expected = (summary(FRAME, f) for f in ("y ~ a + offset(2 * z)", "y - 2 * z ~ a"))
    assert table.names == expected.names
    np.testing.assert_allclose(table.inference.standard_error, expected.inference.standard_error)
    shifted = expected.predict(FRAME).estimate + 2 * FRAME.z.to_numpy()
    np.testing.assert_allclose(table.predict(FRAME).estimate, shifted)


def test_a_callers_own_offset_is_an_ordinary_function():
    def offset(values):
        return values + 1

    table = summary(FRAME, "y ~ offset(z)")
    assert table.names[1:] == ["offset(z)"]
    np.testing.assert_allclose(table.predict(FRAME).estimate, FRAME.y - table.residuals)


@quietly
def test_nested_and_disconnected_factors():
    frame = FRAME.assign(period=FRAME.year + 100 * FRAME.sex)
    table = summary(frame, "y ~ a | id + sex + period", 0.4)
    assert table.fixed_effects().estimate.abs().max() < 2 * frame.y.max()
    new = {"a": [0] * 3, "id": [6] * 3, "sex": [0, 1, 0], "period": [2001, 2001, 2101]}
    assert table.predict(new).estimate.isna().tolist() == [False, True, True]
    np.testing.assert_allclose(table.predict(frame).estimate, frame.y - table.residuals)


def test_neither_the_order_nor_rows_without_weight_change_the_errors():
    frame = FRAME.assign(w=FRAME.w * (FRAME.id != 9) * (np.arange(len(FRAME)) % 31 > 0))
    first, *others = (
        summary(each, "y ~ a + b | person + year", sample_weight="w").inference.standard_error
        for each in (frame, frame.sort_values("year"), frame[frame.w > 0])
    )
    np.testing.assert_allclose(others, [first, first], rtol=1e-4)


@quietly
def test_predict_with_slopes_of_zero():
    frame = FRAME.assign(y=np.maximum(FRAME.y - FRAME.y.quantile(0.8), 0))
    table = summary(frame, "y ~ a + b | person + year", 0.25)
    np.testing.assert_allclose(table.predict(frame).estimate, frame.y - table.residuals, atol=1e-9)


def test_a_table_for_a_paper_shows_the_effects():
    tables = [summary(FRAME, formula) for formula in ("y ~ a | person + year", "y ~ a | person")]
    assert re.search(r"year & x & -", ETable(tables).make("tex"))
