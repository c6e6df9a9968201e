"""From a data frame to a table of coefficients, in float64 and without JAX's arrays."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import jax
import numpy as np

from jaxqr.design.placement import in_float64
from jaxqr.inference.double_selection import column_positions, debiased
from jaxqr.inference.result import Inference
from jaxqr.inference.status import Status
from jaxqr.inference.unpenalised import regress
from jaxqr.inputs.arrays import MatrixLike, VectorLike, as_array, as_matrix
from jaxqr.inputs.checks import levels
from jaxqr.inputs.frames import check_frame, column_labels, library_of, without_columns
from jaxqr.reports.text import aligned

_BY_ROW = ("clusters", "sample_weight")


@dataclass(frozen=True, repr=False)
class Summary:
    """Named coefficients with their errors. It prints as a table for each level.

    `jaxqr.plot.coefficient_bands` draws it.

    Attributes:
        names: The coefficients' names.
        inference: The `Inference`, in NumPy arrays.
        level: The intervals' level.
        title: How the standard errors were made.
    """

    names: list[str]
    inference: Inference
    level: float
    title: str
    _library: str

    def to_frame(self) -> Any:
        """Return a row for each level and coefficient: in polars if X was, and else in pandas."""
        tau = np.atleast_1d(self.inference.tau)
        keys = {"quantile": tau.repeat(len(self.names)), "name": self.names * tau.size}
        values = {name: column.ravel() for name, column in self._columns().items()}
        return import_module(self._library).DataFrame(keys | values)

    def __repr__(self) -> str:
        ends = (f"{50 + sign * 50 * self.level:g}%" for sign in (-1, 1))
        head, blocks = ["", "estimate", "std. error", *ends, "p"], [self.title]
        by_level = np.stack(list(self._columns().values()), axis=-1)
        statuses = np.atleast_1d(self.inference.status)
        for tau, status, rows in zip(np.ravel(self.inference.tau), statuses, by_level, strict=True):
            body = [
                [name, *(f"{value:.5g}" for value in row[:-1]), f"{row[-1]:.2g}"]
                for name, row in zip(self.names, rows, strict=True)
            ]
            doubt = f" (in doubt: {Status(status).name})" if status else ""
            blocks.append(f"quantile {tau:g}{doubt}\n{aligned([head], body)}")
        return "\n\n".join(blocks)

    def _columns(self) -> dict[str, np.ndarray]:
        result = self.inference
        values = result.estimate, result.standard_error, *result.interval(self.level)
        names = "estimate", "standard_error", "lower", "upper", "p_value"
        return dict(zip(names, map(np.atleast_2d, (*values, result.p_value)), strict=True))


def summary(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike = 0.5,
    *,
    columns: Any = None,
    level: float = 0.95,
    **options: Any,
) -> Summary:
    """Fit a data frame, and return a table of estimates, standard errors, intervals and p-values.

    It computes in float64, whatever JAX's settings, and cannot be transformed.

    Args:
        X: A pandas or polars frame of numbers, or anything that `regress` takes.
        y: The response, or the name of its column, which is then no feature.
        tau: A quantile level, or a list of them.
        columns: If given, these columns alone are reported, by `debiased`.
        level: The intervals' level.
        **options: Those of `regress`, or of `debiased`. Like `y`, `clusters` and `sample_weight`
            may name a column.
    """
    level = float(levels("level", level, np.float64, [0]))
    given = {"y": y} | {name: options[name] for name in _BY_ROW if name in options}
    named = {key: value for key, value in given.items() if isinstance(value, str)}
    for key, name in named.items():
        if name not in (column_labels(X) or []):
            raise ValueError(f"{key} names the column {name!r}, which X does not have.")
        given[key] = X[name]
    X = without_columns(X, list(named.values())) if named else X
    check_frame("y", given["y"])
    y, labels = as_array("y", given.pop("y")), column_labels(X)
    options |= given
    with in_float64():
        # An array on another device would keep the fit there.
        X = _on_host(X)
        options |= {name: _on_host(options[name]) for name in _BY_ROW if name in options}
        if columns is None:
            result = regress(X, np.asarray(y, np.float64), tau, **options)
        else:
            result = debiased(X, np.asarray(y, np.float64), tau, columns, **options)

    p = as_matrix(X).shape[1] if labels is None else len(labels)
    names = list(map(str, labels or (f"x{j}" for j in range(p))))
    if columns is None:
        names = ["(intercept)"] * (result.estimate.shape[-1] - p) + names
        title = f"Quantile regression on {y.size} rows; {options.get('method', 'nid')} errors"
        if options.get("clusters") is not None:
            title += ", clustered"
    else:
        names = [names[j] for j in np.asarray(column_positions(columns, p, labels))]
        title = f"Double selection among {p - 1} controls, on {y.size} rows"
    return Summary(names, jax.tree.map(np.asarray, result), level, title, library_of(X) or "pandas")


def _on_host(values: Any) -> Any:
    is_here = isinstance(values, jax.Array) and values.is_fully_addressable
    return np.asarray(values) if is_here else values
