"""Small array routines shared by every layer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

State = TypeVar("State")

# Below this size one pass over all pairs is cheaper than a search loop.
_ALL_PAIRS_SIZE = 160
# A sum of more terms than this is not taken one term after another.
LONG_SUM = 2048


@contextmanager
def numpy_promotion() -> Iterator[None]:
    """Trace under NumPy's rules, even if the caller has asked JAX for stricter ones."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def dot(a: Array, b: Array) -> Array:
    """Multiply at full precision: accelerators default to less than a certificate needs."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def worst_rounding(dtype: DTypeLike, terms: int) -> float:
    """Bound the rounding of an inner product that nearly cancels, relative to its vectors' norms.

    It grows with the length, not its root: θ repeats two values, so errors share their sign.
    """
    return epsilon(dtype) * (2 + terms / 8)


def usual_rounding(dtype: DTypeLike, terms: int) -> float:
    """The same, for what a solver can be expected to reach. It proves nothing."""
    return epsilon(dtype) * (2 + terms**0.5 / 16)


def long_dot(a: Array, b: Array) -> Array:
    """Like `dot`, if either is a vector. Long sums go in blocks, and lose far fewer digits."""
    if a.shape[-1] <= LONG_SUM or min(a.ndim, b.ndim) > 1:
        return dot(a, b)
    return jnp.sum(a * b, axis=-1) if b.ndim == 1 else jnp.sum(a[:, None] * b, axis=0)


def divide(a: Array | float, b: Array, *, otherwise: Array | float = 0.0) -> Array:
    """Return a / b where b is positive, without a NaN in the value or its derivative."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), otherwise)


def pinball(residual: Array, tau: Array | float) -> Array:
    return residual * jnp.where(residual > 0, tau, tau - 1)


def indices(size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32)


def _fold(
    combine: Callable[[Array, Array], Array], identity: Any, terms: tuple[Array, ...]
) -> tuple[Array, ...]:
    """Reduce each term along its last axis, all in one kernel.

    On a CPU, XLA splits a lone reduction into three kernels, so a lone term is given twice.
    """
    operands = tuple(jnp.broadcast_arrays(*terms)) * (2 if len(terms) == 1 else 1)
    starts = tuple(np.array(identity, each.dtype) for each in operands)
    results = lax.reduce(
        operands, starts, lambda a, b: tuple(map(combine, a, b)), (operands[0].ndim - 1,)
    )
    return results[: len(terms)]


def totals(*terms: Array) -> tuple[Array, ...]:
    """Sum each term along its last axis. Not for values that are to be differentiated."""
    if terms[0].shape[-1] > LONG_SUM and (terms[0].dtype == jnp.float32 or len(terms) == 1):
        return tuple(jnp.sum(term, axis=-1, dtype=term.dtype) for term in terms)
    return _fold(lax.add, 0, terms)


def total(term: Array) -> Array:
    return totals(term)[0]


def maxima(*terms: Array) -> tuple[Array, ...]:
    """Return the maximum of each floating-point term along its last axis."""
    return (
        _fold(lax.max, -np.inf, terms)
        if terms[0].shape[-1] <= LONG_SUM
        else tuple(jnp.max(term, axis=-1) for term in terms)
    )


def largest(term: Array) -> Array:
    return maxima(term)[0]


def least(term: Array) -> Array:
    return -largest(-term)


def count(mask: Array) -> Array:
    return total(mask.astype(jnp.int32))


def argmax(values: Array) -> Array:
    return lax.argmax(values, 0, jnp.int32)


def scramble(size: int, dtype: DTypeLike) -> Array:
    """Fixed pseudo-random numbers in [0, 1); far cheaper to compile than `jax.random`."""
    bits = jnp.arange(1, size + 1, dtype=jnp.uint32)
    for multiplier in (0x3C6EF35F, 0x5BD1E995, 0x27D4EB2F):
        bits = bits * multiplier
        bits = bits ^ (bits >> 15)
    return bits.astype(dtype) / 2.0**32


def when(needed: Array, update: Callable[[State], State], state: State) -> State:
    """Apply `update` if `needed`. Under `vmap`, `lax.cond` would copy what `update` closes over."""
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(needed), update(carry[1])),
        (needed, state),
    )[1]


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """Return `array[index]` for an index that is not negative, which saves XLA a kernel."""
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def pick(array: Array, ids: Array) -> Array:
    """Return `array[ids]`, with zeros for the indices past its end."""
    return array.at[ids].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def spread(values: Array, ids: Array, size: int) -> Array:
    """Undo `pick`: return `size` zeros, but for `values` at `ids`."""
    zeros = jnp.zeros((size, *values.shape[1:]), values.dtype)
    return zeros.at[ids].add(values, mode="drop", wrap_negative_indices=False)


def with_entry(array: Array, index: Array, value: Array) -> Array:
    value = value.astype(array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def first_crossing(values: Array, weights: Array, target: Array | float) -> Array:
    """Return the index of the value at which the weights, summed in order, reach `target`.

    Values of +inf take no part, and the others need positive weights. If the target is out
    of reach, the largest value is taken. This is a weighted quantile without a sort, which
    is slow on a CPU.
    """
    if values.size <= _ALL_PAIRS_SIZE:
        reached = dot(weights, (values[:, None] <= values).astype(weights.dtype))
        # Halfway through its own weight, a value comes before a later one of next to no weight.
        nearness = jnp.where(reached >= target, 1, -1) / (reached - weights / 2)
        return argmax(jnp.where(values < jnp.inf, nearness, -jnp.inf))

    # Integers are faster to compare, and halfway between two of them is a geometric mean.
    keys = _as_integers(values)
    top = np.array(np.inf, values.dtype).view(keys.dtype)
    is_long_single = values.size > LONG_SUM and values.dtype == jnp.float32

    def split(is_below: Array) -> tuple[Array, Array, Array]:
        """Return the weight of some values, the largest of them, and the least of the others."""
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
        weight, below, above = split(keys <= (low & high) + ((low ^ high) >> 1))
        # Move the end onto an actual value, so that the bracket closes on one.
        return jnp.where(weight >= target, low, above), jnp.where(weight >= target, below, high)

    negated, high = _fold(lax.max, -top, (~keys, jnp.where(keys < top, keys, -top)))
    ends = ~negated, jnp.where(target > 0, high, ~negated)
    _, crossing = lax.while_loop(lambda ends: ends[0] < ends[1], narrow, ends)
    return argmax(jnp.where(keys == crossing, weights, -1))


def _as_integers(values: Array) -> Array:
    """Return integers in the same order as these floats."""
    bits = lax.bitcast_convert_type(jnp.abs(values), np.dtype(f"int{8 * values.dtype.itemsize}"))
    return jnp.where(values < 0, -bits, bits)
