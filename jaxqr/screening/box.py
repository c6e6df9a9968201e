"""The box rule. It uses the dual box itself, which Shang & Kong's Lemma 3.2 relaxes to a ball.

Take any coefficients β with residuals r, and any lower bound D on the optimum. Then ⟨θ*, r⟩ is at
least `level` = D - penalty(β). So by their Lemma 2.2, for every μ ≥ 0,

    X_jᵀθ* ≤ loss(X_j + μr) - μ·level.

Every μ is safe, and a short search finds a good one.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.model.problem import Problem
from jaxqr.primitives.numerics import divide, dot
from jaxqr.primitives.shapes import ByColumn, Scalar
from jaxqr.screening.base import Reference, over_directions, safety_margin
from jaxqr.screening.search import golden_section

# The search range of log μ, where μ is in units of the column's size over the residuals' size.
_LOG_RANGE = (-4.0, 8.0)


def box_rule(problem: Problem, lam: Scalar, reference: Reference) -> ByColumn:
    intercept, coef = reference.coef[0], reference.coef[1:]
    y, tau, weights, *_ = problem.loss
    design = problem.design
    residual = y - intercept - problem.design.matvec(coef)
    penalty = jnp.sum(problem.penalty.values(lam, coef))
    root_total = jnp.sqrt(jnp.sum(weights))
    residual_size = dot(weights, jnp.abs(residual))
    margin = safety_margin(problem)
    fit_size = root_total * dot(problem.norms, jnp.abs(coef))
    error = margin * (dot(weights, jnp.abs(y)) + residual_size + fit_size + penalty)
    level = reference.lower_bound - penalty - error
    unit = divide(problem.norms * root_total, residual_size)

    def one_side(sign: Array) -> Array:
        def bound(log_mu: Array) -> Array:
            mu = unit * jnp.exp(log_mu)
            return design.shifted_losses(sign, mu, residual, weights, tau) - mu * level

        return golden_section(bound, jnp.zeros_like(unit), *_LOG_RANGE)

    sides = lax.map(one_side, jnp.array([1, -1], y.dtype))
    return over_directions(problem.penalty.signs, *sides) + margin * problem.norms * root_total
