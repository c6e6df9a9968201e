"""Tell the caller of a direct fit why it fell short, and what would help."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.boundary.programs.options import program
from jaxqr.boundary.running.warning import ConvergenceWarning, warn
from jaxqr.engine.plan import DEFAULT_MAX_ITER, Options, limits_for, solver_for
from jaxqr.model.fits import Fits, Status, is_failure
from jaxqr.model.problem import Data, Spreads
from jaxqr.primitives.numerics import divide
from jaxqr.solvers import ITERATIVE, PIVOTING

USE_FLOAT64 = 'use float64 data with jax.config.update("jax_enable_x64", True)'
# No more of X than this is copied to look for collinearity.
_MOST_ENTRIES, _MOST_COLUMNS = 2**23, 500
# Beyond a condition number of eps to this power, solvers begin to fail.
_ILL_CONDITIONED = -0.4
# A column counts as unpenalised if its penalty is below this share of a bound on its |X_jᵀθ|.
_WEAK_PENALTY = 1e-3
# The warning suggests a larger `tol` only if the gap is below this.
_TOLERABLE_GAP = 0.01
# A column this many times its group's typical size slows ADMM badly.
_UNEVEN = 100

# A cause, and its remedies.
_Fault = tuple[str, list[str]]


def report_failures(
    data: Data, options: Options, fits: Fits, readable: tuple[Data, Fits] | None
) -> None:
    """Warn of the fits that have not converged, or raise if their input was invalid.

    `readable` is the data and the fits in NumPy, or None if this host cannot read them. If given,
    it is searched for the cause.
    """
    status, limits, solver = (
        np.asarray(fits.status),
        limits_for(data, options),
        solver_for(data, options),
    )
    if (status == Status.INVALID_INPUT).any():
        raise ValueError(
            f"X, y or sample_weight is too large to square in {fits.gap.dtype}. Rescale it."
        )
    gaps = np.where(is_failure(status), np.asarray(fits.gap), -1)
    eps, tol, cause = float(np.finfo(gaps.dtype).eps), float(limits.tol), None
    if readable is not None:
        worst = one_fit(flat_fits(readable[1]), gaps.argmax())
        cause = _data_fault(readable[0], worst, eps, tol)

    if status.flat[gaps.argmax()] == Status.MAX_ITER and (
        cause is None or limits.max_iter < DEFAULT_MAX_ITER
    ):
        reason, remedies = "The iterations ran out", ["raise max_iter"]
        remedies += ['use solver="auto"'] * (solver not in (PIVOTING, ITERATIVE))
    else:
        reason, remedies = cause or (f"Rounding in {gaps.dtype} prevents more", [])
        remedies += [USE_FLOAT64] * (gaps.dtype == np.float32)
    if solver.stops_at_tol and data.is_linear and gaps.dtype == np.float64:
        remedies.append(f'use solver="{PIVOTING.name}"')
    if tol < gaps.max() < _TOLERABLE_GAP:
        remedies.append(f"accept tol={2 * gaps.max():.0e}")
    advice = "; or ".join(remedies or ["raise lam"])
    warn(
        f"{np.count_nonzero(is_failure(status))} of {status.size} fits did not converge: the "
        f"largest relative duality gap is {gaps.max():.2e}, and the tolerance is {tol:.2e}. "
        f"{reason}. {advice[0].upper()}{advice[1:]}.",
        ConvergenceWarning,
    )


def _data_fault(data: Data, fit: Fits, eps: float, tol: float) -> _Fault | None:
    """Return the likeliest cause in the data and its remedies, or None."""
    weights = np.ones(data.y.size) * (1 if data.sample_weight is None else data.sample_weight)
    total = weights.sum()
    if tol < 10 * eps:
        return None
    if not data.penalty.is_separable and (unevenness := _unevenness(data)) > _UNEVEN:
        cause = f"A column is {unevenness:.0e} times the typical size in its group"
        return cause, ["standardise the columns"]
    # The columns in the fit come first, then those with the least penalty.
    order = np.lexsort((data.penalty.strengths(1.0), fit.coef == 0))
    ids = order[: max(2, min(_MOST_COLUMNS, _MOST_ENTRIES // weights.size))]
    block = np.where(
        weights[:, None] > 0, np.asarray(_columns(data, ids.astype(np.int32)), float).T, 0
    )
    if (outlyingness := _outlyingness(block[weights > 0])) > eps**_ILL_CONDITIONED * _UNEVEN**0.5:
        return f"A row of X is {outlyingness:.0e} times the typical size", ["clip or drop it"]
    centers = data.fit_intercept * (weights @ block) / total
    block = (block - centers) * np.sqrt(weights / total)[:, None]
    spreads, sizes = np.linalg.norm(block, axis=0), np.abs(fit.coef[ids])

    is_free = data.penalty.strengths(fit.lam)[ids] <= _WEAK_PENALTY * total * spreads
    is_free &= spreads > 1e-15 * np.abs(centers)
    condition = _condition(block[:, is_free] / spreads[is_free])
    of_spread, of_offset = spreads @ sizes, np.abs(centers) @ sizes + abs(fit.intercept)
    # Rounding is to blame if it can explain a good part of the gap.
    harmful = max(tol, float(fit.gap) / 10) * fit.objective / (eps * total)
    heaviest = weights.max() / weights[weights > 0].min()
    if condition > eps**_ILL_CONDITIONED and heaviest > 1 / eps**0.5:
        cause = f"The sample weights span a factor of {heaviest:.0e}, so few rows count"
        return cause, ["raise the smallest weights", "raise lam"]
    if condition > eps**_ILL_CONDITIONED:
        cause = (
            f"Columns with little or no penalty are nearly collinear (condition {condition:.0e})"
        )
        return cause, ["drop or orthogonalise them, centring a variable before taking its powers"]
    if of_offset > max(harmful, 10 * of_spread):
        cause = "X or y lies so far from zero that rounding the intercept spoils the fit"
        return cause, ["subtract the means of y and of X's columns"]
    if of_spread + of_offset > harmful:
        cause = "The fit is so nearly exact that rounding is much of its objective"
        return cause, ["raise lam"]
    if fit.gap <= tol:
        return "Huge outliers in y hide an error in the rest of the fit", ["clip them"]
    return None


def flat_fits(fits: Fits) -> Fits:
    """Return the fits along one axis."""
    size, ndim = fits.lam.size, fits.lam.ndim
    return jax.tree.map(lambda field: field.reshape(size, *field.shape[ndim:]), fits)


def one_fit(flat: Fits, index: np.integer) -> Fits:
    return jax.tree.map(lambda field: field[index].astype(float), flat)


@program
def _columns(data: Data, ids: Array) -> Array:
    return data.X.take(ids)


@program
def _unevenness(data: Data) -> Array:
    spreads = Spreads.of(data).deviations
    return jnp.max(divide(spreads, data.penalty.evened(spreads)))


def _outlyingness(block: np.ndarray) -> float:
    """Return the size of the row that is farthest out in most columns, over the typical size."""
    distances = np.abs(block - np.median(block, axis=0))
    typical = np.median(distances, axis=0)
    if np.count_nonzero(typical) < 2:
        return 1.0
    return float(np.median(distances[:, typical > 0] / typical[typical > 0], axis=1).max())


def _condition(unit_columns: np.ndarray) -> float:
    """Return the condition number, ignoring exact dependencies, which do the solvers no harm."""
    if 0 in unit_columns.shape:
        return 1.0
    values = np.linalg.svd(unit_columns, compute_uv=False)
    return float(values[0] / values[values > 1e-15 * values[0]][-1])
