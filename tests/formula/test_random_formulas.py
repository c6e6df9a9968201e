"""Random formulas over columns of mixed types, against fits to columns that are built by hand."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxqr.inference import summary

pytestmark = [
    pytest.mark.unoptimised,
    pytest.mark.filterwarnings("ignore::jaxqr.inference.InferenceWarning"),
]
# Every design has this many columns, so that the fits share their programs.
N, WIDTH, TAU = 300, 5, 0.413
NAMES = ["x", "Intercept", "I", "class", "a b", "a-b", "Sepal.Length", "share (%)", "scale", "1"]
# Each term's code, and its columns from plain floats. `old` holds the fitted rows.
OF_NUMBERS = [
    ("{0}", lambda v, old: v),
    ("log({0})", lambda v, old: np.log(v)),
    ("I({0}**12)", lambda v, old: v**12),
    ("I({0} - {0}.mean())", lambda v, old: v - old.mean()),
    ("scale({0})", lambda v, old: (v - old.mean()) / old.std(ddof=1)),
    ("I(({0} > 30) + ({0} > 60))", lambda v, old: 1.0 * (v > 30) + (v > 60) + 0 * v),
    ("I({0} > {0}.median())", lambda v, old: (v > np.median(old)) + 0 * v),
    ("{0}.fillna(7)", lambda v, old: np.where(np.isnan(v), 7, v)),
]
OF_FLAGS = [
    ("{0}", lambda v, old: v),
    ("I({0} + {0})", lambda v, old: 2 * v),
    ("C({0})", lambda v, old: v),
]
OF_LABELS = [("{0}", lambda v, old: v), ("I({0} == 'p')", lambda v, old: 1 - v)]


def _column(rng):
    """Return a column in a random type, the same as floats, and the terms that suit it."""
    kind, is_missing = rng.integers(3), rng.random(N) < rng.choice([0, 0.05])
    floats = np.where(
        is_missing, np.nan, rng.integers(1, 100, N) if kind == 0 else rng.integers(2, size=N)
    )
    python = [[int, float, Decimal][rng.integers(3)], bool, lambda v: "pq"[int(v)]][kind]
    values = pd.Series([None if np.isnan(each) else python(each) for each in floats], dtype=object)
    dtypes = {
        int: [
            "Int8",
            "UInt8",
            "Int64",
            "float64",
            pd.ArrowDtype(pa.int16()),
            *["int8"] * (not is_missing.any()),
        ],
        float: ["float64", "Float64", pd.SparseDtype(float), pd.ArrowDtype(pa.float64())],
        Decimal: [object, pd.ArrowDtype(pa.decimal128(5, 2))],
        bool: [object, "boolean", pd.ArrowDtype(pa.bool_())],
    }.get(python, [object, "string", "category", pd.ArrowDtype(pa.string())])
    return (
        values,
        dtypes[rng.integers(len(dtypes))],
        floats,
        [OF_NUMBERS, OF_FLAGS, OF_LABELS][kind],
    )


@given(st.integers(0, 10**6))
def test_a_random_formula_fits_and_predicts_as_its_columns_do(seed):
    rng = np.random.default_rng(seed)
    names = rng.choice(NAMES, WIDTH + 1, replace=False).tolist()
    values, dtypes, floats, menus = zip(*(_column(rng) for _ in names), strict=True)
    codes, builders = zip(*(menu[rng.integers(len(menu))] for menu in menus), strict=True)
    codes = [code.format(f"`{name}`") for code, name in zip(codes, names, strict=True)]
    y, z = np.nansum(floats, axis=0) / 50 + rng.standard_t(3, (2, N))
    columns = {"y": y, "z": z}
    if rng.random() < 0.3:
        frame = pl.DataFrame(columns | {a: b.tolist() for a, b in zip(names, values, strict=True)})
    else:
        typed = {a: b.astype(c) for a, b, c in zip(names, values, dtypes, strict=True)}
        frame = pd.DataFrame(columns | typed).set_axis(rng.permutation(N) // 2)

    # The last variable enters only in a product. If it is a factor, it keeps both of its levels.
    is_factor = codes[-1].startswith("C(") or (menus[-1] is OF_LABELS and codes[-1][0] == "`")
    terms = [*codes[: WIDTH - 1 - is_factor], f"z:{codes[-1]}"]
    used = [*range(WIDTH - 1 - is_factor), WIDTH]
    left, response = [("y", y), ("y - z / 2", y - z / 2), ("y**3", y**3)][rng.integers(3)]
    table = summary(frame, f"{left} ~ {' + '.join(terms)}", TAU)

    is_kept = np.isfinite([builders[j](floats[j], np.arange(2.0)) for j in used]).all(axis=0)
    *X, last = (builders[j](floats[j], floats[j][is_kept]) for j in used)
    X = np.column_stack([*X, *[z * (1 - last)] * is_factor, z * last])
    by_hand = summary(X[is_kept], response[is_kept], TAU)
    for field in ("estimate", "standard_error"):
        found, expected = (getattr(each.inference, field) for each in (table, by_hand))
        np.testing.assert_allclose(found, expected, rtol=1e-6)

    start = rng.integers(N - 9)
    rows = slice(start, start + rng.integers(1, 9))
    expected = by_hand.predict(X[rows])["estimate"]
    np.testing.assert_allclose(table.predict(frame[rows])["estimate"], expected, rtol=1e-6)
