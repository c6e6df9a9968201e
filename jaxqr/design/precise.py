"""Products with X in about twice the dtype's precision, for where rounding could hide an error.

A result is a pair of floats whose exact sum is the value. Every multiplication here is exact,
so it does not matter whether the compiler fuses it with an addition.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design.placement import block_entries
from jaxqr.design.sparse import Coo, pick
from jaxqr.primitives.numerics import epsilon, indices

# The longest sum that `precise_dot` is given.
_LONGEST_SUM = 1024
# A sparse sum takes off leading digits until what is left is this many roundings of its terms.
_LEFTOVER_UNITS = 64
_MAX_ROUNDS = 24


class Pair(NamedTuple):
    high: Array
    low: Array

    def plus(self, other: "Pair") -> "Pair":
        total = exact_sum(self.high, other.high)
        return exact_sum(total.high, total.low + (self.low + other.low))

    def rounded(self) -> Array:
        return self.high + self.low


def exact_sum(a: Array, b: Array) -> Pair:
    """Knuth's two-sum."""
    total = a + b
    share = total - a
    return Pair(total, (a - (total - share)) + (b - share))


def exact_product(a: Array, b: Array) -> Pair:
    (a_high, a_low), (b_high, b_low) = _halves(a), _halves(b)
    leading, first, second = a_high * b_high, a_high * b_low, a_low * b_high
    partial = leading + first
    total = partial + second
    return Pair(total, (first - (partial - leading)) + (second - (total - partial)) + a_low * b_low)


def _halves(a: Array) -> Pair:
    kind = jnp.finfo(a.dtype)
    high = lax.reduce_precision(a, kind.nexp, (kind.nmant - 1) // 2)
    return Pair(high, a - high)


def _leading_digits(terms: Array, size: Array) -> Array:
    """Round terms whose sizes sum to `size` so coarsely that they add up without error."""
    return (3 * size + terms) - 3 * size


def precise_dot(a: Array, b: Array, axis: int = -1) -> Pair:
    """Return the sum of `a * b` along an axis of up to a few thousand non-zero terms."""
    return _precise_sum(exact_product(a, b), axis)


def _precise_sum(terms: Pair, axis: int) -> Pair:
    leading = _leading_digits(terms.high, jnp.sum(jnp.abs(terms.high), axis, keepdims=True))
    rest = jnp.sum(terms.high - leading, axis) + jnp.sum(terms.low, axis)
    return Pair(jnp.sum(leading, axis), rest)


def precise_matvec(X: Array | Coo, coef: Array, on_cpu: bool) -> Pair:
    if isinstance(X, Coo):
        return _segment_sums(exact_product(X.values, pick(coef, X.cols)), X.rows, X.shape[0])

    def store(result: Pair, block: Array, start: Array, _: Array) -> Pair:
        parts = zip(result, precise_dot(block, coef), strict=True)
        return Pair(*(lax.dynamic_update_slice_in_dim(old, new, start, 0) for old, new in parts))

    return _over_blocks(X, store, len(X), on_cpu)


def precise_rmatvec(X: Array | Coo, dual: Array, on_cpu: bool) -> Pair:
    if isinstance(X, Coo):
        return _segment_sums(exact_product(X.values, pick(dual, X.rows)), X.cols, X.shape[1])

    def add(result: Pair, block: Array, start: Array, is_new: Array) -> Pair:
        part = jnp.where(is_new, lax.dynamic_slice_in_dim(dual, start, len(block)), 0)
        terms = exact_product(block, part[:, None])
        if len(block) > _LONGEST_SUM:
            runs = Pair(*(values.reshape(-1, _LONGEST_SUM, X.shape[1]) for values in terms))
            terms = _precise_sum(runs, axis=1)
        return result.plus(_precise_sum(terms, axis=0))

    return _over_blocks(X, add, X.shape[1], on_cpu)


def _over_blocks(
    X: Array, update: Callable[[Pair, Array, Array, Array], Pair], size: int, on_cpu: bool
) -> Pair:
    """Fold blocks of rows into a result, so that nothing as large as X is made.

    The last block overlaps its neighbour.
    """
    n, p = X.shape
    height = max(1, min(n, _LONGEST_SUM**2, block_entries(on_cpu) // p))
    height -= height % _LONGEST_SUM if height > _LONGEST_SUM else 0

    def step(index: Array, result: Pair) -> Pair:
        start = jnp.minimum(index * height, n - height)
        block = lax.dynamic_slice_in_dim(X, start, height)
        return update(result, block, start, start + indices(height) >= index * height)

    zeros = jnp.zeros(size, X.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-n // height)), step, Pair(zeros, zeros))


def _segment_sums(terms: Pair, segments: Array, size: int) -> Pair:
    """After Rump, Ogita and Oishi (2008). A sum too long for the dtype gives NaN."""

    def add_up(values: Array) -> Array:
        return jax.ops.segment_sum(values, segments, size)

    def take_digits(state: tuple[Pair, Pair, Array, Array]) -> tuple[Pair, Pair, Array, Array]:
        total, rest, sizes, rounds = state
        leading = _leading_digits(rest.high, pick(sizes, segments))
        rest = exact_sum(rest.high - leading, rest.low)
        total = total.plus(Pair(add_up(leading), zeros))
        return total, rest, add_up(jnp.abs(rest.high)), rounds + 1

    zeros, sizes = jnp.zeros(size, terms.high.dtype), add_up(jnp.abs(terms.high))
    enough = _LEFTOVER_UNITS * epsilon(sizes.dtype) * sizes
    total, rest, sizes, _ = lax.while_loop(
        lambda state: jnp.any(state[2] > enough) & (state[3] < _MAX_ROUNDS),
        take_digits,
        (Pair(zeros, zeros), terms, sizes, jnp.int32(0)),
    )
    return total.plus(Pair(jnp.where(sizes > enough, jnp.nan, add_up(rest.high)), zeros))
