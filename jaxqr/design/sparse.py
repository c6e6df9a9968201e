"""A sparse X, as a list of entries in any order."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr.design.dense import column_centers
from jaxqr.design.operators import Operator
from jaxqr.primitives.numerics import LONG_SUM, indices, long_dot, pick, pinball
from jaxqr.primitives.reductions import count

# `restrict` packs the kept entries into blocks. On a CPU each block has the first number of
# entries. On an accelerator there are the second number of blocks.
_ENTRY_BLOCK, _ACCELERATOR_BLOCKS = 4096, 8
# In float32 a long column is split into partial sums, or *lanes*, of at least this many rows each.
_LANE_ROWS = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coo:
    """Entries `X[rows[k], cols[k]] += values[k]`. An entry outside `shape` is padding."""

    values: Array
    rows: Array
    cols: Array
    shape: tuple[int, int] = field(metadata={"static": True})
    unique: bool = field(metadata={"static": True})

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    def dense_on_host(self, shape: tuple[int, int]) -> np.ndarray:
        """Return a NumPy array of this `shape`, which may be larger than X's."""
        rows, cols, values = map(np.asarray, (self.rows, self.cols, self.values))
        inside, dense = (rows < self.shape[0]) & (cols < self.shape[1]), np.zeros(shape, self.dtype)
        np.add.at(dense, (rows[inside], cols[inside]), values[inside])
        return dense

    def merged(self) -> "Coo":
        """Sum repeated entries, which norms would miscount. Padding becomes zeros at (n, p)."""
        n, p = self.shape
        inside = (self.rows < n) & (self.cols < p)
        rows, cols = jnp.where(inside, self.rows, n), jnp.where(inside, self.cols, p)
        values = jnp.where(inside, self.values, 0)
        if not self.unique:
            rows, cols, values = lax.sort((rows, cols, values), num_keys=2)
            first = (jnp.diff(rows, prepend=-1) != 0) | (jnp.diff(cols, prepend=-1) != 0)
            ranks = jnp.cumsum(first, dtype=jnp.int32) - 1
            values = jax.ops.segment_sum(values, ranks, values.size)
            rows = jnp.full_like(rows, n).at[ranks].set(rows)
            cols = jnp.full_like(cols, p).at[ranks].set(cols)
        return Coo(values, rows, cols, self.shape, unique=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    """The matrix X - center.

    Only a column with a stored entry in every row is centred, since centring would fill in the
    rest. Rows of zero weight are not counted, and so may be wrong, unless `all_rows` are needed.
    """

    entries: Coo
    center: Array | None
    on_cpu: bool = field(default=True, metadata={"static": True})

    @classmethod
    def build(
        cls, X: Coo, weights: Array, *, center: bool, on_cpu: bool, all_rows: bool
    ) -> "Sparse":
        plain = cls(X.merged(), None, on_cpu)
        if not center:
            return plain
        n, p = X.shape
        values, cols = plain.entries.values, plain.entries.cols
        counts = ((weights > 0) | all_rows).astype(jnp.int32)
        is_counted = pick(counts, plain.entries.rows)
        full = plain._column_sums(is_counted) == jnp.sum(counts)
        mean = plain.rmatvec(weights / jnp.sum(weights))
        sample = jnp.zeros(p, X.dtype).at[cols].max(is_counted * jnp.abs(lax.stop_gradient(values)))
        centers = jnp.where(full, column_centers(mean, jnp.sign(mean) * sample, n), 0)
        return cls(replace(plain.entries, values=values - pick(centers, cols)), centers, on_cpu)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.entries.shape

    @property
    def shards(self) -> int:
        return 1

    def matvec(self, coef: Array) -> Array:
        X = self.entries
        return _product(X.values, X.cols, X.rows, coef, X.shape[0])

    def rmatvec(self, dual: Array) -> Array:
        X = self.entries
        (n, p), lanes = X.shape, min(X.values.size // X.shape[1], X.shape[0] // _LANE_ROWS)
        if n <= LONG_SUM or lanes < 2 or X.dtype == jnp.float64:
            return _product(X.values, X.rows, X.cols, dual, p)
        # One long float32 sum would lose digits. So deal each column's rows into several partial
        # sums, and add those.
        sums = _product(X.values, X.rows, X.cols * lanes + X.rows % lanes, dual, p * lanes)
        return jnp.sum(sums.reshape(*dual.shape[:-1], p, lanes), axis=-1)

    def squared_norms(self, weights: Array, scale: Array | float = 1.0) -> Array:
        return self.squared(scale).rmatvec(weights)

    def shifted_losses(
        self, sign: Array | float, shifts: Array, residual: Array, weights: Array, tau: Array
    ) -> Array:
        """Return the pinball loss of `sign * X[:, j] + shifts[j] * residual`; shifts are >= 0."""
        X = self.entries
        background = pick(shifts, X.cols) * pick(residual, X.rows)
        change = pinball(sign * X.values + background, tau) - pinball(background, tau)
        of_zeros = shifts * long_dot(weights, pinball(residual, tau))
        return of_zeros + self._column_sums(pick(weights, X.rows) * change)

    def take(self, ids: Array) -> Array:
        """Return columns `ids` as dense rows; the index p gives zeros."""
        return _densify(self.entries, ids, None)

    def submatrix(self, ids: Array, rows: Array | None, *, repeats: bool = False) -> Array:
        """Like `take`, on some rows. Set `repeats` if `ids` or `rows` may hold an index twice."""
        (n, p), block = self.shape, _densify(self.entries, ids, rows)
        if not repeats:
            return block
        block = pick(block, pick(_ranks(ids, p), ids))
        return block if rows is None else pick(block.T, _ranks(rows, n).at[rows].get(mode="clip")).T

    def squared_row_norms(self, scales: Array) -> Array:
        return self.squared(pick(scales, self.entries.cols)).matvec(jnp.ones_like(scales))

    def restrict(self, keep: Array) -> tuple[Operator, Array]:
        """Return an operator on the kept columns, and each slot's column of X (p if none)."""
        X = self.entries
        kept = pick(keep, X.cols)
        block = _ENTRY_BLOCK if self.on_cpu else -(-X.values.size // _ACCELERATOR_BLOCKS)
        size = -(-X.values.size // block) * block
        source = jnp.nonzero(kept, size=size, fill_value=size)[0].reshape(-1, block)
        values, rows, cols = (pick(part, source) for part in (X.values, X.rows, X.cols))
        packed = Coo(values, rows, cols, X.shape, unique=True)
        p = X.shape[1]
        return PackedEntries(packed, -(-count(kept) // block)), jnp.where(keep, indices(p), p)

    def squared(self, scale: Array | float) -> "Sparse":
        return Sparse(replace(self.entries, values=(scale * self.entries.values) ** 2), None)

    def _column_sums(self, terms: Array) -> Array:
        return jax.ops.segment_sum(terms, self.entries.cols, self.shape[1])


class PackedEntries(NamedTuple):
    """The kept columns' entries, in the first `n_filled` blocks. Products read only those."""

    blocks: Coo
    n_filled: Array

    def matvec(self, coef: Array) -> Array:
        return self._product(self.blocks.cols, self.blocks.rows, coef, self.blocks.shape[0])

    def rmatvec(self, dual: Array) -> Array:
        return self._product(self.blocks.rows, self.blocks.cols, dual, self.blocks.shape[1])

    def _product(self, source: Array, target: Array, vector: Array, size: int) -> Array:
        def add_block(index: Array, total: Array) -> Array:
            terms = self.blocks.values[index] * pick(vector, source[index])
            return total.at[target[index]].add(terms, wrap_negative_indices=False)

        return lax.fori_loop(0, self.n_filled, add_block, jnp.zeros(size, vector.dtype))


def _product(values: Array, source: Array, target: Array, vectors: Array, size: int) -> Array:
    """Add `values * vectors[..., source]` into `size` sums, at the indices `target`.

    With a stack of vectors, each entry of X is read once for all of them.
    """
    terms = pick(vectors.T, source) * (values if vectors.ndim == 1 else values[:, None])
    return jax.ops.segment_sum(terms, target, size).T


def _ranks(chosen: Array, size: int) -> Array:
    """Return where in `chosen` each index up to `size` first is, or an index past its end."""
    # With `set`, a GPU could keep another of an index's places each time that it is asked.
    nowhere = jnp.full(size + 1, chosen.size, jnp.int32)
    return nowhere.at[jnp.where(chosen < size, chosen, size + 1)].min(indices(chosen.size))


def _densify(X: Coo, ids: Array, rows: Array | None) -> Array:
    """Return the columns `ids` on some rows, or on all: `[columns, rows]`."""
    n, p = X.shape
    height = n if rows is None else rows.size
    slots, places = _ranks(ids, p)[X.cols], X.rows if rows is None else _ranks(rows, n)[X.rows]
    block = jnp.zeros((ids.size, height), X.dtype)
    if block.size > jnp.iinfo(jnp.int32).max // 2:
        return block.at[slots, places].add(X.values, wrap_negative_indices=False)
    # Scattering by one flat index is twice as fast as by a row and a column.
    cells = jnp.where(places < height, slots * height + places, block.size)
    return block.ravel().at[cells].add(X.values, wrap_negative_indices=False).reshape(block.shape)
