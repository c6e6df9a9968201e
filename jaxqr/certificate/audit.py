"""A certificate from the caller's own numbers, in doubled precision.

It takes the X and y that were given and the coefficients and intercept that will be returned.
Nothing that centring or a long sum loses can reach it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate.feasibility import Errors, into_dual_set
from jaxqr.certificate.gap import SOLVING_UNITS, Certificate, Evidence, measure_gap
from jaxqr.certificate.projection import project
from jaxqr.design import Coo, Matrix, Stacked, uncentered
from jaxqr.design.precise import Pair, exact_product, exact_sum, precise_dot, precise_products
from jaxqr.design.sharding import best_columns
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Subproblem, intercept_column, whole
from jaxqr.primitives.numerics import argmax, divide, epsilon, indices, pick, select
from jaxqr.primitives.reductions import largest, least, length, some, total
from jaxqr.primitives.shapes import ByRow, BySlot, Scalar

# A float32 column that differs from the others by a mere rounding still counts as its own. So an
# equality must hold to this share of what rounding the column's entries would change.
_SINGLE_SHARE = 2.0**-10
# A constraint is projected onto if shrinking would cost more than this share of the tolerance.
_SHRINK_SHARE = 1 / 8
_MAX_PROJECTION_STEPS = 2000
# A column that depends on others takes all their repairs, which may be so many times the worst.
_DEPENDENT_MOVES = 8
_NUDGES = (0, -1, 1, -2, 2, -4, 4, -8, 8)
# Of a dense X this much wider than tall, only the columns that matter are taken, so many at a time.
_WIDE_RATIO, _BATCH = 8, 128


class Audited(NamedTuple):
    """The fit as the caller gets it, with the intercept first and a feasible dual."""

    coef: BySlot
    dual: ByRow
    residual: ByRow
    certificate: Certificate


def audit(problem: Problem, lam: Scalar, centered: BySlot, dual: ByRow, tol: Scalar) -> Audited:
    """Round a centred fit for the caller, and bound its error from a dual point."""
    sub, loss = whole(problem), problem.loss
    dual = loss.clipped(dual)
    errors = Errors.of(loss, dual, sub.root_weight)
    coef = _for_the_caller(sub, centered) if problem.fit_intercept else centered
    fitted, products, doubts = _given_products(problem, sub, lam, coef, dual, errors)
    negated = Pair(-fitted.high, -fitted.low)
    residual = negated.plus(Pair(problem.y_given, 0 * fitted.low)).rounded()
    if problem.fit_intercept:
        coef, residual = _nudged(sub, lam, coef, residual, tol)
    dual_sum = products.high[0] + products.low[0]
    correlation = products.plus(exact_product(-sub.centers, dual_sum)).rounded()
    # A constant column is centred to zero. What the sums leave of it, no projection could repair.
    correlation = jnp.where(sub.norms > 0, correlation, 0)

    bounded = sub._replace(penalty=sub.lipschitz_norm(coef))
    dual, correlation, shrink = _feasible(bounded, lam, dual, correlation, doubts, errors, tol)
    units = _own_rounding(min(coef.size, dual.size), coef)
    evidence = Evidence(residual, dual, correlation, shrink, residual_units=units)
    is_intercept = indices(coef.size) == 0
    certificate = measure_gap(sub, lam, jnp.where(is_intercept, centered, coef), evidence)
    feasible = jnp.where(certificate.gap < 1, loss.clipped(shrink * dual), 0)
    return Audited(coef, feasible, residual, certificate)


def _own_rounding(n_terms: int, like: Array) -> float:
    """Return the error of a precise sum in plain roundings. It shows beside a huge offset."""
    return epsilon(like.dtype) * (4 + n_terms**0.5)


def _for_the_caller(sub: Subproblem, coef: BySlot) -> Array:
    """Put the nearest float to the caller's intercept in slot 0.

    Beside an offset that is coarse, so the coefficient that can best do so makes up the rest.
    """
    intercept = exact_sum(sub.null_intercept, coef[0]).plus(precise_dot(sub.centers, -coef))
    steps = divide(intercept.low * jnp.sign(sub.centers), jnp.abs(sub.centers))
    harms = jnp.abs(steps) * sub.norms * (1 / sub.root_weight)
    harms += epsilon(coef.dtype) * jnp.abs(coef * sub.centers) / 2
    can_help = (sub.centers != 0) & (jnp.abs(coef) > jnp.abs(steps))
    # Slot 0 stands for leaving things as they are.
    slots = indices(coef.size)
    harms = jnp.where(slots == 0, jnp.abs(intercept.low), jnp.where(can_help, harms, jnp.inf))
    return jnp.where(slots == 0, intercept.high, coef + (slots == argmax(-harms)) * steps)


def _nudged(
    sub: Subproblem, lam: Scalar, coef: BySlot, residual: ByRow, tol: Scalar
) -> tuple[Array, Array]:
    """Move the intercept by a few roundings, if that is worth a share of the tolerance.

    On the rows that a fit passes through, an error costs τ on one side and 1 - τ on the other.
    """
    loss, eps = sub.loss, epsilon(coef.dtype)
    spread = length(coef * sub.norms / (sub.root_weight * sub.y_unit)) * sub.y_unit
    # The first is between 0.55 and 1.1 of the intercept's last digit, and so rounds to one.
    step = jnp.maximum(0.55 * jnp.abs(coef[0]), 0.2 * spread)
    intercepts = coef[0] + eps * step * jnp.array(_NUDGES, coef.dtype)
    residuals = jnp.where(loss.weights > 0, residual - (intercepts - coef[0])[:, None], 0)
    losses = loss.values(residuals)
    least_gain = tol / 16 * (total(losses[0]) + total(sub.penalty.values(lam, coef)))
    gains = total(losses[0] - losses)
    best = argmax(jnp.where(gains > least_gain, gains, 0))
    return jnp.where(indices(coef.size) == 0, intercepts[best], coef), residuals[best]


def _given_products(
    problem: Problem, sub: Subproblem, lam: Scalar, coef: BySlot, dual: ByRow, errors: Errors
) -> tuple[Pair, Pair, Array | float]:
    """Return the fitted values and Xᵀθ for the caller's X, and how far the latter may be off."""
    X, (n, p) = problem.X_given, problem.design.shape

    def products(X: Matrix | Stacked, coef: BySlot) -> tuple[Pair, Pair]:
        return precise_products(X, intercept_column(problem), coef, dual, problem.design.on_cpu)

    if isinstance(X, Coo | Stacked) or p <= _WIDE_RATIO * max(n, _BATCH):
        return *products(X, coef), 0.0
    rough, doubts = sub.operator.rmatvec(dual), errors.worst * sub.norms
    matters = (coef != 0) | (
        sub.penalty.violations(lam, sub.penalty.magnitudes(rough) + 4 * doubts) > 0
    )
    matters |= indices(p + 1) == 0

    def add_batch(state: tuple[Pair, Pair, Array]) -> tuple[Pair, Pair, Array]:
        fitted, exact, is_left = state
        ids = best_columns(
            jnp.where(is_left[1:], jnp.float32(0), -jnp.inf), _BATCH, problem.design.shards
        )
        slots = jnp.pad(ids + 1, (1, 0))
        part, found = products(uncentered(X).take(ids).T, pick(coef * is_left, slots))
        exact = Pair(*(old.at[slots].set(new) for old, new in zip(exact, found, strict=True)))
        return fitted.plus(part), exact, is_left.at[slots].set(False)

    start = Pair(0 * dual, 0 * dual), Pair(0 * rough, 0 * rough), matters
    fitted, exact, _ = lax.while_loop(lambda state: state[2].any(), add_batch, start)
    # The rough products are of centred columns, and the caller of this takes the centres off.
    others = exact_product(sub.centers, exact.high[0] + exact.low[0]).plus(Pair(rough, 0 * rough))
    merged = Pair(*(jnp.where(matters, a, b) for a, b in zip(exact, others, strict=True)))
    return fitted, merged, jnp.where(matters, 0, doubts)


class _Repair(NamedTuple):
    dual: Array
    correlation: Array
    shrink: Array


def _feasible(
    sub: Subproblem,
    lam: Scalar,
    dual: ByRow,
    correlation: BySlot,
    doubts: Array | float,
    errors: Errors,
    tol: Scalar,
) -> _Repair:
    """Project `dual` onto the equalities, and find the factor that then makes it feasible.

    If that shrinking is dear, the weakly penalised columns are projected onto as well.
    The last resort is to take the tight sign constraints for equalities, on which dependent
    columns cannot disagree.
    """
    penalty = sub.penalty
    strengths, violations = (
        penalty.strengths(lam),
        penalty.violations(lam, penalty.magnitudes(correlation)),
    )
    # Repairing the worst column can move any other as far, relative to its norm.
    moves = sub.norms * largest(divide(jnp.maximum(violations, 0), sub.norms))
    is_near = ~penalty.throughout(violations + moves < 0)
    is_weak = is_near & ~penalty.throughout(moves < _SHRINK_SHARE * tol * strengths)

    def attempt(state: tuple[_Repair, Array]) -> tuple[_Repair, Array]:
        best, n_done = state
        is_held = (is_near & (strengths == 0)) | (is_weak & (n_done > 0))
        nearest = penalty.limit_move(lam, correlation)
        if penalty.signs is not None:
            is_tight = (strengths == 0) & (violations + _DEPENDENT_MOVES * moves >= 0)
            is_held |= is_tight & (n_done == 2)
            nearest = jnp.where(is_tight & (n_done == 2), 0, nearest)
        new = _repaired(sub, lam, dual, correlation, nearest, doubts, errors, is_held)
        is_better = new.shrink > best.shrink
        return select(is_better, new, best), n_done + 1

    def goes_on(state: tuple[_Repair, Array]) -> Array:
        is_dear, n_done = state[0].shrink < 1 - _SHRINK_SHARE * tol, state[1]
        has_more = (n_done == 1) & some(is_weak & (strengths > 0))
        return (n_done == 0) | (is_dear & (has_more if penalty.signs is None else n_done < 3))

    start = _Repair(dual, correlation, jnp.zeros_like(lam)), jnp.int32(0)
    return lax.while_loop(goes_on, attempt, start)[0]


def _repaired(
    sub: Subproblem,
    lam: Scalar,
    dual: ByRow,
    correlation: BySlot,
    nearest: BySlot,
    doubts: Array | float,
    errors: Errors,
    is_held: Array,
) -> _Repair:
    """The projection's shift is kept apart from `dual`: the two hold digits that one cannot."""
    is_single = dual.dtype == jnp.float32
    sizes = _SINGLE_SHARE * sub.raw_norms if is_single else SOLVING_UNITS * sub.norms
    target = errors.of_entries * sizes
    shift, left, is_dependent = project(
        sub, correlation - nearest, is_held, sub.loss.mobility(dual), target, _MAX_PROJECTION_STEPS
    )
    if not is_single:
        # A column within rounding of a combination of the others counts as that combination.
        target += is_dependent * SOLVING_UNITS * errors.of_entries * sub.raw_norms
    correlation = jnp.where(is_held, nearest + left, correlation - sub.operator.rmatvec(shift))
    rounding = _own_rounding(dual.size, dual) * errors.of_entries * sub.raw_norms
    is_met = sub.penalty.throughout(is_held & (jnp.abs(left) <= target))
    sizes = jnp.where(is_met, 0, sub.penalty.magnitudes(correlation) + rounding) + doubts
    moved = dual - shift
    in_box = least(jnp.minimum(divide(sub.loss.extents(moved), jnp.abs(moved), otherwise=1.0), 1))
    return _Repair(moved, correlation, jnp.minimum(in_box, *into_dual_set(sub.penalty, lam, sizes)))
