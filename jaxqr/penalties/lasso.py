"""The lasso, λ Σ w_j |β_j|. Its dual set is the box |X_jᵀθ| ≤ λ w_j."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.primitives.numerics import divide, pick
from jaxqr.primitives.reductions import largest


class Lasso(NamedTuple):
    factors: Array

    def values(self, lam: Array, coef: Array) -> Array:
        return self.strengths(lam) * abs(coef)

    def slopes(self, lam: Array, coef: Array) -> Array:
        return self.strengths(lam) * jnp.sign(coef)

    def strengths(self, lam: Array | float) -> Array:
        return lam * self.factors

    def dual_norm(self, correlation: Array) -> Array:
        unpenalised = jnp.where(correlation == 0, jnp.zeros_like(correlation), jnp.inf)
        return largest(divide(jnp.abs(correlation), self.factors, otherwise=unpenalised))

    def violations(self, lam: Array, correlation: Array) -> Array:
        return jnp.abs(correlation) - self.strengths(lam)

    def limit_move(
        self, lam: Array, move: Array, start: Array | float = 0.0, scales: Array | None = None
    ) -> Array:
        ends = -self.strengths(lam) - start, self.strengths(lam) - start
        return move.clip(*(end if scales is None else divide(end, scales) for end in ends))

    def take(self, ids: Array) -> "Lasso":
        return Lasso(pick(self.factors, ids))
