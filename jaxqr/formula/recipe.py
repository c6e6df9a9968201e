"""From a formula and a data frame to a design matrix, and from new rows to theirs.

`terms.py` reads the formula, `expressions.py` evaluates its code, and `variables.py` encodes the
results. This file decides which rows are fitted, and keeps what `predict` needs.
"""

import ast
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxqr.array_types import Frame
from jaxqr.boundary.inputs.frames import column_labels, library_of, no_such_column
from jaxqr.boundary.running.optional import require

require("formula", "formulaic")

import pandas as pd  # noqa: E402

from jaxqr.formula import survey  # noqa: E402
from jaxqr.formula.columns import Stored  # noqa: E402
from jaxqr.formula.effects import Levels  # noqa: E402
from jaxqr.formula.expressions import Memory  # noqa: E402
from jaxqr.formula.scope import Scope, is_provided, no_such_function  # noqa: E402
from jaxqr.formula.terms import Expression, Parsed, parse  # noqa: E402
from jaxqr.formula.variables import Dummies, Encoded, Variable, encode  # noqa: E402

# A rebuilt design must give back the stored residuals, to this share of their terms.
_REPRODUCED = 1e-6
# The fit determines the sum of a row's effects if their tags cancel to within this.
_IDENTIFIED = 1e-8


class FormulaDesign(NamedTuple):
    """`X` lacks the intercept. `terms` gives each term's positions, with the intercept at 0.

    y has had any offset taken off. X lacks the `dummies`, if there are any, and `names` has all
    the columns. `effects` holds the factors after the bar.
    """

    X: pd.DataFrame
    y: np.ndarray
    response: str
    has_intercept: bool
    terms: dict[str, list[int]]
    names: list[str]
    dummies: Dummies | None
    effects: dict[str, Levels]


class NewRows(NamedTuple):
    """The design of new rows, with any intercept, and what to add to its fitted values.

    Both are NaN where a value is missing.
    """

    design: np.ndarray
    shifts: np.ndarray | float


@dataclass(frozen=True)
class Recipe:
    """A formula with the rows that it was fitted to, which fix its levels, knots and scales.

    It holds nothing of formulaic's or of pandas', so a pickle outlives their versions. Older
    pickles lack the fields that have a default.

    Attributes:
        values, levels, layouts: The columns that it reads, as the fields of their `Stored`.
        scope: The caller's variables and functions that it uses.
        borrowed: The columns that were the caller's arrays, and not part of the frame.
        sequential: The labels of the variables that read neighbouring rows, as `lag` does.
        is_kept: Which rows were fitted. It is None if only those are stored, as they are unless a
            sequential variable needs the others.
    """

    formula: str
    values: dict[Hashable, np.ndarray]
    levels: dict[Hashable, tuple[list[Hashable], bool]]
    layouts: dict[Hashable, tuple[np.ndarray | None, str | None]] | None = None
    scope: Scope | None = None
    borrowed: tuple[str, ...] = ()
    sequential: tuple[str, ...] = ()
    is_kept: np.ndarray | None = None

    @classmethod
    def of(
        cls, formula: str, frame: Frame, others: list[pd.Series], caller: Mapping[str, Any]
    ) -> tuple["Recipe", np.ndarray]:
        """Return the recipe, and the rows that lack neither a variable nor one of the `others`."""
        if not frame.shape[0]:
            raise ValueError("The frame has no rows.")
        labels, names = column_labels(frame) or [], ["offset"] * callable(caller.get("offset"))
        parsed = parse(formula, labels, labels, names)
        borrowed, scope = _from_caller(parsed, frame, caller)
        if borrowed:
            parsed = parse(formula, [*labels, *borrowed], labels, names)
        expressions = parsed.expressions
        given = {
            name: borrowed[name] if name in borrowed else survey.column(frame, name, "The formula")
            for expression in expressions
            for name in expression.columns.values()
        }
        bare = (
            given[name] for each in expressions if each.is_bare for name in each.columns.values()
        )
        is_kept = pd.DataFrame(dict(enumerate([*bare, *others])), range(frame.shape[0])).notna()
        is_kept = is_kept.all(axis=1).to_numpy(copy=True)
        for name, values in given.items():
            survey.check_column(name, values, is_kept, _use_of(name, expressions))
        rows = pd.DataFrame({name: survey.as_factor_if_text(a) for name, a in given.items()})

        is_kept, sequential = _rows_to_fit(expressions, rows, scope.names(), is_kept)
        if not is_kept.any():
            emptiest = min(given, key=lambda name: given[name].count())
            raise ValueError(f"No row is complete. The emptiest column is {emptiest!r}.")
        rows = rows if sequential else rows[is_kept]
        stored = {name: Stored.of(column) for name, column in rows.items()}
        recipe = cls(
            formula,
            values={name: each.values for name, each in stored.items()},
            levels={name: each.levels for name, each in stored.items() if each.levels},
            layouts={name: (each.is_missing, each.dtype) for name, each in stored.items()},
            scope=scope if scope.found else None,
            borrowed=tuple(borrowed),
            sequential=sequential,
            is_kept=is_kept if sequential else None,
        )
        return recipe, is_kept

    def design(self, *, absorbs: bool) -> FormulaDesign:
        """If it `absorbs`, a factor of very many levels gets no columns in X."""
        fitted = _Fitted.of(self)
        parsed, (values, names, terms, dummies) = fitted.parsed, fitted.encoded
        has_intercept, places = "1" in map(str, parsed.terms), list(range(len(names)))
        if dummies is not None and absorbs and not fitted.effects:
            del places[dummies.position : dummies.position + dummies.n_levels - 1]
        else:
            values, dummies = fitted.encoded.dense(), None
        table = pd.DataFrame(values, columns=places, copy=False)
        # A term made from a float32 column stays float32, so that the test of rank allows for that
        # column's rounding error.
        for term, ids in terms.items():
            used = (parsed.variables.get(factor.expr) for factor in term.factors)
            read = (name for each in used if each for name in each.columns.values())
            if any(self.values[name].dtype == np.float32 for name in read):
                table = table.astype(dict.fromkeys({*ids} & {*places}, np.float32))
        X = table.set_axis([names[j] for j in places], axis=1).iloc[:, int(has_intercept) :]
        skip = int(bool(fitted.effects))
        positions = {
            parsed.label(term): [j - skip for j in ids]
            for term, ids in terms.items()
            if str(term) != "1"
        }
        facts = parsed.response.label, has_intercept and not skip, positions
        return FormulaDesign(X, fitted.y, *facts, names[has_intercept:], dummies, fitted.effects)

    def levels_of_effects(self) -> dict[str, list]:
        return {name: each.labels.tolist() for name, each in _Fitted.of(self).effects.items()}

    def rows(
        self,
        frame: Frame,
        estimate: np.ndarray,
        residuals: np.ndarray,
        effects: list[np.ndarray],
        tags: tuple[np.ndarray, ...],
    ) -> NewRows:
        """Encode new rows. All the arrays but the effects' `tags` have an axis for the levels.

        The `estimate` and the `residuals` of the fitted rows show whether the formula still means
        what it did at the fit.
        """
        if column_labels(frame) is None:
            raise ValueError(f"A formula needs a frame or a dict, not a {type(frame).__name__}.")
        fitted = _Fitted.of(self)
        pairs = list(zip(effects, fitted.effects.values(), strict=True))
        residuals = residuals + sum(np.nan_to_num(each[:, own.codes]) for each, own in pairs)
        fitted.check_reproduces(np.pad(estimate, ((0, 0), (int(bool(pairs)), 0))), residuals)
        read = (name for each in fitted.parsed.variables.values() for name in each.columns.values())
        given = {
            name: survey.like(fitted.rows[name], survey.column(frame, name, "The formula"))
            for name in read
        }
        design, shifts = fitted.design_of(pd.DataFrame(given, range(frame.shape[0])))
        drift = np.zeros(len(design))
        for (each, own), tag, names in zip(
            pairs, tags, fitted.parsed.effects.values(), strict=True
        ):
            new = [survey.column(frame, name, "The formula") for name in names]
            codes = own.of_new_rows(fitted.rows, new)
            shifts = shifts + np.where(codes < 0, np.nan, each[:, codes])
            drift += tag[codes]
        shifts = shifts + np.where(np.abs(drift) > _IDENTIFIED, np.nan, 0)
        return NewRows(design[:, int(bool(pairs)) :], shifts)

    def restored(self) -> pd.DataFrame:
        def column(name: Hashable) -> pd.Series:
            layout = (self.layouts or {}).get(name, (None, None))
            return Stored(self.values[name], *layout, self.levels.get(name)).restored()

        return pd.DataFrame({name: column(name) for name in self.values})


class _Fitted(NamedTuple):
    """A recipe, evaluated on the rows that it stores. `memory` holds what it learnt from them."""

    parsed: Parsed
    rows: pd.DataFrame
    names: dict[str, Any]
    memory: Memory
    variables: dict[str, Variable]
    encoded: Encoded
    y: np.ndarray
    sequential: tuple[str, ...]
    effects: dict[str, Levels]

    @classmethod
    def of(cls, recipe: Recipe) -> "_Fitted":
        in_dot = [name for name in recipe.values if name not in recipe.borrowed]
        scope, stored = recipe.scope or Scope({}), recipe.restored()
        own = [name for name, value in scope.found.items() if callable(value)]
        parsed = parse(recipe.formula, [*recipe.values], in_dot, own)
        kept = slice(None) if recipe.is_kept is None else recipe.is_kept
        rows, memory = stored.iloc[kept].reset_index(drop=True), Memory()
        names = scope.names()

        def evaluated(expression: Expression) -> Variable:
            if expression.label in recipe.sequential:
                variable = Variable.of(expression, stored, names, memory).on_rows(kept)
            else:
                variable = Variable.of(expression, rows, names, memory)
            variable.check_finite()
            return variable

        # Only a pickle from before the left side was arithmetic can lack one of its columns.
        if any(name not in names for name in parsed.response.other_names):
            raise _has_changed()
        response = evaluated(parsed.response)
        if response.factor is not None or response.table.shape[1] != 1:
            raise ValueError(f"The response {response.label} must be one column of numbers.")
        variables = {key: evaluated(each) for key, each in parsed.variables.items()}
        for key, each in variables.items():
            if parsed.variables[key].is_bare and each.factor and len(levels := each.levels) < 2:
                raise ValueError(
                    f"The factor {each.label!r} has only one level, {levels[0]!r}. Drop it."
                )
        encoded = encode(parsed, variables, variables, len(rows))
        y = response.table.iloc[:, 0].to_numpy(float) - _offset(parsed, variables)
        effects = {name: Levels.of(rows, columns) for name, columns in parsed.effects.items()}
        return cls(parsed, rows, names, memory, variables, encoded, y, recipe.sequential, effects)

    def check_reproduces(self, estimate: np.ndarray, residuals: np.ndarray) -> None:
        X = self.encoded
        if len(X.names) != estimate.shape[1]:
            raise _has_changed()
        sizes = np.abs(self.y) + np.abs(residuals).mean(axis=1, keepdims=True)
        sizes += X._replace(compact=np.abs(X.compact)).times(np.abs(estimate))
        if np.any(np.abs(self.y - X.times(estimate) - residuals) > _REPRODUCED * sizes):
            raise _has_changed()

    def design_of(self, new: pd.DataFrame) -> NewRows:
        variables = {key: self._on_new_rows(key, new) for key in self.variables if len(new)}
        is_kept = np.ones(len(new), bool)
        for each in variables.values():
            is_kept &= ~each.is_missing
        design = np.full((len(new), len(self.encoded.names)), np.nan)
        offset = np.full(len(new), np.nan)
        if is_kept.any():
            variables = {key: each.on_rows(is_kept) for key, each in variables.items()}
            for each in variables.values():
                each.check_finite()
            n_kept = int(is_kept.sum())
            design[is_kept] = encode(self.parsed, variables, self.variables, n_kept).dense()
            offset[is_kept] = _offset(self.parsed, variables)
        return NewRows(design, offset)

    def _on_new_rows(self, key: str, new: pd.DataFrame) -> Variable:
        """Refuse a variable whose value on a row depends on the other rows that come with it.

        To find out, put the new rows after the fitted ones. Neither's values may change.
        """
        expression, n = self.parsed.variables[key], len(self.rows)
        evaluated = partial(Variable.of, expression, names=self.names, memory=self.memory)
        if expression.label not in self.sequential:
            alone = evaluated(new)
            if expression.is_bare or alone.is_missing.all():
                return alone
            with suppress(ValueError):
                both = evaluated(pd.concat([self.rows[new.columns], new], ignore_index=True))
                parts = both.on_rows(slice(n)), both.on_rows(slice(n, None))
                if parts[0].agrees_with(self.variables[key]) and parts[1].agrees_with(alone):
                    return alone
        raise ValueError(
            f"predict cannot repeat {expression.label} on new rows, since a row's value depends on "
            "the other rows. Put it in a column of its own, in the fitted rows and in the new ones."
        )


def _offset(parsed: Parsed, variables: dict[str, Variable]) -> np.ndarray | float:
    offsets = [variables[key] for key in parsed.offsets]
    for each in offsets:
        if each.factor is not None or each.table.shape[1] != 1:
            raise ValueError(f"{each.label} must be one column of numbers.")
    return sum((each.table.iloc[:, 0].to_numpy(float) for each in offsets), 0.0)


def _has_changed() -> ValueError:
    return ValueError(
        "The formula no longer gives the columns that were fitted, so predict cannot repeat it. "
        "Either a function that it calls has changed or is random, or the table comes from an "
        "earlier jaxqr that misread the formula. Call summary again."
    )


def _from_caller(
    parsed: Parsed, frame: Frame, caller: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], Scope]:
    """Look up the names that are not columns. An array with a value for each row becomes one."""
    labels, borrowed, values = column_labels(frame) or [], {}, {}
    for expression in parsed.expressions:
        absent = {str(name): False for name in expression.columns.values() if name not in labels}
        for name, is_called in (expression.other_names | absent).items():
            if name not in absent and is_provided(name, caller, is_called=is_called):
                continue
            if name in caller and _is_by_row(caller[name], frame):
                borrowed[name] = survey.cleaned(caller[name])
            elif name in caller and name not in absent:
                values[name] = caller[name]
            else:
                missing = no_such_column("The formula", name, labels)
                raise ValueError(no_such_function(name) if is_called else missing)
    return borrowed, Scope.of(values)


def _is_by_row(value: Any, frame: Any) -> bool:
    """A series with another index is not. It may be a lookup table, for `map`."""
    if library_of(value) == library_of(frame) == "pandas" and not value.index.equals(frame.index):
        return False
    return getattr(value, "shape", None) == (frame.shape[0],)


def _use_of(name: Hashable, expressions: list[Expression]) -> survey.Use:
    """Code that calls `C`, or that holds a string, shows that the user means a column as labels."""

    def means_labels(expression: Expression) -> bool:
        has_text = any(isinstance(getattr(a, "value", 0), str) for a in ast.walk(expression.tree))
        is_factor = not expression.is_bare and expression.label.startswith(("C(", "factor("))
        return has_text or is_factor or expression.is_label

    readers = [each for each in expressions if name in each.columns.values()]
    if all(map(means_labels, readers)):
        return survey.Use.LABELS
    is_regressor = all(each.is_bare and each is not expressions[0] for each in readers)
    return survey.Use.EITHER if is_regressor else survey.Use.NUMBERS


def _rows_to_fit(
    expressions: list[Expression], rows: pd.DataFrame, names: dict[str, Any], is_kept: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Also drop the rows on which a variable is missing. Return the sequential variables too."""
    is_kept, is_complete, found = is_kept.copy(), is_kept & rows.notna().all(axis=1).to_numpy(), []
    for expression in (each for each in expressions if not each.is_bare):
        evaluated = partial(Variable.of, expression, names=names)
        try:
            found.append((evaluated, evaluated(rows, memory={})))
            is_kept &= ~found[-1][1].is_missing
        except ValueError:
            # The code may fail only on rows that lack other values, as a spline does outside its
            # bounds. Then keep only the rows that lack no column at all.
            if is_complete.all() or not is_complete.any():
                raise
            variable = evaluated(rows[is_complete].reset_index(drop=True), memory={})
            is_kept &= is_complete
            is_kept[is_complete] &= ~variable.is_missing

    # A variable is sequential if shuffling the rows does more than shuffle its values. That matters
    # only if rows are dropped, since it must still see those.
    order, sequential = np.random.default_rng(0).permutation(len(rows)), []
    for evaluated, variable in found if not is_kept.all() else ():
        with suppress(ValueError):
            shuffled = evaluated(rows.iloc[order].reset_index(drop=True), memory={})
            if shuffled.agrees_with(variable.on_rows(order)):
                continue
        sequential.append(variable.label)
    return is_kept, tuple(sequential)
