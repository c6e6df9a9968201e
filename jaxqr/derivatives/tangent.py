"""Derivatives of a fit, from its optimality conditions; the solver plays no part in them.

On the support S the columns satisfy X_Sᵀθ = λ w sign(β). A *free* row, whose θ lies
inside its box, satisfies r = h θ / s, where the smoothing h is zero for the exact loss.
Every other row has θ fixed at a side of the box.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxqr.derivatives.linear_system import solve_on_support
from jaxqr.design import Coo, Matrix, uncentered
from jaxqr.model.loss import Loss
from jaxqr.model.problem import Data, Problem, prepare
from jaxqr.primitives.numerics import divide, dot, epsilon, numpy_promotion
from jaxqr.solution import Solution

# A residual below eps**0.7 units of y counts as zero.
_ZERO_RESIDUAL = 0.7


def differentiable(fit: Callable[[Data, Any], Solution]) -> Callable[[Data, Any], Solution]:
    """Give `fit(data, hints)` its derivative in `data`."""
    wrapped = jax.custom_jvp(fit)

    def jvp(primals: tuple[Data, Any], tangents: tuple[Data, Any]) -> tuple[Solution, Solution]:
        solution = wrapped(*primals)
        return solution, _tangent(primals[0], solution, tangents[0])

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


@numpy_promotion()
def _tangent(data: Data, solution: Solution, change: Data) -> Solution:
    problem = prepare(data)
    loss, coef, lams = data.loss, solution.coef, data.lams[:, None]
    h = jnp.zeros_like(data.tau) if data.smoothing is None else data.smoothing
    d_y, d_tau, d_lams = (
        _dense(change.y, data.y),
        _dense(change.tau, h),
        _dense(change.lams, data.lams),
    )
    d_h, d_weights = _dense(change.smoothing, h), _dense(change.sample_weight, data.y)
    d_penalty = _dense(change.penalty_factor, data.factors), d_lams[:, None]

    def penalty_terms(factors: Array, lams: Array) -> tuple[Array, Array]:
        penalty = replace(data, penalty_factor=factors).penalty
        return penalty.values(lams, coef), penalty.slopes(lams, coef)

    d_penalties, d_pull = jax.jvp(penalty_terms, (data.factors, lams), d_penalty)[1]
    d_X = _matrix_tangent(data.X, change.X)

    intercept = solution.intercept - problem.offset(coef) + problem.null.intercept
    residual = data.y - intercept[:, None] - problem.design.matvec(coef)
    is_free, slope = _free_rows(problem, h, residual, solution.dual)
    d_residual = jnp.broadcast_to(d_y, residual.shape)
    if d_X is not None:
        d_residual -= uncentered(d_X).matvec(coef)
        d_pull -= uncentered(d_X).rmatvec(solution.dual)

    # The envelope theorem: the objective moves as if the solution stood still.
    d_rows = solution.dual * d_residual + d_weights * slope * (residual - h * slope / 2)
    d_rows += loss.weights * (d_tau * (residual - h * slope) - d_h * slope**2 / 2)
    d_objective = jnp.sum(d_rows, axis=1) + jnp.sum(d_penalties, axis=1)

    d_dual = d_weights * slope + jnp.where(is_free, 0, loss.weights * d_tau)
    d_pull = jnp.concatenate(
        [-jnp.sum(d_dual, axis=1, keepdims=True), d_pull - problem.design.rmatvec(d_dual)], axis=1
    )
    rows = jnp.where(is_free, loss.weights, 0)
    d_fit, d_free = solve_on_support(problem, coef, rows, d_residual - d_h * slope, d_pull)
    d_intercept, d_coef = d_fit[:, 0], d_fit[:, 1:]
    if problem.design.center is not None:
        d_intercept -= dot(d_coef, problem.design.center)

    trust = jnp.where(solution.converged, jnp.ones_like(solution.gap), jnp.nan)
    no_tangent: Any = np.zeros(data.lams.shape, jax.dtypes.float0)
    return Solution(
        coef=trust[:, None] * d_coef,
        intercept=trust * d_intercept,
        dual=trust[:, None] * (d_dual + d_free),
        lam=d_lams,
        tau=jnp.broadcast_to(d_tau, d_lams.shape),
        objective=trust * d_objective,
        gap=jnp.zeros_like(trust),
        status=no_tangent,
        n_iter=no_tangent,
        n_kept=no_tangent,
    )


def _free_rows(problem: Problem, h: Array, residual: Array, dual: Array) -> tuple[Array, Array]:
    """Return which rows are free, and each row's slope θ / s, which exists for s = 0 too."""
    loss: Loss = problem.loss
    # One of a row's residual and its room in the box is zero; an inexact fit has the smaller.
    room = divide(loss.room(dual), loss.weights) + epsilon(dual.dtype) ** _ZERO_RESIDUAL
    on_fit = (jnp.abs(residual) <= room * problem.y_unit) & (loss.weights > 0)
    side = jnp.where(residual > 0, loss.tau, loss.tau - 1)
    scaled = divide(residual, h)
    is_free = jnp.where(h > 0, (loss.tau - 1 < scaled) & (scaled < loss.tau), on_fit)
    return is_free, jnp.where(is_free, jnp.where(h > 0, scaled, divide(dual, loss.weights)), side)


def _dense(tangent: Any, like: Array) -> Array:
    is_zero = tangent is None or isinstance(tangent, SymbolicZero)
    return jnp.zeros_like(like) if is_zero else tangent


def _matrix_tangent(X: Matrix, tangent: Any) -> Matrix | None:
    values = tangent.values if isinstance(X, Coo) else tangent
    if isinstance(values, SymbolicZero):
        return None
    return replace(X, values=values) if isinstance(X, Coo) else values
