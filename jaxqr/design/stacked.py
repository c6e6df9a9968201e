"""The design matrix of a joint fit at several quantile levels, which stores X only once."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr.design.dense import Dense
from jaxqr.design.matrix import Centering, Matrix
from jaxqr.design.precise import Pair, exact_sum, precise_sum
from jaxqr.design.sparse import Sparse
from jaxqr.primitives.numerics import dot, indices, pick


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stacked(Matrix):
    """A block matrix with a copy of X's rows for each level, followed by any constraint rows.

    The columns are each level's intercept, then each level's slopes, or one shared set of slopes.
    Unless the slopes are shared, each *pair* of adjacent levels has a non-crossing constraint at
    every row of `at`, or of X if that is None. The fitted value on such a row is the lower level's
    prediction minus the higher level's.

    `one` is the entry of the intercepts' columns. It is zero when the matrix is a tangent.
    """

    X: Dense | Sparse
    at: Dense | Sparse | None
    one: Array
    n_levels: int = field(metadata={"static": True})
    shares_slopes: bool = field(metadata={"static": True})
    # The sign of the higher level in a constraint row. It is +1 in the matrix of squared entries.
    pairing: int = field(default=-1, metadata={"static": True})

    @classmethod
    def of(
        cls, X: Matrix, at: Matrix | None, weights: Array, n_levels: int, shares_slopes: bool
    ) -> tuple["Stacked", Array]:
        """Also return what has been subtracted from the columns of X and `at`, without rounding."""
        own, points = _in_floats(X), None if at is None else _in_floats(at)
        centers = jnp.zeros(X.shape[1], X.dtype)
        if own.is_explicit and (points is None or points.is_explicit):
            rows = jnp.where(weights[:, None] > 0, own.values, own.values[jnp.argmax(weights)])
            rows = rows if points is None else jnp.concatenate([rows, points.values])
            centers = exact_center(dot(weights / jnp.sum(weights), own.values), rows)
            own, points = Dense(own.values - centers), points and Dense(points.values - centers)
        return cls(own, points, jnp.ones((), X.dtype), n_levels, shares_slopes), centers

    @property
    def dtype(self) -> np.dtype:
        return self.one.dtype

    @property
    def n_entries(self) -> int:
        return self.n_levels * self.X.n_entries

    @property
    def is_explicit(self) -> bool:
        return False

    @property
    def levels(self) -> tuple[int, int, tuple[int, int]]:
        return self.n_levels, self.n_pairs, self.X.shape

    @property
    def shards(self) -> int:
        return 1

    @property
    def n_pairs(self) -> int:
        return 0 if self.shares_slopes else self.n_levels - 1

    @property
    def pair_rows(self) -> Dense | Sparse:
        """The points at which adjacent levels must not cross."""
        return self.X if self.at is None else self.at

    @property
    def shape(self) -> tuple[int, int]:
        (n, p), size = self.X.shape, self.n_levels
        n_rows = size * n + self.n_pairs * self.pair_rows.shape[0]
        return n_rows, size + (p if self.shares_slopes else size * p)

    def split_columns(self, coef: Array) -> tuple[Array, Array]:
        """Return the intercepts, and a row of slopes for each level or one for all."""
        return coef[: self.n_levels], coef[self.n_levels :].reshape(-1, self.X.shape[1])

    def split_rows(self, values: Array) -> tuple[Array, Array]:
        """Split a value per row into `[levels, n]` for the data, and `[pairs, m]` for the rest."""
        edge = self.n_levels * self.X.shape[0]
        by_pair = values[edge:].reshape(self.n_pairs, self.pair_rows.shape[0])
        return values[:edge].reshape(self.n_levels, -1), by_pair

    def matvec(self, coef: Array) -> Array:
        if coef.ndim > 1:
            return jax.vmap(self.matvec)(coef)
        intercepts, slopes = self.split_columns(coef)
        fitted = self.X.matvec(slopes) + self.one * intercepts[:, None]
        if not self.n_pairs:
            return fitted.ravel()
        if self.at is not None:
            paired = self.at.matvec(slopes) + self.one * intercepts[:, None]
        else:
            paired = fitted
        return jnp.concatenate([fitted.ravel(), (paired[:-1] + self.pairing * paired[1:]).ravel()])

    def rmatvec(self, dual: Array) -> Array:
        if dual.ndim > 1:
            return jax.vmap(self.rmatvec)(dual)
        by_level, by_pair = self.split_rows(dual)
        parts = [(self.X, by_level)]
        if self.n_pairs:
            # Each level's net multiplier, from its pairs with the levels above and below it.
            net = jnp.pad(by_pair, ((0, 1), (0, 0)))
            net = net + self.pairing * jnp.pad(by_pair, ((1, 0), (0, 0)))
            parts = [(self.X, by_level + net)] if self.at is None else [*parts, (self.at, net)]
        sums = sum(jnp.sum(duals, axis=1) for _, duals in parts)
        slopes = sum(
            X.rmatvec(duals.sum(axis=0) if self.shares_slopes else duals) for X, duals in parts
        )
        return jnp.concatenate([self.one * sums, jnp.ravel(slopes)])

    def squared_norms(self, weights: Array, scale: Array | float = 1.0) -> Array:
        return self._squared(scale).rmatvec(weights)

    def squared_row_norms(self, scales: Array) -> Array:
        # Each column of X is scaled before it is squared, so that no square overflows or
        # underflows.
        intercepts, slopes = self.split_columns(scales)
        units = jnp.max(slopes, axis=0)
        shares = jnp.where(units > 0, slopes / units, 0)
        squared = replace(self._squared(units), one=self.one**2)
        return squared.matvec(jnp.concatenate([intercepts, shares.ravel()]) ** 2)

    def take(self, ids: Array) -> Array:
        levels, columns = self._locate(ids)

        def blocks(X: Dense | Sparse, factors: Array) -> Array:
            entries = _entries(X, columns, None) + self.one * (ids < self.n_levels)[:, None]
            return (factors[:, :, None] * entries[:, None]).reshape(ids.size, -1)

        own, paired = self._factors(levels, indices(self.n_levels))
        parts = [blocks(self.X, own)]
        parts += [blocks(self.pair_rows, paired[:, :-1])] if self.n_pairs else []
        return jnp.concatenate(parts, axis=1)

    def submatrix(self, ids: Array, rows: Array | None, *, repeats: bool = False) -> Array:
        if rows is None:
            return self.take(ids)
        levels, columns = self._locate(ids)
        (n, _), m, size = self.X.shape, self.pair_rows.shape[0], self.n_levels
        is_pair, beyond = rows >= size * n, rows - size * n
        block = jnp.where(is_pair, beyond // m, rows // n)
        row = jnp.where(is_pair, beyond % m, rows % n)
        entries = _entries(self.X, columns, row)
        if self.at is not None:
            entries = jnp.where(is_pair, _entries(self.at, columns, row), entries)
        own, paired = self._factors(levels, block)
        factors = jnp.where(is_pair, paired * (rows < self.shape[0]), own)
        return factors * (entries + self.one * (ids < size)[:, None])

    def centered(self, how: Centering) -> Matrix:
        """The parts are centred already, but a sparse one must sum its repeated entries."""
        how = how._replace(has_intercept=False)
        X, at = (a.centered(how) if isinstance(a, Sparse) else a for a in (self.X, self.at))
        return replace(self, X=X, at=at)  # type: ignore[arg-type]

    def point_sizes(self, centers: Array) -> Matrix:
        """Return the absolute entries of `pair_rows`, as they were before `centers` came off."""
        rows = self.pair_rows
        return replace(rows, values=jnp.abs(rows.values + (centers if rows.is_explicit else 0)))

    def precise_products(
        self, ones: Array, coef: Array, dual: Array, on_cpu: bool
    ) -> tuple[Pair, Pair]:
        """The intercepts are among its own columns, so `ones` is unused, and gets a zero."""
        (intercepts, slopes), (by_level, by_pair) = (
            self.split_columns(coef[1:]),
            self.split_rows(dual),
        )
        coefs = jnp.column_stack(
            [intercepts, jnp.broadcast_to(slopes, (self.n_levels, slopes.shape[1]))]
        )

        def of_levels(X: Dense | Sparse, duals: Array) -> tuple[Pair, Pair]:
            ones = jnp.ones_like(duals[0])
            return lax.map(
                lambda each: X.precise_products(ones, each[0], each[1], on_cpu), (coefs, duals)
            )

        def cut(
            pair: Pair, index: slice | tuple[slice | int, ...] | np.ndarray, sign: int = 1
        ) -> Pair:
            return Pair(*(sign * part[index] for part in pair))

        fitted, products = of_levels(self.X, by_level)
        rows, slopes_part = [fitted], cut(products, np.s_[:, 1:])
        if self.n_pairs:
            paired, of_pairs = of_levels(self.pair_rows, jnp.pad(by_pair, ((0, 1), (0, 0))))
            rows.append(cut(paired, np.s_[:-1]).plus(cut(paired, np.s_[1:], -1)))
            # Level k gains the products of pair k and loses those of pair k - 1. For the first
            # level the index -1 wraps round to the padding, which is zero.
            products = products.plus(of_pairs).plus(cut(of_pairs, np.arange(self.n_levels) - 1, -1))
            slopes_part = cut(products, np.s_[:, 1:])
        elif self.n_levels > 1:
            slopes_part = precise_sum(slopes_part, axis=0)
        columns = Pair(*jnp.zeros((2, 1), dual.dtype)), cut(products, np.s_[:, 0]), slopes_part
        return _joined(rows), _joined(columns)

    def _locate(self, ids: Array) -> tuple[Array, Array]:
        """Return each column's level (-1 if shared), and its column of X (p if it is no slope)."""
        size, p = self.n_levels, self.X.shape[1]
        is_slope = (ids >= size) & (ids < self.shape[1])
        level = -1 if self.shares_slopes else lax.div(ids - size, jnp.int32(p))
        return jnp.where(ids < size, ids, level), jnp.where(is_slope, (ids - size) % p, p)

    def _factors(self, levels: Array, blocks: Array) -> tuple[Array, Array]:
        """Return the factor, 0 or ±1, with which a column of each level enters each block of rows.

        The first result takes `blocks` as levels, and the second as pairs of levels.
        """
        ahead, dtype = levels[:, None] - blocks, self.one.dtype
        own = ((ahead == 0) | (levels < 0)[:, None]).astype(dtype)
        return own, (ahead == 0).astype(dtype) + self.pairing * (ahead == 1).astype(dtype)

    def _squared(self, scale: Array | float) -> Self:
        """Square the entries, after multiplying by `scale`: a scalar, or one per column of X."""

        def squares(X: Dense | Sparse) -> Dense | Sparse:
            factors = (
                pick(jnp.asarray(scale), X.cols)
                if isinstance(X, Sparse) and jnp.ndim(scale)
                else scale
            )
            return replace(X, values=(factors * X.values) ** 2)

        at = None if self.at is None else squares(self.at)
        one = (self.one * jnp.max(scale).astype(self.one.dtype)) ** 2
        return replace(self, X=squares(self.X), at=at, one=one, pairing=1)


def exact_center(center: Array, values: Array) -> Array:
    """Return a value near `center` that can be subtracted without rounding, or else zero.

    A large offset always has such a value. The stacked problem is thus exactly the one given.
    """
    center, values = lax.stop_gradient((center, values))
    coarse = 2 * jnp.max(jnp.abs(values), axis=0)
    center = lax.optimization_barrier(center + coarse) - coarse
    # A constant column must become exactly zero, or its remainder would be fitted as a feature.
    center = jnp.where(jnp.all(values == values[0], axis=0), values[0], center)
    return jnp.where(jnp.all(exact_sum(values, -center).low == 0, axis=0), center, 0)


def _in_floats(X: Matrix) -> Dense | Sparse:
    """A stacked design has no products by blocks, so it needs a plain array or a sparse one."""
    return X if type(X) is Dense or isinstance(X, Sparse) else Dense(X.take(indices(X.shape[1])).T)


def _entries(X: Dense | Sparse, ids: Array, rows: Array | None) -> Array:
    if isinstance(X, Sparse):
        return X.submatrix(ids, rows, repeats=True)
    return pick((X.values if rows is None else pick(X.values, rows)).T, ids)


def _joined(pairs: Sequence[Pair]) -> Pair:
    return jax.tree.map(lambda *parts: jnp.concatenate([part.ravel() for part in parts]), *pairs)
