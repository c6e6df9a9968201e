"""Find a few positions in a long vector. Both functions are for a CPU, whose loops are cheap."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.primitives.numerics import entry, indices, take, with_entry

# `highest` takes as its threshold the score of this rank in its sample.
_SAMPLE_PASSES = 256
# For each score that it needs, it expects the first number to pass, and has room for the second.
_EXPECTED, _ROOM = 1.25, 1.5


def nonzeros(values: Array) -> tuple[Array, Array]:
    """Return an array that starts with the positions of the non-zeros, and their number.

    XLA compiles this loop to one kernel, which is several times faster than `jnp.nonzero`.
    """

    def visit(position: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
        positions, n_found = found
        is_nonzero = (entry(values, position) != 0).astype(jnp.int32)
        return with_entry(positions, n_found, position), n_found + is_nonzero

    none = jnp.zeros(values.size, jnp.int32), jnp.int32(0)
    return lax.fori_loop(jnp.int32(0), jnp.int32(values.size), visit, none)


def highest(scores: Array, size: int) -> tuple[Array, Array]:
    """Like `lax.top_k`. If few of many scores are wanted, it first drops those under a threshold.

    The threshold comes from a regular sample. If it proves too high or too low, none is dropped.
    """
    stride, room = int(_EXPECTED * size / _SAMPLE_PASSES), int(_ROOM * size)
    if stride < 2 or scores.size < 10 * room:
        return lax.top_k(scores, size)
    # XLA would replace `top_k` by a slow sort if its result were sliced.
    positions, n_passed = nonzeros(scores >= lax.top_k(scores[::stride], _SAMPLE_PASSES)[0].min())

    def among_passed() -> list[Array]:
        passed = jnp.where(indices(room) < n_passed, take(scores, positions[:room]), -jnp.inf)
        values, places = lax.top_k(passed, size)
        return [values, take(positions, places)]

    is_usable = (size <= n_passed) & (n_passed <= room)
    return lax.cond(is_usable, among_passed, lambda: list(lax.top_k(scores, size)))
