"""What the estimators share: input checks, prediction, the score and the summary."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import jax
import numpy as np
from sklearn import exceptions
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import d2_pinball_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from jaxqr.array_types import ByColumnLike, MatrixLike, VectorLike, as_leaf
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.call import ALL_CAPPED, Call
from jaxqr.boundary.inputs.arrays import as_matrix, check_unmasked
from jaxqr.boundary.inputs.calls import check_codes
from jaxqr.boundary.inputs.checks import check_count, check_flag, levels
from jaxqr.boundary.inputs.frames import (
    Assembled,
    as_column,
    as_frame,
    byte_runs,
    check_frame,
    column_labels,
    library_of,
)
from jaxqr.boundary.inputs.labels import warn_of_other_orders
from jaxqr.boundary.inputs.penalties import PenaltyArgument, by_name
from jaxqr.boundary.running import warning
from jaxqr.boundary.running.devices import choosing_device, in_float64
from jaxqr.boundary.running.meshes import outside_any_mesh
from jaxqr.boundary.solution import predictions
from jaxqr.estimators.summary import summary_table
from jaxqr.joint.solving import fit_jointly
from jaxqr.model.fits import Fits, Status
from jaxqr.penalties import ElasticNet, GroupLasso
from jaxqr.selection.reweighting import Reweighting, convex_part

# QuantileRegressor's names, which all ask for the exact answer.
_LP_SOLVERS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex")
_SPARSE_FORMATS = ("csr", "csc", "coo")


class EstimatorConvergenceWarning(warning.ConvergenceWarning, exceptions.ConvergenceWarning):
    """Filters for jaxqr's warning and for scikit-learn's both catch this one."""


@contextmanager
def fitting() -> Iterator[None]:
    """Compute in float64, and report all failures to converge in one warning."""
    warned_once = warning.one_warning(EstimatorConvergenceWarning)
    with in_float64(), outside_any_mesh(), choosing_device(), warned_once:
        yield


class QuantileModel(RegressorMixin, BaseEstimator):
    quantile: VectorLike
    penalty: str | ElasticNet | GroupLasso
    # These are defaults for the class, since older pickles lack them.
    sign: ByColumnLike = 0
    non_crossing: bool = False
    max_size: int | None = None
    _fills: np.ndarray | None = None
    concavity: float | None
    fit_intercept: bool
    standardize: bool
    penalty_factor: ByColumnLike | None
    solver: str
    tol: float | None
    max_iter: int | None

    def predict(self, X: MatrixLike) -> np.ndarray:
        """Return `[n]` predictions, or `[n, quantiles]` for a list, sorted so that none cross."""
        check_is_fitted(self, "coef_")
        check_unmasked("X", X := as_frame(X))
        labels = column_labels(X)
        check_frame("X", X, reads_categories=True)
        if not isinstance(checked := X, Assembled):
            checked = validate_data(self, X, reset=False, **_conversion(X))
        elif X.shape[1] != self.n_features_in_:
            raise ValueError(f"X must have the {self.n_features_in_} columns that it had in fit.")
        # scikit-learn compares only labels that are strings.
        if labels is not None and self._column_labels not in (None, labels):
            raise ValueError("X must have the columns that it had in fit, in the same order.")
        fitted = self._fitted(checked)
        if fitted.ndim == 1:
            return fitted
        return np.sort(fitted, axis=1)[:, np.argsort(np.argsort(self.quantile_))]

    def score(self, X: MatrixLike, y: VectorLike, sample_weight: VectorLike | None = None) -> float:
        """Return the share of the pinball loss explained (D²), averaged over the quantiles.

        A perfect fit scores one, and the best constant zero.
        """
        check_rows(X, y, sample_weight)
        columns = np.atleast_2d(self.predict(X).T)
        if sample_weight is not None and np.ndim(sample_weight) == 0:
            sample_weight = np.full(columns.shape[1], sample_weight)
        scores = [
            d2_pinball_score(y, column, sample_weight=sample_weight, alpha=tau)
            for tau, column in zip(np.atleast_1d(self.quantile_), columns, strict=True)
        ]
        return float(np.mean(scores))

    def summary(self, *, max_features: int | None = 30) -> str:
        """Return a table of the selected features' coefficients, with a column per quantile."""
        check_is_fitted(self, "coef_")
        return summary_table(
            feature_names(self),
            np.atleast_1d(self.quantile_),
            np.atleast_1d(self.alpha_),
            np.atleast_1d(self.intercept_),
            np.atleast_2d(self.coef_),
            None if max_features is None else check_count("max_features", max_features, least=0),
        )

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """Return the parameters. A penalty's own are nested, as in `penalty__l1_ratio`."""
        params = super().get_params(deep)
        if deep and isinstance(self.penalty, PenaltyArgument):
            params |= {f"penalty__{name}": each for name, each in self.penalty._arguments.items()}
        return params

    def set_params(self, **params: object) -> Self:
        """Set parameters. A nested one makes a new penalty, and leaves the old one as it is."""
        names = [name for name in params if name.startswith("penalty__")]
        nested: dict = {name.removeprefix("penalty__"): params.pop(name) for name in names}
        super().set_params(**params)
        if nested:
            own = self.penalty._arguments if isinstance(self.penalty, PenaltyArgument) else {}
            if unknown := sorted(nested.keys() - own.keys()):
                raise ValueError(f"The penalty {self.penalty!r} has no parameter {unknown[0]!r}.")
            self.penalty = type(self.penalty)(**own | nested)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(
        self,
        X: MatrixLike,
        y: VectorLike,
        sample_weight: VectorLike | None,
        *,
        is_path: bool,
        n_lams: int = 1,
    ) -> tuple[Call, Reweighting]:
        """Return the problem, padded, with an axis of levels even if there is only one."""
        check_rows(X, y, sample_weight)
        X, y = as_frame(X), as_column(y)
        check_frame("X", X, reads_categories=True)
        check_frame("y", y)
        self._column_labels = labels = column_labels(X)
        choice, sign, factors = by_name(labels, self.penalty, self.sign, self.penalty_factor)
        if _has_blocks(X):
            X, y = validate_data(self, X, skip_check_array=True), column_or_1d(y, warn=True)
            if labels and all(isinstance(label, str) for label in labels):
                self.feature_names_in_ = np.array(labels, object)
        else:
            X, y = validate_data(self, X, y, y_numeric=True, **_conversion(X))
        check_flag("non_crossing", self.non_crossing)
        tol, max_iter = self._limits()
        solver = "auto" if self.solver in _LP_SOLVERS else self.solver
        call = check_call(
            X, np.asarray(y, float), np.atleast_1d(levels("quantile", self.quantile, np.float64)),
            penalty=convex_part(choice), sign=sign, penalty_factor=factors,
            fit_intercept=self.fit_intercept,
            sample_weight=1.0 if sample_weight is None else sample_weight,
            solver=solver, tol=tol, max_iter=max_iter, max_size=self.max_size,
            n_lams=n_lams, prefers_host=True if self.non_crossing else None,
        )  # fmt: skip
        self._fills = None if call.given.fills is None else np.asarray(call.given.fills)
        scheme = Reweighting.checked(call, self.penalty, self.concavity, None, self.standardize)
        if self.non_crossing and not call.data.fit_intercept:
            raise ValueError("non_crossing needs fit_intercept=True.")
        if self.non_crossing and scheme.name != "lasso":
            raise ValueError(
                f'non_crossing needs "lasso" or one of jaxqr.penalties, not {scheme.name!r}.'
            )
        if self.non_crossing and self.max_size is not None:
            raise ValueError("non_crossing cannot keep to max_size. Drop one of the two.")
        return call.padded(is_path=is_path), scheme._replace(is_unit_free=True)

    def _fitted(self, X: Any) -> np.ndarray:
        coef, intercept = self.coef_, np.asarray(self.intercept_)
        if _has_blocks(X) or self._fills is not None:
            with fitting():
                tau, fills = jax.tree.map(np.asarray, (self.quantile_, self._fills))
                found = predictions(coef, as_leaf(intercept), tau, fills, as_matrix(X), False)
                return np.array(found).T
        if isinstance(X, np.ndarray):
            check_codes("X", as_leaf(X))
            # Reading only the selected columns saves converting all of a wide X.
            if 2 * (used := np.atleast_2d(coef).any(axis=0)).sum() < used.size:
                X, coef = X[:, used], coef[..., used]
        return X @ coef.T + intercept

    def _store_in_order(self, call: Call, scheme: Reweighting, alphas: np.ndarray) -> None:
        """Fit the levels jointly without crossing, each at its own α, and store the fit."""
        fits = fit_jointly(scheme.first_fit(call).with_data(lams=alphas * total_weight(call)))
        with_axis = jax.tree.map(lambda field: np.asarray(field)[:, None], fits)
        self._store(with_axis, np.zeros(len(alphas), int), alphas)

    def _limits(self) -> tuple[float | None, int | None]:
        return self.tol, self.max_iter

    def _store(self, fits: Fits, positions: np.ndarray, alphas: np.ndarray) -> None:
        """Keep each level's fit at its position along λ."""
        fit = jax.tree.map(
            lambda field: np.asarray(field)[np.arange(len(positions)), positions], fits
        )
        if (fit.status == Status.CAPPED).any():
            raise ValueError(ALL_CAPPED)
        self.quantile_, self.alpha_ = self._per_level(fit.tau), self._per_level(alphas)
        self.coef_ = self._per_level(fit.coef[:, : self.n_features_in_])
        self.intercept_, self.dual_gap_ = self._per_level(fit.intercept), self._per_level(fit.gap)
        self.n_iter_ = self._per_level(fit.n_iter)

    def _per_level(self, values: VectorLike) -> Any:
        """Drop the axis of levels if `quantile` is a scalar."""
        values = np.array(values)
        if np.ndim(self.quantile):
            return values
        return values[0] if values.ndim > 1 else values[0].item()


def check_rows(X: MatrixLike, y: VectorLike, sample_weight: VectorLike | None) -> None:
    """Check what scikit-learn would discard unseen: masks, and the rows' labels."""
    arguments = {"X": X, "y": y, "sample_weight": sample_weight}
    warn_of_other_orders(**arguments)
    for name, value in arguments.items():
        check_unmasked(name, value)


def _has_blocks(X: Any) -> bool:
    return isinstance(X, Assembled) or bool(library_of(X) and byte_runs(X))


def _conversion(X: MatrixLike) -> dict[str, object]:
    """Keep scikit-learn from widening an array or blocks, which might exhaust the memory."""
    if _has_blocks(X):
        return {"skip_check_array": True}
    is_kept = isinstance(X, np.ndarray) and X.dtype.kind in "biuf"
    return {"accept_sparse": _SPARSE_FORMATS, "dtype": None if is_kept else np.float64}


def total_weight(call: Call) -> float:
    """An estimator's α is per unit of weight, so its λ is α times this."""
    return np.asarray(call.data.sample_weight).sum()


def feature_names(model: QuantileModel) -> list[str]:
    labels = model._column_labels or [f"x{j}" for j in range(model.n_features_in_)]
    return list(map(str, labels))
