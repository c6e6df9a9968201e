"""From a data frame to a table of coefficients, in float64 and without JAX's arrays."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqr.array_types import LabelsLike, MatrixLike, VectorLike
from jaxqr.boundary.inputs.arrays import as_matrix, as_vector, column_positions
from jaxqr.boundary.inputs.checks import check_flag, levels
from jaxqr.boundary.inputs.clusters import Numbered, as_ways, number_clusters
from jaxqr.boundary.inputs.frames import (
    Labels,
    as_column,
    as_frame,
    check_frame,
    column_labels,
    columns_at,
    library_of,
    no_such_column,
)
from jaxqr.boundary.inputs.labels import warn_of_other_orders
from jaxqr.boundary.reports.text import one_line
from jaxqr.boundary.running.devices import in_float64
from jaxqr.inference.controls.double_selection import debiased
from jaxqr.inference.regression.panel import Panel, fit_panel
from jaxqr.inference.regression.unpenalised import checked_method, infer
from jaxqr.inference.result import Inference
from jaxqr.inference.tables.table import Model, PlainRecipe, Summary, positions_of

if TYPE_CHECKING:
    from jaxqr.formula.recipe import FormulaDesign, Recipe

_PANEL_METHODS = ("auto", "ker", "bootstrap")
_INTERCEPT = "(intercept)"
_FORMULA = ' Or pass a formula for y, such as "y ~ a + b", which does that for you.'


def summary(
    X: MatrixLike,
    y: str | VectorLike,
    tau: VectorLike = 0.5,
    *,
    columns: int | str | LabelsLike | None = None,
    level: float = 0.95,
    method: str = "auto",
    clusters: int | str | LabelsLike | None = None,
    fit_intercept: bool = True,
    sample_weight: str | VectorLike | None = None,
    n_draws: int | None = None,
    key: Array | int | None = None,
    penalty_scale: VectorLike = 1.0,
    max_controls: int | None = None,
) -> Summary:
    """Fit a data frame, and return a table of estimates, standard errors, intervals and p-values.

    It computes in float64, whatever JAX's settings, and cannot be transformed.

    Args:
        X: A pandas or polars frame, or anything that `regress` takes.
        y: A [formula](survey.md#formulas), which is run as code and needs the extra `formula`.
            Or the response, or the name of its column; then every other column is a regressor.
        tau: A quantile level, or a list of them.
        columns: If given, these columns or terms alone are reported, by `debiased`.
        level: The intervals' level.
        method: As in `regress`. Not with `columns`.
        clusters: As in `regress`, or the names of one or two columns. Not with `columns`.
        fit_intercept: Whether to fit an intercept. A formula sets its own, and refuses False.
        sample_weight: As in `regress`, or the name of a column. A column named here or in
            `clusters` is a regressor only if a formula says so.
        n_draws: As in `regress`, for the bootstrap.
        key: As in `regress`, for the bootstrap.
        penalty_scale: As in `debiased`. Only with `columns`.
        max_controls: As in `debiased`. Only with `columns`.
    """
    if isinstance(X, str):
        raise ValueError("The frame comes first, and then the formula: summary(frame, formula).")
    level, X = float(levels("level", level, np.float64, [0])), as_frame(X)
    if columns is None:
        if max_controls is not None or not np.array_equal(penalty_scale, 1):
            raise ValueError("penalty_scale and max_controls apply only if columns is given.")
    elif method != "auto" or n_draws is not None or key is not None:
        raise ValueError(
            "With columns, the errors are those of debiased, so method, n_draws and key cannot be "
            "given."
        )
    elif clusters is not None:
        raise ValueError("With columns, rows must be independent, so clusters cannot be given.")
    ways = _ways(clusters, column_labels(X))
    given = [sample_weight, *ways]
    vectors = {f"clusters[{k}]" if ways[1:] else "clusters": way for k, way in enumerate(ways)}
    warn_of_other_orders(X=X, y=y, sample_weight=given[0], **vectors)
    is_formula = isinstance(y, str) and "~" in y and y not in (column_labels(X) or [])
    fit_intercept = check_flag("fit_intercept", fit_intercept)
    if is_formula and not fit_intercept:
        raise ValueError('A formula sets its own intercept. For none, end it with "- 1".')
    if is_formula:
        caller = sys._getframe(1)
        scope = ChainMap(caller.f_locals, caller.f_globals)
        absorbs = columns is None and method in _PANEL_METHODS
        sample = _from_formula(X, str(y), given, scope, absorbs=absorbs)
    else:
        sample = _from_columns(X, y, given, fit_intercept)

    shared: dict[str, Any] = {
        "fit_intercept": sample.has_intercept,
        "sample_weight": sample.weights,
    }
    labels = column_labels(sample.X)
    p = as_matrix(sample.X).shape[1] if labels is None else len(labels)
    terms, model = sample.terms, None

    def named(ids: Iterable[int]) -> list[str]:
        return [str(labels[j]) if labels else f"x{j}" for j in ids]

    numbered = number_clusters(
        sample.ways if ways[1:] else next(iter(sample.ways), None), len(sample.y)
    )
    with in_float64():
        if sample.design is not None:
            if columns is not None:
                raise ValueError('columns cannot be used with fixed effects after "|".')
            names, result, absorbed, errors = _panel(sample, tau, method, numbered, n_draws, key)
            model = _model(sample, result, *absorbed)
        elif columns is None:
            result, has_dummies = infer(
                sample.X, sample.y, tau, method, numbered, n_draws=n_draws, key=key, **shared
            )
            result = jax.tree.map(np.asarray, result)
            names = [_INTERCEPT] * sample.has_intercept + named(range(p))
            model = _model(sample, result)
            errors = f"{method.replace('auto', 'nid')} errors"
            errors = "kernel errors for many dummies" if has_dummies else errors
        else:
            ids, terms = _targets(columns, sample, p)
            result = debiased(
                sample.X, sample.y, tau, ids,
                penalty_scale=penalty_scale, max_controls=max_controls, **shared,
            )  # fmt: skip
            result = jax.tree.map(np.asarray, result)
            names, errors = named(ids), f"double selection among {p - 1} controls"
    title, library = _title(sample, given, numbered, errors), library_of(X) or "pandas"
    response = None if sample.response in (None, "") else one_line(sample.response)
    facts: dict[str, Any] = {
        "_terms": terms,
        "_model": model,
        "_response": response,
        "_n_rows": sample.y.size,
        "_factors": tuple(map(one_line, sample.design.effects if sample.design else ())),
    }
    return Summary(names, result, level, title, library, **facts)


class _FittedRows(NamedTuple):
    """The rows that are fitted.

    `is_kept` marks them among the rows given. `n_blank` counts the dropped rows that were wholly
    empty, and `ways` holds the labels of each clustering variable. If the model `is_constant`,
    X is a column of ones. There is a `design` if it has factors to absorb.
    """

    X: MatrixLike
    y: np.ndarray
    weights: VectorLike | None
    ways: list
    response: Hashable
    has_intercept: bool
    recipe: Recipe | PlainRecipe
    is_kept: np.ndarray
    n_blank: int = 0
    terms: dict[str, list[int]] | None = None
    is_constant: bool = False
    design: FormulaDesign | None = None


def _is_name(value: object, labels: Labels) -> bool:
    return isinstance(value, str) or (
        isinstance(value, int | np.integer) and value in (labels or [])
    )


def _ways(clusters: Any, labels: Labels) -> list:
    is_short = isinstance(clusters, list | tuple) and 0 < len(clusters) < 4
    if is_short and all(_is_name(each, labels) for each in clusters):
        return list(clusters)
    return [clusters] if _is_name(clusters, labels) else as_ways(clusters)


def _from_columns(X: Any, y: Any, given: list, has_intercept: bool) -> _FittedRows:
    labels, values, names = column_labels(X), [], []
    for user, value in zip(
        ["y", "sample_weight", *["clusters"] * len(given)], [y, *given], strict=False
    ):
        # A number is one weight for all the rows.
        if _is_name(value, None if user == "sample_weight" else labels):
            if (labels or []).count(value) != 1:
                raise ValueError(no_such_column(user, value, labels or []))
            names.append(value)
            value = X[value]
        values.append(value)
    X = columns_at(X, [j for j, a in enumerate(labels or []) if a not in names]) if names else X
    check_frame("X", X, _FORMULA)
    check_frame("y", values[0], _FORMULA)
    response, y = getattr(values[0], "name", None), np.asarray(as_vector("y", values[0]), float)
    # Convert to NumPy. A JAX array would keep the fit on its own device, and a pandas index would
    # make `regress` repeat the warning about the order of the rows.
    X, weights, *ways = _in_numpy(X), *(_in_numpy(each, drops_index=True) for each in values[1:])
    labels = column_labels(X)
    recipe = PlainRecipe(
        labels, as_matrix(X).shape[1] if labels is None else len(labels), has_intercept
    )
    return _FittedRows(X, y, weights, ways, response, has_intercept, recipe, np.ones(y.size, bool))


def _from_formula(
    frame: Any, formula: str, given: list, caller: Mapping[str, Any], *, absorbs: bool
) -> _FittedRows:
    from jaxqr.formula.recipe import Recipe, survey

    if column_labels(frame) is None:
        raise ValueError(f"A formula needs a pandas or polars frame, not a {type(frame).__name__}.")
    others = {}
    for k, value in enumerate(given):
        user = "clusters" if k else "sample_weight"
        if _is_name(value, column_labels(frame) if k else None):
            others[k] = survey.column(frame, value, user)
        elif np.ndim(value):
            others[k] = survey.cleaned(as_column(value))
            if len(others[k]) != len(frame):
                raise ValueError(f"{user} has {len(others[k])} rows, but X has {len(frame)}.")
    recipe, is_kept = Recipe.of(formula, frame, list(others.values()), caller)
    for k, values in others.items():
        name = given[k] if isinstance(given[k], Hashable) else "clusters" if k else "sample_weight"
        survey.check_column(name, values, is_kept, survey.Use.LABELS if k else survey.Use.NUMBERS)
    kept = {k: survey.cleaned(values[is_kept]).to_numpy() for k, values in others.items()}
    weights, *ways = (kept.get(k, each) for k, each in enumerate(given))
    design = recipe.design(absorbs=absorbs)
    (X, y, response, has_intercept, terms, *_), is_panel = design, design.effects or design.dummies
    if design.effects and not X.shape[1]:
        raise ValueError("The formula has only fixed effects, so the table would have no rows.")
    if is_constant := not X.shape[1] and not is_panel:
        # A fit needs a column, so the intercept is passed as one.
        X, has_intercept = X.assign(**{_INTERCEPT: 1.0}), False
    n_blank = survey.count_blank(frame, ~is_kept)
    return _FittedRows(
        X, y, weights, ways, response, has_intercept, recipe, is_kept, n_blank, terms, is_constant,
        design if is_panel else None,
    )  # fmt: skip


def _panel(
    sample: _FittedRows, tau: VectorLike, method: str, clusters: Numbered | None,
    n_draws: int | None, key: Array | int | None,
) -> tuple[list[str], Inference, tuple[tuple, tuple], str]:  # fmt: skip
    """Absorb the factors. Return the names, the result, the effects with their tags, and a text."""
    assert sample.design is not None
    *_, names, dummies, effects = sample.design
    if method in ("nid", "iid"):
        raise ValueError(f'With fixed effects after "|", method must be one of {_PANEL_METHODS}.')
    n_draws, key = checked_method(method, n_draws, key)
    factors = {name: each.codes for name, each in effects.items()}
    factors = factors if dummies is None else {dummies.label: dummies.codes}
    by_size = dict(sorted(factors.items(), key=lambda pair: -pair[1].max()))
    text = {"auto": "kernel errors with the estimated bias"}.get(method, f"{method} errors")
    if key is not None and clusters is None and dummies is None:
        clusters = number_clusters(next(iter(by_size.values())), sample.y.size)
        text += f" by {one_line(next(iter(by_size)))}"
    seed = None if key is None else np.asarray(jax.random.key_data(key))
    seeds = None if seed is None else np.random.SeedSequence(seed).generate_state(n_draws)
    X, own = np.ascontiguousarray(sample.X, float), [*map(repr, column_labels(sample.X) or [])]
    is_scalar = levels("tau", tau, np.float64).ndim == 0
    fit = fit_panel(Panel(X, sample.y, sample.weights, own, by_size), tau, method, clusters, seeds)
    if dummies is not None:
        fit, names = fit.with_dummies(dummies.position - 1), [_INTERCEPT, *names]
    fit.warn([*map(repr, names)])
    places = [[*by_size].index(name) for name in effects]
    found = tuple(fit.effects[k][0] if is_scalar else fit.effects[k] for k in places)
    kept = found, tuple(fit.tags[k] for k in places)
    counts = [f"{each.labels.size} of {one_line(name)}" for name, each in effects.items()]
    if counts and (n_lone := np.sum(fit.n_rows == 1)):
        counts[[*effects].index(next(iter(by_size)))] += f" ({n_lone} with a single row)"
    text = f"fixed effects: {', '.join(counts)}\n" * bool(counts) + text
    return names, fit.inference(is_scalar, has_intercept=dummies is not None), kept, text


def _targets(columns: Any, sample: _FittedRows, p: int) -> tuple[np.ndarray, dict | None]:
    """Return the chosen columns, and where each chosen term is among them."""
    labels = column_labels(sample.X)
    if sample.terms is None or labels is None:
        return np.asarray(column_positions(columns, p, labels)), None
    known = {str(name): [j + sample.has_intercept] for j, name in enumerate(labels)} | sample.terms
    ids: list[int] = []
    terms = {}
    for term in [columns] if isinstance(columns, str) else np.ravel(columns).tolist():
        found = [j - sample.has_intercept for j in positions_of(term, known)]
        terms[term] = list(range(len(ids), len(ids) + len(found)))
        ids += found
    return np.array(ids, int), terms


def _model(
    sample: _FittedRows, result: Inference, effects: tuple = (), tags: tuple = ()
) -> Model | None:
    if isinstance(sample.X, jax.Array):
        return None  # It is partly on other hosts.
    estimate, tau = np.asarray(result.estimate), np.asarray(result.tau)
    y, slopes = sample.y, estimate[..., sample.has_intercept :]
    shifts: Any
    X, shifts = as_matrix(sample.X, allow_empty=True).to_numpy(), 0.0
    if (design := sample.design) is not None and design.dummies is not None:
        _, first, codes, size = design.dummies
        shifts = np.where(codes > 0, estimate[..., first - 1 + codes], 0)
        slopes = np.delete(slopes, np.s_[first - 1 : first + size - 2], axis=-1)
    for each, own in zip(effects, design.effects.values() if design else (), strict=True):
        # A person with no weight has no effect.
        shifts = shifts + np.nan_to_num(each[..., own.codes])
    residuals = y - (X @ slopes.T).T - shifts
    residuals -= estimate[..., :1] * sample.has_intercept
    given = 1 if sample.weights is None else as_vector("sample_weight", sample.weights)
    weights = np.broadcast_to(np.asarray(given, float), y.shape)
    null = np.quantile(y, tau, weights=weights, method="inverted_cdf")
    null *= sample.has_intercept or sample.is_constant or bool(effects)
    own, constant = (
        (each * (tau[..., None] - (each < 0))) @ weights
        for each in (residuals, y - np.asarray(null)[..., None])
    )
    by_row = np.full((*tau.shape, sample.is_kept.size), np.nan)
    by_row[..., sample.is_kept] = residuals
    return Model(
        sample.recipe, by_row, 1 - own / np.where(constant > 0, constant, np.nan), effects, tags
    )


def _title(sample: _FittedRows, given: list, clusters: Numbered | None, method: str) -> str:
    def called(value: object) -> str:
        name = value if isinstance(value, str | int) else getattr(value, "name", None)
        return "" if name in (None, "") else f" by {one_line(name)}"

    response = "" if sample.response in (None, "") else f" of {one_line(sample.response)}"
    text = f"Quantile regression{response} on {sample.y.size} rows"
    if n_dropped := np.count_nonzero(~sample.is_kept) - sample.n_blank:
        text += f" ({n_dropped} more dropped for missing values)"
    if sample.weights is not None and np.ndim(sample.weights):
        text += f", weighted{called(given[0])}"
    weights = np.ravel(1 if sample.weights is None else sample.weights) > np.zeros(sample.y.size)
    counts = [] if clusters is None else [np.unique(way[weights]).size for way in clusters.numbers]
    ways = [
        f"{called(way)} ({count} clusters)" for way, count in zip(given[1:], counts, strict=True)
    ]
    return f"{text}\n{method}" + (f", clustered{' and'.join(ways)}" if ways else "")


def _in_numpy(values: Any, *, drops_index: bool = False) -> Any:
    if drops_index and library_of(values) == "pandas":
        return np.asarray(as_column(values))
    return (
        np.asarray(values)
        if isinstance(values, jax.Array) and values.is_fully_addressable
        else values
    )
