"""The estimator that chooses its penalty by cross-validation."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Self

import numpy as np
from sklearn.model_selection import BaseCrossValidator, GroupKFold, KFold, check_cv
from tqdm.auto import tqdm

from jaxqr.array_types import ByColumnLike, LabelsLike, MatrixLike, VectorLike, as_leaf
from jaxqr.boundary.call import Call
from jaxqr.boundary.checks import check_choice, check_count, check_flag, non_negative
from jaxqr.boundary.labels import warn_of_other_orders
from jaxqr.boundary.threads import map_on_cores, n_threads
from jaxqr.boundary.warning import warn
from jaxqr.estimators.base import QuantileModel, fitting, total_weight
from jaxqr.penalties import ElasticNet, GroupLasso
from jaxqr.selection.cross_validation import RULES, footprint_of_folds, score_fold, summarise
from jaxqr.selection.reweighting import Reweighting

_SECONDS_BEFORE_PROGRESS = 8

# The training rows, and the held-out rows.
_Split = tuple[np.ndarray, np.ndarray]


class GridEdgeWarning(UserWarning):
    """Cross-validation chose the first or the last penalty, so a better one may lie beyond."""


class QuantileLassoCV(QuantileModel):
    """`QuantileLasso`, with `alpha` chosen for each quantile by its held-out pinball loss.

    An `alpha` at which some fit did not converge is passed over, unless that holds for all.
    With `non_crossing`, each level's `alpha` is chosen separately, and only the final fit is joint.
    Arguments and attributes not listed here are those of `QuantileLasso`.

    Args:
        alphas: The penalties to try, or how many to take from the default grid of `jaxqr.path`.
        cv: A number of shuffled folds, which keep any `groups` together; or any
            scikit-learn splitter; or a list of (training, held-out) row indices.
        rule: `"min"` takes the least loss, and `"1se"` the largest penalty within one
            standard error of it.
        random_state: The seed of the shuffle, when `cv` is a number.
        progress: Whether to show a progress bar once the work has taken some seconds.

    Attributes:
        alphas_: The penalties tried, falling, `[L]`.
        cv_loss_: Their mean held-out losses, `[L]`.
        cv_standard_error_: The standard errors of those, `[L]`.
        coef_path_: Their coefficients on all rows, `[L, p]`.
        n_iter_: The pivots or iterations of that whole path.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((100, 10))
        >>> y = 3 * X[:, 2] + rng.standard_t(3, 100)
        >>> np.flatnonzero(QuantileLassoCV(rule="1se").fit(X, y).coef_).tolist()
        [2]
    """

    def __init__(
        self,
        *,
        quantile: VectorLike = 0.5,
        alphas: VectorLike = 100,
        cv: int | BaseCrossValidator | Iterable[_Split] | None = 5,
        rule: str = "min",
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
        random_state: int | np.random.RandomState | None = 0,
        progress: bool = True,
    ) -> None:
        self.quantile, self.alphas, self.cv, self.rule = quantile, alphas, cv, rule
        self.penalty, self.concavity, self.penalty_factor = penalty, concavity, penalty_factor
        self.sign, self.non_crossing = sign, non_crossing
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.solver, self.tol, self.max_iter = solver, tol, max_iter
        self.random_state, self.progress = random_state, progress

    def fit(
        self,
        X: MatrixLike,
        y: VectorLike,
        sample_weight: VectorLike | None = None,
        groups: LabelsLike | None = None,
    ) -> Self:
        """Choose the penalties, and fit them to all rows. `groups` goes to the splitter."""
        check_choice("rule", self.rule, RULES)
        is_silent = not check_flag("progress", self.progress)
        with fitting():
            footprint = partial(footprint_of_folds, folds=self.cv, penalty=self.penalty)
            size = int(self.alphas) if isinstance(self.alphas, Integral) else np.size(self.alphas)
            call, scheme = self._checked(X, y, sample_weight, footprint, is_path=True, n_lams=size)
            warn_of_other_orders(X=X, groups=groups)
            splits, alphas = self._splits(X, y, groups, call.given.n), self._grid(call, scheme)
            call = call.with_data(lams=alphas * total_weight(call))
            *scores, fits = _fit_all(call, scheme, splits, is_silent)
            result = summarise(call.data, *map(np.stack, zip(*scores, strict=True)))
            if not np.asarray(result.fold_weight).any():
                raise ValueError("cv holds out no row with a positive sample_weight.")
            converged = np.asarray(result.converged) & (np.asarray(fits.status) == 0)
            result = replace(result, converged=as_leaf(converged))
            positions = np.asarray(result.best_index(rule=self.rule))
            self._store(fits, positions, alphas[np.arange(len(positions)), positions])
            if self.non_crossing:
                self._store_in_order(call, scheme, np.atleast_1d(self.alpha_))
            self.n_iter_ = self._per_level(np.asarray(fits.n_iter).sum(axis=1))
            self.alphas_, self.cv_loss_ = self._per_level(alphas), self._per_level(result.loss)
            self.cv_standard_error_ = self._per_level(result.standard_error)
            self.coef_path_ = self._per_level(np.asarray(fits.coef)[..., : self.n_features_in_])
        _warn_at_edges(np.atleast_1d(self.quantile_), alphas, positions)
        return self

    def _splits(
        self, X: MatrixLike, y: VectorLike, groups: LabelsLike | None, n: int
    ) -> list[_Split]:
        if self.cv is None or isinstance(self.cv, Integral):
            n_folds = 5 if self.cv is None else check_count("cv", self.cv, least=2)
            kind = KFold if groups is None else GroupKFold
            splitter = kind(n_folds, shuffle=True, random_state=self.random_state)
        else:
            splitter = check_cv(self.cv)
        rows = np.arange(n)
        splits = [(rows[train], rows[test]) for train, test in splitter.split(X, y, groups)]
        if not splits:
            raise ValueError("cv gave no splits. If it is a generator, pass a list instead.")
        return splits

    def _grid(self, call: Call, scheme: Reweighting) -> np.ndarray:
        if isinstance(self.alphas, Integral):
            size, n_rows = check_count("alphas", self.alphas), call.given.n_rows
            return np.asarray(scheme.first_fit(call).default_grid(size, n_rows)) / total_weight(
                call
            )
        alphas = np.sort(non_negative("alphas", self.alphas, np.float64, [1]))[::-1]
        return np.tile(alphas, (call.data.tau.size, 1))


def _fit_all(call: Call, scheme: Reweighting, splits: list[_Split], is_silent: bool) -> list:
    """Return each fold's score, and then the fits to all rows."""
    tasks = [*splits, None]
    with tqdm(tasks, "paths", delay=_SECONDS_BEFORE_PROGRESS, disable=is_silent) as bar:

        def run(split: _Split | None) -> object:
            # A row that a split repeats, as a bootstrap does, counts that many times.
            masks = [
                as_leaf(np.bincount(rows, minlength=call.data.y.size) * 1.0) for rows in split or ()
            ]
            result = score_fold(call, scheme, *masks) if masks else scheme.fit(call)
            bar.update()
            return result

        return map_on_cores(run, tasks, n_threads(len(tasks), call.data, call.data.platform))


def _warn_at_edges(quantiles: np.ndarray, alphas: np.ndarray, positions: np.ndarray) -> None:
    for tau, grid, position in zip(quantiles, alphas, positions, strict=True):
        # There is nothing beyond a penalty of zero.
        if grid.size > 1 and position in (0, grid.size - 1) and grid[position] > 0:
            end = "largest" if position == 0 else "smallest"
            advice = (
                "Pass larger alphas; if no feature is selected, none helps."
                if position == 0
                else "Pass smaller alphas, or 0."
            )
            warn(
                f"For quantile {tau:g} the chosen alpha, {grid[position]:.3g}, is the {end} one: "
                f"it lies at the edge of the grid. {advice}",
                GridEdgeWarning,
            )
