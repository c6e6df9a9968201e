"""A tighter rule, which keeps the dual box that the sphere rule relaxes to a ball.

Any coefficients β with residuals r, and any feasible dual value D, give
⟨θ*, r⟩ ≥ D - penalty(β) =: level. So for every μ ≥ 0,
X_jᵀθ* ≤ loss(X_j + μr) - μ·level. Every μ is safe; a short search finds a good one.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.model.problem import Problem
from jaxqr.primitives.numerics import divide, dot
from jaxqr.screening.anchor import safety_margin

# log μ is searched in this range, in units of column size over residual size.
_LOG_RANGE = (-4.0, 8.0)
_SEARCH_STEPS = 10
_GOLDEN = 0.6180339887498949


def box_bounds(
    problem: Problem, lam: Array, dual_value: Array, coef: Array, intercept: Array
) -> Array:
    """Bound |X_jᵀθ*| from any fit (with a centred intercept) and a dual value feasible at `lam`."""
    y, tau, weights, _ = problem.loss
    residual = y - intercept - problem.design.matvec(coef)
    penalty = jnp.sum(problem.penalty.values(lam, coef))
    root_total = jnp.sqrt(jnp.sum(weights))
    residual_size = dot(weights, jnp.abs(residual))
    margin = safety_margin(problem)
    fit_size = root_total * dot(problem.norms, jnp.abs(coef))
    doubt = margin * (dot(weights, jnp.abs(y)) + residual_size + fit_size + penalty)
    level = dual_value - penalty - doubt
    unit = divide(problem.norms * root_total, residual_size)

    def one_side(sign: Array) -> Array:
        def bound(log_mu: Array) -> Array:
            mu = unit * jnp.exp(log_mu)
            return problem.design.shifted_losses(sign, mu, residual, weights, tau) - mu * level

        return _golden_section(bound, jnp.zeros_like(unit))

    sides = lax.map(one_side, jnp.array([1, -1], y.dtype))
    return jnp.max(sides, axis=0) + margin * problem.norms * root_total


def _golden_section(function: Callable[[Array], Array], zeros: Array) -> Array:
    """Minimise each component of `function` over its own argument; return the least values."""

    def refine(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, best, least = state
        trial = low + high - best
        value = function(trial)
        better = value < least
        best, beaten = jnp.where(better, trial, best), jnp.where(better, best, trial)
        low, high = jnp.where(beaten < best, beaten, low), jnp.where(beaten < best, high, beaten)
        return low, high, best, jnp.minimum(value, least)

    low, high = (zeros + end for end in _LOG_RANGE)
    first = low + _GOLDEN * (high - low)
    return lax.fori_loop(0, _SEARCH_STEPS, refine, (low, high, first, function(first)))[-1]
