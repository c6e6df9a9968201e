"""The proximal ADMM of Gu, Fan, Kong, Ma & Zou (2018), as the screening paper uses it.

With the split Xβ + z = y, a penalty σ on it, and η ≥ ‖X‖²:

    β ← prox of λΩ / (ση) at β + Xᵀ(θ + σ(y - Xβ - z)) / (ση)
    z ← prox of ρ_τ / σ at y - Xβ + θ / σ
    θ ← θ + σ(y - Xβ - z)
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design.operators import squared_norm
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide
from jaxqr.primitives.shapes import Count, Scalar
from jaxqr.solvers.base import Attempt, Iterate, Request
from jaxqr.solvers.stopping import check_iterate

# σ has the units of weight over y. This is its value when both are typically one.
_SIGMA = 0.1
_CHECK_EVERY = 20


class _State(NamedTuple):
    coef: Array
    residual: Array
    split: Array
    dual: Array


@dataclass(frozen=True)
class ProximalAdmm:
    name: ClassVar[str] = "padmm"
    tolerances: ClassVar[tuple[float, float]] = 1e-3, 1e-3
    is_exact: ClassVar[bool] = False

    def solve(self, sub: Subproblem, request: Request, start: Iterate) -> Attempt:
        return _solve(sub, request.lams[0], start, request.tol, request.budgets[0]).stacked()


def _solve(sub: Subproblem, lam: Scalar, start: Iterate, tol: Scalar, max_iter: Count) -> Attempt:
    loss, X = sub.loss, sub.operator
    counted = loss.weights > 0
    sigma = _SIGMA * jnp.mean(loss.weights) / sub.y_unit
    eta = squared_norm(lambda v: counted * X.matvec(X.rmatvec(counted * v)), loss.y)
    step = divide(1 / sigma, eta)

    def residual_of(coef: Array) -> Array:
        return jnp.where(counted, loss.y - X.matvec(coef), 0)

    def iterate(_: Array, state: _State) -> _State:
        gradient = X.rmatvec(state.dual + sigma * (state.residual - state.split))
        moved = state.coef + step * gradient
        coef = sub.penalty.admissible(
            moved - sub.penalty.proximal_move(step * lam, moved, 0.0, None, jnp.ones_like(step))
        )
        residual = residual_of(coef)
        shifted = residual + state.dual / sigma
        dual = loss.proximal_dual(shifted, 1 / sigma)
        return _State(coef, residual, shifted - dual / sigma, dual)

    def block(carry: tuple[_State, Attempt]) -> tuple[_State, Attempt]:
        state, n_iter = carry[0], carry[1].n_iter
        size = jnp.minimum(_CHECK_EVERY, max_iter - n_iter)
        state = lax.fori_loop(0, size, iterate, state)
        is_last = n_iter + size >= max_iter
        dual, _, is_done, _ = check_iterate(sub, lam, state.coef, state.dual, tol, is_last=is_last)
        end = Iterate(state.coef, dual, start.step)
        return state, Attempt(state.coef, end, n_iter + size, is_done | is_last)

    residual = residual_of(start.coef)
    first = _State(start.coef, residual, residual, start.dual)
    untried = Attempt(start.coef, start, jnp.int32(0), jnp.bool_(False))
    return lax.while_loop(lambda carry: ~carry[1].is_finished, block, (first, untried))[1]
