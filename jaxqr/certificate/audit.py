"""The audit: the duality gap from the caller's own data, in about twice the precision.

It evaluates the coefficients and intercept that will be returned, on X and y as they were given. So
the digits that a solver loses to centring or to long sums do not affect the result.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate.feasibility import Errors, into_dual_set
from jaxqr.certificate.gap import SOLVING_UNITS, Certificate, Evidence, measure_gap
from jaxqr.certificate.projection import project
from jaxqr.design import Dense, Matrix
from jaxqr.design.precise import Pair, exact_product, exact_sum, precise_dot
from jaxqr.design.sharding import best_columns
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Subproblem, intercept_column, whole
from jaxqr.primitives.numerics import argmax, divide, epsilon, indices, pick, select
from jaxqr.primitives.reductions import largest, least, length, some, total
from jaxqr.primitives.shapes import ByRow, BySlot, Scalar

# In float32 an equality X_jᵀθ = 0 must hold to this share of the change that rounding X_j would
# cause. The share is small, so that two columns that differ by a single rounding error are not
# treated as collinear.
_SINGLE_SHARE = 2.0**-10
# If shrinking θ would add more than this share of `tol` to the gap, projection is tried as well.
_SHRINK_SHARE = 1 / 8
_MAX_PROJECTION_STEPS = 2000
# If a column is a combination of others, projection changes its X_jᵀθ by the same combination of
# their changes. Allow for this many times the change that a single column is expected to have.
_DEPENDENT_FACTOR = 8
# The changes to the intercept that are tried, in units of its rounding error.
_NUDGES = (0, -1, 1, -2, 2, -4, 4, -8, 8)
# If a dense X is this many times wider than tall, only the columns that can affect the gap are
# multiplied precisely, in batches of this size.
_WIDE_RATIO, _BATCH = 8, 128


class Audited(NamedTuple):
    """A fit as the caller gets it. `coef` starts with the uncentred intercept.

    `dual` is feasible, and meets the equalities to rounding. It is zero if the gap is one.
    """

    coef: BySlot
    dual: ByRow
    residual: ByRow
    certificate: Certificate


def audit(problem: Problem, lam: Scalar, centered: BySlot, dual: ByRow, tol: Scalar) -> Audited:
    """Uncentre and round a fit for the caller, make `dual` feasible, and measure their gap."""
    sub, loss = whole(problem), problem.loss
    dual = loss.clipped(dual)
    errors = Errors.of(loss, dual, sub.root_weight)
    coef = _uncentered_coef(sub, centered) if problem.fit_intercept else centered
    fitted, products, margins = _given_products(problem, sub, lam, coef, dual, errors)
    negated = Pair(-fitted.high, -fitted.low)
    residual = negated.plus(Pair(problem.y_given, 0 * fitted.low)).rounded()
    if problem.fit_intercept:
        coef, residual = _nudged(sub, lam, coef, residual, tol)
    dual_sum = products.high[0] + products.low[0]
    correlation = products.plus(exact_product(-sub.centers, dual_sum)).rounded()
    # A constant column is zero once centred, so its product is pure rounding error. No projection
    # could remove that, so set it to zero.
    correlation = jnp.where(sub.norms > 0, correlation, 0)

    # Feasibility needs a bounded dual set, so an elastic net is replaced by a norm here.
    in_norm = sub._replace(penalty=sub.lipschitz_norm(coef))
    dual, correlation, shrink = _feasible(in_norm, lam, dual, correlation, margins, errors, tol)
    units = _precise_error(min(coef.size, dual.size), coef)
    evidence = Evidence(residual, dual, correlation, shrink, residual_units=units)
    is_intercept = indices(coef.size) == 0
    certificate = measure_gap(sub, lam, jnp.where(is_intercept, centered, coef), evidence)
    feasible = jnp.where(certificate.gap < 1, loss.clipped(shrink * dual), 0)
    return Audited(coef, feasible, residual, certificate)


def _precise_error(n_terms: int, like: Array) -> float:
    """Return the error of a precise sum of `n_terms`, in units of one ordinary rounding error.

    It is tiny, but matters when the data have a huge offset.
    """
    return epsilon(like.dtype) * (4 + n_terms**0.5)


def _uncentered_coef(sub: Subproblem, coef: BySlot) -> Array:
    """Replace the centred intercept in slot 0 by the nearest float to the caller's intercept.

    If the data have a large offset, that rounding shifts every fitted value noticeably. A tiny
    change to the slope of an off-centre column can undo the shift. The slope that disturbs the fit
    least is changed, unless leaving the shift costs less.
    """
    intercept = exact_sum(sub.null_intercept, coef[0]).plus(precise_dot(sub.centers, -coef))
    steps = divide(intercept.low * jnp.sign(sub.centers), jnp.abs(sub.centers))
    costs = jnp.abs(steps) * sub.norms * (1 / sub.root_weight)
    costs += epsilon(coef.dtype) * jnp.abs(coef * sub.centers) / 2
    can_help = (sub.centers != 0) & (jnp.abs(coef) > jnp.abs(steps))
    # Choosing slot 0 changes no slope, and costs the intercept's rounding error.
    slots = indices(coef.size)
    costs = jnp.where(slots == 0, jnp.abs(intercept.low), jnp.where(can_help, costs, jnp.inf))
    return jnp.where(slots == 0, intercept.high, coef + (slots == argmax(-costs)) * steps)


def _nudged(
    sub: Subproblem, lam: Scalar, coef: BySlot, residual: ByRow, tol: Scalar
) -> tuple[Array, Array]:
    """Move the intercept by a few rounding errors, if that gains over tol / 16 of the objective.

    On a row that the fit interpolates, an error costs τ on one side and 1 - τ on the other. So the
    nearest float need not be the best. Returns the new coefficients and residuals.
    """
    loss, eps = sub.loss, epsilon(coef.dtype)
    spread = length(coef * sub.norms / (sub.root_weight * sub.y_unit)) * sub.y_unit
    # eps * 0.55 * |intercept| is 0.55 to 1.1 units in the last place, so it rounds to one unit.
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
    """Return the fitted values and Xᵀθ for the caller's X, and an error bound on each X_jᵀθ.

    The bound is zero for a precise product. In a wide dense X, a column gets only an ordinary
    product if its coefficient is zero and its dual constraint clearly holds.
    """
    X, (n, p) = problem.X_given, problem.design.shape

    def products(X: Matrix, coef: BySlot) -> tuple[Pair, Pair]:
        return X.precise_products(intercept_column(problem), coef, dual, problem.on_cpu)

    if not X.is_explicit or p <= _WIDE_RATIO * max(n, _BATCH):
        return *products(X, coef), 0.0
    plain, margins = sub.operator.rmatvec(dual), errors.worst * sub.norms
    matters = (coef != 0) | (
        sub.penalty.violations(lam, sub.penalty.magnitudes(plain) + 4 * margins) > 0
    )
    matters |= indices(p + 1) == 0

    def add_batch(state: tuple[Pair, Pair, Array]) -> tuple[Pair, Pair, Array]:
        fitted, exact, is_pending = state
        ids = best_columns(
            jnp.where(is_pending[1:], jnp.float32(0), -jnp.inf), _BATCH, problem.design.shards
        )
        slots = jnp.pad(ids + 1, (1, 0))
        part, found = products(Dense(X.take(ids).T), pick(coef * is_pending, slots))
        exact = Pair(*(old.at[slots].set(new) for old, new in zip(exact, found, strict=True)))
        return fitted.plus(part), exact, is_pending.at[slots].set(False)

    start = Pair(0 * dual, 0 * dual), Pair(0 * plain, 0 * plain), matters
    fitted, exact, _ = lax.while_loop(lambda state: state[2].any(), add_batch, start)
    # The plain products are of centred columns. Add the centres back, since `audit` subtracts them
    # from every product.
    others = exact_product(sub.centers, exact.high[0] + exact.low[0]).plus(Pair(plain, 0 * plain))
    merged = Pair(*(jnp.where(matters, a, b) for a, b in zip(exact, others, strict=True)))
    return fitted, merged, jnp.where(matters, 0, margins)


class _Repair(NamedTuple):
    """A projected θ, its Xᵀθ, and the factor by which it must still shrink to be feasible."""

    dual: Array
    correlation: Array
    shrink: Array


def _feasible(
    sub: Subproblem,
    lam: Scalar,
    dual: ByRow,
    correlation: BySlot,
    margins: Array | float,
    errors: Errors,
    tol: Scalar,
) -> _Repair:
    """Project `dual` onto the equalities, and find the factor that then makes it feasible.

    `margins` bounds the errors in `correlation`. The best of up to three attempts is returned, and
    the later ones are made only while shrinking would add too much to the gap:

    1. Project onto the constraints of the unpenalised columns.
    2. Also project onto those of the weakly penalised columns, which need the most shrinking.
    3. With sign constraints, also set X_jᵀθ = 0 for unpenalised columns that are near it. The
       targets of dependent columns can contradict each other, but not if they are all zero.
    """
    penalty = sub.penalty
    strengths, violations = (
        penalty.strengths(lam),
        penalty.violations(lam, penalty.magnitudes(correlation)),
    )
    # Removing the worst violation can change every other X_jᵀθ as much, per unit of column norm.
    moves = sub.norms * largest(divide(jnp.maximum(violations, 0), sub.norms))
    is_near = ~penalty.throughout(violations + moves < 0)
    is_weak = is_near & ~penalty.throughout(moves < _SHRINK_SHARE * tol * strengths)

    def attempt(state: tuple[_Repair, Array]) -> tuple[_Repair, Array]:
        best, n_done = state
        is_held = (is_near & (strengths == 0)) | (is_weak & (n_done > 0))
        nearest = penalty.limit_move(lam, correlation)
        if penalty.signs is not None:
            is_tight = (strengths == 0) & (violations + _DEPENDENT_FACTOR * moves >= 0)
            is_held |= is_tight & (n_done == 2)
            nearest = jnp.where(is_tight & (n_done == 2), 0, nearest)
        new = _repaired(sub, lam, dual, correlation, nearest, margins, errors, is_held, tol)
        is_better = new.shrink > best.shrink
        return select(is_better, new, best), n_done + 1

    def goes_on(state: tuple[_Repair, Array]) -> Array:
        is_costly, n_done = state[0].shrink < 1 - _SHRINK_SHARE * tol, state[1]
        has_more = (n_done == 1) & some(is_weak & (strengths > 0))
        return (n_done == 0) | (is_costly & (has_more if penalty.signs is None else n_done < 3))

    start = _Repair(dual, correlation, jnp.zeros_like(lam)), jnp.int32(0)
    return lax.while_loop(goes_on, attempt, start)[0]


def _repaired(
    sub: Subproblem,
    lam: Scalar,
    dual: ByRow,
    correlation: BySlot,
    nearest: BySlot,
    margins: Array | float,
    errors: Errors,
    is_held: Array,
    tol: Scalar,
) -> _Repair:
    """Project θ so that Xᵀθ equals `nearest` where `is_held`, and find its shrink factor.

    Xᵀθ is updated by the shift's own products. Computing it from `dual - shift` would lose the
    digits of the shift that the subtraction rounds away.
    """
    is_single = dual.dtype == jnp.float32
    sizes = _SINGLE_SHARE * sub.raw_norms if is_single else SOLVING_UNITS * sub.norms
    target = errors.of_entries * sizes
    # Shrinking can finish the work on a penalised column. If as many are held as there are rows,
    # aiming closer would only make the projection diverge.
    aim = jnp.maximum(target, _SHRINK_SHARE * tol * sub.penalty.strengths(lam))
    shift, unmet, is_dependent = project(
        sub, correlation - nearest, is_held, sub.loss.mobility(dual), aim, _MAX_PROJECTION_STEPS
    )
    if not is_single:
        # A column within rounding of a combination of the others counts as that combination.
        target += is_dependent * SOLVING_UNITS * errors.of_entries * sub.raw_norms
    correlation = jnp.where(is_held, nearest + unmet, correlation - sub.operator.rmatvec(shift))
    rounding = _precise_error(dual.size, dual) * errors.of_entries * sub.raw_norms
    is_met = sub.penalty.throughout(is_held & (jnp.abs(unmet) <= target))
    sizes = jnp.where(is_met, 0, sub.penalty.magnitudes(correlation) + rounding) + margins
    moved = dual - shift
    in_box = least(jnp.minimum(divide(sub.loss.extents(moved), jnp.abs(moved), otherwise=1.0), 1))
    return _Repair(moved, correlation, jnp.minimum(in_box, *into_dual_set(sub.penalty, lam, sizes)))
