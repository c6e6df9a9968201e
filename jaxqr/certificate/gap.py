"""The duality gap of a fit and a dual point θ, summed so that rounding cannot hide an error."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.model.fits import Status
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import computed_once, divide, epsilon, first_true
from jaxqr.primitives.reductions import length, totals
from jaxqr.primitives.shapes import BySlot, Flag, Scalar

# A residual beyond this multiple of y's typical size counts as an outlier.
_OUTLIER_UNITS = 100.0
# An *exact fit* is a perfect one, with no loss or penalty: its objective is within rounding error
# of zero, and also below this share of the null fit's objective.
ZERO_OBJECTIVE = 2e-6
# How many rounding errors a solver may leave in an exact fit's residuals, by the dtype's bytes.
EXACT_FIT_UNITS = {4: 1.0, 8: 64.0}
# How many rounding errors a solver may leave in any other product with X.
SOLVING_UNITS = 8.0
# How many rounding errors the gap's own sums may add.
_SUM_UNITS = 2.0


class Limits(NamedTuple):
    """When a fit stops.

    The gap may exceed `tol` by up to `rounding_tol`, if rounding the returned coefficients and
    intercept accounts for the excess. A path ends before its support exceeds `max_size`.
    """

    tol: Array
    max_iter: Array
    rounding_tol: Array
    max_size: Array | None = None


class Evidence(NamedTuple):
    """What the gap is computed from, with bounds on its errors.

    Attributes:
        residual: y minus the fitted values.
        dual: A dual point θ.
        correlation: Xᵀθ, for the centred columns.
        shrink: The factor that makes θ feasible, except perhaps for the intercept's Σθ = 0.
        spill: The most that enforcing Σθ = 0 can add to the relative gap.
        residual_units: The error in each residual, in roundings of the terms that it sums.
        product_errors: A bound on the error in each entry of `correlation`.
    """

    residual: Array
    dual: Array
    correlation: Array
    shrink: Array
    spill: Array | float = 0.0
    residual_units: float = 0.0
    product_errors: Array | float = 0.0


class Certificate(NamedTuple):
    """Bounds on how far a fit is from optimal. All but the first two fields are relative.

    Attributes:
        objective: The fit's objective, as computed.
        ceiling: An upper bound on the true objective, which allows for errors in the residuals.
        gap: The duality gap, at most one. For an exact fit it is relative to the null fit's loss.
        strict_gap: The larger of `gap` and the gap with the outlying residuals clipped.
        best_case: What `strict_gap` would be if θ needed no shrinking and `rounding` were deducted.
        rounding: How much of the gap the rounding of the coefficients and intercept can explain.
    """

    objective: Array
    ceiling: Array
    gap: Array
    strict_gap: Array
    best_case: Array
    rounding: Array


def is_within(gap: Scalar, rounding: Scalar | float, limits: Limits) -> Flag:
    """The test of convergence. `rounding` is how much of the gap the fit's rounding explains."""
    return gap <= limits.tol + jnp.minimum(rounding, limits.rounding_tol)


def is_exact_fit(objective: Scalar, ceiling: Scalar, noise: Scalar, null: Scalar) -> Flag:
    """Whether the objective is zero but for its rounding error, `noise`.

    An optimum of zero has no relative error, so the gap of such a fit is taken relative to the null
    fit's objective, `null`.
    """
    return (objective <= noise) & (ceiling <= ZERO_OBJECTIVE * null)


def status(
    *, is_valid: Array | bool = True, is_proved: Array | bool, is_spent: Array | bool = False
) -> Array:
    """Return a result's `Status` code. `is_spent` means that the fit has used up `max_iter`."""
    return first_true(
        (jnp.logical_not(is_valid), Status.INVALID_INPUT),
        (is_proved, Status.CONVERGED),
        (is_spent, Status.MAX_ITER),
        otherwise=Status.STALLED,
    )


def most_excess(certificate: Certificate, null_objective: Array) -> Array:
    """Return an upper bound on the fit's objective minus the optimum."""
    # An exact fit's gap is not relative to its own objective, so use only that the optimum is ≥ 0.
    may_be_exact = certificate.ceiling <= ZERO_OBJECTIVE * null_objective
    return certificate.ceiling * jnp.where(may_be_exact, 1, certificate.gap)


def measure_gap(sub: Subproblem, lam: Scalar, coef: BySlot, evidence: Evidence) -> Certificate:
    """Return the certificate of `coef`, for the dual point `shrink * dual`.

    Primal minus dual is summed as one Fenchel-Young gap per row and one per column. Those terms are
    non-negative for a feasible θ, so nothing large cancels.

    One huge outlier makes any relative gap tiny. So the gap is measured a second time with the
    residuals clipped, which changes y but not the solutions.
    """
    loss, dual, shrink, eps = sub.loss, evidence.dual, evidence.shrink, epsilon(coef.dtype)
    sizes, penalties = jnp.abs(coef), sub.penalty.values(lam, coef)
    slacks = penalties - coef * evidence.correlation
    magnitudes, norm = sub.penalty.magnitudes(evidence.correlation), sub.lipschitz_norm(coef)
    # After shrinking, a column can still violate its dual constraint by a rounding error. Add that
    # violation times the coefficient's size to the gap.
    overshoots = sizes * jnp.maximum(norm.violations(lam, shrink * magnitudes), 0)
    conjugates, least_conjugates = (
        sub.penalty.conjugates(lam, jnp.minimum(each, norm.strengths(lam)))
        for each in (shrink * (magnitudes + evidence.product_errors), magnitudes)
    )
    least_slacks = jnp.maximum(sub.penalty.shared_out(slacks + least_conjugates), 0)
    by_column = [penalties, shrink * slacks + conjugates + 2 * overshoots, least_slacks]
    by_column += [sizes * sub.norms, sizes * jnp.abs(sub.centers)]
    penalty, column_gap, slack, spread, offset = totals(*by_column)

    residual, bound = jnp.where(loss.weights > 0, evidence.residual, 0), _OUTLIER_UNITS * sub.y_unit
    residuals = residual, jnp.clip(residual, -bound, bound)
    losses = [loss.values(each) for each in residuals]
    gaps = [a + loss.conjugates(dual) - dual * r for a, r in zip(losses, residuals, strict=True)]
    whole_loss, clipped_loss, whole_gap, clipped_gap = totals(*losses, *gaps)
    objective, clipped = whole_loss + penalty, clipped_loss + penalty

    def absolute_gap(objective: Array, row_gap: Array) -> Array:
        return jnp.maximum((1 - shrink) * objective + shrink * row_gap + column_gap, 0)

    # How much the loss changes if each term of the fitted values is off by one rounding error.
    # `of_spread` is for the centred columns' terms, `of_offset` for the centres and the intercept.
    of_spread = eps * sub.root_weight * spread
    of_offset = eps * sub.root_weight**2 * (offset + jnp.abs(sub.null_intercept))
    # With all centred coefficients zero, a residual is one subtraction, and an offset adds no
    # error.
    error = evidence.residual_units * (of_spread + of_offset * (spread > 0))
    rounding = SOLVING_UNITS * of_spread + of_offset
    if loss.by_row is not None:
        # A constraint row's multiplier can exceed the loss's slopes, which magnifies the error.
        steepness = length(loss.slopes(dual) * jnp.sqrt(loss.weights)) / sub.root_weight
        error *= jnp.maximum(steepness, 1)
    ceiling = objective + error
    noise = EXACT_FIT_UNITS[coef.dtype.itemsize] * of_spread + of_offset
    is_exact = is_exact_fit(objective, ceiling, noise, sub.null_objective)

    def share(part: Array, whole: Array) -> Array:
        return divide(part, whole, otherwise=1.0)

    gap = share(absolute_gap(objective, whole_gap) + error, objective - error)
    gap += evidence.spill + _SUM_UNITS * eps
    # The optimum is not negative, so a gap of one holds whatever θ is. It also replaces NaN.
    gap = jnp.where(is_exact, divide(ceiling, sub.null_objective), jnp.where(gap < 1, gap, 1))
    # The clipped gap is only a safeguard and proves no bound, so rounding is deducted from it.
    safeguard = share(absolute_gap(clipped, clipped_gap) - rounding, clipped)
    strict_gap = jnp.where(~is_exact & (safeguard > gap), safeguard, gap)
    best_case = jnp.maximum(
        share(whole_gap + slack - rounding, objective),
        share(clipped_gap + slack - rounding, clipped),
    )
    best_case = jnp.where(objective <= noise, 0, best_case)
    rounding = jnp.where(is_exact, divide(rounding, sub.null_objective), share(rounding, objective))
    return Certificate(*computed_once(objective, ceiling, gap, strict_gap, best_case, rounding))
