"""The gap between a fit and a dual point, summed so that rounding cannot hide an error."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import computed_once, divide, epsilon, first_true
from jaxqr.primitives.reductions import length, totals
from jaxqr.primitives.shapes import BySlot, Flag, Scalar
from jaxqr.solution import Status

# A residual beyond this many units of y counts as an outlier.
_OUTLIER_UNITS = 100.0
# An objective of mere rounding counts as zero, if it is also below this share of the null fit's.
ZERO_OBJECTIVE = 2e-6
# By bytes per number: the roundings that solving for an exact fit may leave in its residuals.
EXACT_FIT_UNITS = {4: 1.0, 8: 64.0}
# The roundings that solving may leave in any other product with X, and those in the gap's sums.
SOLVING_UNITS = 8.0
_SUM_UNITS = 2.0


class Limits(NamedTuple):
    """The gap may pass `tol` by up to `rounding_tol`, if that is the returned numbers' rounding."""

    tol: Array
    max_iter: Array
    rounding_tol: Array


class Evidence(NamedTuple):
    """A fit's residuals, a θ with its Xᵀθ, and the doubts about them.

    Times `shrink`, θ is feasible, but for an equality whose repair can add `spill` to the gap.
    The residuals are good to `residual_units` roundings of their terms, and the products to
    `product_errors`.
    """

    residual: Array
    dual: Array
    correlation: Array
    shrink: Array
    spill: Array | float = 0.0
    residual_units: float = 0.0
    product_errors: Array | float = 0.0


class Certificate(NamedTuple):
    """What is known of a fit's error. All but the first two fields are relative.

    Attributes:
        objective: The fit's objective, as computed.
        ceiling: The most that it can be.
        gap: The duality gap.
        strict_gap: The larger of that and the gap with the outliers pulled in.
        best_case: What `strict_gap` would be if θ needed no shrinking and rounding were excused.
        rounding: As much of the gap as the rounding of the fit's own numbers can account for.
    """

    objective: Array
    ceiling: Array
    gap: Array
    strict_gap: Array
    best_case: Array
    rounding: Array


def is_within(gap: Scalar, rounding: Scalar | float, limits: Limits) -> Flag:
    """The test of convergence. `rounding` is what the fit's own numbers may add to its gap."""
    return gap <= limits.tol + jnp.minimum(rounding, limits.rounding_tol)


def is_exact_fit(objective: Scalar, ceiling: Scalar, noise: Scalar, null: Scalar) -> Flag:
    """An optimum of zero has no relative error, so such a fit is held against the null fit."""
    return (objective <= noise) & (ceiling <= ZERO_OBJECTIVE * null)


def status(*, is_valid: Any = True, is_proved: Any, is_spent: Any = False) -> Array:
    """Return the `Status` code, as every result gets it."""
    return first_true(
        (jnp.logical_not(is_valid), Status.INVALID_INPUT),
        (is_proved, Status.CONVERGED),
        (is_spent, Status.MAX_ITER),
        otherwise=Status.STALLED,
    )


def most_excess(certificate: Certificate, null_objective: Array) -> Array:
    """Return the most by which the fit's objective is above the optimum."""
    may_be_exact = certificate.ceiling <= ZERO_OBJECTIVE * null_objective
    return certificate.ceiling * jnp.where(may_be_exact, 1, certificate.gap)


def measure_gap(sub: Subproblem, lam: Scalar, coef: BySlot, evidence: Evidence) -> Certificate:
    """Sum primal minus dual term by term, so that nothing large cancels.

    One huge outlier makes any relative gap tiny. So the gap is measured a second time,
    for the y whose residuals are clipped: that problem has the same solutions.
    """
    loss, dual, shrink, eps = sub.loss, evidence.dual, evidence.shrink, epsilon(coef.dtype)
    sizes, penalties = jnp.abs(coef), sub.penalty.values(lam, coef)
    slacks = penalties - coef * evidence.correlation
    magnitudes, norm = sub.penalty.magnitudes(evidence.correlation), sub.lipschitz_norm(coef)
    # What shrinking leaves of a violation is rounding, and is charged at these coefficients.
    misses = sizes * jnp.maximum(norm.violations(lam, shrink * magnitudes), 0)
    prices, least_prices = (
        sub.penalty.conjugates(lam, jnp.minimum(each, norm.strengths(lam)))
        for each in (shrink * (magnitudes + evidence.product_errors), magnitudes)
    )
    least_slacks = jnp.maximum(sub.penalty.shared_out(slacks + least_prices), 0)
    by_column = [penalties, shrink * slacks + prices + 2 * misses, least_slacks]
    by_column += [sizes * sub.norms, sizes * jnp.abs(sub.centers)]
    penalty, column_gap, slack, spread, offset = totals(*by_column)

    residual, bound = jnp.where(loss.weights > 0, evidence.residual, 0), _OUTLIER_UNITS * sub.y_unit
    residuals = residual, jnp.clip(residual, -bound, bound)
    losses = [loss.values(each) for each in residuals]
    gaps = [a + loss.conjugates(dual) - dual * r for a, r in zip(losses, residuals, strict=True)]
    whole_loss, clipped_loss, whole_gap, clipped_gap = totals(*losses, *gaps)
    objective, clipped = whole_loss + penalty, clipped_loss + penalty

    def left(objective: Array, row_gap: Array) -> Array:
        return jnp.maximum((1 - shrink) * objective + shrink * row_gap + column_gap, 0)

    # What one rounding of each term of the fit adds to the loss: centred terms, and offsets.
    of_spread = eps * sub.root_weight * spread
    of_offset = eps * sub.root_weight**2 * (offset + jnp.abs(sub.null_intercept))
    # The null fit's residuals are single subtractions, which lose nothing to an offset.
    doubt = evidence.residual_units * (of_spread + of_offset * (spread > 0))
    rounding = SOLVING_UNITS * of_spread + of_offset
    if loss.by_row is not None:
        # A barrier's multiplier is a slope steeper than those of the loss.
        steepness = length(loss.slopes(dual) * jnp.sqrt(loss.weights)) / sub.root_weight
        doubt *= jnp.maximum(steepness, 1)
    ceiling = objective + doubt
    noise = EXACT_FIT_UNITS[coef.dtype.itemsize] * of_spread + of_offset
    is_exact = is_exact_fit(objective, ceiling, noise, sub.null_objective)

    def share(part: Array, whole: Array) -> Array:
        return divide(part, whole, otherwise=1.0)

    gap = share(left(objective, whole_gap) + doubt, objective - doubt)
    gap += evidence.spill + _SUM_UNITS * eps
    # A gap of one needs no θ at all.
    gap = jnp.where(is_exact, divide(ceiling, sub.null_objective), jnp.where(gap < 1, gap, 1))
    # The clipped gap is a safeguard and bounds nothing, so it need not answer for rounding.
    safeguard = share(left(clipped, clipped_gap) - rounding, clipped)
    strict_gap = jnp.where(~is_exact & (safeguard > gap), safeguard, gap)
    best_case = jnp.maximum(
        share(whole_gap + slack - rounding, objective),
        share(clipped_gap + slack - rounding, clipped),
    )
    best_case = jnp.where(objective <= noise, 0, best_case)
    rounding = jnp.where(is_exact, divide(rounding, sub.null_objective), share(rounding, objective))
    return Certificate(*computed_once(objective, ceiling, gap, strict_gap, best_case, rounding))
