"""The values of a formula's variables, and their encoding as a design matrix by formulaic."""

import warnings
from collections import Counter
from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers.types import FactorValues
from formulaic.transforms import C
from formulaic.transforms.contrasts import PolyContrasts
from formulaic.utils.cast import as_columns

from jaxqr.boundary.running.memory import check_memory
from jaxqr.formula.columns import as_numbers, with_plain_dtype
from jaxqr.formula.expressions import Factor, Memory, evaluate, has_rows
from jaxqr.formula.terms import Expression, Parsed

# Two evaluations agree if they differ by at most this share of their largest value. That leaves
# room for sums in float32.
_AGREEMENT = 1e-5
# From this many levels on, a factor gets dense dummies only if a method needs them.
_MANY_LEVELS = 100


class Variable(NamedTuple):
    """An expression's value on some rows.

    Attributes:
        table: Its columns of numbers, or a single column of labels.
        is_undefined: The rows on which its arithmetic had no result.
        factor: If it holds labels, how they are to be encoded.
        metadata: What formulaic needs to name and reduce several columns, such as a spline's.
    """

    label: str
    table: pd.DataFrame
    is_undefined: np.ndarray
    factor: Factor | None = None
    metadata: Any = None

    @classmethod
    def of(
        cls, expression: Expression, rows: pd.DataFrame, names: Mapping[str, Any], memory: Memory
    ) -> Self:
        label, factor = expression.label, None
        plain = {name: with_plain_dtype(rows[name]) for name in expression.columns.values()}
        values, is_undefined = evaluate(expression, plain, len(rows), names, memory)
        while isinstance(values, Factor):
            factor, values = factor or values, values.labels
        values = as_columns(values)
        metadata = getattr(values, "__formulaic_metadata__", None)
        values = getattr(values, "__wrapped__", values)
        if not has_rows(values, len(rows)):
            raise ValueError(
                f"{label} must have one value for each row of the frame, in the frame's order. "
                "If it comes from outside the frame, make it a column."
            )
        if isinstance(values, dict):
            columns = {name: as_numbers(pd.Series(each)) for name, each in values.items()}
            metadata = metadata or FactorValues({}).__formulaic_metadata__
            return cls(label, pd.DataFrame(columns), is_undefined, metadata=metadata)

        column = with_plain_dtype(pd.Series(values))
        if factor is None and _holds_labels(column):
            # As in R, an ordered factor gets polynomial contrasts.
            is_ordered = expression.is_bare and column.cat.ordered
            factor = Factor(None, (PolyContrasts(),) * is_ordered)
        column = column if factor is not None else as_numbers(column)
        return cls(label, column.to_frame(None), is_undefined, factor, metadata)

    @property
    def is_missing(self) -> np.ndarray:
        return self.table.isna().any(axis=1).to_numpy() & ~self.is_undefined

    @property
    def levels(self) -> list:
        return pd.Categorical(self.table.iloc[:, 0]).remove_unused_categories().categories.tolist()

    def on_rows(self, rows: np.ndarray | slice) -> Self:
        table = self.table.iloc[rows].reset_index(drop=True)
        return self._replace(table=table, is_undefined=self.is_undefined[rows])

    def agrees_with(self, other: Self) -> bool:
        if self.table.shape != other.table.shape:
            return False
        own, others = self.table, other.table
        is_missing = own.isna().to_numpy()
        if not np.array_equal(is_missing, other.table.isna()):
            return False
        if self.factor is not None or other.factor is not None:
            return bool(
                np.all(own.to_numpy(object)[~is_missing] == others.to_numpy(object)[~is_missing])
            )
        first, second = own.to_numpy(float), others.to_numpy(float)
        sizes = np.max(np.abs(first), axis=0, initial=0, where=np.isfinite(first))
        return np.allclose(first, second, rtol=0, atol=_AGREEMENT * sizes, equal_nan=True)

    def check_finite(self) -> None:
        values = self.table.to_numpy()
        is_bad = pd.isna(values) if self.factor is not None else ~np.isfinite(values)
        if n_bad := int(is_bad.any(axis=1).sum()):
            raise ValueError(
                f"{self.label} is infinite or undefined on {n_bad} rows, as the logarithm of zero "
                "is. Drop those rows, or set their values to missing."
            )

    def for_formulaic(self, fitted: Self) -> Any:
        """Return the values in a form that is encoded just as those of the `fitted` rows are."""
        column = self.table.iloc[:, 0]
        if fitted.factor is not None:
            labels = _with_levels(self.label, column, fitted.levels)
            return C(labels, *fitted.factor.arguments, **fitted.factor.options)
        if fitted.metadata is None:
            return column.to_numpy(float)
        if fitted.metadata.encoder is not None:
            return FactorValues(column.to_numpy(int), metadata=fitted.metadata)
        columns = {name: each.to_numpy(float) for name, each in self.table.items()}
        # A basis that sums to one, as that of `cr` does, must lose a column beside an intercept.
        if len(columns) > 1 and np.allclose(fitted.table.sum(axis=1), 1, rtol=1e-10, atol=0):
            first = next(iter(columns))
            return FactorValues(columns, fitted.metadata, spans_intercept=True, drop_field=first)
        return FactorValues(columns, fitted.metadata)


class Dummies(NamedTuple):
    """A factor's columns, for all but its first level, that start at `position` in a design."""

    label: str
    position: int
    codes: np.ndarray
    n_levels: int


class Encoded(NamedTuple):
    """A design matrix. `terms` gives the positions of each term's columns.

    If a factor has very many levels, `compact` lacks its `dummies`.
    """

    compact: np.ndarray
    names: list[str]
    terms: dict[Any, list[int]]
    dummies: Dummies | None

    def dense(self) -> np.ndarray:
        if self.dummies is None:
            return self.compact
        label, position, codes, n_levels = self.dummies
        advice = f"{label} has about {n_levels} columns. Merge its levels, or drop it."
        check_memory(24 * len(codes) * len(self.names), "The formula's design", advice)
        before, after = np.split(self.compact, [position], axis=1)
        return np.hstack([before, codes[:, None] == np.arange(1, n_levels), after])

    def times(self, coef: np.ndarray) -> np.ndarray:
        """Return each row of `coef` times the design's transpose."""
        if self.dummies is None:
            return coef @ self.compact.T
        _, position, codes, n_levels = self.dummies
        before, own, after = np.split(coef, [position, position + n_levels - 1], axis=1)
        return np.hstack([before, after]) @ self.compact.T + np.pad(own, ((0, 0), (1, 0)))[:, codes]


def encode(
    parsed: Parsed, variables: dict[str, Variable], fitted: dict[str, Variable], n: int
) -> Encoded:
    """Return the design of n rows, with the columns that it has on the `fitted` rows."""
    widest = _widest_factor(parsed, fitted)
    _check_memory(parsed, {key: each for key, each in fitted.items() if key != widest}, n)
    # One column of zeros keeps that factor's place.
    context = {
        key: np.zeros(n) if key == widest else each.for_formulaic(fitted[key])
        for key, each in variables.items()
    }
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = parsed.terms.get_model_matrix(
                pd.DataFrame(index=range(n)), context=context, na_action="ignore"
            )
    except (FormulaicError, DataMismatchWarning, TypeError) as error:
        raise ValueError(f"The formula cannot be evaluated. {parsed.label(error)}") from None
    names, values = [*map(parsed.label, matrix.columns)], np.asarray(matrix, float)
    if not (is_finite := np.isfinite(values).all(axis=0)).all():
        raise ValueError(f"{names[is_finite.argmin()]} is too large for float64. Rescale it.")
    terms = {term: list(ids) for term, ids in matrix.model_spec.term_indices.items()}
    if widest is None:
        return Encoded(values, names, terms, None)
    label, own = fitted[widest].label, next(term for term in terms if str(term) == widest)
    found = _with_levels(label, variables[widest].table.iloc[:, 0], fitted[widest].levels).cat
    (position,), size = terms[own], len(found.categories) - 1
    names[position : position + 1] = [f"{label}[T.{level}]" for level in found.categories[1:]]
    terms = {term: [j + (size - 1) * (j > position) for j in ids] for term, ids in terms.items()}
    terms[own] = list(range(position, position + size))
    dummies = Dummies(label, position, found.codes.to_numpy(int), size + 1)
    return Encoded(np.delete(values, position, axis=1), names, terms, dummies)


def _widest_factor(parsed: Parsed, fitted: dict[str, Variable]) -> str | None:
    """Find a factor of very many levels that has plain dummies, and is in no interaction."""
    uses = Counter(factor.expr for term in parsed.terms for factor in term.factors)
    alone = {str(term) for term in parsed.terms}
    sizes = {
        key: len(each.levels)
        for key, each in fitted.items()
        if uses[key] == 1 and key in alone and each.factor is not None
        if not each.factor.arguments and not each.factor.options
    }
    widest = max(sizes, key=sizes.__getitem__, default=None)
    return widest if widest and "1" in alone and sizes[widest] >= _MANY_LEVELS else None


def _holds_labels(column: pd.Series) -> bool:
    return column.dtype.kind not in "biufmM" and not isinstance(column.dtype, pd.PeriodDtype)


def _with_levels(label: str, column: pd.Series, levels: list) -> pd.Series:
    """Equal labels are one level, whatever their types: True, 1 and 1.0 are."""
    codes, found = pd.factorize(column)
    known = {level: code for code, level in enumerate(levels)}
    if unseen := [each for each in found.tolist() if each not in known]:
        raise ValueError(f"{label} holds {unseen[0]!r}, which the fit did not see.")
    names = pd.Index(levels, tupleize_cols=False)
    if isinstance(names, pd.DatetimeIndex | pd.PeriodIndex):
        names = names.astype(str)
    codes = np.array([known[each] for each in found.tolist()], int)[codes]
    return pd.Series(pd.Categorical.from_codes(codes, names))


def _check_memory(parsed: Parsed, fitted: dict[str, Variable], n: int) -> None:
    """A factor with a level for nearly every row would make a huge design."""
    sizes = {
        key: each.table.shape[1] if each.factor is None else len(each.levels)
        for key, each in fitted.items()
    }
    widths = {
        parsed.label(term): prod(sizes.get(factor.expr, 1) for factor in term.factors)
        for term in parsed.terms
    }
    widest, advice = max(widths, key=widths.__getitem__), "Use fewer rows or terms."
    if widths[widest] > 1:
        advice = f"{widest} has about {widths[widest]} columns. Merge its levels, or drop it."
    # The dummies, and two copies of the design in float64.
    check_memory(24 * n * sum(widths.values()), "The formula's design", advice)
