"""Bring any ordinary column to one of a few pandas dtypes, and store it without pandas.

The dtypes are NumPy's numbers and booleans, `boolean` if some flags are missing, text, categories,
dates, durations and periods. Integers keep a nullable dtype only while some are missing.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from jaxqr.boundary.inputs.frames import library_of

_DAY = pd.Timedelta(days=1)
# The dtype for a column of Python objects, by what pandas finds in it.
_INFERRED = {
    "integer": "Int64", "boolean": "boolean", "floating": "Float64", "decimal": "Float64",
    "mixed-integer-float": "Float64",
}  # fmt: skip


def as_pandas(values: Any) -> pd.Series:
    """Return a column that is numbered from zero. From polars, this needs no pyarrow."""
    library = library_of(values)
    if library == "polars" or (library and isinstance(values.dtype, pd.ArrowDtype)):
        values = _from_arrow(nw.from_native(values, series_only=True))
    elif library is None:
        values = pd.Series(values if isinstance(values, list | tuple) else np.asarray(values))
    return _typed(values.reset_index(drop=True))


def _from_arrow(series: nw.Series) -> pd.Series:
    dtype, is_missing = series.dtype, series.is_null().to_numpy().astype(bool)
    if dtype.is_integer():
        return pd.Series(pd.arrays.IntegerArray(series.fill_null(0).to_numpy(), is_missing))
    if dtype.is_float():
        return pd.Series(series.to_numpy()).astype(np.float32 if dtype == nw.Float32 else float)
    labels = pd.Series(series.to_list(), dtype=object).mask(is_missing, None)
    if dtype == nw.Enum:
        return labels.astype(pd.CategoricalDtype(series.cat.get_categories().to_list()))
    return labels


def _typed(values: pd.Series) -> pd.Series:
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    if values.dtype == object:
        kind = pd.api.types.infer_dtype(values, skipna=True)
        if kind in _INFERRED:
            is_fractional = _INFERRED[kind] == "Float64"
            values = values.map(float, "ignore") if is_fractional else values
            values = values.astype(_INFERRED[kind] if _fits_in_64_bits(values, kind) else "Float64")
        elif kind in ("date", "datetime", "timedelta", "period"):
            values = pd.to_datetime(values) if kind == "date" else values.infer_objects()
    if values.dtype.kind == "f":
        # float16 overflows too soon to compute in.
        dtype = np.float64 if values.dtype.itemsize > 4 else np.float32
        return pd.Series(values.to_numpy(dtype, na_value=np.nan))
    if values.dtype.kind in "biu" and not values.hasnans:
        return pd.Series(values.to_numpy(getattr(values.dtype, "numpy_dtype", values.dtype)))
    return values


def _fits_in_64_bits(values: pd.Series, kind: str) -> bool:
    return kind != "integer" or values.dropna().map(abs).max() < 2**63


def with_plain_dtype(values: pd.Series) -> pd.Series:
    """Return a column for arithmetic: integers become floats if some are missing."""
    if values.dtype != object and isinstance(values.dtype, np.dtype):
        return values
    plain = _typed(values.reset_index(drop=True)).set_axis(values.index)
    return plain.astype(float) if plain.dtype.kind in "iu" and plain.hasnans else plain


def as_numbers(values: Any) -> Any:
    """Dates count days from 1970, durations count days, and periods count periods from 1970."""
    dtype = getattr(values, "dtype", None)
    kind = getattr(dtype, "kind", "")
    if isinstance(dtype, pd.PeriodDtype):
        return pd.Series(values).astype(np.int64).where(pd.notna(values))
    if kind == "M":
        dates = pd.Series(values)
        return (dates - pd.Timestamp(0, tz=dates.dt.tz).as_unit(dates.dt.unit)) / _DAY
    if kind == "m":
        return pd.Series(values) / _DAY
    return values.astype(float) if kind in tuple("biu") else values


class Stored(NamedTuple):
    """A column in NumPy's types. `dtype` names its pandas dtype, if `values` does not show it."""

    values: np.ndarray
    is_missing: np.ndarray | None = None
    dtype: str | None = None
    levels: tuple[list[Hashable], bool] | None = None

    @classmethod
    def of(cls, values: pd.Series) -> "Stored":
        if isinstance(values.dtype, pd.CategoricalDtype):
            used = values.cat.remove_unused_categories().cat
            return cls(used.codes.to_numpy(), levels=(used.categories.tolist(), used.ordered))
        dtype = (values := _typed(values.reset_index(drop=True))).dtype
        if isinstance(dtype, np.dtype):
            return cls(values.to_numpy(copy=True))
        if isinstance(dtype, pd.PeriodDtype | pd.DatetimeTZDtype):
            return cls(values.astype(np.int64).to_numpy(), dtype=str(dtype))
        whole = values.to_numpy(dtype.numpy_dtype, na_value=0)
        return cls(whole, values.isna().to_numpy(), str(dtype))

    def restored(self) -> pd.Series:
        if self.levels is not None:
            return pd.Series(pd.Categorical.from_codes(self.values, *self.levels))
        if self.dtype is None:
            return pd.Series(self.values)
        dtype = pd.api.types.pandas_dtype(self.dtype)
        if isinstance(dtype, pd.PeriodDtype):
            return pd.Series(pd.arrays.PeriodArray(self.values, dtype=dtype))
        if isinstance(dtype, pd.DatetimeTZDtype):
            in_utc = pd.Series(self.values.view(f"datetime64[{dtype.unit}]")).dt.tz_localize("UTC")
            return in_utc.dt.tz_convert(dtype.tz)
        return pd.Series(self.values, dtype=dtype).mask(self.is_missing)
