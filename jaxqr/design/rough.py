"""A float32 copy of X, whose products bound the exact ones at half the memory traffic."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.design import Dense, Design
from jaxqr.primitives.numerics import divide, dot, epsilon


class Rough(NamedTuple):
    """Both factors of a product have unit length, so nothing overflows and the error is known."""

    values: Array
    norms: Array
    roots: Array

    @classmethod
    def of(cls, design: Design, weights: Array, norms: Array) -> "Rough | None":
        """Return the copy of a dense design that is itself a copy, and so is small."""
        if isinstance(design, Dense) and not design.blocked:
            return cls.build(design.values, weights, norms)
        return None

    @classmethod
    def build(cls, centered: Array, weights: Array, norms: Array) -> "Rough":
        roots = jnp.sqrt(weights)
        return cls(
            (centered * roots[:, None] * divide(1.0, norms)).astype(jnp.float32), norms, roots
        )

    def correlation_bounds(self, duals: Array) -> Array:
        """Return upper bounds on |Xᵀθ|, for a stack of θ."""
        scaled = divide(duals, self.roots)
        lengths = jnp.sqrt(jnp.sum(scaled**2, axis=-1, keepdims=True))
        cosines = dot(divide(scaled, lengths).astype(jnp.float32), self.values)
        # Twice the worst case for a sum of this length, in any order.
        error = (self.roots.size + 4) * epsilon(jnp.float32)
        return (jnp.abs(cosines).astype(duals.dtype) + error) * lengths * self.norms
