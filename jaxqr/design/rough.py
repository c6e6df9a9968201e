"""Cheaper products with a dense X, which bound the size of the exact ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.design import Dense, Design
from jaxqr.primitives.numerics import divide, dot, epsilon, long_dot, worst_rounding


def rough_view(design: Design, weights: Array, norms: Array) -> "Rough | Uncentered | None":
    if not isinstance(design, Dense) or design.is_tall:
        return None
    if not design.blocked:
        return Rough.build(design.values, weights, norms)
    return (
        None if design.center is None else Uncentered(design.values, design.center, weights, norms)
    )


class Uncentered(NamedTuple):
    """An X too large to copy. Its centres come off after the product, which loses digits."""

    values: Array
    center: Array
    weights: Array
    norms: Array

    def correlation_bounds(self, duals: Array) -> Array:
        sums = jnp.sum(duals, axis=-1, keepdims=True)
        lengths = jnp.sqrt(jnp.sum(duals * divide(duals, self.weights), axis=-1, keepdims=True))
        raw_norms = self.norms + 2 * jnp.sqrt(jnp.sum(self.weights)) * jnp.abs(self.center)
        error = worst_rounding(duals.dtype, self.weights.size) * lengths * raw_norms
        return jnp.abs(long_dot(duals, self.values) - sums * self.center) + error


class Rough(NamedTuple):
    """A float32 copy, at half the memory traffic.

    Both factors of a product have unit length, so nothing overflows and the error is known.
    """

    values: Array
    norms: Array
    roots: Array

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
