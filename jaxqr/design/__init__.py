"""The few operations through which everything else touches X."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design.dense import Dense
from jaxqr.design.sparse import Coo, Sparse

Matrix = Array | Coo
Design = Dense | Sparse


def centered(X: Matrix, weights: Array, *, fit_intercept: bool, may_copy: bool = True) -> Design:
    """View X with its columns' offsets removed, which changes nothing but the intercept."""
    if isinstance(X, Coo):
        return Sparse.build(X, weights, center=fit_intercept)
    return Dense.build(X, weights, center=fit_intercept, may_copy=may_copy)


def uncentered(X: Matrix) -> Design:
    """View X as it is. The view's products are linear in X, so they also serve its tangents."""
    return Sparse(X, None) if isinstance(X, Coo) else Dense(X, None, blocked=False)


def column_norms(design: Design, weights: Array) -> Array:
    """Return the columns' weighted lengths, even if their squares underflow."""
    design, weights = lax.stop_gradient((design, weights))
    kind = jnp.finfo(weights.dtype)
    shares, root_total = weights / jnp.sum(weights), jnp.sqrt(jnp.sum(weights))
    least, magnifier = float(kind.tiny) ** 0.5 / float(kind.eps), 2.0 ** (kind.maxexp * 5 // 8)

    def measure(state: tuple[Array, Array]) -> tuple[Array, Array]:
        sizes, scale = state
        found = jnp.sqrt(design.squared_norms(shares, scale)) / scale
        sizes = jnp.where((sizes < least) & ((scale == 1) | (found < jnp.inf)), found, sizes)
        return sizes, jnp.where((scale == 1) & jnp.any(sizes < least), magnifier, 0 * scale)

    start = jnp.zeros(design.shape[1], weights.dtype), jnp.ones_like(root_total)
    return root_total * lax.while_loop(lambda state: state[1] > 0, measure, start)[0]
