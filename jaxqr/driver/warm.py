"""Turn a user's earlier solution into a start."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Fit
from jaxqr.primitives.numerics import dot, epsilon
from jaxqr.primitives.reductions import total
from jaxqr.solution import Solution

# An earlier fit whose loss is this many times the null fit's is no help.
_WORST_START = 4.0


def null_start(problem: Problem) -> Fit:
    return Fit(jnp.zeros_like(problem.norms), jnp.zeros_like(problem.y_unit), problem.null.dual)


def warm_start(problem: Problem, lam: Array, init: Solution) -> Fit:
    """Return the earlier fit that is nearest in τ, then in λ, or the null fit if it is no help."""
    dtype, loss = problem.y_unit.dtype, problem.loss
    apart = jnp.abs(init.tau.ravel().astype(dtype) - loss.tau)
    distances = jnp.where(
        apart == apart.min(), jnp.abs(init.lam.ravel().astype(dtype) - lam), jnp.inf
    )
    nearest = jnp.unravel_index(jnp.argmin(distances), init.lam.shape or (1,))[: init.lam.ndim]
    coef, intercept, dual = (
        a[nearest].astype(dtype) for a in (init.coef, init.intercept, init.dual)
    )
    if dual.shape != problem.null.dual.shape:
        dual = problem.null.dual
    coef = jnp.where(problem.norms > 0, problem.penalty.admissible(coef), 0)
    intercept = (intercept - problem.offset(coef)) * problem.fit_intercept
    fit = Fit(coef, intercept, jnp.clip(dual, loss.lower, loss.upper))

    residual = jnp.where(loss.weights > 0, loss.y - intercept - problem.design.matvec(coef), 0)
    # Huge coefficients that cancel fit well, yet leave a solver no digits to work with.
    size = problem.root_weight * dot(problem.norms, jnp.abs(coef))
    badness = total(loss.values(residual)) + epsilon(dtype) ** 0.4 * size
    helps = (badness <= _WORST_START * problem.null.objective) & jnp.isfinite(total(dual))
    return jax.tree.map(lambda a, b: jnp.where(helps, a, b), fit, null_start(problem))
