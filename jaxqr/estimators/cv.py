"""The estimator that chooses its penalty by cross-validation."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from numbers import Integral
from typing import ClassVar, Self

import jax
import numpy as np
from jax import Array
from sklearn.model_selection import BaseCrossValidator, GroupKFold, KFold, check_cv

from jaxqr.array_types import ByColumnLike, LabelsLike, MatrixLike, VectorLike, as_leaf
from jaxqr.boundary.call import Call
from jaxqr.boundary.inputs.checks import check_choice, check_count, check_flag, non_negative
from jaxqr.boundary.inputs.clusters import are_fold_labels, held_out_by_label, number_labels
from jaxqr.boundary.inputs.labels import warn_of_other_orders
from jaxqr.boundary.running.progress import progress_bar
from jaxqr.boundary.running.threads import map_on_cores, n_threads
from jaxqr.boundary.running.warning import warn
from jaxqr.engine.state import Start
from jaxqr.estimators.base import QuantileModel, fitting, total_weight
from jaxqr.model.fits import Fits
from jaxqr.penalties import ElasticNet, GroupLasso
from jaxqr.selection.cross_validation import RULES, score_fold, summarise
from jaxqr.selection.reweighting import Reweighting
from jaxqr.selection.searching import Scores, run_length, search

_SECONDS_BEFORE_PROGRESS = 8

# The training rows, and the held-out rows.
_Split = tuple[np.ndarray, np.ndarray]


class GridEdgeWarning(UserWarning):
    """Cross-validation chose the first or last of your alphas, so a better one may lie beyond."""


class QuantileLassoCV(QuantileModel):
    """`QuantileLasso`, with `alpha` chosen for each quantile by its held-out pinball loss.

    An `alpha` at which some fit did not converge is passed over, unless that holds for all.
    With `non_crossing`, each level's `alpha` is chosen separately, and only the final fit is joint.
    Arguments and attributes not listed here are those of `QuantileLasso`.

    Args:
        alphas: The penalties to try. Or the size of the default grid of `jaxqr.path`, down which
            the search goes [as far as is useful](selection.md#where-cross-validation-stops).
        cv: A number of shuffled folds, which keep any `groups` together; or any
            scikit-learn splitter; or a list of (training, held-out) row indices; or a fold's
            label for each row, where -1 is never held out.
        rule: `"min"` takes the least loss, and `"1se"` the largest penalty within one
            standard error of it.
        random_state: The seed of the shuffle, when `cv` is a number.
        progress: Whether to show a progress bar once the work has taken some seconds.
        max_size: The most features to select. An `alpha` is passed over from the first at which
            any fold, or the fit to all rows, selects more.

    Attributes:
        alphas_: The penalties tried, falling, `[L]`. A level that ended early repeats its last.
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

    # With metadata routing on, `groups` is wanted without a request, as by a group splitter.
    __metadata_request__fit: ClassVar = {"groups": True}

    def __init__(
        self,
        *,
        quantile: VectorLike = 0.5,
        alphas: VectorLike = 100,
        cv: int | BaseCrossValidator | Iterable[_Split] | LabelsLike | None = 5,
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
        max_size: int | None = None,
    ) -> None:
        self.quantile, self.alphas, self.cv, self.rule = quantile, alphas, cv, rule
        self.penalty, self.concavity, self.penalty_factor = penalty, concavity, penalty_factor
        self.sign, self.non_crossing, self.max_size = sign, non_crossing, max_size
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
        delay = _SECONDS_BEFORE_PROGRESS if check_flag("progress", self.progress) else math.inf
        with fitting():
            size = int(self.alphas) if isinstance(self.alphas, Integral) else np.size(self.alphas)
            call, scheme = self._checked(X, y, sample_weight, is_path=True, n_lams=size)
            scheme = scheme._replace(skips_repeats=isinstance(self.alphas, Integral))
            splits = self._splits(X, y, groups, call.given.n)
            if not any(np.asarray(call.data.sample_weight)[test].any() for _, test in splits):
                raise ValueError("cv holds out no row with a positive sample_weight.")
            with progress_bar(len(splits) + 1, size, delay) as watch:
                alphas, scores, fits = self._paths(_Folds(call, scheme, splits, watch))
            result = summarise(call.data.tau, alphas, scores)
            positions = np.asarray(result.best_index(rule=self.rule))
            self._store(fits, positions, alphas[np.arange(len(positions)), positions])
            if self.non_crossing:
                self._store_in_order(call, scheme, np.atleast_1d(self.alpha_))
            self.n_iter_ = self._per_level(np.asarray(fits.n_iter).sum(axis=1))
            self.alphas_, self.cv_loss_ = self._per_level(alphas), self._per_level(result.loss)
            self.cv_standard_error_ = self._per_level(result.standard_error)
            self.coef_path_ = self._per_level(np.asarray(fits.coef)[..., : self.n_features_in_])
        # The default grid starts where nothing is selected, and goes on by itself at its other end.
        if not isinstance(self.alphas, Integral):
            selects = np.atleast_2d(self.coef_).any(axis=1)
            _warn_at_edges(np.atleast_1d(self.quantile_), alphas, positions, selects)
        return self

    def _splits(
        self, X: MatrixLike, y: VectorLike, groups: LabelsLike | None, n: int
    ) -> list[_Split]:
        warn_of_other_orders(X=X, groups=groups, cv=self.cv)
        groups, rows = None if groups is None else _checked_groups(groups, n), np.arange(n)
        if are_fold_labels(self.cv):
            if groups is not None:
                raise ValueError("cv gives each row its fold, so groups cannot be given too.")
            return [(rows[~test], rows[test]) for test in held_out_by_label("cv", self.cv, n)]
        if self.cv is None or isinstance(self.cv, Integral):
            n_folds = 5 if self.cv is None else check_count("cv", self.cv, least=2)
            kind = KFold if groups is None else GroupKFold
            splitter = kind(n_folds, shuffle=True, random_state=self.random_state)
        else:
            splitter = check_cv(self.cv)
        splits = [(rows[train], rows[test]) for train, test in splitter.split(X, y, groups)]
        if not splits:
            raise ValueError("cv gave no splits. If it is a generator, pass a list instead.")
        return splits

    def _paths(self, folds: _Folds) -> tuple[np.ndarray, Scores, Fits]:
        """Return the α that were tried, the folds' scores, and the fits to all rows."""
        call, weight = folds.call, total_weight(folds.call)

        def fitted_whole(alphas: np.ndarray) -> tuple[np.ndarray, Scores, Fits]:
            return alphas, folds.fit(as_leaf(alphas * weight), None)[0], folds.whole_fits[0]

        if not isinstance(self.alphas, Integral):
            alphas = np.sort(non_negative("alphas", self.alphas, np.float64, [1]))[::-1]
            return fitted_whole(np.tile(alphas, (call.data.tau.size, 1)))
        size = check_count("alphas", self.alphas)
        run = run_length(call.data, size)
        grid = folds.scheme.first_fit(call).default_grid(size, call.given.n_rows, run)
        if size == 1:
            return fitted_whole(np.asarray(grid.lams) / weight)
        lams, scores, sources = search(folds.fit, call.data, grid, len(folds.splits) + 1)
        ids, is_new = (np.arange(len(lams))[:, None], sources), np.diff(sources, prepend=-1) > 0
        fits = jax.tree.map(lambda *runs: np.concatenate(runs, axis=1)[ids], *folds.whole_fits)
        return np.asarray(lams) / weight, scores, replace(fits, n_iter=is_new * fits.n_iter)


class _Folds:
    """Fits the folds side by side. All the rows make a last one, which holds nothing out."""

    def __init__(
        self,
        call: Call,
        scheme: Reweighting,
        splits: list[_Split],
        watch: Callable[[int, int], None],
    ) -> None:
        self.call, self.scheme, self.splits, self.watch = call, scheme, splits, watch
        self.whole_fits: list[Fits] = []
        self.n_done = 0

    def fit(self, lams: Array, starts: Start | None) -> tuple[Scores, Start]:
        data, rows = self.call.data, np.arange(self.call.given.n)
        splits, starts = [*self.splits, (rows, rows[:0])], jax.tree.map(np.asarray, starts)
        self.n_done += max(np.unique(each).size for each in lams)

        def fit_fold(index: int) -> tuple[Scores, Start]:
            # A row that a split repeats, as a bootstrap does, counts that many times.
            masks = (as_leaf(np.bincount(a, minlength=data.y.size) * 1.0) for a in splits[index])
            call = replace(self.call, start=jax.tree.map(lambda field: field[index], starts))
            scores, start, fits = score_fold(call, self.scheme, lams, *masks)
            if index == len(self.splits):
                self.whole_fits.append(fits)
            self.watch(index, self.n_done)
            return scores, start

        threads = n_threads(len(splits), data, data.platform)
        results = map_on_cores(fit_fold, range(len(splits)), threads)
        return jax.tree.map(lambda *fields: np.stack(fields), *results)


def _checked_groups(groups: LabelsLike, n: int) -> np.ndarray:
    labels = np.asanyarray(groups)
    labels = labels[:, 0] if labels.shape == (n, 1) else labels
    number_labels("groups", labels, n)
    return np.asarray(labels)


def _warn_at_edges(
    quantiles: np.ndarray, alphas: np.ndarray, positions: np.ndarray, selects: np.ndarray
) -> None:
    for tau, grid, position, has_features in zip(
        quantiles, alphas, positions, selects, strict=True
    ):
        # There is nothing beyond a penalty of zero.
        if grid.size > 1 and position in (0, grid.size - 1) and grid[position] > 0:
            end, advice = "smallest", "Pass smaller alphas, or 0."
            if position == 0:
                end = "largest"
                advice = "Pass larger alphas." if has_features else "Try the default grid."
            warn(
                f"For quantile {tau:g} the chosen alpha, {grid[position]:.3g}, is the {end} one: "
                f"it lies at the edge of the grid. {advice}",
                GridEdgeWarning,
            )
