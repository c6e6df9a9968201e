"""The duality gap: the only thing that decides whether a fit has converged."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.losses import Loss, lasso_penalty, pinball
from jaxqr.numerics import divide, epsilon, rounding
from jaxqr.subproblem import Subproblem

# A residual beyond this many units of y counts as an outlier.
_OUTLIER_UNITS = 100.0
# An objective below eps**0.3 of the null fit's is mostly rounding, so that is the gap's floor.
_FLOOR_EXPONENT = 0.3


class Certificate(NamedTuple):
    """`strict_gap` is the larger of `gap` and the gap with the outliers pulled in."""

    dual: Array
    objective: Array
    gap: Array
    strict_gap: Array


def dual_rounding(loss: Loss, dual: Array) -> Array:
    """Return how far rounding can move a column's product with `dual`, per unit of its norm."""
    # Clipped, so that a wild dual point cannot buy itself a wide allowance.
    squares = divide(jnp.clip(dual, loss.lower, loss.upper) ** 2, loss.weights)
    return rounding(dual.dtype, dual.size) * jnp.sqrt(jnp.sum(squares))


def overshoot(correlation: Array, limits: Array, norms: Array, allowance: Array) -> Array:
    """Return the factor by which a dual point must shrink to satisfy these columns."""
    return jnp.max(divide(jnp.abs(correlation), limits + allowance * norms))


def certify(
    sub: Subproblem, lam: Array, coef: Array, dual: Array, others: Array | float = 0.0
) -> Certificate:
    """Shrink `dual` until it is feasible, and measure its gap to `coef`.

    `others` is the `overshoot` of the columns outside `sub`.
    """
    loss = sub.loss
    correlation = sub.operator.rmatvec(dual)
    allowance = dual_rounding(loss, dual)
    columns = overshoot(correlation, lam * sub.factors, sub.norms, allowance)
    sides = jnp.where(dual > 0, loss.upper, -loss.lower)
    rows = overshoot(dual, sides, jnp.sqrt(loss.weights), allowance / dual.size**0.5)
    shrink = 1 / jnp.maximum(jnp.maximum(columns, rows), jnp.maximum(others, 1))
    feasible = jnp.clip(shrink * dual, loss.lower, loss.upper)
    return measure_gap(sub, lam, coef, feasible, shrink * correlation)


def measure_gap(
    sub: Subproblem, lam: Array, coef: Array, dual: Array, correlation: Array
) -> Certificate:
    """Sum primal minus dual term by term, so that nothing large cancels.

    One huge outlier makes any relative gap tiny. So the gap is measured a second time,
    for the y whose residuals are clipped: that problem has the same solutions.
    """
    loss = sub.loss
    fitted = sub.operator.matvec(coef)
    penalties = lasso_penalty(coef, lam * sub.factors)
    # The absolute value charges for an equality that holds only up to rounding.
    column_gaps = jnp.abs(penalties - coef * correlation)
    penalty, column_gap = jnp.sum(jnp.stack([penalties, column_gaps]), axis=-1)

    reach = sub.y_unit * jnp.array([[jnp.inf], [_OUTLIER_UNITS]], dual.dtype)
    residuals = jnp.clip(loss.y - fitted, -reach, reach)
    losses = loss.values(residuals)
    row_gaps = losses + loss.conjugates(dual) - dual * residuals
    null_losses = loss.weights * pinball(fitted + residuals, loss.tau)
    total, row_gap, null = jnp.sum(jnp.stack([losses, row_gaps, null_losses]), axis=-1)

    objectives = total + penalty
    floors = epsilon(dual.dtype) ** _FLOOR_EXPONENT * null + jnp.finfo(dual.dtype).tiny
    gaps = jnp.maximum(row_gap + column_gap, 0) / jnp.maximum(objectives, floors)
    return Certificate(dual, objectives[0], gaps[0], jnp.maximum(gaps[0], gaps[1]))
