"""Clean a frame's columns: normalise text and blanks, and refuse values that are ambiguous."""

import re
import unicodedata
from collections.abc import Hashable
from contextlib import suppress
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from jaxqr.array_types import Frame
from jaxqr.boundary.inputs.frames import column_labels, library_of, no_such_column
from jaxqr.formula.columns import as_pandas
from jaxqr.formula.terms import written

_NUMBER = re.compile(r"[-+−(]?[$€£]?\s?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s?[%$€£)]?")


class Use(Enum):
    """What a column must hold."""

    LABELS = auto()
    NUMBERS = auto()
    EITHER = auto()


def column(frame: Frame, name: Hashable, user: str) -> pd.Series:
    labels = column_labels(frame) or []
    if labels.count(name) != 1:
        raise ValueError(no_such_column(user, name, labels))
    return cleaned(frame[name]).rename(name)


def cleaned(values: Any) -> pd.Series:
    """Return a column with its text stripped, and blanks as missing values."""
    values = as_pandas(values)
    return as_pandas(values.astype(object).map(_plain)) if is_text(values) else values


def _plain(value: object) -> object:
    """Normalise spaces and accents, so that text which looks the same compares equal."""
    if not isinstance(value, str):
        return value
    return " ".join(unicodedata.normalize("NFC", value).split()) or None


def is_text(values: pd.Series) -> bool:
    return values.dtype == object or isinstance(values.dtype, pd.StringDtype)


def count_blank(frame: Any, among: np.ndarray) -> int:
    """Count the rows that hold nothing at all, and so are not missing data."""
    is_pandas, is_blank = library_of(frame) == "pandas", among.copy()
    for k in range(frame.shape[1] if among.any() else 0):
        values = frame.iloc[:, k] if is_pandas else frame.to_series(k)
        is_blank[among] &= cleaned(as_pandas(values)[among]).isna().to_numpy()
    return int(is_blank.sum())


def check_column(name: Hashable, values: pd.Series, is_kept: np.ndarray, use: Use) -> None:
    """Refuse text whose meaning we would have to guess."""
    kept = values[is_kept & values.notna().to_numpy()].infer_objects()
    if use is not Use.LABELS and is_text(kept):
        _check_not_numbers(name, kept, values.iloc[0], use)
    _check_spelling(name, kept)


def _check_spelling(name: Hashable, values: pd.Series) -> None:
    """Refuse labels that differ only in case or in a full stop, unless they are categorical."""
    seen: dict[str, object] = {}
    for label in values.unique() if is_text(values) else ():
        first = seen.setdefault(
            unicodedata.normalize("NFKC", str(label)).casefold().rstrip("."), label
        )
        if first != label:
            raise ValueError(
                f"The column {name!r} holds both {first!r} and {label!r}. "
                "If they are the same, spell them alike. If not, make it categorical."
            )


def _check_not_numbers(name: Hashable, values: pd.Series, first: object, use: Use) -> None:
    """Refuse text that is mostly numbers: as a factor it would get a level for each."""
    texts = [str(value) for value in values.unique()]
    others = [text for text in texts if not _NUMBER.fullmatch(text)]
    # Units under the header are the first row of the column, and occur nowhere else in it.
    is_unit = (
        isinstance(first, str) and not _NUMBER.fullmatch(first) and (values == first).sum() <= 1
    )
    if is_unit and texts and set(others) <= {first}:
        cause = (
            f"its first row is {first!r}. If that is a row of units, read the file with "
            "skiprows=[1], or in polars skip_rows_after_header=1. If it marks a missing value, "
            "pass it to na_values"
        )
    elif len(texts) <= 2 * len(others):
        return
    elif others:
        cause = f"{others[0]!r} is not one. If that marks a missing value, pass it to na_values"
    elif commas := [text for text in texts if "," in text]:
        cause = f'{commas[0]!r} has a comma. Read the file with decimal="," or thousands=","'
    else:
        cause = f"as text, such as {texts[0]!r}. Convert it"
    advice = f" For a factor, write C({written(name)})." * (use is Use.EITHER)
    raise ValueError(f"The column {name!r} holds numbers, but {cause}.{advice}")


def as_factor_if_text(values: pd.Series) -> pd.Series:
    if not is_text(values):
        return values
    levels = sorted(values.dropna().unique(), key=lambda label: (str(label).casefold(), str(label)))
    return values.astype(pd.CategoricalDtype(levels))


def like(fitted: pd.Series, new: pd.Series) -> pd.Series:
    """Give a new column the type of the fitted one, or say why it cannot have it."""
    name, dtype, given = fitted.name, fitted.dtype, new.dropna()
    if isinstance(dtype, pd.CategoricalDtype):
        codes = {level: code for code, level in enumerate(dtype.categories)}
        if unseen := [label for label in given.unique().tolist() if label not in codes]:
            raise ValueError(f"The column {name!r} holds {unseen[0]!r}, which the fit did not see.")
        found = new.astype(object).map(codes.get, "ignore").astype(float).fillna(-1)
        return pd.Series(pd.Categorical.from_codes(found.astype(int), dtype=dtype))
    if isinstance(new.dtype, pd.CategoricalDtype):
        new = cleaned(new.astype(object))
    if given.empty:
        return fitted.iloc[:0].reindex(new.index)
    if dtype.kind == "b" and new.dtype.kind in "biuf" and given.isin([0, 1]).all():
        return new.astype("boolean")
    if dtype.kind in "iuf" and new.dtype.kind in "biuf":
        return new.astype(float) if new.dtype.kind == "b" else new
    with suppress(TypeError, ValueError):
        if dtype.kind == "M" and (new.dtype.kind == "M" or is_text(new)):
            # Only ISO dates are read, since 01/02/2024 could be either of two days.
            dates = pd.to_datetime(new, format="ISO8601")
            if (dates.dt.tz is None) == (fitted.dt.tz is None):
                return dates if dates.dt.tz is None else dates.dt.tz_convert(fitted.dt.tz)
        elif new.dtype == dtype or new.dtype.kind == dtype.kind == "m":
            return new
    kinds = {"b": "booleans", "M": f"dates of type {dtype}", "m": "durations", "O": str(dtype)}
    raise ValueError(
        f"The column {name!r} held {kinds.get(dtype.kind, 'numbers')} in the fit, and now does "
        f"not. It starts with {given.tolist()[0]!r}."
    )
