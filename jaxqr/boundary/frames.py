"""pandas and polars input: its labels, and which of its columns are unusable."""

import difflib
import sys
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxqr.boundary.memory import check_memory

_MOST_NAMED = 10

# The names of a frame's columns, or None for an array.
Labels = list[Hashable] | None


def library_of(data: object) -> str | None:
    for name in ("pandas", "polars"):
        module = sys.modules.get(name)
        if module is not None and isinstance(data, module.DataFrame | module.Series):
            return name
    return None


def as_frame(X: Any) -> Any:
    """A series becomes one column, and a lazy frame or an Arrow table an ordinary frame."""
    package, kind = type(X).__module__.partition(".")[0], type(X).__name__
    if (package, kind) == ("polars", "LazyFrame"):
        return X.collect()
    if (package, kind) == ("pyarrow", "Table"):
        return X.to_pandas()
    return X.to_frame() if library_of(X) and len(X.shape) == 1 else X


def as_column(values: Any) -> Any:
    """A frame of one column becomes a series."""
    if library_of(values) is None or values.shape[1:] != (1,):
        return values
    return values.iloc[:, 0] if library_of(values) == "pandas" else values.to_series()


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


def without_columns(frame: Any, names: list[str]) -> Any:
    return frame.drop(columns=names) if library_of(frame) == "pandas" else frame.drop(names)


def check_frame(
    name: str, data: object, advice: str = "", *, reads_categories: bool = False
) -> None:
    """Reject a frame or series with missing values, or with anything but numbers and booleans.

    If the caller `reads_categories`, as scikit-learn does, categories that are numbers pass too.
    """
    library = library_of(data)
    if library is None:
        return
    frame = as_frame(data)
    labels = list(frame.columns)
    is_number = _is_pandas_number if library == "pandas" else _is_polars_number
    kinds = [
        f"{label!r} ({dtype})"
        for label, dtype in zip(labels, frame.dtypes, strict=True)
        if not is_number(dtype) and not (reads_categories and _has_numeric_categories(dtype))
    ]
    if kinds:
        raise ValueError(
            f"{name} has columns that are not numbers: {listed(kinds)}. "
            f"Encode or drop them.{advice}"
        )
    needed = 9 * frame.shape[0] * frame.shape[1]
    check_memory(needed, f"Converting {name} of shape {frame.shape}", "Pass a sparse matrix.")
    if library == "pandas":
        values = frame.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = frame.cast(sys.modules["polars"].Float64).to_numpy()
    gaps = [repr(labels[j]) for j in np.flatnonzero(~np.isfinite(values).all(axis=0))]
    if gaps:
        raise ValueError(
            f"{name} has missing (NaN) or infinite values in columns {listed(gaps)}. "
            f"Impute them, or drop those rows.{advice}"
        )


def column_epsilons(X: object, p: int) -> np.ndarray:
    """Return the machine epsilon of each column's own dtype: zero for float64, integers, lists."""
    kinds = as_frame(X).dtypes if library_of(X) else [getattr(X, "dtype", "")]
    by_name = {"float32": 2.0**-23, "float16": 2.0**-10, "bfloat16": 2.0**-7}
    return np.broadcast_to([by_name.get(str(kind).lower(), 0.0) for kind in kinds], p)


def _is_pandas_number(dtype: np.dtype) -> bool:
    return dtype.kind in "biuf"


def _has_numeric_categories(dtype: Any) -> bool:
    return str(dtype) == "category" and _is_pandas_number(dtype.categories.dtype)


def _is_polars_number(dtype: Any) -> bool:
    return bool(dtype.is_numeric() or dtype == sys.modules["polars"].Boolean)


def listed(names: list[str]) -> str:
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")
