"""A known dual point, from which the safe rules bound the optimal value from below."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.model.problem import Problem, entry_penalty
from jaxqr.primitives.numerics import divide, epsilon, long_dot, worst_rounding
from jaxqr.primitives.reductions import total

# At λ_max itself, fits with and without the first feature tie, and ADMM may return either.
_CLEAR_OF_TIE = 1.01


class Anchor(NamedTuple):
    """A dual point that is feasible for every penalty from `lam` up."""

    lam: Array
    linear: Array
    quadratic: Array

    def dual_value(self, lam: Array) -> Array:
        """Return the value of the point, shrunk to be feasible at `lam`."""
        shrink = jnp.minimum(divide(lam, self.lam, otherwise=1.0), 1)
        return shrink * self.linear - shrink**2 * self.quadratic


def anchor_at(problem: Problem, dual: Array, lam: Array) -> Anchor:
    return Anchor(lam, long_dot(dual, problem.loss.y), total(problem.loss.conjugates(dual)))


def fit_anchor(problem: Problem, dual: Array, lam: Array) -> Anchor:
    """Anchor at the dual of a fit that has converged, which may lie outside the dual set."""
    anchor, penalty = anchor_at(problem, dual, lam), problem.penalty
    if penalty.is_linear:
        return anchor
    error = safety_margin(problem) * problem.root_weight * problem.norms
    prices = penalty.conjugates(lam, penalty.pulls(problem.design.rmatvec(dual)) + error)
    return anchor._replace(linear=anchor.linear - jnp.sum(prices))


def null_anchor(problem: Problem, unpenalised_dual: Array | None) -> Anchor:
    """Anchor at the fit of the unpenalised columns if it is given, else at the null fit."""
    if unpenalised_dual is not None:
        correlation = problem.design.rmatvec(unpenalised_dual)
        return anchor_at(problem, unpenalised_dual, entry_penalty(correlation, problem.penalty))
    # No shrinking repairs an unpenalised column's equality, short of shrinking to zero.
    pulls = problem.penalty.pulls(problem.null.correlation)
    return anchor_at(problem, problem.null.dual, problem.penalty.dual_norm(pulls))


def tight_lambda_max(problem: Problem, unpenalised_dual: Array | None) -> Array:
    lam = null_anchor(problem, unpenalised_dual).lam
    if unpenalised_dual is not None:
        # A solved θ₀ is less exact than the null fit's, and λ_max must not fall short.
        lam *= 1 + jnp.any(~problem.penalty.is_penalised) * epsilon(lam.dtype) ** 0.7
    return jnp.where(problem.valid, lam, jnp.nan)


def grid_top(problem: Problem, unpenalised_dual: Array | None) -> Array:
    """With λ_max = 0 every penalty gives the same fit, and the grid starts at one."""
    top, penalty = tight_lambda_max(problem, unpenalised_dual), problem.penalty
    if not penalty.is_linear:
        top = jnp.where(jnp.all(penalty.is_penalised), top, _CLEAR_OF_TIE * top)
    return jnp.where(top == 0, 1, top)


def over_directions(signs: Array | None, upwards: Array, downwards: Array) -> Array:
    """Return the bound on a column's pull, from those on X_jᵀθ and on -X_jᵀθ."""
    either = jnp.maximum(upwards, downwards)
    return (
        either
        if signs is None
        else jnp.select([signs > 0, signs < 0], [upwards, downwards], either)
    )


def safety_margin(problem: Problem) -> float:
    """A relative margin for rounding. A bound can equal its threshold, as at λ_max."""
    y = problem.loss.y
    return 4 * worst_rounding(y.dtype, y.size)
