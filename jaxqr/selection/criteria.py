"""Information criteria along a path."""

from __future__ import annotations

import math
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxqr.array_types import MatrixLike, VectorLike
from jaxqr.boundary import footprints
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.checks import check_choice, check_count, warn_unless_counts
from jaxqr.boundary.meshes import composable
from jaxqr.boundary.store import stored
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import dot, pinball
from jaxqr.primitives.reductions import count
from jaxqr.selection.scaling import effective_rows
from jaxqr.solution import Solution, residuals_of


@composable
def information_criterion(
    X: MatrixLike,
    y: VectorLike,
    fits: Solution,
    *,
    kind: str = "hbic",
    sample_weight: VectorLike | None = None,
    max_size: int | None = None,
) -> Array:
    r"""Score each of `fits` on the data that it was fitted to. The lowest score is best.

    $$\log \sum_i s_i \rho_\tau(r_i) + k\, \frac{\log n}{2n}\, C$$

    Here $k$ counts the non-zero coefficients. A fit that has not converged scores infinity.

    With few rows, `"hbic"` often prefers the empty model to every lasso fit. Then score the fits
    of `reweighted`, or [choose another way](selection.md).

    Args:
        X: The features of the fits.
        y: Their response.
        fits: A path, or any other `Solution`.
        kind: `"bic"` has $C = 1$. `"hbic"`, for many features, has $C = \max(1, \log p)$.
        sample_weight: The weights of the fits, which [count as rows](index.md#sample-weights).
        max_size: Fits with a larger $k$ score infinity. A large fit nearly interpolates y, and
            its tiny loss would win. The default is half the number of rows.

    Examples:
        >>> import numpy as np, jaxqr
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 7))
        >>> y = 3 * X[:, 2] + rng.standard_t(3, 60)
        >>> fits = jaxqr.path(X, y, 0.5)
        >>> best = information_criterion(X, y, fits).argmin()
        >>> np.flatnonzero(fits.coef[best]).tolist()
        [2]
    """
    check_choice("kind", kind, ("bic", "hbic"))
    if not isinstance(fits, Solution):
        raise ValueError(f"fits must be a Solution, not a {type(fits).__name__}.")
    size = None if max_size is None else check_count("max_size", max_size, least=0)
    data = check_call(
        X, y, 0.5, sample_weight=sample_weight,
        footprint=footprints.of_predictions, n_lams=fits.lam.size, prefers_host=False,
    ).data  # fmt: skip
    if fits.coef.shape[-1] != data.X.shape[1]:
        raise ValueError(f"X has {data.X.shape[1]} columns, but the fit has {fits.coef.shape[-1]}.")
    warn_unless_counts(data.sample_weight, "the criterion")
    return _criterion(data, fits, size, kind)


@partial(stored, static_argnums=(3,))
def _criterion(data: Data, fits: Solution, max_size: Array | None, kind: str) -> Array:
    weights, dtype = data.loss.weights, data.y.dtype
    residual = residuals_of(fits, data.X, data.y)
    loss = dot(pinball(residual, fits.tau[..., None].astype(dtype)), weights)
    n, size = effective_rows(weights), count(fits.coef != 0)
    price = jnp.log(n) / (2 * n) * (max(1, math.log(data.X.shape[1])) if kind == "hbic" else 1)
    allowed = size <= (count(weights > 0) // 2 if max_size is None else max_size)
    return jnp.where(allowed & fits.converged, jnp.log(loss) + size.astype(dtype) * price, jnp.inf)
