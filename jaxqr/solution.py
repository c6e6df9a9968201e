"""The result of a fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from types import EllipsisType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.array_types import MatrixLike, as_leaf
from jaxqr.design import Matrix, Stacked, uncentered

_AlongOneAxis = int | slice | list[int] | Array | np.ndarray | EllipsisType | None
Index = _AlongOneAxis | tuple[_AlongOneAxis, ...]
# The names of a frame's columns as text, or None for an array.
Names = tuple[str, ...] | None


class ConvergenceWarning(UserWarning):
    """A direct call ended with a duality gap above its tolerance."""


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
class Solution:
    """A fit and its certificate, as a pytree.

    Every array carries the same leading axes: one for an array `tau`, then one for a
    path's λ. Indexing picks along those, also under `jit`: `fits[t, l]` is a single fit,
    and `fits[:, l]` has every level at one λ. A loop runs over the first of them.

    Attributes:
        coef: The coefficients, `[..., p]`.
        intercept: The intercept; zero if none was fitted.
        dual: A dual point θ that is feasible for every column, `[..., n]`.
        lam: The penalty λ, on the scale of the summed loss.
        tau: The quantile level.
        objective: The weighted loss plus the penalty.
        gap: The duality gap relative to `objective`, which bounds its relative error.
        status: A `Status` code.
        n_iter: The pivots spent on this λ, or ADMM's iterations with its interior-point and
            Newton steps.
        n_kept: The number of columns that the safe rule kept. With a mask, those in it and
            those outside it that the fit uses. From `stepwise`, those in the last step's mask.
        feature_names: The names of X's columns as text, if it was a data frame. They are static,
            so a result with other names is another kind of pytree.
    """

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
    feature_names: Names = field(default=None, kw_only=True, repr=False, metadata={"static": True})

    @property
    def converged(self) -> Array:
        """Whether each fit's gap is within the tolerance."""
        return self.status == int(Status.CONVERGED)

    def __getitem__(self, index: Index) -> Solution:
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

        out_of_range = Solution(*[np.nan] * 7, int(Status.INVALID_INPUT), 0, 0)  # type: ignore[arg-type,call-arg]
        return jax.tree.map(picked, self, replace(out_of_range, feature_names=self.feature_names))

    def __iter__(self) -> Iterator[Solution]:
        if np.ndim(self.status) == 0:
            raise TypeError("This Solution is a single fit, so there is nothing to loop over.")
        return (self[index] for index in range(len(self.status)))

    def predict(self, X: MatrixLike, *, rearrange: bool = False) -> Array:
        """Return the fitted quantiles of the rows of `X`, with shape `[..., rows]`.

        Args:
            X: A dense or sparse matrix with the columns of the fit. One row drops that axis.
                If the fit has `feature_names`, a frame, a series or a dict is read by name.
            rearrange: Sort each row's predictions along the axis on which `tau` varies,
                so that a higher level never gets a lower prediction.
        """
        # The boundary builds on this class, so it cannot be imported any earlier.
        from jaxqr.boundary.prediction import predict

        return predict(self, X, bool(rearrange))


def fitted_values(
    coef: Array, intercept: Array, tau: Array, X: Matrix | Stacked, rearrange: bool = False
) -> Array:
    """The pure part of `Solution.predict`."""
    *leading, p = coef.shape
    fitted = uncentered(X, coef.dtype).matvec(coef.reshape(-1, p)).reshape(*leading, X.shape[0])
    fitted += intercept[..., None]
    for axis in range(len(leading) if rearrange else 0):
        fitted = _in_order_of_tau(fitted, tau[..., None], axis)
    return fitted


def residuals_of(fits: Solution, X: Matrix | Stacked, y: Array) -> Array:
    return y - fitted_values(fits.coef, fits.intercept, fits.tau, X).astype(y.dtype)


def _in_order_of_tau(fitted: Array, tau: Array, axis: int) -> Array:
    ranks = jnp.argsort(jnp.argsort(tau, axis=axis), axis=axis)
    ordered = jnp.take_along_axis(jnp.sort(fitted, axis=axis), ranks, axis=axis)
    # Sorting would move a failed fit's NaN to another level.
    sound = ~jnp.isnan(fitted).any(axis=axis, keepdims=True)
    return jnp.where(sound & (jnp.ptp(tau, axis=axis, keepdims=True) > 0), ordered, fitted)
