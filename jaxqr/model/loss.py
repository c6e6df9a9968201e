"""The pinball loss and its smoothed form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.primitives.numerics import divide, long_dot
from jaxqr.primitives.reductions import total


def effective_rows(weights: Array) -> Array:
    """Count the rows. Whole weights stand for repeated rows, and any others only weigh them."""
    are_counts = (weights % 1 == 0).all()
    return are_counts * weights.sum() + ~are_counts * (weights > 0).sum().astype(weights.dtype)


class Sides(NamedTuple):
    """The slopes of each row's loss per unit of weight, for negative and for positive residuals."""

    left: Array
    right: Array


class Loss(NamedTuple):
    """The weighted, optionally smoothed, pinball loss of y minus the fitted values.

    Each row's dual value θ_i lies between the two slopes of its loss. These intervals form the dual
    *box*.

    In a joint fit each row has its own slopes, `by_row`, and `tau` is one half. A row whose right
    slope is zero is a *constraint row*: its steep left slope is an exact (big-M) penalty on a
    negative residual.
    """

    y: Array
    tau: Array
    weights: Array
    smoothing: Array | None
    by_row: Sides | None = None

    @property
    def left(self) -> Array:
        return self.tau - 1 if self.by_row is None else self.by_row.left

    @property
    def right(self) -> Array:
        return self.tau if self.by_row is None else self.by_row.right

    @property
    def lower(self) -> Array:
        """The lower side of the dual box, which is the slope left of zero."""
        return self.weights * self.left

    @property
    def upper(self) -> Array:
        return self.weights * self.right

    @property
    def curvature(self) -> Array | float:
        """The second derivative of each row's conjugate."""
        return 0.0 if self.smoothing is None else divide(self.smoothing, self.weights)

    @property
    def typical_size(self) -> Array:
        """The geometric mean of the non-zero |y|: a unit for y that outliers barely move."""
        weights = jnp.where(self.y != 0, self.weights, 0)
        logs = jnp.log(jnp.where(self.y != 0, jnp.abs(self.y), 1))
        # Inside a reduction, XLA would take the logarithms one at a time.
        return jnp.exp(divide(long_dot(weights, logs), total(weights)))

    def pinball(self, residual: Array) -> Array:
        return residual * jnp.where(residual > 0, self.right, self.left)

    def values(self, residual: Array) -> Array:
        exact = self.pinball(residual)
        if self.smoothing is None:
            return self.weights * exact
        slope = jnp.clip(divide(residual, self.smoothing), self.tau - 1, self.tau)
        smoothed = slope * (residual - self.smoothing * slope / 2)
        return self.weights * jnp.where(self.smoothing > 0, smoothed, exact)

    def conjugates(self, dual: Array) -> Array:
        """Return each row's convex conjugate at a θ in the box. It is zero without smoothing."""
        return self.curvature * dual * dual / 2

    def slopes(self, dual: Array) -> Array:
        """Return each dual value per unit of weight, clipped to the box."""
        return jnp.clip(divide(dual, self.weights), self.left, self.right)

    def clipped(self, dual: Array) -> Array:
        """Return the nearest point of the box. NaN becomes its lower side."""
        return jnp.where(dual > self.lower, jnp.minimum(dual, self.upper), self.lower)

    def side(self, residual: Array) -> Array:
        """Return the side of the box that is each residual's slope. Zero counts as negative."""
        return jnp.where(residual > 0, self.upper, self.lower)

    def extents(self, dual: Array) -> Array:
        """Return the distance from zero to the side of the box that each dual value points to."""
        return jnp.where(dual > 0, self.upper, -self.lower)

    def mobility(self, dual: Array) -> Array:
        """Return each row's weight in a projection of θ: the larger, the more that row moves.

        A constraint row's multiplier must not change sign, so it moves in proportion to its size.
        """
        free = self.extents(dual)
        return free if self.by_row is None else jnp.where(self.right == 0, jnp.abs(dual), free)

    def proximal_dual(self, residual: Array, step: Array) -> Array:
        """Return the slope u for which `residual - step * u` is the proximal point."""
        return jnp.clip(residual / (step + self.curvature), self.lower, self.upper)

    def room(self, dual: Array) -> Array:
        """Return each dual value's distance from the nearer side of its box."""
        return jnp.minimum(dual - self.lower, self.upper - dual)
