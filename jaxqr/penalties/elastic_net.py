"""The elastic net. Its dual set is the lasso's, but θ may leave that set at a quadratic cost."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.array_types import VectorLike
from jaxqr.boundary.inputs.penalties import PenaltyArgument, checked_ratio
from jaxqr.model.penalty import Penalty
from jaxqr.primitives.numerics import divide


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ElasticNet(PenaltyArgument):
    r"""The lasso mixed with a ridge, which keeps correlated columns together.

    $$\lambda \sum_j w_j \left( a |\beta_j| + (1 - a)\, \beta_j^2 / 2 \right)$$

    The loss is linear in `y` and the ridge is not, so the mixture depends on `y`'s units.

    Args:
        l1_ratio: The $a$, from 0 (a ridge) to 1 (the lasso). It may be traced.

    Examples:
        >>> import jaxqr
        >>> X, y = [[0, 0], [1, 1], [2, 2], [3, 3], [4, 4]], [1, 3, 5, 7, 900]
        >>> fit = jaxqr.solve(X, y, 0.4, 0.5, penalty=ElasticNet(0.5))
        >>> [round(value, 2) for value in fit.coef.tolist()]
        [1.0, 1.0]
    """

    l1_ratio: VectorLike

    def checked(self, n_columns: int, dtype: np.dtype, factors: Array | None) -> Penalty | None:
        ratio, ones = checked_ratio(self.l1_ratio, dtype), np.ones(n_columns, dtype)
        return None if ratio is None else NetPenalty(ratio * ones, (1 - ratio) * ones)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NetPenalty(Penalty):
    """The elastic net by column: `factors` is `l1_ratio` · w_j, and `ridges` is the rest of w_j."""

    ridges: Array

    is_linear: ClassVar[bool] = False

    def values(self, lam: Array, coef: Array) -> Array:
        return super().values(lam, coef) + lam * self.ridges * coef * coef / 2

    def slopes(self, lam: Array, coef: Array) -> Array:
        return super().slopes(lam, coef) + lam * self.ridges * coef

    @property
    def is_penalised(self) -> Array:
        return (self.factors > 0) | (self.ridges > 0)

    def proximal_move(
        self, lam: Array, move: Array, start: Array | float, scales: Array | None, steps: Array
    ) -> Array:
        limited, stiffness = self.limit_move(lam, move, start, scales), lam * self.ridges * steps
        share = divide(stiffness, stiffness + (1 if scales is None else scales))
        return limited + share * (move - limited)

    def lipschitz_norm(self, sizes: Array) -> Penalty:
        return Penalty(self.factors + self.ridges * sizes, signs=self.signs, left_out=self.left_out)

    def conjugates(self, lam: Array, magnitudes: Array) -> Array:
        excess = jnp.maximum(self.violations(lam, magnitudes), 0)
        return divide(excess, lam * self.ridges) * excess / 2

    def curvatures(self, lam: Array, coef: Array) -> tuple[Array, Array]:
        return jnp.where(coef != 0, lam * self.ridges, 0), jnp.zeros_like(coef)

    def weighted(self, factors: Array) -> Self:
        return replace(self, factors=self.factors * factors, ridges=self.ridges * factors)

    def in_units(self, units: Array) -> Self:
        return replace(self, factors=self.factors * units, ridges=self.ridges * units**2)
