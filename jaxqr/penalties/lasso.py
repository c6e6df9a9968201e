"""The lasso, λ Σ w_j |β_j|. Its dual set is the box |X_jᵀθ| ≤ λ w_j."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr.penalties.base import Penalty
from jaxqr.primitives.numerics import divide, pick


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Lasso(Penalty):
    factors: Array

    def values(self, lam: Array, coef: Array) -> Array:
        return self.strengths(lam) * abs(coef)

    def slopes(self, lam: Array, coef: Array) -> Array:
        return self.strengths(lam) * jnp.sign(coef)

    def strengths(self, lam: Array | float) -> Array:
        return lam * self.factors

    def entry_lams(self, magnitudes: Array) -> Array:
        unpenalised = jnp.where(magnitudes <= 0, jnp.zeros_like(magnitudes), jnp.inf)
        return divide(jnp.maximum(magnitudes, 0), self.factors, otherwise=unpenalised)

    def violations(self, lam: Array, magnitudes: Array) -> Array:
        return magnitudes - self.strengths(lam)

    def limit_move(
        self, lam: Array, move: Array, start: Array | float = 0.0, scales: Array | None = None
    ) -> Array:
        ends = -self.strengths(lam) - start, self.strengths(lam) - start
        return move.clip(*(end if scales is None else divide(end, scales) for end in ends))

    def take(self, ids: Array) -> Self:
        return jax.tree.map(lambda by_column: pick(by_column, ids), self)
