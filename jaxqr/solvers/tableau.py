"""A simplex tableau whose rank-one updates wait in a buffer.

On a CPU an update in place costs several times more than a product with the same
matrix. So pivots only append their two vectors, and one matrix product applies them all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.primitives.numerics import dot, entry, indices, pick, with_entry
from jaxqr.primitives.reductions import some

_COLUMNS_AT_ONCE = 8


class Updates(NamedTuple):
    left: Array
    right: Array
    size: Array


class Tableau(NamedTuple):
    """The matrix `base - leftᵀ right`.

    Row q says how much each basic variable falls when non-basic variable q rises by one.
    """

    base: Array
    updates: Updates

    def row(self, q: Array) -> Array:
        return entry(self.base, q) - dot(entry(self.updates.left, q, axis=1), self.updates.right)

    def exchanged(self, q: Array, i: Array, edge: Array, inverse: Array) -> tuple["Tableau", Array]:
        """Pivot on entry i of row q, which is `edge`; an `inverse` of zero changes nothing.

        Also return the multiple of the edge that each row has lost.
        """
        left, right, size = self.updates
        moves = inverse != 0
        # Written before it is read again, or XLA copies the buffer at every pivot.
        right = with_entry(right, size, edge - ((indices(edge.size) == i) & moves))
        column = entry(self.base, i, axis=1) - dot(entry(right, i, axis=1), left)
        ratios = jnp.where(indices(column.size) == q, inverse + moves, column * inverse)
        return Tableau(self.base, Updates(with_entry(left, size, ratios), right, size + 1)), ratios

    def matvec(self, vector: Array) -> Array:
        return dot(self.base, vector) - dot(dot(self.updates.right, vector), self.updates.left)

    def columns(self, ids: Array) -> Array:
        """An index past the last column gives zeros."""
        left, right, _ = self.updates
        return _columns(self.base, ids) - dot(left.T, _columns(right, ids))

    def sparse_matvec(self, vector: Array) -> Array:
        """Like `matvec`, at a cost that follows the number of non-zero entries."""

        def add_some(state: tuple[Array, ...]) -> tuple[Array, ...]:
            is_left, *totals = state
            flags, ids = lax.top_k(is_left, _COLUMNS_AT_ONCE)
            factors = flags.astype(vector.dtype) * pick(vector, ids)
            totals = [
                total + jnp.sum(_columns(matrix, ids) * factors, axis=1)
                for total, matrix in zip(totals, (self.base, self.updates.right), strict=True)
            ]
            return jnp.where(indices(vector.size) > jnp.max(ids), is_left, 0), *totals

        zeros = (jnp.zeros(len(each), vector.dtype) for each in (self.base, self.updates.right))
        start = (vector != 0).astype(jnp.float32), *zeros
        _, direct, buffered = lax.while_loop(lambda state: some(state[0] > 0), add_some, start)
        return direct - dot(buffered, self.updates.left)

    def rmatvec(self, vector: Array) -> Array:
        return dot(vector, self.base) - dot(dot(self.updates.left, vector), self.updates.right)

    def flushed(self) -> Array:
        return self.base - dot(self.updates.left.T, self.updates.right)


def _columns(matrix: Array, ids: Array) -> Array:
    return matrix.at[:, ids].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def no_updates(base: Array, capacity: int) -> Updates:
    left, right = (jnp.zeros((capacity, size), base.dtype) for size in base.shape)
    return Updates(left, right, jnp.int32(0))
