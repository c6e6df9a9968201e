"""The estimator with scikit-learn's own name, parameters and score."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Self, cast

import numpy as np
from sklearn.metrics import r2_score

from jaxqr.array_types import MatrixLike, VectorLike
from jaxqr.boundary.inputs.checks import levels, non_negative
from jaxqr.boundary.running.warning import warn
from jaxqr.estimators.base import check_rows
from jaxqr.estimators.lasso import QuantileLasso


class QuantileRegressor(QuantileLasso):
    """scikit-learn's `QuantileRegressor`, with its parameters, its defaults and its R² score.

    Only the import changes. `QuantileLasso` has the same objective and attributes, and adds
    lists of levels, other penalties and a default `alpha` that suits the data.

    Args:
        quantile: The level τ.
        alpha: The penalty α, against the mean loss.
        fit_intercept: Whether to fit an intercept.
        solver: scikit-learn's names all mean jaxqr's exact solver. Those of `jaxqr.solve` work too.
        solver_options: `"maxiter"` limits the pivots, and `"tol"` is the relative duality gap to
            reach. SciPy's other options steer solvers that are not used here, and get a warning.

    Examples:
        >>> X, y = [[0, 1], [1, 0], [2, 1], [3, 0], [4, 0]], [1, 3, 5, 7, 900]
        >>> QuantileRegressor(quantile=0.4, alpha=0.1).fit(X, y).coef_.round(6).tolist()
        [2.0, 0.0]
    """

    penalty, concavity, penalty_factor = "lasso", None, None
    standardize = warm_start = False

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "highs",
        solver_options: Mapping[str, float] | None = None,
    ) -> None:
        self.quantile, self.alpha, self.fit_intercept = quantile, alpha, fit_intercept
        self.solver, self.solver_options = solver, solver_options

    def fit(self, X: MatrixLike, y: VectorLike, sample_weight: VectorLike | None = None) -> Self:
        """Fit to an array, a sparse matrix, or a pandas or polars frame."""
        levels("quantile", self.quantile, np.float64, [0])
        non_negative("alpha", self.alpha, np.float64, [0])
        if not isinstance(self.solver_options, Mapping | None):
            raise ValueError(f"solver_options must be a dict or None, not {self.solver_options!r}.")
        if foreign := [key for key in self.solver_options or {} if key not in ("maxiter", "tol")]:
            warn(
                f"solver_options {foreign} have no effect on jaxqr's solver, which takes only "
                '"maxiter" and "tol".',
                UserWarning,
            )
        return super().fit(X, y, sample_weight)

    def score(self, X: MatrixLike, y: VectorLike, sample_weight: VectorLike | None = None) -> float:
        """Return R², as scikit-learn's does."""
        check_rows(X, y, sample_weight)
        return float(r2_score(y, self.predict(X), sample_weight=sample_weight))

    def _limits(self) -> tuple[float | None, int | None]:
        options = self.solver_options or {}
        return options.get("tol"), cast(int | None, options.get("maxiter"))
