"""Check a user's arguments. Shapes are always checked, and values unless they are traced."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from numbers import Integral

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxqr.array_types import VectorLike, as_leaf
from jaxqr.boundary.inputs.arrays import as_array
from jaxqr.boundary.running.tracing import if_known
from jaxqr.boundary.running.warning import warn
from jaxqr.primitives.numerics import cast

# Whole weights with a mean above this may well be survey weights, and not counts.
_MOST_FOR_COUNTS = 10


def check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        hint = " Under jit, make it a static argument." if isinstance(value, Array) else ""
        raise ValueError(f"{name} must be True or False, not {value!r}.{hint}")
    return bool(value)


def check_count(name: str, value: object, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def as_key(key: object) -> Array:
    """Return a JAX random key for a key, an integer seed, which may be traced, or None for 0."""
    if key is None:
        return jax.random.key(0)
    with suppress(TypeError, OverflowError):
        if isinstance(key, Integral) and not isinstance(key, bool):
            return jax.random.key(int(key))
        if isinstance(key, Array | np.ndarray):
            if key.ndim == 0 and jax.dtypes.issubdtype(key.dtype, np.integer):
                return jax.random.key(key)
            if jax.random.key_data(key).ndim == 1:
                return as_leaf(key)
    raise ValueError(f"key must be one JAX random key or a 64-bit integer seed, not {key!r}.")


def check_values(
    name: str, array: Array, holds: Callable[[np.ndarray], np.ndarray], requirement: str
) -> None:
    def report(values: np.ndarray) -> None:
        if not np.all(good := np.isfinite(values) & holds(values)):
            raise ValueError(f"{name} must be {requirement}, but holds {values[~good].flat[0]}.")

    if_known(report, array)


def numbers(name: str, value: VectorLike, dtype: DTypeLike | None, ndims: Sequence[int]) -> Array:
    """Return an array of one of the ranks `ndims`. A `dtype` of None casts nothing."""
    array = as_array(name, value)
    if array.ndim not in ndims or array.size == 0:
        kinds = " or ".join(f"a non-empty {ndim}-D array" if ndim else "a scalar" for ndim in ndims)
        raise ValueError(f"{name} must be {kinds}, not of shape {array.shape}.")
    return array if dtype is None else cast(array, dtype)


def non_negative(name: str, value: VectorLike, dtype: DTypeLike, ndims: Sequence[int]) -> Array:
    array = numbers(name, value, dtype, ndims)
    check_values(name, array, lambda values: values >= 0, "finite and non-negative")
    return array


def positive(name: str, value: VectorLike, dtype: DTypeLike) -> Array:
    array = numbers(name, value, dtype, [0])
    check_values(name, array, lambda values: values > 0, "finite and positive")
    return array


def levels(
    name: str, value: VectorLike, dtype: DTypeLike | None, ndims: Sequence[int] = (0, 1)
) -> Array:
    array = numbers(name, value, dtype, ndims)
    check_values(name, array, lambda tau: (tau > 0) & (tau < 1), "strictly between 0 and 1")
    return array


def check_length(name: str, array: Array, size: int, axis: str) -> None:
    if array.shape != (size,):
        raise ValueError(
            f"{name} must have shape ({size},), one value per {axis} of X, not {array.shape}."
        )


def one_for_each(axis: str, size: int, name: str, array: Array) -> Array:
    """Return a value for each row or each column of X. A scalar is repeated."""
    array = array.reshape(1).repeat(size) if array.ndim == 0 else array
    check_length(name, array, size, axis)
    return array


def warn_unless_counts(weights: Array | None, user: str) -> None:
    """Warn if whole weights may be survey weights. `user` names a method that reads counts."""

    def report(values: np.ndarray) -> None:
        total, n_rows = values.sum(dtype=float), np.count_nonzero(values)
        if total > n_rows * _MOST_FOR_COUNTS and not (values % 1).any():
            warn(
                f"sample_weight holds whole numbers that add up to {total:.3g} on {n_rows} rows, "
                f"so {user} takes it to count repeated rows. For survey weights, pass "
                "sample_weight / sample_weight.mean() instead.",
                UserWarning,
            )

    if weights is not None:
        if_known(report, weights)
