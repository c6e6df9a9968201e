"""The pinball loss and its smoothed form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.primitives.numerics import divide, pinball
from jaxqr.primitives.reductions import total


class Loss(NamedTuple):
    """The rows' side of a problem: the weighted, optionally smoothed, pinball loss of y - fit."""

    y: Array
    tau: Array
    weights: Array
    smoothing: Array | None

    @property
    def lower(self) -> Array:
        """The lower side of the dual box, which is the slope left of zero."""
        return self.weights * (self.tau - 1)

    @property
    def upper(self) -> Array:
        return self.weights * self.tau

    @property
    def curvature(self) -> Array | float:
        """The second derivative of each row's conjugate."""
        return 0.0 if self.smoothing is None else divide(self.smoothing, self.weights)

    @property
    def typical_size(self) -> Array:
        """The geometric mean of the non-zero |y|: a unit for y that outliers barely move."""
        weights = jnp.where(self.y != 0, self.weights, 0)
        logs = jnp.log(jnp.where(self.y != 0, jnp.abs(self.y), 1))
        return jnp.exp(divide(total(weights * logs), total(weights)))

    def values(self, residual: Array) -> Array:
        exact = pinball(residual, self.tau)
        if self.smoothing is None:
            return self.weights * exact
        slope = jnp.clip(divide(residual, self.smoothing), self.tau - 1, self.tau)
        smoothed = slope * (residual - self.smoothing * slope / 2)
        return self.weights * jnp.where(self.smoothing > 0, smoothed, exact)

    def conjugates(self, dual: Array) -> Array:
        return self.curvature * dual * dual / 2

    def slopes(self, dual: Array) -> Array:
        """Return each dual value per unit of weight, clipped to the box."""
        return jnp.clip(divide(dual, self.weights), self.tau - 1, self.tau)

    def sides(self, dual: Array) -> Array:
        """Return how far the box reaches on each dual value's side of zero."""
        return jnp.where(dual > 0, self.upper, -self.lower)

    def proximal_dual(self, residual: Array, step: Array) -> Array:
        """Return the slope u for which `residual - step * u` is the proximal point."""
        return jnp.clip(residual / (step + self.curvature), self.lower, self.upper)

    def room(self, dual: Array) -> Array:
        """Return each dual value's distance from the nearer side of its box."""
        return jnp.minimum(dual - self.lower, self.upper - dual)
