"""A sparse X, as a list of entries in any order."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr.array_types import as_leaf
from jaxqr.design.dense import Dense
from jaxqr.design.matrix import Centering, Matrix, column_centers
from jaxqr.design.operators import Operator
from jaxqr.design.precise import Pair, exact_product, segment_sums
from jaxqr.primitives.numerics import LONG_SUM, cast, extended, indices, long_dot, pick, pinball
from jaxqr.primitives.reductions import count

# `restrict` packs the kept entries into blocks. On a CPU each block has the first number of
# entries. On an accelerator there are the second number of blocks.
_ENTRY_BLOCK, _ACCELERATOR_BLOCKS = 4096, 8
# In float32 a long column is split into partial sums, or *lanes*, of at least this many rows each.
_LANE_ROWS = 256
# With up to this many cells, padding makes it dense, since its working set would be as large.
_DENSE_CELLS = 2**14


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse(Matrix):
    """Entries `X[rows[k], cols[k]] += values[k]`. An entry outside `dims` is padding."""

    values: Array
    rows: Array
    cols: Array
    dims: tuple[int, int] = field(metadata={"static": True})
    unique: bool = field(metadata={"static": True})
    center: Array | None = None
    on_cpu: bool = field(default=True, metadata={"static": True})
    can_pad: ClassVar[bool] = True

    @classmethod
    def zeros(cls, shape: tuple[int, int], dtype: np.dtype) -> "Sparse":
        """It has one entry, since gathers cannot read from an empty array."""
        zero = as_leaf(np.zeros(1, np.int32))
        return cls(zero.astype(dtype), zero, zero, shape, unique=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.dims

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def n_entries(self) -> int:
        return self.values.size

    @property
    def is_explicit(self) -> bool:
        return False

    @property
    def shards(self) -> int:
        return 1

    def n_bytes(self, dtype: np.dtype, on_cpu: bool) -> float:
        return 3 * self.n_entries * (dtype.itemsize + 8)

    def astype(self, dtype: np.dtype) -> Matrix:
        return replace(self, values=cast(self.values, dtype))

    def centered(self, how: Centering) -> Matrix:
        """Only a column with an entry in every row is centred, or the rest would fill in."""
        X, (n, p) = replace(self._merged(), on_cpu=how.on_cpu), self.shape
        if not how.has_intercept:
            return X
        counts = ((how.weights > 0) | how.all_rows).astype(jnp.int32)
        is_counted, mean = pick(counts, X.rows), X.rmatvec(how.weights / jnp.sum(how.weights))
        full = X._column_sums(is_counted) == jnp.sum(counts)
        sample = jnp.zeros(p, X.dtype).at[X.cols].max(is_counted * abs(lax.stop_gradient(X.values)))
        centers = jnp.where(full, column_centers(mean, jnp.sign(mean) * sample, n), 0)
        return replace(X, values=X.values - pick(centers, X.cols), center=centers)

    def padded(self, shape: tuple[int, int], round_up: Callable[[int], int]) -> Matrix:
        if shape[0] * shape[1] <= _DENSE_CELLS:
            return Dense(as_leaf(self.to_numpy())).padded(shape, round_up)
        size = round_up(self.n_entries)
        cells = extended(self.rows, size, shape[0]), extended(self.cols, size, shape[1])
        return Sparse(extended(self.values, size), *cells, shape, self.unique)

    def first_columns(self, p: int) -> Matrix:
        return replace(self, dims=(self.shape[0], p))

    def to_numpy(self) -> np.ndarray:
        rows, cols, values = map(np.asarray, (self.rows, self.cols, self.values))
        inside = (rows < self.shape[0]) & (cols < self.shape[1])
        dense = np.zeros(self.shape, self.dtype)
        np.add.at(dense, (rows[inside], cols[inside]), values[inside])
        return dense

    def precise_products(
        self, ones: Array, coef: Array, dual: Array, on_cpu: bool
    ) -> tuple[Pair, Pair]:
        n, p = self.shape
        values, rows = jnp.append(ones, self.values), jnp.append(indices(n), self.rows)
        cols = jnp.append(jnp.zeros(n, self.cols.dtype), self.cols + 1)
        fitted = segment_sums(exact_product(values, pick(coef, cols)), rows, n)
        return fitted, segment_sums(exact_product(values, pick(dual, rows)), cols, p + 1)

    def matvec(self, coef: Array) -> Array:
        return _product(self.values, self.cols, self.rows, coef, self.shape[0])

    def rmatvec(self, dual: Array) -> Array:
        (n, p), lanes = (
            self.shape,
            min(self.values.size // self.shape[1], self.shape[0] // _LANE_ROWS),
        )
        if n <= LONG_SUM or lanes < 2 or self.dtype == jnp.float64:
            return _product(self.values, self.rows, self.cols, dual, p)
        # One long float32 sum would lose digits. So deal each column's rows into several partial
        # sums, and add those.
        sums = _product(
            self.values, self.rows, self.cols * lanes + self.rows % lanes, dual, p * lanes
        )
        return jnp.sum(sums.reshape(*dual.shape[:-1], p, lanes), axis=-1)

    def squared_norms(self, weights: Array, scale: Array | float = 1.0) -> Array:
        return self.squared(scale).rmatvec(weights)

    def shifted_losses(
        self, sign: Array | float, shifts: Array, residual: Array, weights: Array, tau: Array
    ) -> Array:
        background = pick(shifts, self.cols) * pick(residual, self.rows)
        change = pinball(sign * self.values + background, tau) - pinball(background, tau)
        of_zeros = shifts * long_dot(weights, pinball(residual, tau))
        return of_zeros + self._column_sums(pick(weights, self.rows) * change)

    def take(self, ids: Array) -> Array:
        return _densify(self, ids, None)

    def submatrix(self, ids: Array, rows: Array | None, *, repeats: bool = False) -> Array:
        (n, p), block = self.shape, _densify(self, ids, rows)
        if not repeats:
            return block
        block = pick(block, pick(_ranks(ids, p), ids))
        return block if rows is None else pick(block.T, _ranks(rows, n).at[rows].get(mode="clip")).T

    def squared_row_norms(self, scales: Array) -> Array:
        return self.squared(pick(scales, self.cols)).matvec(jnp.ones_like(scales))

    def restrict(self, keep: Array) -> tuple[Operator, Array]:
        kept = pick(keep, self.cols)
        block = _ENTRY_BLOCK if self.on_cpu else -(-self.values.size // _ACCELERATOR_BLOCKS)
        size = -(-self.values.size // block) * block
        source = jnp.nonzero(kept, size=size, fill_value=size)[0].reshape(-1, block)
        values, rows, cols = (pick(part, source) for part in (self.values, self.rows, self.cols))
        packed = Sparse(values, rows, cols, self.shape, unique=True)
        p = self.shape[1]
        return PackedEntries(packed, -(-count(kept) // block)), jnp.where(keep, indices(p), p)

    def squared(self, scale: Array | float) -> "Sparse":
        return replace(self, values=(scale * self.values) ** 2)

    def _merged(self) -> "Sparse":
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
        return Sparse(values, rows, cols, self.shape, unique=True)

    def _column_sums(self, terms: Array) -> Array:
        return jax.ops.segment_sum(terms, self.cols, self.shape[1])


class PackedEntries(NamedTuple):
    """The kept columns' entries, in the first `n_filled` blocks. Products read only those."""

    blocks: Sparse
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


def _densify(X: Sparse, ids: Array, rows: Array | None) -> Array:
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
