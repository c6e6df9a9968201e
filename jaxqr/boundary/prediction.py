"""Check the new rows of `Solution.predict`."""

import jax
import numpy as np
from jax import Array

from jaxqr.array_types import MatrixLike
from jaxqr.boundary import footprints
from jaxqr.boundary.arrays import as_array, as_matrix, cast_features, check_finite
from jaxqr.boundary.devices import platform_of
from jaxqr.boundary.frames import library_of
from jaxqr.boundary.labels import in_order_of_fit
from jaxqr.boundary.meshes import composable
from jaxqr.boundary.store import stored
from jaxqr.design.sharding import shard_count
from jaxqr.solution import Solution, fitted_values

_fitted_values = stored(fitted_values, static_argnums=(4,))


@composable
def predict(fits: Solution, X: MatrixLike, rearrange: bool) -> Array:
    p, X = fits.coef.shape[-1], in_order_of_fit("X", X, fits.feature_names)
    # A vector of length p is one row. But with one column, a frame's series is that column.
    if getattr(X, "shape", None) == (p,) and (p > 1 or not library_of(X)):
        return predict(fits, as_array("X", X)[None], rearrange)[..., 0]
    matrix = as_matrix(X, allow_empty=True)
    if matrix.shape[1] != p:
        raise ValueError(f"X has {matrix.shape[1]} columns, but the fit has {p}.")
    dtype = jax.dtypes.canonicalize_dtype(fits.coef.dtype)
    job = footprints.Job(matrix, dtype, 1, np.size(fits.intercept), platform_of((fits, matrix)))
    footprints.check_job(job, footprints.of_predictions, max(map(shard_count, (fits, matrix))))
    matrix = cast_features(matrix, dtype)
    check_finite("X", matrix)
    return _fitted_values(fits.coef, fits.intercept, fits.tau, matrix, rearrange)
