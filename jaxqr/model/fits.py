"""Fits and their statuses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from types import EllipsisType
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.array_types import as_leaf
from jaxqr.design import Matrix

_AlongOneAxis = int | slice | list[int] | Array | np.ndarray | EllipsisType | None
Index = _AlongOneAxis | tuple[_AlongOneAxis, ...]


class Status(IntEnum):
    """The values of `Solution.status`."""

    CONVERGED = 0
    """The duality gap on all rows and columns is within the tolerance."""
    MAX_ITER = 1
    """The iterations ran out, and the gap bounds the error.

    The fit is the best one seen, or from `stepwise` the latest.
    """
    STALLED = 2
    """Rounding keeps the gap above the tolerance. The fit is the best one seen."""
    INVALID_INPUT = 3
    """A traced argument had a value that a direct call rejects. The fit is NaN."""
    CAPPED = 4
    """This λ was not fitted, since the support exceeds `max_size` here or at a larger λ.

    The coefficients are those of the last fit within the cap, or NaN if there is none. The
    objective is infinite.
    """


def is_failure(status: Array | np.ndarray) -> Array:
    """Whether a fit was tried, and fell short."""
    return as_leaf((status != int(Status.CONVERGED)) & (status != int(Status.CAPPED)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fits:
    """The arrays of a `Solution`, which has their meanings. Pure code passes these around."""

    coef: Array
    intercept: Array
    dual: Array
    lam: Array
    tau: Array
    objective: Array
    gap: Array
    status: Array
    n_iter: Array
    n_kept: Array

    @property
    def converged(self) -> Array:
        """Whether each fit's gap is within the tolerance."""
        return self.status == int(Status.CONVERGED)

    def __getitem__(self, index: Index) -> Self:
        parts = index if isinstance(index, tuple) else (index,)
        # An index that is a JAX array may be traced, so it cannot raise an error.
        is_checked = not any(isinstance(part, Array) for part in parts)
        if is_checked:
            np.broadcast_to(False, np.shape(self.status))[parts]

        def picked(field: Array, otherwise: float) -> Array:
            # `coef` and `dual` keep their last axis, even if the index has an ellipsis.
            own = (*parts, *[slice(None)] * (np.ndim(field) - np.ndim(self.status)))
            if is_checked:
                return field[own]
            return jnp.asarray(field).at[own].get(mode="fill", fill_value=otherwise)

        out_of_range = [*[np.nan] * 7, int(Status.INVALID_INPUT), 0, 0, np.nan]
        leaves, structure = jax.tree.flatten(self)
        return jax.tree.unflatten(structure, map(picked, leaves, out_of_range))

    def __iter__(self) -> Iterator[Self]:
        if np.ndim(self.status) == 0:
            raise TypeError("This Solution is a single fit, so there is nothing to loop over.")
        return (self[index] for index in range(len(self.status)))


def fitted_values(
    coef: Array, intercept: Array, tau: Array, X: Matrix, rearrange: bool = False
) -> Array:
    """The pure part of `Solution.predict`."""
    *leading, p = coef.shape
    fitted = X.matvec(coef.reshape(-1, p)).reshape(*leading, X.shape[0])
    fitted += intercept[..., None]
    for axis in range(len(leading) if rearrange else 0):
        fitted = _in_order_of_tau(fitted, tau[..., None], axis)
    return fitted


def residuals_of(fits: Fits, X: Matrix, y: Array) -> Array:
    return y - fitted_values(fits.coef, fits.intercept, fits.tau, X).astype(y.dtype)


def _in_order_of_tau(fitted: Array, tau: Array, axis: int) -> Array:
    ranks = jnp.argsort(jnp.argsort(tau, axis=axis), axis=axis)
    ordered = jnp.take_along_axis(jnp.sort(fitted, axis=axis), ranks, axis=axis)
    # Sorting would move a failed fit's NaN to another level.
    sound = ~jnp.isnan(fitted).any(axis=axis, keepdims=True)
    return jnp.where(sound & (jnp.ptp(tau, axis=axis, keepdims=True) > 0), ordered, fitted)
