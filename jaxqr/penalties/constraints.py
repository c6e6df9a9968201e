"""Constraints around any penalty: on the coefficients' signs, and columns that are left out.

A correlation that cannot move its coefficient counts as zero.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr.penalties.base import Penalty
from jaxqr.primitives.numerics import pick


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constrained(Penalty):
    """`directions` has +1, -1, or 0 for a free column. Either constraint may be absent."""

    free: Penalty
    directions: Array | None
    left_out: Array | None

    @property
    def signs(self) -> Array | None:
        return self.directions

    def _is_forbidden(self, move: Array) -> Array | bool:
        is_opposed = False if self.directions is None else self.directions * move < 0
        return is_opposed if self.left_out is None else is_opposed | self.left_out

    def magnitudes(self, correlation: Array) -> Array:
        sizes = jnp.abs(correlation)
        if self.directions is not None:
            sizes = jnp.where(self.directions == 0, sizes, self.directions * correlation)
        return sizes if self.left_out is None else jnp.where(self.left_out, 0, sizes)

    def admissible(self, coef: Array) -> Array:
        return jnp.where(self._is_forbidden(coef), 0, coef)

    def limit_move(
        self, lam: Array, move: Array, start: Array | float = 0.0, scales: Array | None = None
    ) -> Array:
        is_blocked, *rest = self._unblocked(move, start, scales)
        return jnp.where(is_blocked, move, self.free.limit_move(lam, rest[0], rest[1], scales))

    def proximal_move(
        self, lam: Array, move: Array, start: Array | float, scales: Array | None, steps: Array
    ) -> Array:
        is_blocked, *rest = self._unblocked(move, start, scales)
        moved = self.free.proximal_move(lam, rest[0], rest[1], scales, steps)
        return jnp.where(is_blocked, move, moved)

    def _unblocked(self, move: Array, start: Array | float, scales: Array | None) -> list[Any]:
        is_blocked = self._is_forbidden(start + (move if scales is None else scales * move))
        return [is_blocked, jnp.where(is_blocked, 0, move), jnp.where(is_blocked, 0, start)]

    def take(self, ids: Array) -> Self:
        own = jax.tree.map(lambda by_column: pick(by_column, ids), (self.directions, self.left_out))
        return type(self)(self.free.take(ids), *own)

    def lipschitz_norm(self, sizes: Array) -> Penalty:
        return replace(self, free=self.free.lipschitz_norm(sizes))

    # The rest is as without the constraints.

    @property
    def is_penalised(self) -> Array:
        return self.free.is_penalised

    @property
    def is_linear(self) -> bool:
        return self.free.is_linear

    @property
    def is_separable(self) -> bool:
        return self.free.is_separable

    def values(self, lam: Array, coef: Array) -> Array:
        return self.free.values(lam, coef)

    def slopes(self, lam: Array, coef: Array) -> Array:
        return self.free.slopes(lam, coef)

    def strengths(self, lam: Array | float) -> Array:
        return self.free.strengths(lam)

    def entry_lams(self, magnitudes: Array) -> Array:
        return self.free.entry_lams(magnitudes)

    def violations(self, lam: Array, magnitudes: Array) -> Array:
        return self.free.violations(lam, magnitudes)

    def conjugates(self, lam: Array, magnitudes: Array) -> Array | float:
        return self.free.conjugates(lam, magnitudes)

    def curvatures(self, lam: Array, coef: Array) -> tuple[Array, Array]:
        return self.free.curvatures(lam, coef)

    def pooled(self, values: Array) -> Array:
        return self.free.pooled(values)

    def evened(self, scales: Array) -> Array:
        return self.free.evened(scales)
