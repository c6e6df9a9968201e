"""pandas and polars input: its labels, and which of its columns are unusable."""

import difflib
from collections.abc import Hashable
from itertools import groupby
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
from narwhals import dependencies as kinds

from jaxqr.boundary.running.memory import check_memory
from jaxqr.design import Matrix
from jaxqr.design.concatenated import WIDE_BLOCK

_MOST_NAMED = 10
_DECLARE = " For missing calls, pass jaxqr.Blocks(X, missing=-127)."
_BYTES = {"int8": np.int8, "uint8": np.uint8, "bool": np.bool_, "boolean": np.bool_}

# The names of a frame's columns, or None for an array.
Labels = list[Hashable] | None
# The same as text.
Names = tuple[str, ...] | None


class Assembled:
    """An X that has been converted already. `Blocks` is the public kind."""

    _matrix: Matrix
    _labels: tuple[Hashable, ...] | None
    # The first of its blocks that has a pandas index, for the check of the rows' order.
    _indexed: Any = None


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


def columns_at(frame: Any, positions: list[int] | slice) -> Any:
    # narwhals refuses a frame whose labels repeat, as those of pandas may.
    return (frame.iloc if library_of(frame) == "pandas" else frame)[:, positions]


def column_labels(X: object) -> Labels:
    if isinstance(X, Assembled):
        return None if X._labels is None else list(X._labels)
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
    name: str,
    data: object,
    advice: str = "",
    *,
    reads_categories: bool = False,
    allows_gaps: bool = False,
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
            f"Encode or drop them.{advice * (not reads_categories)}"
        )
    if allows_gaps:
        return
    runs = byte_runs(frame) or [(0, len(labels), None)]
    gaps = [
        repr(labels[first + j])
        for first, end, byte in runs
        for j in np.flatnonzero(_has_gaps(name, columns_at(frame, slice(first, end)), byte))
    ]
    if gaps:
        advice += _DECLARE * any(byte is not None for *_, byte in runs)
        raise ValueError(
            f"{name} has missing (NaN) or infinite values in columns {listed(gaps)}. "
            f"Impute them, or drop those rows.{advice}"
        )


def byte_runs(frame: Any, *, always: bool = False) -> list[tuple[int, int, type | None]]:
    """Split a frame into runs of columns of one byte, and of others: first, end, and that type.

    Unless `always`, return none if no run of bytes is wide enough to be kept as it is.
    """
    dtypes, runs, first = list(frame.dtypes), [], 0
    bytes_of = {dtype: _BYTES.get(str(dtype).lower().split("[")[0]) for dtype in set(dtypes)}
    for byte, run in groupby(map(bytes_of.get, dtypes)):
        runs.append((first, first := first + len(list(run)), byte))
    is_wide = any(byte is not None and end - first >= WIDE_BLOCK for first, end, byte in runs)
    return runs if always or is_wide else []


def as_floats(name: str, frame: Any) -> np.ndarray:
    """Return a frame's numbers in float64, with NaN for a null."""
    needed = 9 * frame.shape[0] * frame.shape[1]
    check_memory(needed, f"Converting {name} of shape {frame.shape}", "Pass a sparse matrix.")
    if library_of(frame) == "pandas":
        return frame.to_numpy(float, na_value=np.nan)
    return nw.from_native(frame).select(nw.all().cast(nw.Float64)).to_numpy()


def as_bytes(frame: Any, byte: type, null: Any) -> np.ndarray:
    if library_of(frame) != "pandas":
        return (frame.fill_null(int(null)) if null_columns(frame).any() else frame).to_numpy()
    fill = {"na_value": int(null)} if null_columns(frame).any() else {}
    return frame.to_numpy(byte, **fill)


def has_plain_dtypes(frame: Any) -> bool:
    """Whether NumPy can read the frame as it is, which it cannot with the nulls of pandas."""
    return library_of(frame) != "pandas" or all(isinstance(a, np.dtype) for a in set(frame.dtypes))


def null_columns(frame: Any) -> np.ndarray:
    """Return which columns of integers or booleans hold a null."""
    if library_of(frame) != "pandas":
        return np.array(frame.null_count().row(0)) > 0
    return (
        np.zeros(frame.shape[1], bool) if has_plain_dtypes(frame) else np.array(frame.isna().any())
    )


def _has_gaps(name: str, frame: Any, byte: type | None) -> np.ndarray:
    return null_columns(frame) if byte else ~np.isfinite(as_floats(name, frame)).all(axis=0)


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
