"""The proximal ADMM of Gu, Fan, Kong, Ma & Zou (2018), as the screening paper uses it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide
from jaxqr.solvers.iteration import Iterate, check_iterate, squared_norm

# σ has the units of weight over y. This is its value when both are typically one.
_SIGMA = 0.1
_CHECK_EVERY = 20


class _State(NamedTuple):
    coef: Array
    residual: Array
    split: Array
    dual: Array


def solve(sub: Subproblem, lam: Array, start: Iterate, tol: Array, max_iter: Array) -> Iterate:
    loss, X = sub.loss, sub.operator
    counted = loss.weights > 0
    sigma = _SIGMA * jnp.mean(loss.weights) / sub.y_unit
    eta = squared_norm(lambda v: counted * X.matvec(X.rmatvec(counted * v)), loss.y)
    step = divide(1 / sigma, eta)

    def residual_of(coef: Array) -> Array:
        return jnp.where(counted, loss.y - X.matvec(coef), 0)

    def iterate(_: Array, state: _State) -> _State:
        pull = X.rmatvec(state.dual + sigma * (state.residual - state.split))
        moved = state.coef + step * pull
        coef = sub.penalty.admissible(
            moved - sub.penalty.proximal_move(step * lam, moved, 0.0, None, jnp.ones_like(step))
        )
        residual = residual_of(coef)
        shifted = residual + state.dual / sigma
        dual = loss.proximal_dual(shifted, 1 / sigma)
        return _State(coef, residual, shifted - dual / sigma, dual)

    def block(carry: tuple[_State, Iterate, Array]) -> tuple[_State, Iterate, Array]:
        state, result, _ = carry
        size = jnp.minimum(_CHECK_EVERY, max_iter - result.n_iter)
        state = lax.fori_loop(0, size, iterate, state)
        n_iter = result.n_iter + size
        is_last = n_iter >= max_iter
        dual, _, done = check_iterate(sub, lam, state.coef, state.dual, tol, is_last=is_last)
        return state, Iterate(state.coef, dual, start.step, n_iter), done | is_last

    residual = residual_of(start.coef)
    first = _State(start.coef, residual, residual, start.dual)
    return lax.while_loop(lambda carry: ~carry[2], block, (first, start, jnp.bool_(False)))[1]
