"""The duality gap: the only thing that decides whether a fit has converged.

`estimate` takes computed products at their word, and tells a solver when to stop. `certify`
charges for all that rounding may hide in them. Where that is too much, `audit` looks closer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.model.loss import Loss, lasso_penalty
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Columns, Subproblem, all_columns
from jaxqr.primitives.numerics import divide, epsilon, usual_rounding, worst_rounding

# A residual beyond this many units of y counts as an outlier.
_OUTLIER_UNITS = 100.0
# An objective of mere rounding counts as zero, if it is also below this share of the null fit's.
_ZERO_OBJECTIVE = 2e-6
# By bytes per number: the roundings that solving for an exact fit may leave in its residuals.
_SOLVING_UNITS = {4: 1.0, 8: 64.0}
# The roundings that solving for θ may leave in a column's product with it.
DUAL_UNITS = 8.0
_SUM_UNITS = 2.0
# A penalty that rounding could exceed by more than this share is as good as none.
_NARROW_SHARE = 1e-10


class Certificate(NamedTuple):
    """What is known of a fit's error. All but the first three fields are relative.

    Attributes:
        dual: The feasible θ.
        objective: The fit's objective, as computed.
        ceiling: The most that it can be.
        gap: The duality gap.
        strict_gap: The larger of that and the gap with the outliers pulled in.
        best_case: What `strict_gap` would be if θ were feasible as it came, and nothing in doubt.
        rounding: As much of it as the rounding of the fit's own numbers can account for.
    """

    dual: Array
    objective: Array
    ceiling: Array
    gap: Array
    strict_gap: Array
    best_case: Array
    rounding: Array


class Evidence(NamedTuple):
    """A fit's residuals, a θ with its Xᵀθ, and the doubts about them.

    Divided by `overshoot`, θ is feasible, but for an equality whose repair can add `spill` to
    the gap. The residuals are good to `residual_units` roundings of their terms.
    """

    residual: Array
    dual: Array
    correlation: Array
    overshoot: Array
    spill: Array | float = 0.0
    residual_units: float = 0.0


def dual_length(loss: Loss, dual: Array) -> Array:
    """Return what bounds a column's product with `dual`, per unit of the column's norm."""
    # Clipped, so that a wild dual point cannot buy itself a wide allowance.
    return jnp.sqrt(jnp.sum(loss.weights * loss.slopes(dual) ** 2))


def overshoot(sizes: Array, limits: Array) -> Array:
    """Return the factor by which a dual point must shrink to bring `sizes` within `limits`."""
    return jnp.max(jnp.where(sizes <= limits, 1, divide(sizes, limits, otherwise=jnp.inf)))


def entry_rounding(loss: Loss, dual: Array) -> Array:
    """Return how far rounding a column's entries moves its product with θ, per unit of norm."""
    slopes, total = loss.slopes(dual), jnp.sum(loss.weights)
    return epsilon(dual.dtype) * jnp.sqrt(total * jnp.sum((slopes * (loss.weights / total)) ** 2))


def estimate(sub: Subproblem, lam: Array, coef: Array, dual: Array) -> Certificate:
    """Shrink `dual` until it looks feasible, and measure its gap to `coef`."""
    dual, _ = into_box(sub.loss, dual)
    correlation, residual = sub.operator.rmatvec(dual), sub.loss.y - sub.operator.matvec(coef)
    limits = lam * sub.factors + usual_error(sub.loss, dual) * sub.norms
    evidence = Evidence(residual, dual, correlation, overshoot(jnp.abs(correlation), limits))
    return measure_gap(sub, lam, coef, evidence)


def usual_error(loss: Loss, dual: Array) -> Array:
    return usual_rounding(dual.dtype, dual.size) * dual_length(loss, dual)


def into_box(loss: Loss, dual: Array) -> tuple[Array, Array]:
    """Shrink `dual` into its box, which keeps its equalities. Also return the factor."""
    # A row of next to no weight may be off by a rounding of the others, and is clipped.
    allowance = epsilon(dual.dtype) * dual_length(loss, dual) * jnp.sqrt(loss.weights / dual.size)
    shrink = 1 / overshoot(jnp.abs(dual) * (loss.weights > 0), loss.sides(dual) + allowance)
    return jnp.where(shrink > 0, jnp.clip(shrink * dual, loss.lower, loss.upper), 0), shrink


def worst_overshoot(
    loss: Loss, lam: Array, dual: Array, correlation: Array, columns: Columns, error: Array
) -> Array:
    """Return the `overshoot` of products that may each be off by `error` times the column's norm.

    No shrinking repairs an equality. In float64 one holds if it does to the rounding of X.
    """
    sizes, limits, errors = jnp.abs(correlation), lam * columns.factors, error * columns.norms
    if dual.dtype == jnp.float32:
        return overshoot(sizes + errors, limits)
    is_narrow = errors > _NARROW_SHARE * limits
    is_met = is_narrow & (sizes <= limits + DUAL_UNITS * entry_rounding(loss, dual) * columns.norms)
    return overshoot(jnp.where(is_met, 0, sizes + errors), limits)


def product_error(loss: Loss, dual: Array, fit_intercept: bool) -> tuple[Array, Array]:
    """Return the most that X_jᵀθ is off per unit of norm, and the `spill` of the intercept.

    Both allow for spreading Σθ over the rows, which makes the intercept's equality exact.
    """
    total, imbalance = jnp.sum(loss.weights), jnp.abs(jnp.sum(dual)) * fit_intercept
    error = worst_rounding(dual.dtype, dual.size) * dual_length(loss, dual)
    spill = imbalance / (total * jnp.minimum(loss.tau, 1 - loss.tau))
    return error + imbalance / jnp.sqrt(total), spill


def certify(
    problem: Problem, sub: Subproblem, lam: Array, coef: Array, dual: Array, outside: Array
) -> Certificate:
    """Bound the error of `coef` on the whole problem, from a `dual` in the box.

    `outside` holds Xᵀθ for the columns that are not in `sub`, and zero for the others.
    """
    loss, correlation = sub.loss, sub.operator.rmatvec(dual)
    error, spill = product_error(loss, dual, problem.fit_intercept)
    features = Columns(*(values[1:] for values in sub.described))
    factor = jnp.maximum(
        worst_overshoot(loss, lam, dual, correlation[1:], features, error),
        worst_overshoot(loss, lam, dual, outside, all_columns(problem), error),
    )
    residual = loss.y - sub.operator.matvec(coef)
    units = 1 + min(coef.size, dual.size) ** 0.5 / 8
    return measure_gap(sub, lam, coef, Evidence(residual, dual, correlation, factor, spill, units))


def measure_gap(sub: Subproblem, lam: Array, coef: Array, evidence: Evidence) -> Certificate:
    """Sum primal minus dual term by term, so that nothing large cancels.

    One huge outlier makes any relative gap tiny. So the gap is measured a second time,
    for the y whose residuals are clipped: that problem has the same solutions.
    """
    loss, dual, eps = sub.loss, evidence.dual, epsilon(coef.dtype)
    total, sizes, shrink = jnp.sum(loss.weights), jnp.abs(coef), 1 / evidence.overshoot
    penalties = lasso_penalty(coef, lam * sub.factors)
    slacks = penalties - coef * evidence.correlation
    # What shrinking leaves of a violation is rounding, and is charged at these coefficients.
    misses = jnp.maximum(shrink * jnp.abs(coef * evidence.correlation) - penalties, 0)
    by_column = [penalties, slacks, jnp.maximum(slacks, 0), misses]
    by_column += [sizes * sub.norms, sizes * jnp.abs(sub.centers)]
    penalty, slack, unused, missed, spread, offset = jnp.sum(jnp.stack(by_column), axis=-1)

    reach = sub.y_unit * jnp.array([[jnp.inf], [_OUTLIER_UNITS]], dual.dtype)
    residuals = jnp.clip(jnp.where(loss.weights > 0, evidence.residual, 0), -reach, reach)
    losses = loss.values(residuals)
    row_gaps = losses + loss.conjugates(dual) - dual * residuals
    row_loss, row_gap = jnp.sum(jnp.stack([losses, row_gaps]), axis=-1)
    objectives = row_loss + penalty

    # What one rounding of each term of the fit adds to the loss: centred terms, and offsets.
    of_spread = eps * jnp.sqrt(total) * spread
    of_offset = eps * total * (offset + jnp.abs(sub.null_intercept))
    doubt = evidence.residual_units * (of_spread + of_offset)
    ceiling = objectives[0] + doubt
    excess = (1 - shrink) * objectives + shrink * (row_gap + slack) + 2 * missed
    gaps = divide(jnp.maximum(excess, 0) + doubt, objectives - doubt, otherwise=1.0)
    # The sums above have their own rounding. A gap of one needs no θ at all.
    gaps = jnp.fmin(gaps + evidence.spill + _SUM_UNITS * eps, 1)
    feasible = jnp.where(gaps[0] < 1, jnp.clip(shrink * dual, loss.lower, loss.upper), 0)

    # An optimum of zero has no relative error, so an exact fit is held against the null fit.
    is_rounding = objectives[0] <= _SOLVING_UNITS[coef.dtype.itemsize] * of_spread + of_offset
    is_exact = is_rounding & (ceiling <= _ZERO_OBJECTIVE * sub.null_objective)
    gaps = jnp.where(is_exact, jnp.minimum(gaps, divide(ceiling, sub.null_objective)), gaps)
    rounding = DUAL_UNITS * of_spread + of_offset
    # The second gap is a safeguard and bounds nothing, so it need not answer for rounding.
    excused = jnp.array([0, 1], dual.dtype) * divide(rounding + doubt, objectives)
    return Certificate(
        dual=feasible,
        objective=objectives[0],
        ceiling=ceiling,
        gap=gaps[0],
        strict_gap=jnp.max(gaps - excused),
        best_case=jnp.where(
            is_rounding, 0, jnp.max(divide(row_gap + unused, objectives) - excused)
        ),
        rounding=divide(rounding, jnp.where(is_exact, sub.null_objective, objectives[0])),
    )
