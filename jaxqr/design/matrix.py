"""All that the package may ask of X.

A kind of matrix is a pytree that gives its shape, its dtype, its two products and its columns. The
other methods have defaults built on those, which a kind overrides where it can do better.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr.design.normal import Piece, Shapes
from jaxqr.design.operators import Block, Masked, Operator
from jaxqr.design.precise import Pair, dense_products
from jaxqr.design.rows import Rows, StoredRows
from jaxqr.design.sharding import shard_count
from jaxqr.primitives.numerics import (
    cast,
    indices,
    long_dot,
    pick,
    pinball,
    root,
    usual_rounding,
    when,
    worst_rounding,
)
from jaxqr.primitives.reductions import some, total

# The defaults read this many columns at a time.
_BATCH = 128


class Centering(NamedTuple):
    """How a matrix is to be centred.

    Attributes:
        weights: The rows' weights.
        has_intercept: Whether offsets may be removed at all.
        on_cpu: Whether the matrix is on a CPU.
        may_copy: Whether a centred copy is affordable.
        for_solvers: Whether it will be read again and again, by column.
        all_rows: Whether rows of zero weight must be right too. Otherwise they may hold anything.
    """

    weights: Array
    has_intercept: bool
    on_cpu: bool
    may_copy: bool = True
    for_solvers: bool = False
    all_rows: bool = False


class Matrix(ABC):
    """A matrix of n rows and p columns. In a list of columns, the index p stands for zeros."""

    # What `centered` has subtracted from each column, if anything.
    center: Array | None = None
    # A centred copy for the solvers, with the intercept's column first, if there is one.
    block: Block | None = None
    can_pad: ClassVar[bool] = False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def dtype(self) -> np.dtype: ...

    @abstractmethod
    def matvec(self, coef: Array) -> Array:
        """Multiply by a vector, or by each of a stack of them."""

    @abstractmethod
    def rmatvec(self, dual: Array) -> Array:
        """Multiply the transpose by a vector, or by each of a stack of them."""

    @abstractmethod
    def take(self, ids: Array) -> Array:
        """Return the columns `ids`, each as a dense row."""

    # Facts, from which the engine makes its plan.

    @property
    def n_entries(self) -> int:
        """How many entries a product reads."""
        return self.shape[0] * self.shape[1]

    @property
    def is_explicit(self) -> bool:
        """Whether every entry is stored, so that a dense copy of a column is no larger."""
        return True

    @property
    def levels(self) -> tuple[int, int, tuple[int, int]]:
        """For a joint fit: how many levels, how many constrained pairs, and one level's shape."""
        return 1, 0, self.shape

    @property
    def shards(self) -> int:
        return shard_count(self)

    def n_bytes(self, dtype: np.dtype, on_cpu: bool) -> float:
        """Estimate the memory that a fit in `dtype` adds for its copies of this matrix."""
        return sum(leaf.size for leaf in jax.tree.leaves(self)) * dtype.itemsize

    @property
    def piece_shapes(self) -> Shapes:
        """The shapes of `pieces`, which set the cost of the normal equations."""
        return [(self.shape[1], None)]

    def float_arrays(self) -> list[Array]:
        """Return arrays whose floats are all finite only if the matrix's entries are."""
        return jax.tree.leaves(self)

    @property
    def fills(self) -> Array | None:
        """What each column's missing entries stand for, or NaN if it can have none."""
        return None

    # Parts.

    def sparse_matvec(self, coef: Array) -> Array:
        """Like `matvec`, if few coefficients are not zero. It need not have a derivative."""
        return self.matvec(coef)

    def submatrix(self, ids: Array, rows: Array | None, *, repeats: bool = False) -> Array:
        """Like `take`, on some rows. Set `repeats` if `ids` or `rows` may hold an index twice."""
        return self.take(ids) if rows is None else pick(self.take(ids).T, rows).T

    def restrict(self, keep: Array) -> tuple[Operator, Array]:
        """Return an operator on the kept columns, and each slot's column."""
        return Masked(self, keep), jnp.where(keep, indices(keep.size), keep.size)

    def by_rows(self, has_intercept: bool) -> Rows | None:
        """Return a reader of single rows, if skipping the others saves time."""
        return None

    def pieces(self) -> list[Piece]:
        """Return it as `Normal` needs it."""
        return [Piece(self.shape[1], self.take(indices(self.shape[1])).T)]

    def stored_rows(self) -> StoredRows | None:
        """Return its rows, if it stores them."""
        return None

    def squared_norms(self, weights: Array, scale: Array | float = 1.0) -> Array:
        return self._map_columns(lambda block: jnp.sum(weights[:, None] * (scale * block) ** 2, 0))

    def squared_row_norms(self, scales: Array) -> Array:
        """Return each row's squared length, once the columns are multiplied by `scales`."""
        return self._sum_batches(lambda ids: total((self.take(ids).T * pick(scales, ids)) ** 2))

    def shifted_losses(
        self, sign: Array | float, shifts: Array, residual: Array, weights: Array, tau: Array
    ) -> Array:
        """Return the pinball loss of `sign * X[:, j] + shifts[j] * residual`; shifts are ≥ 0."""

        def losses(block: Array, shift: Array) -> Array:
            return long_dot(weights, pinball(sign * block + residual[:, None] * shift, tau))

        return self._map_columns(losses, shifts)

    def norms(self, weights: Array) -> Array:
        """Return the columns' weighted lengths, even if their squares underflow."""
        kind, shares = jnp.finfo(weights.dtype), weights / total(weights)
        smallest = float(kind.tiny) ** 0.5 / float(kind.eps)
        sizes, magnifier = root(self.squared_norms(shares)), 2.0 ** (kind.maxexp * 5 // 8)
        # If any squares may have underflowed, compute them again from scaled-up columns.
        fixed, fixed_shares, fixed_sizes = lax.stop_gradient((self, shares, sizes))
        magnified = when(
            some(fixed_sizes < smallest),
            lambda _: jnp.sqrt(fixed.squared_norms(fixed_shares, magnifier)) / magnifier,
            fixed_sizes,
        )
        is_lost = (sizes < smallest) & (magnified < jnp.inf)
        return jnp.sqrt(total(weights)) * jnp.where(is_lost, magnified, sizes)

    def norms_about(self, means: Array, weights: Array) -> Array:
        """Like `norms`, after subtracting the `means` that centring has left in the columns."""
        sizes = self.norms(weights)
        # Square the ratios to `sizes`, since the squares of the sizes themselves could underflow.
        mean, moment = (a / jnp.where(sizes > 0, sizes, 1) for a in (means, self.rmatvec(weights)))
        varying = 1 - 2 * mean * moment + mean**2 * jnp.sum(weights)
        varies = varying > 4 * usual_rounding(sizes.dtype, weights.size)
        return sizes * root(jnp.where(varies, varying, 0))

    def precise_products(
        self, ones: Array, coef: Array, dual: Array, on_cpu: bool
    ) -> tuple[Pair, Pair]:
        """Return A·coef and Aᵀ·dual in twice the precision. A is `ones`, then these columns."""

        def add_batch(sums: Pair, ids: Array) -> tuple[Pair, Pair]:
            own = jnp.append(coef[0] * (ids[0] == 0), pick(coef[1:], ids))
            fitted, products = dense_products(self.take(ids).T, ones, own, dual, on_cpu)
            return sums.plus(fitted), products

        fitted, parts = lax.scan(add_batch, Pair(0 * dual, 0 * dual), self._batches())
        return fitted, Pair(*(jnp.append(a[0, 0], a[:, 1:])[: coef.size] for a in parts))

    # Related matrices.

    def centered(self, how: Centering) -> "Matrix":
        """Remove as much of the columns' offsets as is cheap. That changes only the intercept."""
        return self

    def astype(self, dtype: np.dtype) -> "Matrix":
        """Return a matrix whose products are in `dtype`."""
        return jax.tree.map(lambda a: cast(a, dtype) if a.dtype.kind == "f" else a, self)

    def filled_with(self, fills: Array) -> "Matrix":
        """Let the missing entries stand for other values."""
        return self

    def padded(self, shape: tuple[int, int], round_up: Callable[[int], int]) -> "Matrix":
        """Add zeros to a matrix on the host, if it `can_pad`. `round_up` is for any other size."""
        raise TypeError(f"A {type(self).__name__} cannot be padded.")

    def first_columns(self, p: int) -> "Matrix":
        """Undo the padding of the columns."""
        return self

    def to_numpy(self) -> np.ndarray:
        return np.asarray(jax.device_put(self).take(indices(self.shape[1]))).T

    def _batches(self) -> Array:
        p, width = self.shape[1], min(self.shape[1], _BATCH)
        return jnp.minimum(indices(p + -p % width), p).reshape(-1, width)

    def _sum_batches(self, function: Callable[[Array], Array]) -> Array:
        zeros = jnp.zeros(self.shape[0], self.dtype)
        return lax.scan(lambda sums, ids: (sums + function(ids), None), zeros, self._batches())[0]

    def _map_columns(self, function: Callable[..., Array], *per_column: Array) -> Array:
        """Apply a function of some columns, `[rows, columns]`, that gives a number for each."""

        def of_batch(ids: Array) -> Array:
            return function(self.take(ids).T, *(pick(values, ids) for values in per_column))

        return lax.map(of_batch, self._batches()).ravel()[: self.shape[1]]


def column_centers(mean: Array, sample: Array, n: int) -> Array:
    """Return the means, or a column's `sample` value if that is within rounding of its mean.

    A constant column then centres to exactly zero.
    """
    close = jnp.abs(mean - sample) <= 4 * worst_rounding(mean.dtype, n) * jnp.abs(sample)
    return lax.stop_gradient(jnp.where(close, sample, mean))
