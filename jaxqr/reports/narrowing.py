"""Notice when rounding the caller's data to float32, as JAX does without x64, changes a fit."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqr.design import Matrix
from jaxqr.inputs.arrays import MatrixLike, VectorLike, as_array, as_matrix
from jaxqr.model.problem import Data
from jaxqr.primitives.transfers import is_traced
from jaxqr.primitives.warning import ConvergenceWarning, warn
from jaxqr.reports.diagnosis import USE_FLOAT64
from jaxqr.reports.host import HostProblem, flat_fits, one_fit
from jaxqr.reports.recheck import audited_gap, in_float64, on_originals, reach
from jaxqr.solution import Solution, Status

_UNIT_ROUNDOFF = float(np.finfo(np.float32).eps) / 2
# A fit whose objective is below this share of the null fit's may count as exact.
_ZERO_OBJECTIVE = 3e-6
_MOST_DENSE_ENTRIES = 2**25
# What float64 leaves of a product that is really zero, relative to its terms.
_NOISE = 1e-13


class RoundingWarning(ConvergenceWarning, RuntimeWarning):
    """A fit is right for the data in float32, but not for the data as given."""


class Originals(NamedTuple):
    """X and y as the caller gave them."""

    X: Matrix
    y: Array

    @classmethod
    def if_narrowed(cls, X: MatrixLike, y: VectorLike, data: Data) -> "Originals | None":
        if data.y.dtype != np.float32 or is_traced(data):
            return None
        given = cls(as_matrix(X), as_array("y", y))
        return None if all(np.can_cast(each.dtype, np.float32) for each in given) else given


def held_to_originals(fits: Solution, data: Data, originals: Originals, tol: Array) -> Solution:
    """Give the fits whose gap the rounding has moved by more than `tol` their true gap."""
    problem, flat = HostProblem.of(replace(data, **originals._asdict())), flat_fits(fits)
    if problem is None or flat is None:
        return fits
    gaps, is_plain = np.array(flat.gap), data.family is None and data.signs is None
    wide = None if is_plain else on_originals(data, *originals)
    is_suspect = (flat.gap < 1) & ~(_worst_changes(problem, flat, wide) <= tol)
    for index in np.flatnonzero(is_suspect):
        fit = one_fit(flat, index)
        if wide is None:
            gaps[index] = _gap(problem, fit, float(tol))
        else:
            gaps[index] = in_float64(audited_gap, wide, fit, np.float64(tol))
    return with_true_gaps(fits, gaps, tol)


def with_true_gaps(fits: Solution, gaps: np.ndarray, tol: Array) -> Solution:
    """Warn of the fits whose `gaps` on the original data are worse than their own by `tol`."""
    flat = flat_fits(fits)
    assert flat is not None
    is_changed = gaps > flat.gap + tol
    if not is_changed.any():
        return fits
    warn(
        f"Rounding X and y to float32 changed {is_changed.sum()} of {gaps.size} fits: on the data "
        f"as given the largest relative duality gap is {gaps[is_changed].max():.2e}, and the "
        f"tolerance is {float(tol):.2e}. Centre the variables first, or {USE_FLOAT64}.",
        RoundingWarning,
    )

    def updated(field: Array, values: Any) -> Array:
        values = np.where(is_changed, values, np.ravel(np.asarray(field))).astype(field.dtype)
        return jax.device_put(values.reshape(field.shape), field.sharding)

    statuses = np.where(flat.converged, Status.STALLED, flat.status)
    return replace(fits, gap=updated(fits.gap, gaps), status=updated(fits.status, statuses))


def _worst_changes(problem: HostProblem, flat: Any, wide: Data | None) -> np.ndarray:
    """Bound what rounding can do to each gap. Most fits need no closer look."""
    X, weights = problem.X, problem.weights
    if isinstance(X, np.ndarray):
        norms = np.sqrt(np.einsum("i,ij,ij->j", weights, X, X, dtype=float, casting="unsafe"))
    else:
        norms = np.sqrt(weights @ X.power(2))
    with np.errstate(all="ignore"):
        terms = weights @ np.abs(problem.y) + weights.sum() ** 0.5 * (np.abs(flat.coef) @ norms)
        inverses = np.where(weights > 0, 1 / weights, 0)
        lengths = np.sqrt(np.einsum("ki,ki,i->k", flat.dual, flat.dual, inverses, dtype=float))
        if wide is None:
            most = np.max(norms / problem.penalty.strengths(1.0), initial=0, where=norms > 0)
        else:
            most = in_float64(reach, wide, norms)
        pulls = lengths * most / flat.lam
        return _UNIT_ROUNDOFF * (terms / flat.objective + pulls)


def _gap(problem: HostProblem, fit: Any, tol: float) -> float:
    """Return a fit's duality gap on the original data, after repairing its dual point for them."""
    penalty, tau = problem.penalty, float(fit.tau)
    limits = penalty.strengths(fit.lam)
    residual = np.where(problem.weights > 0, problem.y - fit.intercept - problem.X @ fit.coef, 0)
    objective = problem.losses(residual, tau).sum() + penalty.values(fit.lam, fit.coef).sum()
    if objective <= _ZERO_OBJECTIVE * (null := problem.null_objective(tau)):
        return float(objective / null) if null else 0.0

    sides = problem.weights * np.where(fit.dual > 0, tau, 1 - tau)
    dual = fit.dual - problem.fit_intercept * sides * fit.dual.sum() / sides.sum()
    correlation = dual @ problem.X
    excess = correlation - penalty.limit_move(fit.lam, correlation)
    held = np.flatnonzero(np.abs(excess) > tol / 4 * limits)
    if held.size:
        held = np.union1d(held, np.flatnonzero(limits == 0))
        dual -= _least_shift(problem, held, excess[held], sides)
        correlation = dual @ problem.X
        noise = _NOISE * (np.abs(dual) @ abs(problem.X[:, held]))
        correlation[held] -= np.clip(correlation[held], -noise, noise)
    sides = problem.weights * np.where(dual > 0, tau, 1 - tau)
    sizes = np.abs(np.append(correlation, dual))
    reaches = np.append(np.abs(penalty.limit_move(fit.lam, correlation)), sides)
    shrink = np.min(reaches[sizes > reaches] / sizes[sizes > reaches], initial=1)
    curved = problem.smoothing * np.sum(dual**2 / np.where(sides > 0, problem.weights, 1)) / 2
    return float(
        min(1, 1 - shrink * (dual @ residual + fit.coef @ correlation - curved) / objective)
    )


def _least_shift(
    problem: HostProblem, held: np.ndarray, excess: np.ndarray, mobility: np.ndarray
) -> np.ndarray:
    """Return the least change of θ with these products; with an intercept it sums to zero."""
    from scipy.sparse.linalg import LinearOperator, lsmr

    root, block = np.sqrt(mobility), problem.X[:, held]
    centers = problem.fit_intercept * (mobility @ block) / mobility.sum()
    if root.size * held.size <= _MOST_DENSE_ENTRIES:
        block = (problem.columns(held) - centers) * root[:, None]
        norms = np.linalg.norm(block, axis=0)
        norms[norms <= _NOISE * np.abs(centers) * np.linalg.norm(root)] = np.inf
        return root * np.linalg.lstsq((block / norms).T, excess / norms, _NOISE)[0]
    products = LinearOperator(
        (held.size, root.size),
        matvec=lambda v: (root * v) @ block - centers * (root @ v),
        rmatvec=lambda c: root * (block @ c - centers @ c),
        dtype=float,
    )
    return root * lsmr(products, excess, atol=_NOISE, btol=_NOISE, maxiter=20 * held.size)[0]
