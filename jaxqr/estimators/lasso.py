"""The estimator for a given penalty."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import numpy as np

from jaxqr.array_types import ByColumnLike, MatrixLike, VectorLike, as_leaf
from jaxqr.boundary.call import GRID_SIZE, Call
from jaxqr.boundary.inputs.checks import check_choice, check_flag, non_negative
from jaxqr.engine.state import Start
from jaxqr.estimators.auto_alpha import auto_alphas
from jaxqr.estimators.base import QuantileModel, fitting, total_weight
from jaxqr.model.fits import Status
from jaxqr.penalties import ElasticNet, GroupLasso
from jaxqr.primitives.numerics import extended
from jaxqr.selection.reweighting import Reweighting


class QuantileLasso(QuantileModel):
    r"""Penalised quantile regression, at one level or several.

    $$\min_{b, \beta}\ \frac{\sum_i s_i\, \rho_\tau(y_i - b - x_i^\top \beta)}{\sum_i s_i}
    + \alpha \sum_j w_j |\beta_j|$$

    Args:
        quantile: The level τ, or a list of levels.
        alpha: The penalty α, or one per level. `"auto"` is
            $\sqrt{\tau (1 - \tau) \log p / 2n}$ times [an ordinary column's
            spread](selection.md#the-automatic-alpha): half of what keeps pure noise out of the
            model. Whole weights
            [count as rows](index.md#sample-weights).
        penalty: `"lasso"`, one of `jaxqr.penalties`, or `"adaptive"`, `"scad"` or `"mcp"`;
            see `selection.reweighted`. Here these do not depend on the units of y.
        concavity: The shape parameter of `"adaptive"`, `"scad"` or `"mcp"`.
        sign: +1 or -1 to fix a coefficient's sign, or 0; one for all features, or one each.
        non_crossing: Fit the levels [jointly](joint.md), so that none cross on the training rows.
        fit_intercept: Whether to fit $b$.
        standardize: Penalise the coefficients of the columns scaled to unit variance.
            They are still reported in the data's units.
        penalty_factor: The $w_j$. Zero leaves a feature unpenalised, and infinity leaves it out.
        solver: As in `jaxqr.solve`. `QuantileRegressor`'s names mean `"auto"`, which is exact.
        tol: The relative duality gap to reach.
        max_iter: The most pivots or iterations.
        warm_start: Start each fit from the last one's coefficients.
        max_size: The most features to select. If `alpha` would select more, `alpha_` is raised to
            the last point of the default grid that is within the cap. Not with `non_crossing`.

    Attributes:
        coef_: The coefficients, `[p]`. A list of levels adds a leading axis to every attribute.
        intercept_: The intercept.
        quantile_: The level that was fitted.
        alpha_: The penalty that was used.
        dual_gap_: The relative duality gap.
        n_iter_: The number of pivots or iterations.

    Examples:
        >>> X, y = [[0, 1], [1, 0], [2, 1], [3, 0], [4, 0]], [1, 3, 5, 7, 900]
        >>> QuantileLasso(quantile=0.4, alpha=0.1).fit(X, y).coef_.round(6).tolist()
        [2.0, 0.0]
    """

    def __init__(
        self,
        *,
        quantile: VectorLike = 0.5,
        alpha: str | VectorLike = "auto",
        penalty: str | ElasticNet | GroupLasso = "lasso",
        sign: ByColumnLike = 0,
        non_crossing: bool = False,
        concavity: float | None = None,
        fit_intercept: bool = True,
        standardize: bool = False,
        penalty_factor: ByColumnLike | None = None,
        solver: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        warm_start: bool = False,
        max_size: int | None = None,
    ) -> None:
        self.quantile, self.alpha, self.warm_start = quantile, alpha, warm_start
        self.penalty, self.concavity, self.penalty_factor = penalty, concavity, penalty_factor
        self.sign, self.non_crossing, self.max_size = sign, non_crossing, max_size
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.solver, self.tol, self.max_iter = solver, tol, max_iter

    def fit(self, X: MatrixLike, y: VectorLike, sample_weight: VectorLike | None = None) -> Self:
        """Fit to an array, a sparse matrix, or a pandas or polars frame."""
        with fitting():
            n_lams = 1 if self.max_size is None else GRID_SIZE
            is_path = self.non_crossing or n_lams > 1
            call, scheme = self._checked(X, y, sample_weight, is_path=is_path, n_lams=n_lams)
            alphas = self._alphas(call)
            if self.non_crossing:
                if self.warm_start:
                    raise ValueError("non_crossing chooses its own start: use warm_start=False.")
                self._store_in_order(call, scheme, alphas)
                return self
            call = replace(call, start=self._last_fit(call))
            if self.max_size is None:
                fits = scheme.fit(call.with_data(lams=alphas[:, None] * total_weight(call)))
                self._store(fits, np.zeros(len(alphas), int), alphas)
            else:
                self._store_within_cap(call, scheme, alphas)
        return self

    def _alphas(self, call: Call) -> np.ndarray:
        tau = np.asarray(call.data.tau)
        if not isinstance(self.alpha, str):
            alphas = np.asarray(non_negative("alpha", self.alpha, np.float64, (0, 1)))
            if alphas.size not in (1, tau.size):
                raise ValueError(f"alpha has {alphas.size} values, but quantile has {tau.size}.")
            return np.broadcast_to(alphas, tau.shape)
        check_choice("alpha", self.alpha, ["auto"])
        return auto_alphas(call, standardize=self.standardize)

    def _store_within_cap(self, call: Call, scheme: Reweighting, alphas: np.ndarray) -> None:
        """Go down the default grid towards each α, and keep the last fit within the cap."""
        grid = np.asarray(
            scheme.first_fit(call).default_grid(run=GRID_SIZE + 1).lams
        ) / total_weight(call)
        grid = np.column_stack([np.maximum(grid, alphas[:, None]), alphas])
        fits = scheme.fit(call.with_data(lams=grid * total_weight(call)))
        last = np.maximum(np.sum(np.asarray(fits.status) != Status.CAPPED, axis=1) - 1, 0)
        self._store(fits, last, grid[np.arange(len(last)), last])

    def _last_fit(self, call: Call) -> Start | None:
        if not check_flag("warm_start", self.warm_start) or not hasattr(self, "coef_"):
            return None
        if self.coef_.shape[-1] != self.n_features_in_:
            return None
        tau, intercept = (as_leaf(np.atleast_1d(a)) for a in (self.quantile_, self.intercept_))
        coef = extended(np.atleast_2d(self.coef_), call.data.X.shape[1])
        return Start(
            coef, intercept, None, as_leaf(np.atleast_1d(self.alpha_) * total_weight(call)), tau
        )
