"""pandas and polars input: its labels, and which of its columns are unusable."""

import sys
from typing import Any

import numpy as np

_MOST_NAMED = 10


def library_of(data: Any) -> str | None:
    for name in ("pandas", "polars"):
        module = sys.modules.get(name)
        if module is not None and isinstance(data, module.DataFrame | module.Series):
            return name
    return None


def column_labels(X: Any) -> list[Any] | None:
    return list(X.columns) if library_of(X) and hasattr(X, "columns") else None


def without_columns(frame: Any, names: list[str]) -> Any:
    return frame.drop(columns=names) if library_of(frame) == "pandas" else frame.drop(names)


def check_frame(name: str, data: Any) -> None:
    """Reject a frame or series with missing values, or with anything but numbers and booleans."""
    library = library_of(data)
    if library is None:
        return
    frame = data if hasattr(data, "columns") else data.to_frame()
    labels = list(frame.columns)
    is_number = _is_pandas_number if library == "pandas" else _is_polars_number
    kinds = [
        f"{label!r} ({dtype})"
        for label, dtype in zip(labels, frame.dtypes, strict=True)
        if not is_number(dtype)
    ]
    if kinds:
        raise ValueError(
            f"{name} has columns that are not numbers: {_listed(kinds)}. Encode or drop them."
        )
    if library == "pandas":
        values = frame.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = frame.cast(sys.modules["polars"].Float64).to_numpy()
    gaps = [repr(labels[j]) for j in np.flatnonzero(~np.isfinite(values).all(axis=0))]
    if gaps:
        raise ValueError(
            f"{name} has missing (NaN) or infinite values in columns {_listed(gaps)}. "
            "Impute them, or drop those rows."
        )


def _is_pandas_number(dtype: Any) -> bool:
    return dtype.kind in "biuf"


def _is_polars_number(dtype: Any) -> bool:
    return bool(dtype.is_numeric() or dtype == sys.modules["polars"].Boolean)


def _listed(names: list[str]) -> str:
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")
