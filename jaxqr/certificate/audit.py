"""A certificate from the caller's own numbers, in doubled precision.

It takes the X and y that were given and the coefficients and intercept that will be returned.
Nothing that centring or a long sum loses can reach it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.certificate.gap import (
    DUAL_UNITS,
    Certificate,
    Evidence,
    dual_length,
    entry_rounding,
    measure_gap,
    overshoot,
    product_error,
    worst_overshoot,
)
from jaxqr.certificate.projection import project
from jaxqr.design import Coo, Matrix, uncentered
from jaxqr.design.operators import Block
from jaxqr.design.precise import (
    Pair,
    exact_product,
    exact_sum,
    precise_dot,
    precise_matvec,
    precise_rmatvec,
)
from jaxqr.model.loss import soft_threshold
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Fit, Subproblem, all_columns, intercept_column, kept_columns
from jaxqr.primitives.numerics import argmax, divide, epsilon, indices

# A float32 column that differs from the others by a mere rounding still counts as its own. So an
# equality must hold to this share of what rounding the column's entries would change.
_SINGLE_SHARE = 2.0**-10
# A constraint is projected onto if shrinking would cost more than this share of the tolerance.
_SHRINK_SHARE = 1 / 8
_MAX_PROJECTION_STEPS = 2000
# Only the working set is audited if X has this many times its columns. The others have slack.
_LEAST_SAVING = 4


class Audited(NamedTuple):
    coef: Array
    intercept: Array
    certificate: Certificate


def audit(
    problem: Problem, working: Subproblem, lam: Array, fit: Fit, outside: Array, tol: Array
) -> Audited:
    """Round a fit for the caller, and bound its error from a dual point in the box.

    `outside` holds Xᵀθ for the columns that are not in `working`, and zero for the others.
    """
    X, loss, p, on_cpu = problem.X_given, problem.loss, fit.coef.size, problem.design.on_cpu
    is_part = isinstance(working.operator, Block) and not isinstance(X, Coo)
    if is_part := is_part and _LEAST_SAVING * working.ids.size < p:
        sub, X = working, uncentered(X).take(working.ids[1:]).T
    else:
        sub = kept_columns(problem, jnp.ones(p, bool), pack=False)
    coef, ones = sub.gather(fit.coef, fit.intercept), intercept_column(problem)
    returned = _uncentered(sub, coef) if problem.fit_intercept else coef
    residual = exact_sum(problem.y_given, -returned[0] * ones).plus(
        precise_matvec(X, -returned[1:], on_cpu)
    )

    correlation = _correlation(X, ones, sub.centers, fit.dual, on_cpu)
    shift, factor = _repair(sub, lam * sub.factors, fit.dual, correlation, tol)
    dual = fit.dual - shift
    factor = jnp.maximum(factor, overshoot(jnp.abs(dual), loss.sides(dual)))
    if is_part:
        error = product_error(loss, fit.dual, False)[0] + dual_length(loss, shift)
        columns = all_columns(problem)
        columns = columns._replace(norms=columns.norms.at[sub.ids].set(0, mode="drop"))
        factor = jnp.maximum(factor, worst_overshoot(loss, lam, dual, outside, columns, error))
    correlation -= sub.operator.rmatvec(shift)
    evidence = Evidence(residual.rounded(), dual, correlation, factor)
    certificate = measure_gap(sub, lam, returned.at[0].set(coef[0]), evidence)
    return Audited(sub.scatter(returned, p), returned[0], certificate)


def _correlation(X: Matrix, ones: Array, centers: Array, dual: Array, on_cpu: bool) -> Array:
    """Return the products of the intercept's column and the centred ones with `dual`."""
    total = precise_rmatvec(ones[:, None], dual, on_cpu)
    products = Pair(
        *map(jnp.concatenate, zip(total, precise_rmatvec(X, dual, on_cpu), strict=True))
    )
    return products.plus(exact_product(-centers, total.rounded())).rounded()


def _repair(
    sub: Subproblem, limits: Array, dual: Array, correlation: Array, tol: Array
) -> tuple[Array, Array]:
    """Return what to take off `dual` to meet the narrow constraints, and the columns' overshoot.

    The shift is kept apart from `dual`, so the two hold digits that one float could not.
    """
    loss, excess = sub.loss, soft_threshold(correlation, limits)
    # Repairing the worst column can move any other as far, relative to its norm.
    moves = sub.norms * jnp.max(divide(jnp.abs(excess), sub.norms))
    is_held = (moves >= _SHRINK_SHARE * tol * limits) & (jnp.abs(correlation) + moves >= limits)
    unit, is_single = entry_rounding(loss, dual), dual.dtype == jnp.float32
    target = unit * (_SINGLE_SHARE * sub.raw_norms if is_single else DUAL_UNITS * sub.norms)
    shift, left, is_dependent = project(
        sub, excess, is_held, loss.sides(dual), target, _MAX_PROJECTION_STEPS
    )
    if not is_single:
        # A column within rounding of a combination of the others counts as that combination.
        target += is_dependent * DUAL_UNITS * unit * sub.raw_norms
    held_sizes = jnp.where(jnp.abs(left) <= target, 0, limits + jnp.abs(left))
    sizes = jnp.where(is_held, held_sizes, jnp.abs(correlation - sub.operator.rmatvec(shift)))
    return shift, overshoot(sizes, limits)


def _uncentered(sub: Subproblem, coef: Array) -> Array:
    """Put the nearest float to the caller's intercept in slot 0.

    Beside an offset that is coarse, so the coefficient that can best do so makes up the rest.
    """
    shift = precise_dot(sub.centers, -coef)
    intercept = exact_sum(sub.null_intercept, coef[0]).plus(shift)
    spreads = sub.norms / sub.norms[0]
    steps = divide(intercept.low * jnp.sign(sub.centers), jnp.abs(sub.centers))
    harms = jnp.abs(steps) * spreads + epsilon(coef.dtype) * jnp.abs(coef * sub.centers) / 2
    gains = jnp.where((sub.centers != 0) & (jnp.abs(coef) > jnp.abs(steps)), -harms, -jnp.inf)
    best = argmax(gains)
    helps = (indices(coef.size) == best) & (gains[best] > -jnp.abs(intercept.low))
    return jnp.where(helps, coef + steps, coef).at[0].set(intercept.high)
