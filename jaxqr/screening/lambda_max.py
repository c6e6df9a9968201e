"""The penalty λ_max, at which the first feature enters."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.model.penalty import Penalty
from jaxqr.model.problem import Data, Problem, over_levels, prepare
from jaxqr.screening.base import tight_lambda_max


def lambda_max_of(data: Data, unpenalised_dual: Array | None, bound: str) -> Array:
    """Return λ_max at each level. The `bound` is "tight" or "paper"."""

    def at_level(data: Data, dual: Array | None) -> Array:
        problem = prepare(data)
        if bound == "paper":
            return jnp.where(problem.valid, _worst_case_over_ties(problem), jnp.nan)
        return tight_lambda_max(problem, dual)

    return over_levels(at_level, data, unpenalised_dual)


def shutting_out_penalised(data: Data, n_lams: int) -> tuple[Array, Penalty]:
    """Return equal λ and a lasso under which only the unpenalised columns can enter the fit."""
    problem = prepare(lax.stop_gradient(replace(data, tau=data.tau.ravel()[0])))
    # By the Cauchy-Schwarz inequality, |X_jᵀθ| is below this for every θ in the box.
    lam, given = 2 * jnp.max(problem.norms) * problem.root_weight, problem.penalty
    factors = given.is_penalised.astype(lam.dtype)
    return jnp.full(n_lams, lam), Penalty(factors, signs=given.signs, left_out=given.left_out)


def _worst_case_over_ties(problem: Problem) -> Array:
    """Shang & Kong's Lemma 3.1: a row with a zero residual may have any θ in its box."""
    y, tau, weights, *_ = problem.loss
    middle = jnp.where(y == 0, weights * (tau - 0.5), problem.null.dual)
    tied, zeros = jnp.where(y == 0, weights, 0), jnp.zeros_like(problem.norms)
    half_range = problem.design.shifted_losses(1.0, zeros, y, tied, jnp.full_like(tau, 0.5))
    delta = problem.penalty.magnitudes(problem.design.rmatvec(middle)) + half_range
    return problem.penalty.dual_norm(jnp.where(problem.norms > 0, delta, 0))
