"""The result of a fit, as users get it."""

from dataclasses import dataclass, field, fields
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.array_types import MatrixLike, as_leaf
from jaxqr.boundary.inputs.arrays import as_array, as_matrix, check_fills, check_finite
from jaxqr.boundary.inputs.frames import Names, library_of
from jaxqr.boundary.inputs.labels import in_order_of_fit
from jaxqr.boundary.programs.store import stored
from jaxqr.boundary.running.devices import platform_of
from jaxqr.boundary.running.memory import check_room
from jaxqr.boundary.running.meshes import composable
from jaxqr.boundary.running.tracing import on_device, with_array_module
from jaxqr.design import Matrix, side_by_side
from jaxqr.model.fits import Fits, fitted_values

_fitted_values = stored(fitted_values, static_argnums=(4,))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solution(Fits):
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

    feature_names: Names = field(default=None, kw_only=True, repr=False, metadata={"static": True})

    @classmethod
    def _of(cls, fits: Fits, names: Names, fills: Array | None = None) -> "Solution":
        """Names come last, since a program that saw them would be compiled for each set of them."""
        arrays = [getattr(fits, each.name) for each in fields(Fits)]
        if fills is None:
            return Solution(*arrays, feature_names=names)
        xp, (fills,) = with_array_module(fills)
        means = xp.broadcast_to(fills, fits.coef.shape)
        return ImputedSolution(*arrays, feature_names=names, _fills=means)

    def predict(self, X: MatrixLike, *, rearrange: bool = False) -> Array:
        """Return the fitted quantiles of the rows of `X`, with shape `[..., rows]`.

        Args:
            X: A dense or sparse matrix with the columns of the fit. One row drops that axis.
                If the fit has `feature_names`, a frame, a series or a dict is read by name.
            rearrange: Sort each row's predictions along the axis on which `tau` varies,
                so that a higher level never gets a lower prediction.
        """
        return _predict(self, X, bool(rearrange))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ImputedSolution(Solution):
    """The fit to an X with missing entries. It holds their means, in the shape of `coef`."""

    _fills: Array = field(kw_only=True, repr=False)


@composable
def _predict(fits: Solution, X: MatrixLike, rearrange: bool) -> Array:
    p, X = fits.coef.shape[-1], in_order_of_fit("X", X, fits.feature_names)
    # A vector of length p is one row. But with one column, a frame's series is that column.
    if getattr(X, "shape", None) == (p,) and (p > 1 or not library_of(X)):
        return _predict(fits, as_array("X", X)[None], rearrange)[..., 0]
    matrix = as_matrix(X, allow_empty=True)
    if matrix.shape[1] != p:
        raise ValueError(f"X has {matrix.shape[1]} columns, but the fit has {p}.")
    fills = getattr(fits, "_fills", None)
    return predictions(fits.coef, fits.intercept, fits.tau, fills, matrix, rearrange)


def predictions(
    coef: Array, intercept: Array, tau: Array, fills: Array | None, X: Matrix, rearrange: bool
) -> Array:
    """Return the fitted values, with X's missing entries read as each fit's `fills`."""
    dtype = jax.dtypes.canonicalize_dtype(coef.dtype)
    check_room(X, dtype, 0, platform_of((coef, X)))
    check_fills("X", X, fills)
    if X.fills is None:
        check_finite("X", X := X.astype(dtype))
        return _fitted_values(coef, intercept, tau, X, rearrange)
    check_finite("X", X)
    zeros = np.zeros(X.shape[1], dtype)
    both = (X.filled_with(as_leaf(each)).astype(dtype) for each in (zeros, zeros + 1))
    return _with_fills(coef, intercept, tau, fills, *on_device(tuple(both)), rearrange)


@partial(stored, static_argnums=(6,))
def _with_fills(
    coef: Array, intercept: Array, tau: Array, fills: Array | None, at_zero: Matrix, at_one: Matrix,
    rearrange: bool,
) -> Array:  # fmt: skip
    """The fitted values are linear in the fills, which may differ from one fit to the next."""
    moved = coef * (jnp.nan if fills is None else jnp.nan_to_num(fills))
    both = jnp.concatenate([coef - moved, moved], axis=-1)
    return fitted_values(both, intercept, tau, side_by_side([at_zero, at_one]), rearrange)
