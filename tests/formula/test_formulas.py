import io
import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxqr.inference import summary
from tests.inference.regression.test_inference import IN_R
from tests.originals.record_quantreg import FORMULA, TAUS, districts

pytestmark = [
    pytest.mark.unoptimised,
    pytest.mark.filterwarnings("ignore::jaxqr.inference.InferenceWarning"),
]
WAGES = "log(wage) ~ education + region * female"


def wages(n=400):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"education": rng.integers(8, 20, n), "female": rng.random(n) < 0.5})
    frame["region"] = rng.choice(["North", "south", "West"], n)
    frame["wage"] = np.exp(frame.education / 10 - frame.female / 4 + rng.normal(0, 0.4, n)).round(3)
    return frame.assign(firm=rng.integers(40, size=n), weight=rng.uniform(1, 2, n).round(3))


def test_a_formula_gives_what_r_gives():
    frame, in_r = districts(), IN_R["formula"]
    before = frame.copy()
    for method in ("ker", "nid"):
        table = summary(frame, FORMULA, TAUS, sample_weight="pupils", method=method)
        np.testing.assert_allclose(table.inference.estimate, in_r["estimate"], rtol=1e-6)
        np.testing.assert_allclose(table.inference.standard_error, in_r[method], rtol=1e-6)
    pd.testing.assert_frame_equal(frame, before)
    (rows,), kept = in_r["rows"], frame.dropna()
    assert table.title.startswith(
        f"Quantile regression of log(passed) on {rows} rows ({len(frame) - rows} more dropped "
        "for missing values), weighted by pupils"
    )
    np.testing.assert_allclose(table.goodness_of_fit, in_r["r1"], rtol=1e-6)
    predicted = table.predict(kept[:3]).query("quantile == 0.5")
    np.testing.assert_allclose(
        predicted[["estimate", "lower", "upper"]], in_r["predicted"], rtol=1e-6
    )
    test = table.wald_test("black:size")
    found = test.df[0], test.df[1][1], test.statistic[1], test.p_value[1]
    np.testing.assert_allclose(found, in_r["wald"], rtol=1e-6)


def test_residuals_and_predictions_keep_their_rows_through_a_pickle():
    frame = wages().set_axis(np.arange(400)[::-1])
    frame.loc[5, "region"] = None
    table = summary(frame, "log(wage) ~ poly(education, 2) + region", [0.3, 0.6])
    stored = pickle.dumps(table)
    assert b"formulaic" not in stored
    opened, new = pickle.loads(stored), frame[-8:].drop(columns="wage")
    predicted = opened.predict(new)
    assert str(opened) == str(table)
    assert list(predicted["row"]) == list(new.index) * 2
    fitted = np.log(frame.wage[-8:].to_numpy()) - table.residuals[:, -8:]
    np.testing.assert_allclose(predicted["estimate"], fitted.ravel())
    assert np.isnan(fitted).sum() == 2
    with pytest.raises(ValueError, match="'East', which the fit did not see"):
        table.predict(new.assign(region="East"))


def test_polars_gives_the_same_table():
    frame = wages().astype({"education": "Int64"})
    frame.loc[:3, "education"] = None
    options = {"sample_weight": "weight", "clusters": "firm"}
    table, other = (summary(a, WAGES, **options) for a in (frame, pl.from_pandas(frame).lazy()))
    assert str(other) == str(table)
    assert "clustered by firm (40 clusters)" in table.title
    assert table.names[2:4] == ["region[T.south]", "region[T.West]"]
    assert isinstance(other.predict(pl.from_pandas(frame)), pl.DataFrame)
    given = summary(frame, WAGES, sample_weight=frame.weight.to_numpy(), clusters=frame.firm)
    np.testing.assert_array_equal(given.inference.covariance, table.inference.covariance)


def test_only_the_formula_is_code(capsys):
    evil = "print('ran')"
    frame = wages()[["wage", "education"]].assign(**{evil: np.resize([evil, "b"], 400)})
    assert summary(frame, "wage ~ .").names[2].startswith(evil)
    named = frame[["wage", "education"]].rename(columns={"wage": f"{evil} ~ education"})
    assert summary(named, f"{evil} ~ education").names == ["(intercept)", "education"]
    assert not capsys.readouterr().out


def test_labels_that_look_alike_are_one_level():
    spellings = ["La Réunion", "La\u00a0Réunion", "La  Re\u0301union", "Paris"]
    table = summary(wages().assign(region=spellings * 100), "wage ~ education + region + female")
    assert table.names[2:] == ["region[T.Paris]", "female"]


def test_without_an_intercept_every_level_is_kept():
    table = summary(wages(), "wage ~ region - 1")
    medians = wages().groupby("region").wage.quantile([0.49, 0.51]).unstack()
    low, high = medians.loc[["North", "south", "West"]].to_numpy().T
    assert np.all((low <= table.inference.estimate) & (table.inference.estimate <= high))


@pytest.mark.stress
def test_with_columns_the_other_terms_are_controls():
    table = summary(
        wages(), "log(wage) ~ education + region + female", columns=["female", "region"]
    )
    assert table.names == ["female", "region[T.south]", "region[T.West]"]
    assert table.wald_test("female").p_value < 0.01 < table.wald_test("region").p_value
    with pytest.raises(ValueError, match="needs the whole model"):
        table.predict(wages())


def _read(text, **options):
    return summary(pd.read_csv(io.StringIO(text), **options), WAGES, sample_weight="weight")


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\n,,,,,\n", 5),
        lambda text: text.replace(",North,", ", North ,", 9),
        lambda text: text.replace("\n", "\r\n"),
    ],
)
def test_a_plainly_untidy_file_gives_the_same_table(change):
    text = wages().to_csv(index=False)
    assert str(_read(change(text))) == str(_read(text))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (wages().to_csv(sep=";", decimal=","), {"sep": ";"}, 'decimal=","'),
        (wages().to_csv(sep=";"), {}, "the right sep"),
        (wages().to_csv().replace("North", "north", 1), {}, "both 'north' and 'North'"),
        (wages().to_csv().replace("West", "West.", 1), {}, "both 'West.' and 'West'"),
        (wages().to_csv().replace("education", " Education"), {}, "It has ' Education'"),
        (wages().to_csv().replace(",12,", ",.,", 1), {}, "'.'.*na_values"),
    ],
    ids=["decimal mark", "separator", "case", "full stop", "header", "missing mark"],
)
def test_an_ambiguous_file_gets_a_message_with_the_cause(text, options, message):
    with pytest.raises(ValueError, match=message):
        _read(text, **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("wage ~ I(education^2)", r"with \*\*"),
        ("wage ~ log(education - 8)", "infinite or undefined on 40 rows"),
        ("wage ~ log(age)", "'age', which X does not have"),
        ("wage ~ (education", "cannot be read"),
        ("wage ~ spline(education)", "cannot be evaluated"),
        ("~ education", "response ~ terms"),
        ("region ~ education", "one column of numbers"),
        ("wage ~ 0", "no terms"),
        ("wage ~ education + I(2 * education)", "rank-deficient"),
    ],
)
def test_a_bad_formula_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        summary(wages(), formula)


@pytest.mark.parametrize("units", ["years,,,USD,,kg", "years,flag,name,USD,number,kg"])
def test_the_advice_for_a_row_of_units_works(units):
    text = wages().to_csv(index=False)
    with_units = text.replace("\n", f"\n{units}\n", 1)
    with pytest.raises(ValueError, match=r"'USD'. If that is a row of units.*skiprows=\[1\]"):
        _read(with_units)
    assert str(_read(with_units, skiprows=[1])) == str(_read(text))


def test_an_intercept_alone_is_the_quantile():
    table = summary(wages(), "wage ~ 1", 0.413)
    expected = np.quantile(wages().wage, 0.413, method="inverted_cdf")
    assert table.names == ["(intercept)"]
    np.testing.assert_allclose(table.predict({"wage": [1, 2]})["estimate"], [expected] * 2)
    np.testing.assert_allclose(table.goodness_of_fit, 0, atol=1e-12)


def test_the_callers_variables_are_found_and_a_dict_is_predicted():
    start = 8  # noqa: F841
    table = summary(wages(), "wage ~ I(education - start) + region + female")
    new = {"education": 8, "region": "North", "female": 0}
    assert table.predict(new)["estimate"][0] == table.inference.estimate[0]
    with pytest.raises(ValueError, match="The frame comes first"):
        summary("wage ~ education", wages())


def test_a_regressor_that_dummies_absorb_is_named():
    frame = wages().assign(altitude=lambda d: d.region.map({"North": 1, "south": 4, "West": 2}))
    with pytest.raises(ValueError, match=r"\(column 'altitude', column 'region\[T.south\]'\)"):
        summary(frame, "wage ~ education + altitude + region")


def test_a_unit_of_two_rows_leaves_the_slopes_an_error_that_is_in_doubt():
    frame = wages().assign(unit=np.minimum(np.arange(400) // 2, 2))
    nid, ker = (
        summary(frame, "wage ~ education + female + C(unit)", 0.3, method=each).inference
        for each in ("nid", "ker")
    )
    np.testing.assert_allclose(nid.standard_error, ker.standard_error)
    assert nid.in_doubt.all()


def test_without_formulaic_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "formulaic", None)
    monkeypatch.delitem(sys.modules, "jaxqr.formula.recipe", raising=False)
    with pytest.raises(ImportError, match=r"\[formula\]"):
        summary(wages(), WAGES)
