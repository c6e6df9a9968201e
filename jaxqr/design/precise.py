"""Products with X in about twice the dtype's precision (double-word arithmetic).

A result is a pair of floats whose exact sum is the value. Every multiplication here is exact, so it
does not matter whether the compiler fuses it with an addition.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design.operators import block_entries
from jaxqr.design.sharding import shard_count
from jaxqr.primitives.numerics import epsilon, indices, pick
from jaxqr.primitives.reductions import leading_digits, total

# A column's products with θ are summed in runs of at most this many rows.
_LONGEST_SUM = 1024
# A sparse sum extracts its terms' leading digits repeatedly, until the remainders total at most
# this many rounding errors of the terms.
_LEFTOVER_UNITS = 64
_MAX_ROUNDS = 24


class Pair(NamedTuple):
    """The number `high + low`, left unevaluated. `low` holds the digits that `high` cannot."""

    high: Array
    low: Array

    def plus(self, other: "Pair") -> "Pair":
        whole = exact_sum(self.high, other.high)
        return exact_sum(whole.high, whole.low + (self.low + other.low))

    def rounded(self) -> Array:
        return self.high + self.low


def exact_sum(a: Array, b: Array) -> Pair:
    """Return the rounded sum and its rounding error, by Knuth's two-sum."""
    whole = a + b
    share = whole - a
    return Pair(whole, (a - (whole - share)) + (b - share))


def exact_product(a: Array, b: Array) -> Pair:
    """Return the product and its rounding error, by Dekker's splitting into halves."""
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    leading, first, second = a_high * b_high, a_high * b_low, a_low * b_high
    partial = leading + first
    whole = partial + second
    return Pair(whole, (first - (partial - leading)) + (second - (whole - partial)) + a_low * b_low)


def _halves(a: Array) -> Pair:
    kind = jnp.finfo(a.dtype)
    high = lax.reduce_precision(a, kind.nexp, (kind.nmant - 1) // 2)
    return Pair(high, a - high)


def precise_dot(a: Array, b: Array, axis: int = -1) -> Pair:
    """Return the sum of `a * b` along an axis of up to a few thousand non-zero terms."""
    return precise_sum(exact_product(a, b), axis)


def precise_sum(terms: Pair, axis: int) -> Pair:
    add_up = total if terms.high.ndim == 1 else partial(_sums, axis=axis)
    leading = leading_digits(terms.high, jnp.expand_dims(add_up(jnp.abs(terms.high)), axis))
    return Pair(add_up(leading), add_up(terms.high - leading + terms.low))


def _sums(terms: Array, axis: int) -> Array:
    """On a CPU a product with ones is three times as fast as a sum. XLA must not see through it."""

    def by_product(terms: Array) -> Array:
        ones = lax.optimization_barrier(jnp.ones(terms.shape[axis], terms.dtype))
        return jnp.tensordot(terms, ones, (axis, 0), precision=lax.Precision.DEFAULT)

    return lax.platform_dependent(terms, cpu=by_product, default=partial(jnp.sum, axis=axis))


def dense_products(
    X: Array, ones: Array, coef: Array, dual: Array, on_cpu: bool, read: Callable = jnp.asarray
) -> tuple[Pair, Pair]:
    """Return A·coef and Aᵀ·dual, where A is the column `ones` followed by those of `read(X)`."""
    n, p = X.shape
    # Rows are taken in blocks, so that no temporary array is as large as X.
    height = max(1, min(n, _LONGEST_SUM**2, block_entries(on_cpu) // p))
    height -= height % _LONGEST_SUM if height > _LONGEST_SUM else 0
    if height == n:
        return _block_products(read(X), ones, coef, dual)

    def add_block(index: Array, result: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
        # The last block overlaps the one before it, so θ is zeroed on the rows already summed.
        start = jnp.minimum(index * height, n - height)
        block, first, part = (lax.dynamic_slice_in_dim(a, start, height) for a in (X, ones, dual))
        part = jnp.where(start + indices(height) >= index * height, part, 0)
        fitted, products = _block_products(read(block), first, coef, part)
        store = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return Pair(*map(store, result[0], fitted)), result[1].plus(products)

    zeros = Pair(0 * dual, 0 * dual), Pair(jnp.zeros_like(coef), jnp.zeros_like(coef))
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-n // height)), add_block, zeros)


def _block_products(block: Array, ones: Array, coef: Array, dual: Array) -> tuple[Pair, Pair]:
    block = block.astype(dual.dtype)
    # Prepending a column would make XLA redistribute a sharded X, so handle the ones separately.
    if shard_count(block) > 1:
        fitted = precise_dot(block, coef[1:]).plus(Pair(coef[0] * ones, 0 * ones))
        parts = zip(*(_column_sums(each, dual) for each in (ones[:, None], block)), strict=True)
        return fitted, Pair(*map(jnp.concatenate, parts))
    if len(block) <= coef.size:
        block = jnp.concatenate([ones[:, None], block], axis=1)
        return precise_dot(block, coef), _column_sums(block, dual)
    # Vector instructions need the longer axis to come last.
    block = lax.optimization_barrier(jnp.concatenate([ones[None], block.T]))
    return precise_dot(block, coef[:, None], axis=0), _column_sums(block, dual, axis=1)


def _column_sums(block: Array, dual: Array, axis: int = 0) -> Pair:
    """The rows of X lie along `axis`."""
    terms = exact_product(block, jnp.expand_dims(dual, 1 - axis))
    if dual.size > _LONGEST_SUM:
        shape = *block.shape[:axis], -1, _LONGEST_SUM, *block.shape[axis + 1 :]
        terms = precise_sum(Pair(*(values.reshape(shape) for values in terms)), axis + 1)
    return precise_sum(terms, axis)


def segment_sums(terms: Pair, segments: Array, size: int) -> Pair:
    """Sum the terms of each segment precisely, after Rump, Ogita and Oishi (2008).

    A segment with too many terms for the dtype gives NaN.
    """

    def add_up(values: Array) -> Array:
        return jax.ops.segment_sum(values, segments, size)

    def take_digits(state: tuple[Pair, Pair, Array, Array]) -> tuple[Pair, Pair, Array, Array]:
        whole, rest, sizes, rounds = state
        leading = leading_digits(rest.high, pick(sizes, segments))
        rest = exact_sum(rest.high - leading, rest.low)
        whole = whole.plus(Pair(add_up(leading), zeros))
        return whole, rest, add_up(jnp.abs(rest.high)), rounds + 1

    zeros, sizes = jnp.zeros(size, terms.high.dtype), add_up(jnp.abs(terms.high))
    enough = _LEFTOVER_UNITS * epsilon(sizes.dtype) * sizes
    whole, rest, sizes, _ = lax.while_loop(
        lambda state: jnp.any(state[2] > enough) & (state[3] < _MAX_ROUNDS),
        take_digits,
        (Pair(zeros, zeros), terms, sizes, jnp.int32(0)),
    )
    return whole.plus(Pair(jnp.where(sizes > enough, jnp.nan, add_up(rest.high)), zeros))
