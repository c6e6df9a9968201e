"""Reductions along the last axis, each in a single kernel.

On a CPU, XLA splits an ordinary reduction into three kernels, and compile time grows with the
number of kernels. It does not split a reduction of several arrays at once. So a single array is
reduced together with a dummy array of zeros. These are integers, since JAX 0.12 vectorises a
reduction only if it has no more than one operation on floats.
"""

import operator
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr.primitives.numerics import LONG_SUM, entry, indices

# On a longer vector `winner` takes two passes, since those can use vector instructions.
_SHORT_SEARCH = 600


@partial(jax.jit, static_argnums=(0, 1), inline=True)
def _fold(combine: Callable[[Array, Array], Array], identity: float, *terms: Array) -> list[Array]:
    pairs = [(each, combine, identity) for each in jnp.broadcast_arrays(*terms)]
    pairs += [(jnp.zeros(terms[0].shape, jnp.int32), lax.add, 0)] * (len(terms) == 1)
    operands, operations, identities = zip(*pairs, strict=True)
    results = lax.reduce(
        operands,
        tuple(np.array(start, a.dtype) for start, a in zip(identities, operands, strict=True)),
        lambda a, b: tuple(map(operator.call, operations, a, b)),
        (operands[0].ndim - 1,),
    )
    # If one result were dropped as unused, XLA would turn the other into an ordinary reduction.
    first, *others = lax.optimization_barrier(results)
    return [first + others[0].astype(first.dtype)] if len(terms) == 1 else [first, *others]


def totals(*terms: Array) -> list[Array]:
    """Sum several arrays in one pass. Its derivative is costly to compile, unlike `total`'s."""
    # Summed in order, many float32 terms lose too many digits.
    if terms[0].shape[-1] > LONG_SUM and terms[0].dtype == jnp.float32:
        return [jnp.sum(term, axis=-1, dtype=term.dtype) for term in terms]
    return _fold(lax.add, 0, *terms)


def maxima(*terms: Array) -> list[Array]:
    is_float = jnp.issubdtype(terms[0].dtype, jnp.floating)
    return _fold(lax.max, -np.inf if is_float else jnp.iinfo(terms[0].dtype).min, *terms)


def _differentiated_as(
    plain: Callable[..., Array], quick: Callable[[Array], list[Array]]
) -> Callable[[Array], Array]:
    """Return a reduction that is computed by `quick`, but differentiated as `plain`."""
    reduce = jax.custom_jvp(lambda term: quick(term)[0])
    reduce.defjvp(partial(jax.jvp, partial(plain, axis=-1)))
    return jax.jit(reduce, inline=True)


total = _differentiated_as(jnp.sum, totals)
largest = _differentiated_as(jnp.max, maxima)


def leading_digits(terms: Array, size: Array) -> Array:
    """Round `terms` to a grid so coarse that their sum is exact. `size` is Σ|terms|."""
    # A power of two keeps the product exact, so a fused multiply-add cannot change the result.
    coarse = 4 * size
    return (coarse + terms) - coarse


def compensated_total(terms: Array) -> Array:
    """Sum with about one rounding error, by adding the terms' leading digits separately."""
    leading = leading_digits(terms, total(jnp.abs(terms))[..., None])
    exact, rest = totals(leading, terms - leading)
    return exact + rest


def least(term: Array) -> Array:
    return -largest(-term)


def length(vector: Array) -> Array:
    return jnp.sqrt(total(vector**2))


def count(mask: Array) -> Array:
    return totals(mask.astype(jnp.int32))[0]


def some(mask: Array) -> Array:
    return count(mask) > 0


def winner(scores: Array) -> tuple[Array, Array]:
    """Return the index of the highest score, and the score. NaN never wins."""
    if scores.size > _SHORT_SEARCH:
        keys = _as_integers(jnp.where(jnp.isnan(scores), -jnp.inf, scores))
        index = -largest(jnp.where(keys == largest(keys), -indices(keys.size), -keys.size))
        return index, jnp.fmax(entry(scores, index), -jnp.inf)

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        wins = (a[1] > b[1]) | ((a[1] == b[1]) & (a[0] < b[0])) | (b[1] != b[1])
        return lax.select(wins, a[0], b[0]), lax.select(wins, a[1], b[1])

    starts = np.int32(0), np.array(-np.inf, scores.dtype)
    return lax.reduce((indices(scores.size), scores), starts, better, (0,))


def first_crossing(values: Array, weights: Array, target: Array | float) -> Array:
    """Return the index of a weighted quantile: where the cumulative weight first attains `target`.

    Values of +inf are ignored, and the others need positive weights. If the total weight is below
    the target, the largest value is taken. Bisection is used, since sorting is slow on a CPU.
    """
    # Bisect on the floats' bits. Integers compare faster, and halving their range takes few steps
    # whatever the scale, since their midpoint is about the floats' geometric mean.
    keys = _as_integers(values)
    top = np.array(np.inf, values.dtype).view(keys.dtype)
    is_long_single = values.size > LONG_SUM and values.dtype == jnp.float32

    def split(is_below: Array) -> tuple[Array, Array, Array]:
        """Return the weight and largest key of the values below, and the least other key."""
        terms = (
            jnp.where(is_below, weights, 0),
            jnp.where(is_below, keys, -top),
            jnp.where(is_below, top, keys),
        )
        weight, below, above = lax.reduce(
            terms,
            (np.array(0, weights.dtype), -top, top),
            lambda a, b: (a[0] + b[0], lax.max(a[1], b[1]), lax.min(a[2], b[2])),
            (0,),
        )
        return jnp.sum(terms[0]) if is_long_single else weight, below, above

    def narrow(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        # The midpoint of `low` and `high`, without overflow.
        weight, below, above = split(keys <= (low & high) + ((low ^ high) >> 1))
        # Move the end onto an actual value, so that the bracket closes on one.
        return jnp.where(weight >= target, low, above), jnp.where(weight >= target, below, high)

    negated, high = _fold(lax.max, int(-top - 1), ~keys, jnp.where(keys < top, keys, -top))
    ends = ~negated, high
    _, crossing = lax.while_loop(lambda ends: ends[0] < ends[1], narrow, ends)
    return winner(jnp.where(keys == crossing, weights, -1))[0]


def _as_integers(values: Array) -> Array:
    """Return integers in the same order as these floats."""
    bits = lax.bitcast_convert_type(jnp.abs(values), np.dtype(f"int{8 * values.dtype.itemsize}"))
    return jnp.where(values < 0, -bits, bits)
