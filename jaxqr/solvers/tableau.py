"""A simplex tableau whose rank-one updates wait in a buffer.

On a CPU an update in place costs several times more than a product with the same
matrix. So pivots only append their two vectors, and one matrix product applies them all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.numerics import dot


class Updates(NamedTuple):
    left: Array
    right: Array
    size: Array

    def append(self, left: Array, right: Array) -> "Updates":
        return Updates(
            lax.dynamic_update_index_in_dim(self.left, left, self.size, 0),
            lax.dynamic_update_index_in_dim(self.right, right, self.size, 0),
            self.size + 1,
        )


class Tableau(NamedTuple):
    """The matrix `base - leftᵀ right`.

    Row q says how much each basic variable falls when non-basic variable q rises by one.
    """

    base: Array
    updates: Updates

    def row(self, q: Array) -> Array:
        return self.base[q] - dot(self.updates.left[:, q], self.updates.right)

    def column(self, i: Array) -> Array:
        return self.base[:, i] - dot(self.updates.right[:, i], self.updates.left)

    def matvec(self, vector: Array) -> Array:
        return dot(self.base, vector) - dot(dot(self.updates.right, vector), self.updates.left)

    def rmatvec(self, vector: Array) -> Array:
        return dot(vector, self.base) - dot(dot(self.updates.left, vector), self.updates.right)

    def flushed(self) -> Array:
        return self.base - dot(self.updates.left.T, self.updates.right)


def no_updates(base: Array, capacity: int) -> Updates:
    left, right = (jnp.zeros((capacity, size), base.dtype) for size in base.shape)
    return Updates(left, right, jnp.int32(0))
