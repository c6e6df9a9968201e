"""A dense X, on one device or sharded by columns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr.array_types import as_leaf
from jaxqr.design.matrix import Centering, Matrix, column_centers
from jaxqr.design.operators import Block, Operator, WithIntercept, block_entries
from jaxqr.design.precise import Pair, dense_products
from jaxqr.design.rows import Rows, StoredRows
from jaxqr.primitives.numerics import (
    aligned_zeros,
    argmax,
    cast,
    dot,
    entry,
    indices,
    long_dot,
    pick,
)
from jaxqr.primitives.reductions import count, total
from jaxqr.primitives.selection import nonzeros

# A wide X of more bytes than this gets no centred copy. Each product centres it instead, a block of
# columns at a time.
COPY_BYTES = 2**25
# With up to this many columns the limit is higher, since a working set would copy them all.
_NARROW_COLUMNS = 1100
# No dense working set has more entries than this, unless the simplex solver is asked for.
LARGEST_BLOCK = 2**27
_MIN_BLOCK_WIDTH, _COPIED_COLUMNS = 128, 64
# Sums over the rows go a few rows at a time, if those are this long.
_SUMMED_ROWS, _LONG_ROW = 8, 2048
# With fewer entries than this, skipping rows of X saves less time than it takes to compile.
_SKIPPABLE_ROWS_ENTRIES = 2**19
# The first buffer of `Chunks` holds this many columns. Each later one multiplies the total by this.
_FIRST_CHUNK = 64
_CHUNK_GROWTH = 1.7


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense(Matrix):
    """The matrix X - center, held in one of three ways.

    * If it is not `blocked`, `values` is already centred.
    * If it is `blocked`, `values` is X itself, and products centre a block of columns at a time.
    * If there is also a `block`, products use that instead. It is a centred copy for the solvers on
      a CPU: transposed, with the intercept's column first, and zeros in the rows of zero weight.
    """

    values: Array
    center: Array | None = None
    blocked: bool = field(default=False, metadata={"static": True})
    on_cpu: bool = field(default=True, metadata={"static": True})
    block: Block | None = None
    can_pad: ClassVar[bool] = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def n_bytes(self, dtype: np.dtype, on_cpu: bool) -> float:
        is_moved, stays = isinstance(self.values, np.ndarray), self._keeps_its_type(dtype)
        # For an accelerator, the host makes the conversion.
        is_cast = self.dtype != dtype and not stays and (on_cpu or not is_moved)
        copies = is_moved * (self.values.dtype.itemsize / dtype.itemsize if stays else 1) + is_cast
        return (copies + (not self._is_large(dtype, on_cpu))) * self.n_entries * dtype.itemsize

    def astype(self, dtype: np.dtype) -> Matrix:
        if self._keeps_its_type(dtype):
            return Converted(self.values, blocked=True, floats=dtype)
        return Dense(self.converted(dtype))

    def converted(self, dtype: np.dtype) -> Array:
        """Return the entries as floats: on the host, if they are there."""
        return cast(self.values, dtype)

    def centered(self, how: Centering) -> Matrix:
        weights, is_whole, centers = how.weights, self.shards == 1, None
        is_large, view = self._is_large(self.dtype, how.on_cpu), replace(self, on_cpu=how.on_cpu)
        by_column = (
            how.for_solvers and not how.all_rows and how.on_cpu and is_whole and not is_large
        )
        blocked = (is_large or by_column or not how.may_copy) and is_whole
        if how.has_intercept:
            reader = replace(view, blocked=self.blocked or (blocked and not by_column))
            sample = self._floats(self.values[argmax(weights)], slice(None))
            centers = column_centers(reader.rmatvec(weights / total(weights)), sample, weights.size)
        view = replace(view, center=centers, blocked=blocked)
        if blocked and not by_column:
            return view
        centered = self._floats(self.values, slice(None)) - (0 if centers is None else centers)
        if not by_column:
            return Dense(centered, centers, on_cpu=how.on_cpu)
        counts = weights > 0
        ones = (counts & how.has_intercept).astype(self.dtype)
        centered = jnp.where(counts[:, None], centered, 0)
        return replace(view, block=Block(jnp.concatenate([ones[None], centered.T])))

    def by_rows(self, has_intercept: bool) -> Rows | None:
        if not (self.on_cpu and self.blocked and self.values.size >= _SKIPPABLE_ROWS_ENTRIES):
            return None
        return Rows((self.stored_rows(),), has_intercept)

    def stored_rows(self) -> StoredRows:
        return StoredRows(self.values, partial(self._centered, ids=slice(None)))

    def padded(self, shape: tuple[int, int], round_up: Callable[[int], int]) -> Matrix:
        values = aligned_zeros(shape, self.values.dtype)
        (n, p), is_by_column = self.shape, np.asarray(self.values).flags.f_contiguous
        # NumPy transposes a few columns at a time much faster than all at once.
        for first in range(0, p, step := _COPIED_COLUMNS if is_by_column else p):
            values[:n, first : min(first + step, p)] = self.values[:, first : first + step]
        return replace(self, values=as_leaf(values))

    def first_columns(self, p: int) -> Matrix:
        return replace(self, values=self.values[:, :p])

    def to_numpy(self) -> np.ndarray:
        return np.asarray(self.values)

    def precise_products(
        self, ones: Array, coef: Array, dual: Array, on_cpu: bool
    ) -> tuple[Pair, Pair]:
        read = partial(self._floats, ids=slice(None))
        return dense_products(self.values, ones, coef, dual, on_cpu, read)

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

        total = jnp.zeros((*coef.shape[:-1], self.shape[0]), jnp.result_type(coef, self.dtype))
        return lax.fori_loop(0, blocks, add_block, total)

    def rmatvec(self, dual: Array) -> Array:
        if self.block is not None:
            return self.block.rmatvec(dual)[..., 1:]
        if self._sums_by_rows(dual):
            return self._sum_rows(dual, lambda row: row)
        return self._map_columns(lambda block: long_dot(dual, block))

    def sparse_matvec(self, coef: Array) -> Array:
        if self.block is not None or not (self.blocked and self.on_cpu):
            return self.matvec(coef)
        p = self.shape[1]
        used, n_used = nonzeros(jnp.any(jnp.abs(coef) > 0, axis=tuple(range(coef.ndim - 1))))

        def add_some(step: Array, sums: Array) -> Array:
            places = step * _COPIED_COLUMNS + indices(_COPIED_COLUMNS)
            ids = jnp.where(places < n_used, pick(used, places), p)
            return sums + dot(pick(coef.T, ids).T, self.take(ids))

        zeros = jnp.zeros((*coef.shape[:-1], self.shape[0]), jnp.result_type(coef, self.dtype))
        return lax.fori_loop(0 * n_used, -(-n_used // _COPIED_COLUMNS), add_some, zeros)

    def squared_norms(self, weights: Array, scale: Array | float = 1.0) -> Array:
        if self.block is not None:
            return total((scale * self.block.values) ** 2 * weights)[1:]
        if self._sums_by_rows(weights):
            return self._sum_rows(weights, lambda row: (scale * row) ** 2)
        return super().squared_norms(weights, scale)

    def take(self, ids: Array) -> Array:
        if self.block is not None:
            return pick(self.block.values, ids + 1)
        inside = jnp.minimum(ids, self.shape[1] - 1)
        block = self._centered(jnp.take(self.values, inside, axis=1, mode="clip"), inside)
        return jnp.where(ids < self.shape[1], block, 0).T

    def restrict(self, keep: Array) -> tuple[Operator, Array]:
        """The columns are copied, so that products skip the others. A sharded X is only masked."""
        p = self.shape[1]
        if self.shards > 1:
            return super().restrict(keep)
        ids = jnp.nonzero(keep, size=p, fill_value=p)[0].astype(jnp.int32)
        chunks = tuple(self.take(ids[start:end]) for start, end in pairwise(_chunk_edges(p)))
        return Chunks(chunks, count(keep)), ids

    def _floats(self, block: Array, ids: Array | slice) -> Array:
        """Return the entries that are stored in `block`, which is from the columns `ids`."""
        return block

    def _centered(self, block: Array, ids: Array | slice) -> Array:
        block = self._floats(block, ids)
        return block - self.center[ids] if self.blocked and self.center is not None else block

    def _is_large(self, dtype: np.dtype, on_cpu: bool) -> bool:
        is_wide = self.shape[1] > 4 * _block_width(self.shape, on_cpu)
        is_narrow = self.shape[1] <= _NARROW_COLUMNS
        return self.n_entries * dtype.itemsize > COPY_BYTES * (8 if is_narrow else 1) and is_wide

    def _keeps_its_type(self, dtype: np.dtype) -> bool:
        is_byte = self.values.dtype in (np.int8, np.uint8, np.bool_)
        return is_byte and self.n_entries * dtype.itemsize > COPY_BYTES and self.shards == 1

    def _sums_by_rows(self, factors: Array) -> bool:
        """Reading X in the order of its storage is fastest. But float32 would lose digits so."""
        is_suited = self.blocked and self.on_cpu and self.dtype == factors.dtype == np.float64
        return is_suited and self.shape[1] >= _LONG_ROW and factors.size <= 2 * self.shape[0]

    def _sum_rows(self, factors: Array, function: Callable[[Array], Array]) -> Array:
        """Sum each centred row's `function` times its factor, for one or two sets of those."""
        n, at_once = self.shape[0], min(self.shape[0], _SUMMED_ROWS)

        def add_some(step: Array, sums: list[Array]) -> list[Array]:
            # The last step overlaps the one before it.
            first = jnp.minimum(step * at_once, n - at_once)
            own = lax.dynamic_slice_in_dim(jnp.atleast_2d(factors), first, at_once, axis=1)
            own = jnp.where(first + indices(at_once) >= step * at_once, own, 0)
            rows = [entry(self.values, first + k) for k in range(at_once)]
            rows = [function(self._centered(row, slice(None))) for row in rows]
            terms = (sum(map(jnp.multiply, each, rows)) for each in own)
            return list(map(jnp.add, sums, terms))

        zeros = [jnp.zeros(self.shape[1], self.dtype)] * (factors.size // n)
        sums = lax.fori_loop(0, -(-n // at_once), add_some, zeros)
        return jnp.stack(sums).reshape(*factors.shape[:-1], -1)

    def _blocking(self) -> tuple[int, int]:
        width = _block_width(self.shape, self.on_cpu)
        return width, -(-self.shape[1] // width)

    def _block(self, index: Array) -> tuple[Array, Array]:
        """Return a centred block and its first column. The last overlaps its neighbour."""
        width, _ = self._blocking()
        start = jnp.minimum(index * width, self.shape[1] - width)
        block = lax.dynamic_slice_in_dim(self.values, start, width, axis=1)
        block = self._floats(block, start + indices(width))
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Converted(Dense):
    """A large X in a narrow type, of which products convert a block at a time to `floats`."""

    floats: np.dtype = field(default=np.dtype(float), metadata={"static": True})

    @property
    def dtype(self) -> np.dtype:
        return self.floats

    def _floats(self, block: Array, ids: Array | slice) -> Array:
        return block.astype(self.floats)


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


def dense_columns(operator: Operator) -> Array | None:
    """Return an operator's columns as rows, if it holds a dense copy of them."""
    if isinstance(operator, WithIntercept) and isinstance(operator.operator, Chunks):
        return jnp.concatenate([operator.ones[None], *operator.operator.chunks])
    return operator.values if isinstance(operator, Block) else None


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


def _block_width(shape: tuple[int, ...], on_cpu: bool) -> int:
    return min(shape[1], max(_MIN_BLOCK_WIDTH, block_entries(on_cpu) // shape[0]))
