"""The elastic net. Its dual set is the lasso's; a pull may leave it, at a quadratic price."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.inputs.arrays import VectorLike
from jaxqr.penalties.family import Choice, checked_ratio
from jaxqr.penalties.lasso import Lasso
from jaxqr.primitives.numerics import divide
from jaxqr.primitives.transfers import on_host


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ElasticNet(Choice):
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

    def checked(self, n_columns: int, dtype: np.dtype, factors: Array | None) -> "Mixture | None":
        ratio = checked_ratio(self.l1_ratio, dtype)
        return None if on_host(ratio) == 1 else Mixture(ratio)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mixture:
    l1_ratio: Array

    @property
    def weights(self) -> None:
        return None

    @property
    def is_valid(self) -> Array:
        return (self.l1_ratio >= 0) & (self.l1_ratio <= 1)

    @property
    def is_separable(self) -> bool:
        return True

    @property
    def can_select(self) -> bool:
        return bool(on_host(self.l1_ratio) != 0)

    def penalty(self, factors: Array, units: Array | None) -> "Net":
        scale = 1.0 if units is None else units
        return Net(self.l1_ratio * factors * scale, (1 - self.l1_ratio) * factors * scale**2)

    def like_lasso(self, factors: np.ndarray) -> np.ndarray:
        return float(self.l1_ratio) * factors

    def padded(self, n_columns: int) -> "Mixture":
        return self

    def arranged(self, ids: Array, copies: Array, scales: Array) -> "Mixture":
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Net(Lasso):
    ridges: Array

    def values(self, lam: Array, coef: Array) -> Array:
        return super().values(lam, coef) + lam * self.ridges * coef * coef / 2

    def slopes(self, lam: Array, coef: Array) -> Array:
        return super().slopes(lam, coef) + lam * self.ridges * coef

    @property
    def is_penalised(self) -> Array:
        return (self.factors > 0) | (self.ridges > 0)

    @property
    def is_linear(self) -> bool:
        return False

    def proximal_move(
        self, lam: Array, move: Array, start: Array | float, scales: Array | None, steps: Array
    ) -> Array:
        limited, stiffness = self.limit_move(lam, move, start, scales), lam * self.ridges * steps
        share = divide(stiffness, stiffness + (1 if scales is None else scales))
        return limited + share * (move - limited)

    def fence(self, sizes: Array) -> Lasso:
        return Lasso(self.factors + self.ridges * sizes)

    def conjugates(self, lam: Array, pulls: Array) -> Array:
        excess = jnp.maximum(self.violations(lam, pulls), 0)
        return divide(excess, lam * self.ridges) * excess / 2

    def curvatures(self, lam: Array, coef: Array) -> tuple[Array, Array]:
        return jnp.where(coef != 0, lam * self.ridges, 0), jnp.zeros_like(coef)
