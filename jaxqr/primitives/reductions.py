"""Reductions along the last axis, each in a single kernel.

On a CPU, XLA splits an ordinary reduction into three kernels, and compile time goes by kernels.
It leaves alone a reduction of several arrays at once, so a lone array gets a neutral partner.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr.primitives.numerics import LONG_SUM, argmax, indices


@partial(jax.jit, static_argnums=(0, 1), inline=True)
def _fold(combine: Callable[[Array, Array], Array], identity: Any, *terms: Array) -> list[Array]:
    operands = tuple(jnp.broadcast_arrays(*terms))
    if len(terms) == 1:
        operands += (jnp.full_like(terms[0], identity),)
    starts = tuple(np.array(identity, each.dtype) for each in operands)
    results = lax.reduce(
        operands, starts, lambda a, b: tuple(map(combine, a, b)), (operands[0].ndim - 1,)
    )
    # Were one result dropped as unused, XLA would make an ordinary reduction of the other.
    results = lax.optimization_barrier(results)
    return [combine(*results)] if len(terms) == 1 else list(results)


def totals(*terms: Array) -> list[Array]:
    """Sum several arrays in one pass. This has no derivative worth compiling."""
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
    reduce = jax.custom_jvp(lambda term: quick(term)[0])
    reduce.defjvp(partial(jax.jvp, partial(plain, axis=-1)))
    return jax.jit(reduce, inline=True)


total = _differentiated_as(jnp.sum, totals)
largest = _differentiated_as(jnp.max, maxima)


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

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        wins = (a[1] > b[1]) | ((a[1] == b[1]) & (a[0] < b[0])) | (b[1] != b[1])
        return lax.select(wins, a[0], b[0]), lax.select(wins, a[1], b[1])

    starts = np.int32(0), np.array(-np.inf, scores.dtype)
    return lax.reduce((indices(scores.size), scores), starts, better, (0,))


def first_crossing(values: Array, weights: Array, target: Array | float) -> Array:
    """Return the index of the value at which the weights, summed in order, reach `target`.

    Values of +inf take no part, and the others need positive weights. If the target is out
    of reach, the largest value is taken. This is a weighted quantile without a sort, which
    is slow on a CPU.
    """
    top, tiny = np.array(np.inf, values.dtype), jnp.finfo(values.dtype).tiny
    is_long_single = values.size > LONG_SUM and values.dtype == jnp.float32

    def narrow(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        # A geometric mean, since the values may span many orders of magnitude.
        size = jnp.sqrt(jnp.maximum(jnp.abs(low), tiny)) * jnp.sqrt(
            jnp.maximum(jnp.abs(high), tiny)
        )
        middle = jnp.where(low >= 0, size, jnp.where(high <= 0, -size, 0))
        is_below = values <= jnp.where(middle < high, jnp.maximum(middle, low), low)
        terms = (
            jnp.where(is_below, weights, 0),
            jnp.where(is_below, values, -top),
            jnp.where(is_below, top, values),
        )
        weight, below, above = lax.reduce(
            terms,
            (np.array(0, weights.dtype), -top, top),
            lambda a, b: (a[0] + b[0], lax.max(a[1], b[1]), lax.min(a[2], b[2])),
            (0,),
        )
        is_reached = (jnp.sum(terms[0]) if is_long_single else weight) >= target
        # Move the end onto an actual value, so that the bracket closes on one.
        return jnp.where(is_reached, low, above), jnp.where(is_reached, below, high)

    negated, high = maxima(-values, jnp.where(values < top, values, -top))
    _, crossing = lax.while_loop(lambda ends: ends[0] < ends[1], narrow, (-negated, high))
    return argmax(jnp.where(values == crossing, weights, -1))
