"""Split a stacked fit into its levels, remove any crossing, and add the cost of that to the gap.

The stacked problem only penalises crossing, so its optimum is a lower bound on the constrained one.
Moving the intercepts apart makes the fit feasible, so its objective is an upper bound.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate.gap import (
    EXACT_FIT_UNITS,
    ZERO_OBJECTIVE,
    Limits,
    is_exact_fit,
    is_within,
    status,
)
from jaxqr.derivatives.tangent import differentiable
from jaxqr.design import Stacked
from jaxqr.design.precise import Pair, exact_sum, precise_dot
from jaxqr.joint.stacking import Stack, constants
from jaxqr.model.fits import Fits, Status
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import divide, dot, epsilon, pinball

# Two levels' slopes count as equal within eps to this power of the largest standardised slope.
_CLOSE = 0.6


def unstack(data: Data, stack: Stack, stacked: Fits, limits: Limits, unconverged: str) -> Fits:
    """Return a fit for each level, in the caller's order, with its derivatives."""
    design, taus, weights = stack.design, data.tau[stack.order], data.loss.weights

    def by_level(coef: Array) -> tuple[Array, Array]:
        centered, slopes = design.split_columns(coef)
        return centered, jnp.broadcast_to(slopes, (taus.size, slopes.shape[1]))

    fixed, fit = lax.stop_gradient((stack, stacked[0]))
    slopes = by_level(fit.coef)[1]
    exact = _intercepts(fixed, fit.coef)
    margins = _margins(fixed, fit.coef, exact.high)
    intercepts = exact.high + _separations(fixed, fit.coef, exact.low, margins)
    if design.n_pairs:
        intercepts = _in_order_where_parallel(intercepts, slopes)
    moves = (intercepts - exact.high) - exact.low
    objective, gap, rounding = _measured(fixed, fit, moves, jnp.max(margins, axis=1))

    null_levels = constants(replace(data, tau=taus))
    null = jnp.sum(dot(pinball(data.y - null_levels[:, None], taus[:, None]), weights))
    null = lax.stop_gradient(null)
    ceiling = objective + rounding / (1 + design.n_pairs) * (objective > 0)
    noise = EXACT_FIT_UNITS[null.dtype.itemsize] * rounding
    is_exact = is_exact_fit(objective, ceiling, noise, null)
    gap = jnp.where(is_exact, divide(objective + rounding * (objective > 0), null), gap)
    converged = (fit.converged | is_exact) & is_within(gap, divide(rounding, objective), limits)
    code = status(
        is_valid=fit.status != int(Status.INVALID_INPUT),
        is_proved=converged,
        is_spent=fit.status == int(Status.MAX_ITER),
    )

    # The final status decides whether the fit has derivatives, and not the stacked problem's.
    judged = replace(stacked, status=code[None])
    moving = differentiable(lambda _, found: found, unconverged)(stack.data, judged)[0]
    centered, moving_slopes = by_level(moving.coef)

    def with_derivative(value: Array, smooth: Array) -> Array:
        return value + (smooth - lax.stop_gradient(smooth))

    # An unconverged fit that is worse than the null fit is replaced by it.
    uses_null, ranks = ~converged & (objective > null), jnp.argsort(stack.order)
    intercepts = jnp.where(uses_null, lax.stop_gradient(null_levels), intercepts)
    result = Fits(
        coef=with_derivative(jnp.where(uses_null, 0, slopes), moving_slopes),
        intercept=with_derivative(intercepts, centered - dot(moving_slopes, stack.centers)),
        dual=design.split_rows(moving.dual)[0],
        lam=jnp.broadcast_to(data.lams.ravel(), taus.shape)[stack.order],
        tau=taus,
        objective=with_derivative(jnp.where(uses_null, null, objective), moving.objective),
        gap=gap,
        status=code,
        n_iter=fit.n_iter,
        n_kept=(fit.n_kept - taus.size) // (1 + design.n_pairs),
    )
    return jax.tree.map(lambda a: a[ranks] if a.ndim else jnp.full(taus.size, a), result)


def _intercepts(stack: Stack, coef: Array) -> Pair:
    """Return the levels' intercepts for the uncentred data, in twice the precision."""
    centered, slopes = stack.design.split_columns(coef)
    return exact_sum(stack.y_center, centered).plus(precise_dot(stack.centers, -slopes))


def _margins(stack: Stack, coef: Array, intercepts: Array) -> Array:
    """Return the rounding error of each level's prediction, at each point that must not cross."""
    sizes, slopes = stack.design.point_sizes(stack.centers), stack.design.split_columns(coef)[1]
    terms = sizes.matvec(jnp.abs(slopes)) + jnp.abs(intercepts)[:, None]
    n_terms = jnp.sum(slopes != 0, axis=1, dtype=coef.dtype, keepdims=True)
    return epsilon(coef.dtype) * (1 + jnp.sqrt(n_terms) / 8) * terms


def _separations(stack: Stack, coef: Array, lost: Array, margins: Array) -> Array:
    """Return the least shifts of the intercepts that keep the levels in order despite rounding.

    The middle level stays put. `lost` is what rounding has dropped from each intercept.
    """
    design = stack.design
    centered, slopes = design.split_columns(coef)
    if design.n_pairs:
        rises = design.pair_rows.matvec(jnp.diff(slopes, axis=0))
        # Levels with identical slopes round their predictions alike, so they need no margin.
        differs = _differs(slopes)
        # `rises` is computed from centred rows, which adds an error beyond that of the predictions.
        errors = dot(jnp.abs(jnp.diff(slopes, axis=0)), jnp.abs(stack.centers))
        errors = 4 * epsilon(coef.dtype) * (errors + jnp.abs(jnp.diff(centered)))
        needs = differs[:, None] * (margins[1:] + margins[:-1] + errors[:, None])
        is_used = design.split_rows(stack.data.loss.weights)[1] > 0
        shortfalls = jnp.max(jnp.where(is_used, needs - rises, -jnp.inf), axis=1)
        steps = jnp.maximum(shortfalls - (jnp.diff(centered) - jnp.diff(lost)), 0)
        # Allow for the rounding of the shifts themselves.
        steps += differs * 4 * epsilon(coef.dtype) * jnp.sum(steps)
        shifts = jnp.cumsum(jnp.pad(steps, (1, 0)))
        return shifts - shifts[design.n_levels // 2]
    return jnp.zeros_like(centered)


def parallel_where_close(design: Stacked, coef: Array, norms: Array) -> Array:
    """Make adjacent levels with nearly equal slopes exactly parallel, with ordered intercepts.

    Each run of such levels takes the slopes of its middle one.
    """
    (intercepts, slopes), (_, sizes) = design.split_columns(coef), design.split_columns(norms)
    noise = epsilon(coef.dtype) ** _CLOSE * jnp.max(jnp.abs(slopes) * sizes)
    differs = jnp.any(jnp.abs(jnp.diff(slopes, axis=0)) * sizes[1:] > noise, axis=1)
    runs = jnp.cumsum(jnp.pad(differs, (1, 0)))
    slopes = slopes[jnp.sum(runs < runs[:, None], 1) + jnp.sum(runs == runs[:, None], 1) // 2]
    return jnp.append(_in_order_where_parallel(intercepts, slopes), slopes)


def _differs(slopes: Array) -> Array:
    return jnp.any(slopes[1:] != slopes[:-1], axis=1)


def _in_order_where_parallel(intercepts: Array, slopes: Array) -> Array:
    """Raise intercepts until they are in order within each run of levels with identical slopes.

    Such levels get no margin for rounding, so their order must hold to the last digit.
    """
    runs, levels = jnp.cumsum(jnp.pad(_differs(slopes), (1, 0))), jnp.arange(intercepts.size)
    is_below = (runs[:, None] == runs) & (levels[:, None] >= levels)
    return jnp.max(jnp.where(is_below, intercepts, -jnp.inf), axis=1)


def _measured(stack: Stack, fit: Fits, moves: Array, margins: Array) -> tuple[Array, Array, Array]:
    """Return the objective after the intercepts' `moves`, its gap, and its rounding error."""
    design, loss, eps = stack.design, stack.data.loss, epsilon(moves.dtype)
    residuals, taus, weights = (
        design.split_rows(values)[0]
        for values in (loss.y - design.matvec(fit.coef), loss.right, loss.weights)
    )
    residuals, moves = jnp.where(weights > 0, residuals, 0), moves[:, None]
    penalty = jnp.sum(stack.data.penalty.values(fit.lam, fit.coef))
    objective = jnp.sum(weights * pinball(residuals - moves, taus)) + penalty

    # Bound the rise in the loss from the moves. A residual whose sign is uncertain through rounding
    # is given the sign that costs more.
    errors = 4 * eps * jnp.abs(design.split_rows(loss.y)[0]) + 2 * margins[:, None]
    sizes, ahead = jnp.abs(moves), jnp.sign(moves) * residuals - errors
    rises = jnp.clip(sizes - ahead, 0, sizes) - sizes * jnp.where(moves > 0, taus, 1 - taus)
    cost = jnp.maximum(jnp.sum(weights * rises), 0) + 8 * eps * jnp.sum(weights * sizes)

    # If the stacked fit was exact, its gap is relative to the null fit's loss and cannot be reused.
    unfitted = jnp.sum(loss.values(loss.y))
    was_exact = (fit.objective <= ZERO_OBJECTIVE * unfitted) & (
        fit.gap * unfitted >= fit.objective / 2
    )
    gap = jnp.where(was_exact, 1, fit.gap + divide(cost, objective - cost, otherwise=1.0))
    rounding = (1 + design.n_pairs) * jnp.sum(weights * margins[:, None])
    return objective, jnp.minimum(gap, 1), rounding
