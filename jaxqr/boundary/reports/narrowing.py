"""Notice when rounding the caller's data to float32, as JAX does without x64, changes a fit.

The fits are audited again, in float64, against the data as it was given.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.boundary.padding import padded_matrix
from jaxqr.boundary.programs.options import program
from jaxqr.boundary.programs.store import stored
from jaxqr.boundary.reports.diagnosis import USE_FLOAT64, flat_fits, one_fit
from jaxqr.boundary.running.devices import in_float64, platform_of
from jaxqr.boundary.running.warning import ConvergenceWarning, warn
from jaxqr.certificate.audit import audit
from jaxqr.design import Centering
from jaxqr.model.fits import Fits, Status
from jaxqr.model.problem import Data, prepare
from jaxqr.primitives.numerics import cast

Tree = TypeVar("Tree")

_UNIT_ROUNDOFF = float(np.finfo(np.float32).eps) / 2


class RoundingWarning(ConvergenceWarning, RuntimeWarning):
    """A fit is right for the data in float32, but not for the data as given."""


def gaps_on_originals(rounded: Data, data: Data, fits: Fits, tol: float) -> np.ndarray:
    """Return the fits' gaps on `data`, which has the original X and y, in NumPy's arrays."""
    flat, wide = flat_fits(fits), cache(lambda: widened_data(data))
    is_plain = data.penalty.is_linear and data.penalty.signs is None
    changes = _worst_changes(
        np.asarray(_norms(rounded), float), data, flat, None if is_plain else wide()
    )
    gaps = np.array(flat.gap)
    for index in np.flatnonzero((flat.gap < 1) & ~(changes <= tol)):
        gaps[index] = call_wide(_audited_gap, wide(), one_fit(flat, index), np.float64(tol))
    return gaps.reshape(fits.gap.shape)


def with_true_gaps(fits: Fits, gaps: np.ndarray, tol: Array) -> Fits:
    """Warn of the fits whose `gaps` on the original data exceed their own by more than `tol`.

    Those fits get the larger gap, and become `STALLED` if they had converged.
    """
    is_changed, statuses = gaps > np.asarray(fits.gap) + tol, np.asarray(fits.status)
    if not is_changed.any():
        return fits
    warn(
        f"Rounding X and y to float32 changed {is_changed.sum()} of {gaps.size} fits: on the data "
        f"as given the largest relative duality gap is {gaps[is_changed].max():.2e}, and the "
        f"tolerance is {float(tol):.2e}. Centre the variables first, or {USE_FLOAT64}.",
        RoundingWarning,
    )

    def updated(field: Array, values: np.ndarray) -> Array:
        return jax.device_put(
            np.where(is_changed, values, field).astype(field.dtype), field.sharding
        )

    statuses = np.where(statuses == Status.CONVERGED, Status.STALLED, statuses)
    return replace(fits, gap=updated(fits.gap, gaps), status=updated(fits.status, statuses))


def widened(tree: Tree) -> Tree:
    """Return the arrays on the host, with the floats in float64."""

    def widen(leaf: np.ndarray) -> np.ndarray:
        return np.asarray(leaf, float if jnp.issubdtype(leaf.dtype, jnp.floating) else None)

    return jax.tree.map(widen, tree)


def widened_data(data: Data) -> Data:
    """Return the data as a float64 fit would hold it, for a device that has float64."""
    X, y = data.X.astype(np.dtype(float)), cast(data.y, np.float64)
    shape = y.size, data.penalty.factors.size
    X = X if X.shape == shape else padded_matrix(X, shape)
    with in_float64():
        return widened(replace(data, X=X, y=y, platform=platform_of(None)))


def call_wide(function: Callable[..., Array], *arguments: object) -> np.ndarray:
    with in_float64():
        return np.asarray(function(*arguments))


@program
def _audited_gap(data: Data, fit: Fits, tol: Array) -> Array:
    problem = prepare(replace(data, tau=fit.tau))
    centered = problem.centered(fit.intercept, fit.coef)
    return audit(problem, fit.lam, centered, fit.dual, tol).certificate.gap


@program
def _norms(data: Data) -> Array:
    return data.X.centered(Centering(data.loss.weights, False, data.on_cpu)).norms(
        data.loss.weights
    )


@stored
def _dual_norm(data: Data, norms: Array) -> Array:
    return data.penalty.dual_norm(norms)


def _worst_changes(norms: np.ndarray, data: Data, flat: Fits, wide: Data | None) -> np.ndarray:
    """Bound how much rounding X and y to float32 can change each fit's gap.

    A fit whose bound is within the tolerance needs no audit. `wide` is the data in float64, or None
    for a lasso without sign constraints.
    """
    weights = np.asarray(
        np.ones(data.y.size) if data.sample_weight is None else data.sample_weight, float
    )
    with np.errstate(all="ignore"):
        terms = weights @ np.abs(data.y) + weights.sum() ** 0.5 * (np.abs(flat.coef) @ norms)
        inverses = np.where(weights > 0, 1 / weights, 0)
        lengths = np.sqrt(np.einsum("ki,ki,i->k", flat.dual, flat.dual, inverses, dtype=float))
        if wide is None:
            most = np.max(norms / data.penalty.strengths(1.0), initial=0, where=norms > 0)
        else:
            most = call_wide(_dual_norm, wide, norms)
        magnitudes = lengths * most / flat.lam
        return _UNIT_ROUNDOFF * (terms / flat.objective + magnitudes)
