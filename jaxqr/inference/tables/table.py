"""The table that `summary` returns, with its predictions and tests."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from html import escape
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxqr.array_types import Frame, MatrixLike, VectorLike
from jaxqr.boundary.inputs.arrays import as_matrix
from jaxqr.boundary.inputs.checks import levels
from jaxqr.boundary.inputs.frames import (
    Labels,
    as_frame,
    column_labels,
    library_of,
    listed,
    no_such_column,
)
from jaxqr.boundary.reports.text import aligned, one_line
from jaxqr.inference.result import Inference, SlopeTest, zero_test
from jaxqr.inference.status import Status
from jaxqr.inference.tables import publishing
from jaxqr.inference.tails import t_critical

if TYPE_CHECKING:
    from jaxqr.formula.recipe import Recipe


class PlainRecipe(NamedTuple):
    """Builds the design matrix of new rows, as `Recipe` does, for a fit without a formula."""

    labels: Labels
    size: int
    has_intercept: bool

    def rows(self, X: Any) -> np.ndarray:
        labels = column_labels(X)
        if self.labels is not None and labels is not None:
            if absent := [name for name in self.labels if name not in labels]:
                raise ValueError(no_such_column("The fit", absent[0], labels))
            X = X[self.labels]
        matrix = as_matrix(X, allow_empty=True)
        if matrix.shape[1] != self.size:
            raise ValueError(f"X has {matrix.shape[1]} columns, but the fit has {self.size}.")
        dense = matrix.to_numpy()
        return np.column_stack([np.ones((len(dense), int(self.has_intercept))), dense])


class Model(NamedTuple):
    """What `summary` keeps when it reports every coefficient. `recipe` builds new design rows.

    `effects`, and the `tags` of `Ties`, have an array for each factor after the formula's bar.
    """

    recipe: Recipe | PlainRecipe
    residuals: np.ndarray
    goodness_of_fit: np.ndarray
    effects: tuple[np.ndarray, ...] = ()
    tags: tuple[np.ndarray, ...] = ()

    def rows(self, frame: Any, estimate: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """Return the design of new rows, and what their offsets and effects add."""
        if isinstance(self.recipe, tuple):
            return self.recipe.rows(frame), 0.0
        # A level whose estimates are NaN has no residuals, and a dropped row has none at any level.
        by_row = np.atleast_2d(self.residuals)
        by_row, effects = by_row[:, ~np.isnan(by_row).all(axis=0)], map(np.atleast_2d, self.effects)
        return self.recipe.rows(frame, np.atleast_2d(estimate), by_row, [*effects], self.tags)


@dataclass(frozen=True, repr=False)
class Summary:
    """Named coefficients with their errors. It prints as a table for each level.

    A `?` marks a coefficient whose interval is in doubt. `jaxqr.plot.coefficient_bands` draws them,
    and `maketables.ETable` makes [a table for a paper](survey.md#a-table-for-a-paper).

    Attributes:
        names: The coefficients' names.
        inference: The `Inference`, in NumPy arrays.
        level: The intervals' level.
        title: What was fitted, and how the standard errors were made.
    """

    names: list[str]
    inference: Inference
    level: float
    title: str
    _library: str
    # Older pickles lack these.
    _terms: dict[str, list[int]] | None = field(default=None, kw_only=True)
    _model: Model | None = field(default=None, kw_only=True)
    _response: str | None = field(default=None, kw_only=True)
    _n_rows: int | None = field(default=None, kw_only=True)
    _factors: tuple[str, ...] = field(default=(), kw_only=True)

    def __setstate__(self, state: dict) -> None:
        # Older pickles hold the response and the number of rows only in the title.
        if found := re.match(r"Quantile regression(?: of (.*?))? on (\d+) rows", state["title"]):
            state = {"_response": found[1], "_n_rows": int(found[2])} | state
        vars(self).update(state)

    @property
    def residuals(self) -> np.ndarray:
        """The response less the fit, `[..., n]`, with NaN in the rows that were dropped."""
        return self._whole("residuals").residuals

    @property
    def goodness_of_fit(self) -> np.ndarray:
        """Koenker and Machado's R¹: the share of the loss that the slopes and effects remove."""
        return self._whole("goodness_of_fit").goodness_of_fit

    def fixed_effects(self) -> Frame:
        """Return a row for each level and [fixed effect](panels.md), with its label as text.

        The factor with the most labels includes the intercept. Any other starts at zero.
        """
        model = self._whole("fixed_effects")
        if isinstance(model.recipe, tuple) or not model.effects:
            raise ValueError('This needs effects after a bar, as in "y ~ x | person".')
        labels = model.recipe.levels_of_effects()
        factors = [name for name, each in labels.items() for _ in each]
        texts = [str(label) for each in labels.values() for label in each]
        values = {"label": np.tile(texts, self.inference.tau.size)}
        values["estimate"] = np.concatenate(model.effects, axis=-1)
        return self._long(self._library, "factor", factors, values)

    def to_frame(self) -> Frame:
        """Return a row for each level and coefficient: in polars if X was, and else in pandas."""
        values = self._columns() | {"in_doubt": self.inference.in_doubt}
        return self._long(self._library, "name", self.names, values)

    def predict(self, X: MatrixLike, *, level: float | None = None) -> Frame:
        """Return a frame with each level's fitted quantile for each row of `X`, and its interval.

        The interval is for the quantile itself, not for a new response. A row with a missing value
        gets NaN. A row is `in_doubt` if its estimate uses a coefficient that is. With fixed
        effects after a bar there is no interval, and a row whose effects the fit has not determined
        gets NaN.

        Args:
            X: New rows, with the columns that the fit read. A dict of columns will do.
            level: The intervals' level; by default the table's.
        """
        if isinstance(X, Mapping):
            columns = {name: [a] if np.ndim(a) == 0 else a for name, a in X.items()}
            X = import_module(self._library).DataFrame(columns)
        frame, result = as_frame(X), self.inference
        chance = levels("level", self.level if level is None else level, np.float64, [0])
        model = self._whole("predict")
        rows, shifts = model.rows(frame, np.asarray(result.estimate))
        fitted = np.atleast_2d(result.estimate) @ rows.T + shifts
        covariance = result.covariance.reshape(-1, *result.covariance.shape[-2:])
        errors = np.sqrt(np.maximum(np.sum((rows @ covariance) * rows, axis=-1), 0))
        errors *= np.nan if model.effects else 1
        half_width = (
            t_critical(chance, np.atleast_2d(result.df).min(axis=1, keepdims=True)) * errors
        )
        values = {"estimate": fitted, "standard_error": errors}
        values |= {"lower": fitted - half_width, "upper": fitted + half_width}
        values["in_doubt"] = np.atleast_2d(result.in_doubt) @ (np.abs(rows) > 0).T
        labels = list(frame.index) if library_of(frame) == "pandas" else list(range(len(rows)))
        return self._long(library_of(frame) or self._library, "row", labels, values)

    def wald_test(self, *terms: str) -> SlopeTest:
        """Test, at each level, that all the coefficients of these terms are zero.

        Args:
            *terms: Terms of the formula, such as a factor or `"a:b"`, or coefficients' names.
        """
        if not terms:
            raise ValueError("wald_test needs at least one term.")
        return zero_test(self.inference, self._positions(terms))

    def equal_slopes(self, *terms: str) -> SlopeTest:
        """Test that the coefficients of these terms are the same at every level.

        Args:
            *terms: As in `wald_test`. With none, all the slopes are tested.
        """
        slopes = self._positions(terms) - self.inference._has_intercept if terms else None
        if slopes is not None and slopes[0] < 0:
            raise ValueError("equal_slopes tests slopes. The intercept is not one.")
        return self.inference.equal_slopes(slopes)

    def to_list(self) -> list[Summary]:
        """Return a table for each level. maketables calls this, and gives each a column."""

        def at_level(k: int) -> Summary:
            inference, model = jax.tree.map(lambda field: field[k], self.inference), self._model
            if model is not None:
                residuals, goodness, effects = jax.tree.map(lambda a: a[k], model[1:4])
                model = Model(model.recipe, residuals, goodness, effects, model.tags)
            return replace(self, inference=inference, _model=model)

        tau = self.inference.tau
        return [*map(at_level, range(len(tau)))] if tau.ndim else [self]

    # The plug-in format of maketables, for a table with one level.

    @property
    def __maketables_coef_table__(self) -> Frame:
        if self.inference.tau.size > 1:
            raise AttributeError("This table has several levels. Use to_list to get one for each.")
        b, se, lower, upper, p = (np.ravel(each) for each in self._columns().values())
        with np.errstate(all="ignore"):
            columns = {"b": b, "se": se, "t": b / se, "p": p}
        columns |= {f"ci{100 * self.level:g}l": lower, f"ci{100 * self.level:g}u": upper}
        return publishing.coefficients(
            self._row_names(), columns, self.inference.in_doubt.ravel().tolist()
        )

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return publishing.labels_of(self._row_names())

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return (
            "+".join(publishing.as_text(name).replace("+", " ") for name in self._factors) or None
        )

    @property
    def __maketables_depvar__(self) -> str:
        response = f"{publishing.as_text(self._response)}\n" if self._response else ""
        return f"{response}quantile {self.inference.tau.item():g}"

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", *["r1"] * bool(self._model), *["in_doubt"] * bool(self.inference.status.any())]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"r1": "R1", "in_doubt": f"Coefficients in doubt ({publishing.DOUBT})"}

    def __maketables_stat__(self, key: str) -> float | str | None:
        return {
            "N": self._n_rows,
            "r1": self._model.goodness_of_fit.item() if self._model else None,
            "in_doubt": int(self.inference.in_doubt.sum()),
            "se_type": publishing.as_text(self.title.splitlines()[-1]),
        }.get(key)

    def _row_names(self) -> list[str]:
        read = getattr(self._model and self._model.recipe, "values", ())
        names = [
            publishing.row_name(name, is_column=self._terms is None or name in read)
            for name in self.names
        ]
        # Other packages call it this, and a table gives each name a row.
        has_intercept = names[0] == publishing.row_name("(intercept)", is_column=True)
        return ["Intercept", *names[1:]] if has_intercept and "Intercept" not in names else names

    def _positions(self, terms: tuple[str, ...]) -> np.ndarray:
        known = {name: [j] for j, name in enumerate(self.names)} | (self._terms or {})
        return np.unique([j for term in terms for j in positions_of(term, known)])

    def __repr__(self) -> str:
        blocks = [
            f"{caption}\n{aligned([head], body)}" + (f"\n{foot}" if foot else "")
            for caption, head, body, foot in self._blocks()
        ]
        return "\n\n".join([self.title, *blocks])

    def _repr_html_(self) -> str:
        def cells(tag: str, texts: list[str]) -> str:
            # Wrap each dollar sign in a span, so that MathJax does not read it as a formula.
            safe = (escape(text).replace("$", "<span>$</span>") for text in texts)
            return "".join(f"<{tag}>{text}</{tag}>" for text in safe)

        parts = [cells("p", self.title.splitlines())]
        for caption, head, body, foot in self._blocks():
            rows = "".join(f"<tr>{cells('th', row[:1])}{cells('td', row[1:])}</tr>" for row in body)
            top = f"{cells('caption', [caption])}<thead><tr>{cells('th', head)}</tr></thead>"
            parts.append(
                f"<table>{top}<tbody>{rows}</tbody></table>{cells('p', [foot] * bool(foot))}"
            )
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _blocks(self) -> list[tuple[str, list[str], list[list[str]], str]]:
        """Return each level's caption, head, rows and foot."""
        result, blocks = self.inference, []
        ends = (f"{50 + sign * 50 * self.level:g}%" for sign in (-1, 1))
        head = ["", "estimate", "std. error", *ends, "p"]
        by_level = np.stack(list(self._columns().values()), axis=-1)
        for k, (tau, status) in enumerate(np.broadcast(result.tau, result.status)):
            marks = [
                [publishing.DOUBT * int(each)] * bool(status)
                for each in np.atleast_2d(result.in_doubt)[k]
            ]
            body = [
                [one_line(name), *(f"{value:.5g}" for value in row[:-1]), f"{row[-1]:.2g}", *mark]
                for name, row, mark in zip(self.names, by_level[k], marks, strict=True)
            ]
            doubt = f" (in doubt: {Status(status).name})" if status else ""
            foot = f"R1 = {np.ravel(self.goodness_of_fit)[k]:.3f}" if self._model else ""
            blocks.append((f"quantile {tau:g}{doubt}", head + [""] * bool(status), body, foot))
        return blocks

    def _columns(self) -> dict[str, np.ndarray]:
        result = self.inference
        values = result.estimate, result.standard_error, *result.interval(self.level)
        names = "estimate", "standard_error", "lower", "upper", "p_value"
        return dict(zip(names, map(np.atleast_2d, (*values, result.p_value)), strict=True))

    def _long(
        self, library: str, key: str, labels: list, values: Mapping[str, VectorLike]
    ) -> Frame:
        tau = np.atleast_1d(self.inference.tau)
        keys = {"quantile": tau.repeat(len(labels)), key: labels * tau.size}
        return import_module(library).DataFrame(keys | {k: np.ravel(a) for k, a in values.items()})

    def _whole(self, wanted: str) -> Model:
        if self._model is None:
            raise ValueError(
                f"{wanted} needs the whole model, which this table does not hold. "
                "Call summary again, without columns."
            )
        return self._model


def positions_of(term: object, known: dict[str, list[int]]) -> list[int]:
    """Return a term's coefficients' positions, ignoring spaces and the order within `a:b`."""

    def plain(name: object) -> list[str]:
        return sorted(str(name).replace(" ", "").split(":"))

    matches = (
        [str(term)] if term in known else [name for name in known if plain(name) == plain(term)]
    )
    if not matches:
        raise ValueError(
            f"There is no term {term!r}. There are {listed([*map(repr, known)][::-1])}."
        )
    return known[matches[0]]
