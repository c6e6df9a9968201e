"""pandas and polars input: its labels, and which of its columns are unusable."""

import difflib
from collections.abc import Hashable
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
from narwhals import dependencies as kinds

from jaxqr.boundary.running.memory import check_memory

_MOST_NAMED = 10

# The names of a frame's columns, or None for an array.
Labels = list[Hashable] | None
# The same as text.
Names = tuple[str, ...] | None


def library_of(data: object) -> str | None:
    if data is None or isinstance(data, np.ndarray | float):
        return None
    is_pandas = kinds.is_pandas_dataframe(data) or kinds.is_pandas_series(data)
    is_polars = kinds.is_polars_dataframe(data) or kinds.is_polars_series(data)
    return "pandas" if is_pandas else "polars" if is_polars else None


def as_frame(X: Any) -> Any:
    """A series becomes one column, and a lazy frame or an Arrow table an ordinary frame."""
    if kinds.is_polars_lazyframe(X):
        return X.collect()
    if kinds.is_pyarrow_table(X):
        return X.to_pandas()
    return X.to_frame() if library_of(X) and len(X.shape) == 1 else X


def as_column(values: Any) -> Any:
    """A frame of one column becomes a series."""
    if library_of(values) is None or values.shape[1:] != (1,):
        return values
    return nw.from_native(values)[:, 0].to_native()


def columns_at(frame: Any, positions: list[int]) -> Any:
    # narwhals refuses a frame whose labels repeat, as those of pandas may.
    return (frame.iloc if library_of(frame) == "pandas" else frame)[:, positions]


def column_labels(X: object) -> Labels:
    return list(as_frame(X).columns) if library_of(X) else None


def no_such_column(user: str, name: Hashable, labels: list[Hashable], frame: str = "X") -> str:
    if labels.count(name) > 1:
        return f"{user} names the column {name!r}, and {frame} has several of that name."
    text = f"{user} names the column {name!r}, which {frame} does not have."
    plain = {str(label).strip().casefold(): label for label in labels}
    if joined := [each for each in plain if ";" in each or "\t" in each]:
        return f"{text} It has one called {joined[0]!r}: was the file read with the right sep?"
    if near := difflib.get_close_matches(str(name).strip().casefold(), plain, 1, 0.75):
        return f"{text} It has {plain[near[0]]!r}."
    return f"{text} Its columns are {listed([*map(repr, labels)])}."


def check_frame(
    name: str, data: object, advice: str = "", *, reads_categories: bool = False
) -> None:
    """Reject a frame or series with missing values, or with anything but numbers and booleans.

    If the caller `reads_categories`, as scikit-learn does, categories that are numbers pass too.
    """
    if library_of(data) is None:
        return
    frame = as_frame(data)
    labels, dtypes = list(frame.columns), list(frame.dtypes)
    unusable = {dtype for dtype in set(dtypes) if not _holds_numbers(dtype, reads_categories)}
    if others := [f"{a!r} ({b})" for a, b in zip(labels, dtypes, strict=True) if b in unusable]:
        raise ValueError(
            f"{name} has columns that are not numbers: {listed(others)}. "
            f"Encode or drop them.{advice}"
        )
    needed = 9 * frame.shape[0] * frame.shape[1]
    check_memory(needed, f"Converting {name} of shape {frame.shape}", "Pass a sparse matrix.")
    is_pandas = library_of(frame) == "pandas"
    values = (
        frame.to_numpy(float, na_value=np.nan)
        if is_pandas
        else nw.from_native(frame).select(nw.all().cast(nw.Float64)).to_numpy()
    )
    gaps = [repr(labels[j]) for j in np.flatnonzero(~np.isfinite(values).all(axis=0))]
    if gaps:
        raise ValueError(
            f"{name} has missing (NaN) or infinite values in columns {listed(gaps)}. "
            f"Impute them, or drop those rows.{advice}"
        )


def column_epsilons(X: object, p: int) -> np.ndarray:
    """Return the machine epsilon of each column's own dtype: zero for float64, integers, lists."""
    dtypes = as_frame(X).dtypes if library_of(X) else [getattr(X, "dtype", "")]
    by_name = {"float32": 2.0**-23, "float16": 2.0**-10, "bfloat16": 2.0**-7}
    return np.broadcast_to([by_name.get(str(kind).lower(), 0.0) for kind in dtypes], p)


def _holds_numbers(dtype: Any, reads_categories: bool) -> bool:
    if reads_categories and str(dtype) == "category":
        dtype = dtype.categories.dtype
    return (
        dtype.kind in "biuf"
        if hasattr(dtype, "kind")
        else dtype.is_numeric() or str(dtype) == "Boolean"
    )


def listed(names: list[str]) -> str:
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")
