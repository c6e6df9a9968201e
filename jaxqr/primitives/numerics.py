"""Small array routines shared by every layer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxqr.array_types import as_leaf

State = TypeVar("State")

# Longer sums lose too many digits if their terms are added one by one, so they go in blocks.
LONG_SUM = 2048
_ALIGNMENT = 64


@contextmanager
def numpy_promotion() -> Iterator[None]:
    """Trace under NumPy's rules, even if the caller has asked JAX for stricter ones."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@partial(jax.jit, inline=True)
def dot(a: Array, b: Array) -> Array:
    """Multiply at full precision: accelerators default to less than a certificate needs."""
    highest = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    # A CPU always has full precision. If asked for it, JAX 0.12.2 multiplies a matrix and a vector
    # without vector instructions, which takes seven times as long.
    plain = partial(jnp.matmul, precision=lax.Precision.DEFAULT)
    return lax.platform_dependent(a, b, cpu=plain, default=highest)


def cast(array: Array, dtype: DTypeLike) -> Array:
    """Convert at once, even under `jit`. An overflow becomes infinity, with no warning."""
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
        return array.astype(dtype)


def aligned_zeros(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """Return a host array that JAX can use on a CPU without copying it."""
    size = shape[0] * shape[1] * dtype.itemsize
    spare = np.zeros(size + _ALIGNMENT, np.uint8)
    return spare[-spare.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def extended(values: Array | np.ndarray, size: int, fill: float = 0) -> Array:
    """Pad the last axis, on the host."""
    longer = np.full((*values.shape[:-1], size), fill, values.dtype)
    longer[..., : values.shape[-1]] = values
    return as_leaf(longer)


def epsilon(dtype: DTypeLike) -> float:
    return float(jnp.finfo(dtype).eps)


def is_constant(spreads: Array, centers: Array) -> Array:
    """Whether columns vary by no more than a few rounding errors, as 0.3 and 0.1 * 3 do."""
    return spreads <= epsilon(spreads.dtype) ** 0.9 * abs(centers)


def worst_rounding(dtype: DTypeLike, terms: int) -> float:
    """Estimate generously the error of an inner product, relative to its two vectors' norms.

    This is meant for products that nearly cancel, like X_jᵀθ. It grows with the number of terms,
    not with its square root: most entries of θ take one of two values, so errors can share a sign.
    """
    return epsilon(dtype) * (2 + terms / 8)


def usual_rounding(dtype: DTypeLike, terms: int) -> float:
    """Like `worst_rounding`, but the error that a solver typically attains. It is not a bound."""
    return epsilon(dtype) * (2 + terms**0.5 / 16)


def long_dot(a: Array, b: Array) -> Array:
    """Like `dot`, if either is a vector. Long float32 sums go in blocks, to keep their digits."""
    if a.shape[-1] <= LONG_SUM or min(a.ndim, b.ndim) > 1 or a.dtype == jnp.float64:
        return dot(a, b)
    return jnp.sum(a * b, axis=-1) if b.ndim == 1 else jnp.sum(a[:, None] * b, axis=0)


def divide(a: Array | float, b: Array, *, otherwise: Array | float = 0.0) -> Array:
    """Return a / b where b is positive, without a NaN in the value or its derivative."""
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), otherwise)


def root(squares: Array) -> Array:
    """Return the square root, with a derivative of zero at zero."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def pinball(residual: Array, tau: Array | float) -> Array:
    return residual * jnp.where(residual > 0, tau, tau - 1)


def indices(size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32)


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


def while_in_blocks(
    goes_on: Callable[[State], Array],
    step: Callable[[State], State],
    state: State,
    *,
    on_cpu: bool,
    size: int = 8,
) -> State:
    """Like `lax.while_loop`, for cheap steps.

    A GPU waits for the host at each test of a loop, unless the number of trips is static. So an
    accelerator takes the steps in blocks of `size`, and discards those past the loop's end.
    """

    def masked(_: Array, state: State) -> State:
        return select(goes_on(state), step(state), state)

    block = partial(lax.fori_loop, 0, size, masked)
    return lax.while_loop(goes_on, step if on_cpu else block, state)


def repeat(
    step: Callable[[Array, State], State], n: Array, state: State, *, most: int, on_cpu: bool
) -> State:
    """Take steps 0 to n - 1. An accelerator always takes `most`, and discards those from n on."""

    def masked(state: State, k: Array) -> tuple[State, None]:
        return select(k < n, step(k, state), state), None

    return (
        lax.fori_loop(0 * n, n, step, state)
        if on_cpu
        else lax.scan(masked, state, indices(most))[0]
    )


def first_true(*cases: tuple[Array | bool, int | Array], otherwise: int | Array) -> Array:
    """Return the value of the first (condition, value) pair whose condition holds, as an int32."""
    code = jnp.int32(otherwise)
    for condition, value in reversed(cases):
        code = jnp.where(condition, jnp.int32(value), code)
    return code


def select(condition: Array, first: State, second: State) -> State:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def in_loop(constants: State, index: Array) -> State:
    """Make `constants` seem to depend on a loop's `index`.

    XLA would otherwise hoist each small computation on them out of the loop, as one more kernel to
    compile.
    """
    return lax.optimization_barrier((constants, index))[0]


def computed_once(*scalars: Array) -> list[Array]:
    """Return the scalars as they are, but stop XLA recomputing them in each kernel using them."""
    return list(lax.optimization_barrier(jnp.stack(scalars)))


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """Return `array[index]` for an index ≥ 0. Not handling negative ones saves XLA a kernel."""
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def pick(array: Array, ids: Array) -> Array:
    """Return `array[ids]`, with zeros for the indices past its end."""
    return array.at[ids].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def take(array: Array, ids: Array) -> Array:
    """Return `array[..., ids]`, for indices that are known to be in range."""
    return array.at[..., ids].get(mode="promise_in_bounds", wrap_negative_indices=False)


def spread(values: Array, ids: Array, size: int) -> Array:
    """Undo `pick`: return `size` zeros, but for `values` at `ids`."""
    zeros = jnp.zeros((size, *values.shape[1:]), values.dtype)
    return zeros.at[ids].add(values, mode="drop", wrap_negative_indices=False)


def with_entry(array: Array, index: Array, value: Array, axis: int = 0) -> Array:
    value = value.astype(array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, axis, allow_negative_indices=False)
