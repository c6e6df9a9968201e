"""All that the certificate, the solvers, the rules and the derivatives know about a penalty."""

from abc import ABC, abstractmethod
from typing import Self

import jax.numpy as jnp
from jax import Array


class Penalty(ABC):
    """A pytree. Coefficients and correlations (Xᵀθ) have one entry per column, on the last axis.

    The *dual set* at λ holds the correlations at which zero coefficients are optimal. A column's
    *pull* is the size of its correlation, in a direction that its coefficient may take.
    The defaults are those of a norm that treats each column alone.
    """

    @abstractmethod
    def values(self, lam: Array, coef: Array) -> Array:
        """Return each column's part of the penalty."""

    @abstractmethod
    def slopes(self, lam: Array, coef: Array) -> Array:
        """Return the gradient on the support, and zero elsewhere."""

    @abstractmethod
    def strengths(self, lam: Array | float) -> Array:
        """Return how far the dual set reaches along each column. NumPy arrays must work too."""

    @abstractmethod
    def dual_norm(self, pulls: Array) -> Array:
        """Return the least λ whose dual set holds these pulls, which may be infinite."""

    @abstractmethod
    def violations(self, lam: Array, pulls: Array) -> Array:
        """Return how far each column is outside the dual set. If negative, its optimum is zero."""

    @abstractmethod
    def limit_move(
        self, lam: Array, move: Array, start: Array | float = 0.0, scales: Array | None = None
    ) -> Array:
        """Return the nearest move for which `start + scales * move` is in the dual set.

        A move that is allowed comes back exactly as it is. The scales must be `evened`.
        """

    @abstractmethod
    def take(self, ids: Array) -> Self:
        """Return the penalty of some columns. An index past the last gives an unpenalised one."""

    @property
    def is_penalised(self) -> Array:
        return self.strengths(1.0) > 0

    # A penalty that is not made of straight lines overrides these.

    @property
    def is_linear(self) -> bool:
        """Whether the problem is a linear program, with the `strengths` as costs."""
        return True

    def proximal_move(
        self, lam: Array, move: Array, start: Array | float, scales: Array | None, steps: Array
    ) -> Array:
        """Return the u for which `start + scales * u` is a slope at `steps * (move - u)`."""
        return self.limit_move(lam, move, start, scales)

    def fence(self, sizes: Array) -> "Penalty":
        """Return a norm whose dual set has the slopes at all coefficients up to these sizes."""
        return self

    def conjugates(self, lam: Array, pulls: Array) -> Array | float:
        """Return what these pulls take off the dual value, if they are within a `fence`."""
        return 0.0

    def curvatures(self, lam: Array, coef: Array) -> tuple[Array, Array]:
        """Return d and e, where a group's Hessian on the support is √d (I - e eᵀ) √d."""
        return jnp.zeros_like(coef), jnp.zeros_like(coef)

    # One that ties columns into groups overrides these.

    @property
    def is_separable(self) -> bool:
        return True

    def pooled(self, values: Array) -> Array:
        """Give each column the sum over its group."""
        return values

    def evened(self, scales: Array) -> Array:
        """Return scales like these for which `limit_move` has a closed form. Zeros stay."""
        return scales

    def throughout(self, mask: Array) -> Array:
        """Return where the mask holds for all of a column's group."""
        return mask if self.is_separable else self.pooled((~mask).astype(jnp.int32)) == 0

    def shared_out(self, values: Array) -> Array:
        """Give each column an equal part of its group's sum."""
        return values if self.is_separable else self.pooled(values) / self.pooled(0 * values + 1)

    # And one with constraints on the signs, these.

    @property
    def signs(self) -> Array | None:
        return None

    def pulls(self, correlation: Array) -> Array:
        return abs(correlation)

    def admissible(self, coef: Array) -> Array:
        """Return the nearest coefficients that meet the constraints."""
        return coef
