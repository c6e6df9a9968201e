"""Standardisation as penalty factors: X is never copied, and coefficients keep their units."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr.design import Matrix, centered
from jaxqr.numerics import worst_rounding


@jax.jit
def column_spreads(X: Matrix, weights: Array) -> Array:
    """Return each column's weighted standard deviation, or one if it is constant."""
    design, shares = centered(X, weights, fit_intercept=True), weights / jnp.sum(weights)
    squares = design.squared_norms(shares)
    variance = squares - design.rmatvec(shares) ** 2
    varies = variance > 4 * worst_rounding(shares.dtype, shares.size) * squares
    return jnp.sqrt(jnp.where(varies, variance, 1))


def effective_rows(weights: Array) -> Array:
    """Count a weight of k as k rows, yet never count fewer rows than have any weight."""
    return jnp.maximum(weights.sum(), (weights > 0).sum().astype(weights.dtype))
