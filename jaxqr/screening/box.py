"""A tighter rule, which keeps the dual box that the sphere rule relaxes to a ball.

Any coefficients β with residuals r, and any feasible dual value D, give
⟨θ*, r⟩ ≥ D - penalty(β) =: level. So for every μ ≥ 0,
X_jᵀθ* ≤ loss(X_j + μr) - μ·level. Every μ is safe; a short search finds a good one.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design import Stacked
from jaxqr.model.problem import Problem
from jaxqr.primitives.numerics import divide, dot
from jaxqr.screening.anchor import over_directions, safety_margin
from jaxqr.screening.search import golden_section

# log μ is searched in this range, in units of column size over residual size.
_LOG_RANGE = (-4.0, 8.0)


def box_bounds(
    problem: Problem, lam: Array, dual_value: Array, coef: Array, intercept: Array
) -> Array:
    """Bound |X_jᵀθ*| from any fit (with a centred intercept) and a dual value feasible at `lam`."""
    y, tau, weights, *_ = problem.loss
    design = problem.design
    assert not isinstance(design, Stacked)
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
            return design.shifted_losses(sign, mu, residual, weights, tau) - mu * level

        return golden_section(bound, jnp.zeros_like(unit), *_LOG_RANGE)

    sides = lax.map(one_side, jnp.array([1, -1], y.dtype))
    return over_directions(problem.penalty.signs, *sides) + margin * problem.norms * root_total
