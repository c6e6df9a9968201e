"""The fixed effects after a formula's bar: each row's level, in the fit and in new rows."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxqr.formula import survey


class Levels(NamedTuple):
    """A factor's sorted `labels`, and each fitted row's position among them."""

    labels: pd.Index
    codes: np.ndarray

    @classmethod
    def of(cls, rows: pd.DataFrame, columns: tuple[Hashable, ...]) -> "Levels":
        """Several columns give a level for each combination that occurs."""
        codes, labels = _labels([rows[name] for name in columns]).factorize(sort=True)
        return cls(labels, codes)

    def of_new_rows(self, fitted: pd.DataFrame, new: list[pd.Series]) -> np.ndarray:
        """Return each new row's level, or -1 if it is missing or the fit did not see it."""
        return self.labels.get_indexer(_labels([_like(fitted[each.name], each) for each in new]))


def _labels(columns: list[pd.Series]) -> pd.Index:
    return pd.Index(columns[0]) if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)


def _like(fitted: pd.Series, new: pd.Series) -> pd.Series:
    """A label that is merely new becomes missing. Labels of another type are refused."""
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        known, first = fitted.dtype.categories, new.dropna().iloc[:1].tolist()
        if first and isinstance(first[0], str) == isinstance(known[0], str):
            new = new.where(new.isin(known))
    return survey.like(fitted, new)
