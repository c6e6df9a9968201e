"""A formula's design, against columns that are built by hand. Nothing is fitted here."""

import datetime
import io
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxqr.formula.recipe import Recipe

N = 60


def sample():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({name: rng.uniform(0.5, 10, N) for name in "xyz"})
    d["b"], d["c"] = rng.random((2, N)) < 0.5
    d["g"], d["k"] = rng.choice(["a", "b", "c"], N), rng.integers(100, 128, N).astype(np.int8)
    d["date"] = pd.to_datetime(rng.choice(["2020-01-01", "2020-07-01", "2021-01-01"], N))
    return d


def design(frame, formula, **caller):
    recipe, is_kept = Recipe.of(formula, frame, [], caller)
    return recipe, recipe.design(absorbs=False), is_kept


def new_rows(recipe, new):
    """Pass a fit whose coefficients are zero, so that its residuals are the response."""
    fitted = recipe.design(absorbs=False)
    estimate = np.zeros((1, fitted.X.shape[1] + 1))
    return recipe.rows(new, estimate, np.atleast_2d(fitted.y), [], ())[0][:, 1:]


def assert_columns(found, *columns):
    expected = np.column_stack([np.asarray(each, float) for each in columns])
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol=1e-12, atol=1e-12)


def dummies(values):
    return pd.get_dummies(values, drop_first=True)


D = sample()
K, DAYS = D.k.astype(float), (D.date - pd.Timestamp("1970-01-01")).dt.days


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("y - z", D.y - D.z),
        ("y**2", D.y**2),
        ("100 * y / z", 100 * D.y / D.z),
        ("-y", -D.y),
        ("log(y) + z", np.log(D.y) + D.z),
        ("y:z", D.y * D.z),
        ("{y + 1}", D.y + 1),
        ("y > 5", D.y > 5),
        ("I(~b)", ~D.b),
        ("b.map({True: 2, False: 1}) - z", 1 + D.b - D.z),
    ],
)
def test_the_left_side_is_an_expression(left, expected):
    assert_columns(design(D, f"{left} ~ x")[1].y[:, None], expected)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(b + c)", 1.0 * D.b + D.c),
        ("I(b - c)", 1.0 * D.b - D.c),
        ("I(-b)", -1.0 * D.b),
        ("np.add(b, c)", 1.0 * D.b + D.c),
        ("I(x.gt(3) + x.gt(6))", 1.0 * (D.x > 3) + (D.x > 6)),
        ("I(k**12)", K**12),
        ("np.square(k)", K**2),
        ("k.pow(12)", K**12),
        ("I(k**-1)", 1 / K),
        ("I(x.astype('uint8') - 20)", np.floor(D.x) - 20),
        ("log(k)", np.log(K)),
        ("exp(b)", np.exp(1.0 * D.b)),
        ("I(date.dt.year**4)", D.date.dt.year**4.0),
        ("I(k**9):I(k**9 + 0)", K**18),
        ("date.dt.month", D.date.dt.month),
        ("I(~b.astype(int))", ~D.b),
        ("`date`.dt.month", D.date.dt.month),
        (
            "center(np.where(x > 5, log(x - 5), 0))",
            (_LOGS := np.log((D.x - 5).where(D.x > 5, 1))) - _LOGS.mean(),
        ),
        ("b.replace({True: 5, False: 2})", 2 + 3 * D.b),
        ("k.map(lambda v: v**12)", K**12),
        ("exp10(x)", 10**D.x),
        ("poly(k, 2, raw=True)", np.c_[K, K**2]),
        ("I(~b & c)", ~D.b & D.c),
        ("I(2 < x < 5)", (D.x > 2) & (D.x < 5)),
    ],
)
def test_arithmetic_is_in_real_numbers(term, expected):
    assert_columns(design(D, f"y ~ {term}")[1].X, expected)


def test_integers_that_do_not_overflow_stay_exact():
    frame = D.assign(id=2**60 + np.arange(N) % 3)
    X = design(frame, "y ~ C(id) + I(id % 2) + C(k // 10)")[1].X
    assert_columns(X, dummies(frame.id), frame.id % 2, dummies(D.k // 10))
    assert X.columns[-1] == "C(k // 10)[T.12]"


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x.mean())",
        "I(x / np.max(x))",
        "I(x > np.quantile(x, 0.3))",
        "I(x - x[b].median())",
        "scale(log(x)):g",
        "bs(x, df=4)",
        "cr(x, df=4)",
        "poly(x, 2)",
        "C(x > x.median())",
        "g.map(x.groupby(g).mean()).astype(float)",
        "I(date - date.min())",
        "I(x - x.iloc[0])",
        "pd.cut(x, x.quantile([0, 0.5, 1]), include_lowest=True)",
        "hashed(g, levels=5)",
    ],
)
def test_a_new_row_gets_the_columns_that_it_had_in_the_fit(term):
    recipe, fitted, _ = design(D, f"y ~ {term}", pd=pd)
    for rows in [7], [30, 2, 11]:
        assert_columns(new_rows(recipe, D.iloc[rows]), fitted.X.iloc[rows])


@pytest.mark.parametrize(
    "term", ["x.rank()", "lag(x)", "x.cumsum()", "x.groupby(g).transform('mean')", "centre(x)"]
)
def test_a_term_that_depends_on_the_other_rows_is_refused_by_name(term):
    recipe = design(D, f"y ~ z + {term}", centre=lambda v: v - v.mean())[0]
    for new in D[5:9], D[5:6]:
        with pytest.raises(ValueError, match="cannot repeat") as caught:
            new_rows(recipe, new)
        assert term in str(caught.value)


def test_no_level_is_taken_for_the_base():
    recipe = design(D, "y ~ C(b) + C(k // 10) + C(x > 20)")[0]
    new = pd.DataFrame({"b": [0, 1], "k": [105.0, 125.0], "x": [1, 2]})
    assert_columns(new_rows(recipe, new), [0, 1], [0, 0], [0, 1])
    for change, message in ({"b": 2}, "held booleans"), ({"k": 5}, "holds 0"), ({"x": 30}, "True"):
        with pytest.raises(ValueError, match=message):
            new_rows(recipe, new.assign(**change))


def test_a_function_that_has_changed_is_noticed():
    offset = [1.0]
    recipe, fitted, _ = design(D, "y ~ shifted(x)", shifted=lambda v: v + offset[0])
    estimate, residuals = np.array([0.0, 1]), np.asarray(fitted.y - D.x - 1)
    assert_columns(recipe.rows(D, estimate[None], residuals[None], [], ())[0][:, 1:], D.x + 1)
    offset[0] = 2
    with pytest.raises(ValueError, match="no longer gives the columns"):
        recipe.rows(D, estimate[None], residuals[None], [], ())


GAPS = D.assign(
    x=D.x.mask(D.index % 7 == 3), g=D.g.mask(D.index % 9 == 1), y=D.y.mask(D.index == 5)
)
_X = GAPS.x[GAPS.y.notna()]


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("x.fillna(0)", GAPS.x.fillna(0)),
        ("x.isna()", GAPS.x.isna()),
        ("x.ffill()", GAPS.x.ffill()),
        ("np.where(x.isna(), z, x)", GAPS.x.fillna(D.z)),
        ("x.fillna(x.mean())", GAPS.x.fillna(_X.mean())),
        ("I(g.fillna('none') == 'none')", GAPS.g.isna()),
        ("lag(y)", GAPS.y.shift()),
        ("z.diff()", D.z.diff()),
        ("lag(b)", (1.0 * D.b).shift()),
        ("b.diff()", (1.0 * D.b).diff()),
        ("z.where(z > 2)", D.z.where(D.z > 2)),
        ("I(x > 3)", (D.x > 3) + 0 * GAPS.x),
        ("np.where(x > 3, 1.0, 0.0)", (D.x > 3) + 0 * GAPS.x),
        ("np.where(g == 'a', x, z)", GAPS.x.where(GAPS.g == "a", D.z).where(GAPS.g.notna())),
        ("x.astype(int)", np.floor(GAPS.x)),
        ("x.where(x > 3, 0)", D.x * (D.x > 3) + 0 * GAPS.x),
        ("g.isin(['a'])", (1.0 * (D.g == "a")).where(GAPS.g.notna())),
        ("g.str.contains('a')", (1.0 * (D.g == "a")).where(GAPS.g.notna())),
        ("I((x > 3) | b)", (1.0 * ((D.x > 3) | D.b)).where(GAPS.x.notna() | D.b)),
        ("scale(x)", (GAPS.x - _X.mean()) / _X.std()),
        ("I(x - np.median(x))", GAPS.x - _X.median()),
    ],
)
def test_rows_are_dropped_for_what_the_formula_gives(term, expected):
    _, fitted, is_kept = design(GAPS, f"y ~ {term}")
    np.testing.assert_array_equal(is_kept, expected.notna() & GAPS.y.notna())
    assert_columns(fitted.X, expected[is_kept])


def test_arithmetic_with_no_result_is_an_error_unless_the_row_is_dropped_or_guarded():
    frame = D.assign(x=D.x.mask(D.index == 5, -1), z=D.z.mask(D.index == 5, 0))
    for term in (
        "log(x)",
        "x.pow(0.5)",
        "x.apply(np.log)",
        "I(log(x) > 0)",
        "scale(log(z))",
        "I(z / z)",
    ):
        with pytest.raises(ValueError, match="undefined on 1 rows"):
            design(frame, f"y ~ {term}")
        assert design(frame.assign(y=GAPS.y), f"y ~ {term}")[2].sum() == N - 1
    assert design(frame, "y ~ np.where(x > 0, log(x), 0)")[2].all()


@pytest.mark.parametrize("left", ["scale(y)", "y.clip(0, 5)", "y - y.mean()", "Q('y')"])
def test_the_dot_never_holds_the_response(left):
    assert list(design(D[["x", "y", "z"]], f"{left} ~ .")[1].X) == ["x", "z"]


@pytest.mark.parametrize(
    "name",
    [
        "Intercept",
        "I",
        "scale",
        "np",
        "class",
        "None",
        "Sepal.Length",
        "x.1",
        "a b",
        "a:b",
        "1",
        7,
        ".",
        "it's (%)",
        "a~b|c",
        "µg",
        "größe",
    ],
)
def test_any_name_is_a_name(name):
    frame = pd.DataFrame({"y": D.y, name: D.x, "a-b": D.z})
    quoted = f"`{name}`"
    recipe, fitted, _ = design(frame, f"y ~ {quoted} + I(np.log({quoted})) + scale(`a-b`)")
    assert_columns(fitted.X, D.x, np.log(D.x), (D.z - D.z.mean()) / D.z.std())
    assert fitted.X.columns[0] == str(name)
    assert_columns(new_rows(recipe, frame[:2]), fitted.X[:2])
    assert_columns(design(frame, "y ~ .")[1].X, D.x, D.z)
    assert_columns(design(frame, f"y ~ . - {quoted}")[1].X, D.z)


@pytest.mark.parametrize("name", ["I", "scale", "class", "Sepal.Length", "x.1", "µg"])
def test_a_name_without_spaces_needs_no_backticks(name):
    fitted = design(D.assign(**{name: D.z}), f"y ~ {name} + I({name} - {name}.mean())")[1]
    assert_columns(fitted.X, D.z, D.z - D.z.mean())


def test_the_callers_names_are_found_but_do_not_replace_our_functions():
    caller = {"scale": 3.0, "log": print, "w": D.z.to_numpy(), "edges": [2.0], "x": None}
    recipe, fitted, _ = design(D, "y ~ log(x * scale) + w + np.digitize(x, edges)", **caller)
    assert_columns(fitted.X, np.log(3 * D.x), D.z, D.x >= 2)
    caller["edges"][0] = 9.0
    assert_columns(new_rows(recipe, D[:9].assign(w=D.z)), fitted.X[:9])
    with pytest.raises(ValueError, match=r"other rows\. Make it a column"):
        design(D, "y ~ I(x - other)", other=D.z[::-1])


def test_a_variable_may_share_its_name_with_a_function():
    X = design(D, "y ~ scale(x) + I(z / scale / range)", scale=2, range=5)[1].X
    assert_columns(X, (D.x - D.x.mean()) / D.x.std(), D.z / 10)


def test_a_recipe_pickles_or_says_why_not():
    recipe, fitted, _ = design(D, "y ~ m.tanh(x - cutoff) + root(z)", m=np, cutoff=4, root=np.cbrt)
    stored = pickle.dumps(recipe)
    assert_columns(new_rows(pickle.loads(stored), D), fitted.X)
    opened = pickle.loads(stored.replace(b"cbrt", b"gone"))
    with pytest.raises(ValueError, match="uses root, which could not be loaded"):
        new_rows(opened, D)
    with pytest.raises(pickle.PicklingError, match="its formula uses squash"):
        pickle.dumps(design(D, "y ~ squash(x)", squash=lambda v: v)[0])


def _arrow(values, kind=None):
    return pd.arrays.ArrowExtensionArray(pa.array(values, kind))


_CENTS = [Decimal(f"{each:.2f}") for each in D.x]
_DATES = [each.date() for each in D.date]
_MONTHS = 12 * (D.date.dt.year - 1970) + D.date.dt.month - 1


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (_arrow(D.g), dummies(D.g)),
        (_arrow(D.k), K),
        (_arrow(D.x), D.x),
        (_arrow(D.b), D.b),
        (_arrow(pa.array(D.g).dictionary_encode()), dummies(D.g)),
        (_arrow(_DATES), DAYS),
        (_CENTS, D.x.round(2)),
        (_arrow(_CENTS), D.x.round(2)),
        (_DATES, DAYS),
        (D.date, DAYS),
        (D.date.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"), DAYS),
        (D.date.dt.to_period("M"), _MONTHS),
        (pd.to_timedelta(K, "h"), K / 24),
        (pd.arrays.SparseArray(D.x * D.b, fill_value=0.0), D.x * D.b),
        (D.g.astype("category"), dummies(D.g)),
        (D.k.astype("category"), dummies(D.k)),
        (D.k.astype("UInt8"), K),
        (D.b.astype("boolean"), D.b),
        (D.k.astype(np.float16), K),
        (D.k.astype(object), K),
        (pl.Series(D.g.tolist()).cast(pl.Categorical), dummies(D.g)),
        (pl.Series(_CENTS), D.x.round(2)),
        (
            pl.Series(D.g.tolist(), dtype=pl.Enum(["c", "b", "a", "d"])),
            np.c_[D.g == "b", D.g == "a"],
        ),
        (pl.Series(_DATES), DAYS),
        (pl.Series(_DATES).cast(pl.Datetime("ms", "UTC")), DAYS),
        (pl.Series(D.k.to_numpy()), K),
        (pl.Series(D.b.to_numpy()), D.b),
        (pl.Series(D.x.to_numpy()), D.x),
        (pl.Series([datetime.timedelta(hours=each) for each in K]), K / 24),
    ],
)
@pytest.mark.parametrize("left", ["y", "lag(y)"])
def test_any_ordinary_column_is_a_column(values, expected, left):
    # The first row is missing. With `lag` it is stored all the same.
    if isinstance(values, pl.Series):
        frame = pl.DataFrame(
            {"y": D.y.to_numpy(), "v": values[1:].extend_constant(None, 1).shift()}
        )
    else:
        frame = pd.DataFrame({"y": D.y, "v": values})
        frame["v"] = frame.v[1:].convert_dtypes() if frame.v.dtype == bool else frame.v[1:]
    recipe, fitted, _ = design(frame, f"{left} ~ v")
    expected = np.asarray(expected, float).reshape(N, -1)[1:]
    assert_columns(fitted.X, expected)
    stored = pickle.dumps(recipe)
    assert b"pandas" not in stored
    rows = new_rows(pickle.loads(stored), frame[:4])
    assert np.isnan(rows[0]).all()
    assert_columns(rows[1:], expected[:3])


def test_dates_are_compared_and_made_factors():
    recipe, fitted, _ = design(
        D, "y ~ I(date > '2020-12-01') + C(date, contr.treatment('2020-07-01'))"
    )
    assert_columns(fitted.X, D.date > "2020-12-01", D.date == "2020-01-01", D.date == "2021-01-01")
    assert_columns(new_rows(recipe, pd.DataFrame({"date": ["2021-01-01"]})), [1], [0], [1])
    with pytest.raises(ValueError, match="held dates"):
        new_rows(recipe, pd.DataFrame({"date": ["01/07/2020"]}))


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        (
            "y ~ ns(x, df=3)",
            r'cr\(x, df=3, constraints="center"\)',
            'y ~ cr(x, df=3, constraints="center")',
        ),
        ("y^2 ~ x", r"with \*\*", "y**2 ~ x"),
        ("y ~ I(b and c)", r"\(a\) & \(b\)", "y ~ I((b) & (c))"),
        ("y ~ ifelse(b, x, z)", "np.where", "y ~ np.where(b, x, z)"),
        ("y ~ log(post code)", "backticks", "y ~ C(`post code`)"),
        ("y ~ `post code`", r"write C\(`post code`\)", "y ~ C(`post code`)"),
        (
            "y ~ cut(x, 2)",
            r"pd.cut",
            "y ~ C(pd.cut(x, [0, 5, 10]).astype(str), Treatment('(5, 10]'))",
        ),
    ],
)
def test_an_errors_advice_works(wrong, advice, right):
    frame = D.assign(**{"post code": (D.k // 10).astype(str)})
    with pytest.raises(ValueError, match=advice):
        design(frame, wrong)
    X = design(frame, right, pd=pd)[1].X
    assert np.linalg.matrix_rank(X.assign(one=1)) == X.shape[1] + 1 > 1


def test_the_advice_for_a_row_of_units_works_in_polars():
    text = D[["y", "x"]].to_csv(index=False).replace("\n", "\nkg,cm\n", 1)
    with pytest.raises(ValueError, match=r"'kg'.*skip_rows_after_header=1"):
        design(pl.read_csv(io.StringIO(text)), "y ~ x")
    assert_columns(
        design(pl.read_csv(io.StringIO(text), skip_rows_after_header=1), "y ~ x")[1].X, D.x
    )


@pytest.mark.parametrize("read_csv", [pd.read_csv, pl.read_csv])
def test_a_file_with_only_a_header_is_refused(read_csv):
    with pytest.raises(ValueError, match="no rows"):
        design(read_csv(io.StringIO("y,x\n")), "y ~ x")
