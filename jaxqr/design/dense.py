"""A dense X, on one device or sharded by columns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr.design.operators import Block, Masked, Operator, block_entries
from jaxqr.design.sharding import shard_count
from jaxqr.primitives.numerics import argmax, dot, indices, long_dot, pick, pinball, worst_rounding
from jaxqr.primitives.reductions import count, total

# A wide X of more bytes than this gets no centred copy. Each product centres it instead, a block of
# columns at a time.
COPY_BYTES = 2**25
# No dense working set has more entries than this, unless the simplex solver is asked for.
LARGEST_BLOCK = 2**27
_MIN_BLOCK_WIDTH = 128
# With fewer entries than this, skipping rows of X saves less time than it takes to compile.
_SKIPPABLE_ROWS_ENTRIES = 2**19
# The first buffer of `Chunks` holds this many columns. Each later one multiplies the total by this.
_FIRST_CHUNK = 64
_CHUNK_GROWTH = 1.7


def column_centers(mean: Array, sample: Array, n: int) -> Array:
    """Return the means, or a column's `sample` value if that is within rounding of its mean.

    A constant column then centres to exactly zero.
    """
    close = jnp.abs(mean - sample) <= 4 * worst_rounding(mean.dtype, n) * jnp.abs(sample)
    return lax.stop_gradient(jnp.where(close, sample, mean))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense:
    """The matrix X - center, held in one of three ways.

    * If it is not `blocked`, `values` is already centred.
    * If it is `blocked`, `values` is X itself, and products centre a block of columns at a time.
      X may then hold small integers. If so there is always a `center`, and subtracting it converts.
    * If there is also a `block`, products use that instead. It is a centred copy for the solvers on
      a CPU: transposed, with the intercept's column first, and zeros in the rows of zero weight.
    """

    values: Array
    center: Array | None
    blocked: bool = field(metadata={"static": True})
    on_cpu: bool = field(default=True, metadata={"static": True})
    block: Block | None = None

    @classmethod
    def build(
        cls,
        X: Array,
        weights: Array,
        *,
        center: bool,
        on_cpu: bool,
        may_copy: bool,
        by_column: bool,
    ) -> "Dense":
        (n, p), is_whole, dtype = X.shape, shard_count(X) == 1, weights.dtype
        is_large = is_centered_in_blocks(X.shape, dtype, on_cpu)
        by_column = by_column and on_cpu and is_whole and not is_large
        blocked = (is_large or by_column or not may_copy) and is_whole
        centers = None if X.dtype == dtype else jnp.zeros(p, dtype)
        if center:
            in_blocks = centers is not None or (blocked and not by_column)
            means = cls(X, centers, in_blocks, on_cpu).rmatvec(weights / total(weights))
            centers = column_centers(means, X[argmax(weights)].astype(dtype), n)
        view = cls(X, centers, blocked, on_cpu)
        if blocked and not by_column:
            return view
        centered = X if centers is None else X - centers
        if not by_column:
            return replace(view, values=centered)
        counts = weights > 0
        ones, centered = (counts & center).astype(dtype), jnp.where(counts[:, None], centered, 0)
        return replace(view, block=Block(jnp.concatenate([ones[None], centered.T])))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def shards(self) -> int:
        return shard_count(self.values)

    @property
    def suits_rows(self) -> bool:
        """Whether `values` is X itself, and is worth reading as `Rows`."""
        return self.on_cpu and self.blocked and self.values.size >= _SKIPPABLE_ROWS_ENTRIES

    def matvec(self, coef: Array) -> Array:
        if self.block is not None:
            return self.block.matvec(jnp.concatenate([jnp.zeros_like(coef[..., :1]), coef], -1))
        if not self.blocked:
            return _times(self.values, coef)
        width, blocks = self._blocking()

        def add_block(index: Array, total: Array) -> Array:
            block, start = self._block(index)
            part = lax.dynamic_slice_in_dim(coef, start, width, axis=-1)
            unseen = start + indices(width) >= index * width
            return total + _times(block, jnp.where(unseen, part, 0))

        total = jnp.zeros((*coef.shape[:-1], self.shape[0]), coef.dtype)
        return lax.fori_loop(0, blocks, add_block, total)

    def rmatvec(self, dual: Array) -> Array:
        if self.block is not None:
            return self.block.rmatvec(dual)[..., 1:]
        return self._map_columns(lambda block: long_dot(dual, block))

    def squared_norms(self, weights: Array, scale: Array | float = 1.0) -> Array:
        if self.block is not None:
            return total((scale * self.block.values) ** 2 * weights)[1:]
        return self._map_columns(lambda block: jnp.sum(weights[:, None] * (scale * block) ** 2, 0))

    def shifted_losses(
        self, sign: Array | float, shifts: Array, residual: Array, weights: Array, tau: Array
    ) -> Array:
        """Return the pinball loss of `sign * X[:, j] + shifts[j] * residual`, for each j."""

        def losses(block: Array, shift: Array) -> Array:
            return long_dot(weights, pinball(sign * block + residual[:, None] * shift, tau))

        return self._map_columns(losses, shifts)

    def take(self, ids: Array) -> Array:
        """Return columns `ids` as rows; the index p gives zeros."""
        if self.block is not None:
            return pick(self.block.values, ids + 1)
        inside = jnp.minimum(ids, self.shape[1] - 1)
        block = self._centered(jnp.take(self.values, inside, axis=1, mode="clip"), inside)
        return jnp.where(ids < self.shape[1], block, 0).T

    def restrict(self, keep: Array) -> tuple[Operator, Array]:
        """Return an operator on the kept columns, and each slot's column of X (p if none).

        The columns are copied, so that products skip the others. A sharded X is only masked.
        """
        p = self.shape[1]
        if self.shards > 1:
            return Masked(self, keep), jnp.where(keep, indices(p), p)
        ids = jnp.nonzero(keep, size=p, fill_value=p)[0].astype(jnp.int32)
        chunks = tuple(self.take(ids[start:end]) for start, end in pairwise(_chunk_edges(p)))
        return Chunks(chunks, count(keep)), ids

    def _centered(self, block: Array, ids: Array | slice) -> Array:
        return block - self.center[ids] if self.blocked and self.center is not None else block

    def _blocking(self) -> tuple[int, int]:
        width = _block_width(self.shape, self.on_cpu)
        return width, -(-self.shape[1] // width)

    def _block(self, index: Array) -> tuple[Array, Array]:
        """Return a centred block and its first column. The last overlaps its neighbour."""
        width, _ = self._blocking()
        start = jnp.minimum(index * width, self.shape[1] - width)
        block = lax.dynamic_slice_in_dim(self.values, start, width, axis=1)
        if self.center is not None:
            block = block - lax.dynamic_slice_in_dim(self.center, start, width)
        return block, start

    def _map_columns(self, function: Callable[..., Array], *per_column: Array) -> Array:
        if not self.blocked:
            return function(self.values, *per_column)
        width, blocks = self._blocking()

        def evaluate(index: Array) -> tuple[Array, Array]:
            block, start = self._block(index)
            parts = (lax.dynamic_slice_in_dim(values, start, width) for values in per_column)
            if self.on_cpu and block.dtype == jnp.float32:
                # XLA would fuse the centring into a library's long sum, which then takes scratch
                # space from the heap for each block. That fragments the heap by gigabytes.
                block = lax.optimization_barrier(block)
            return function(block, *parts), start

        def store(index: Array, result: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(result, *evaluate(index), axis=-1)

        part, _ = jax.eval_shape(evaluate, 0)
        result = jnp.zeros((*part.shape[:-1], self.shape[1]), part.dtype)
        return lax.fori_loop(0, blocks, store, result)


class Chunks(NamedTuple):
    """The kept columns, packed at the front of a series of buffers of growing size.

    Products skip the buffers that stay empty. These are separate arrays, because XLA would copy a
    slice of a single array before multiplying by it.
    """

    chunks: tuple[Array, ...]
    n_kept: Array

    def matvec(self, coef: Array) -> Array:
        total = jnp.zeros_like(self.chunks[0][0])
        for chunk, start, end in self._spans():
            total = lax.cond(
                start < self.n_kept,
                lambda total, part, chunk: total + dot(part, chunk),
                lambda total, *_: total,
                total,
                coef[start:end],
                chunk,
            )
        return total

    def rmatvec(self, dual: Array) -> Array:
        return jnp.concatenate(
            [
                lax.cond(start < self.n_kept, long_dot, _zero_product, chunk, dual)
                for chunk, start, _ in self._spans()
            ]
        )

    def _spans(self) -> list[tuple[Array, int, int]]:
        edges = _chunk_edges(sum(len(chunk) for chunk in self.chunks))
        return list(zip(self.chunks, edges[:-1], edges[1:], strict=True))


def _times(X: Array, coef: Array) -> Array:
    # Given `dot(coef, X.T)` with a single vector, XLA would copy X to transpose it.
    return dot(X, coef) if coef.ndim == 1 else dot(coef, X.T)


def _zero_product(chunk: Array, _: Array) -> Array:
    return jnp.zeros(len(chunk), chunk.dtype)


def _chunk_edges(p: int) -> list[int]:
    edges = [0, min(_FIRST_CHUNK, p)]
    while edges[-1] < p:
        edges.append(min(int(edges[-1] * _CHUNK_GROWTH), p))
    return edges


def keeps_its_integers(X: object, dtype: np.dtype) -> bool:
    """Whether X is large and has one-byte entries, and so is not converted to `dtype` at once."""
    if not isinstance(X, Array | np.ndarray) or X.dtype not in (np.int8, np.uint8, np.bool_):
        return False
    return X.size * dtype.itemsize > COPY_BYTES and shard_count(X) == 1


def is_centered_in_blocks(shape: tuple[int, ...], dtype: np.dtype, on_cpu: bool) -> bool:
    n, p = shape
    return n * p * dtype.itemsize > COPY_BYTES and p > 4 * _block_width(shape, on_cpu)


def _block_width(shape: tuple[int, ...], on_cpu: bool) -> int:
    return min(shape[1], max(_MIN_BLOCK_WIDTH, block_entries(on_cpu) // shape[0]))
