"""The two joint fits."""

from __future__ import annotations

from jaxqr.array_types import ByColumnLike, MatrixLike, VectorLike
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.inputs.arrays import as_matrix, check_finite
from jaxqr.boundary.inputs.checks import levels
from jaxqr.boundary.inputs.frames import as_frame, column_labels
from jaxqr.boundary.inputs.labels import as_names, in_order_of_fit
from jaxqr.boundary.running.meshes import composable
from jaxqr.boundary.solution import Solution
from jaxqr.joint.solving import fit_jointly
from jaxqr.penalties import ElasticNet, GroupLasso


@composable
def non_crossing(
    X: MatrixLike,
    y: VectorLike,
    taus: VectorLike,
    lam: VectorLike,
    *,
    at: MatrixLike | None = None,
    penalty: ElasticNet | GroupLasso | None = None,
    sign: ByColumnLike = 0,
    penalty_factor: ByColumnLike | None = None,
    sample_weight: VectorLike | None = None,
    solver: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    unconverged: str = "nan",
) -> Solution:
    r"""Minimise the sum of the levels' objectives, with no level's fit below a lower level's.

    $$\min \sum_k \Big( \sum_i s_i\, \rho_{\tau_k}(y_i - b_k - x_i^\top \beta_k)
    + \lambda_k \sum_j w_j |\beta_{kj}| \Big)$$

    The returned fits do not cross at the rows of `at`, even after rounding and even if they have
    not converged. Being linear, they then do not cross in the convex hull of those rows either.
    Every level has an intercept. Arguments not listed here are those of `solve`.

    Args:
        taus: A 1-D array of levels, in any order.
        lam: One penalty, or one for each level.
        at: The rows at which to keep the order, `[m, p]`. The default is those of X that
            have a positive weight.

    Returns:
        A fit with a leading axis for `taus`. The `objective`, `gap`, `status` and `n_iter` are
            those of the whole problem, repeated. The `dual` leaves out the multipliers of the
            non-crossing constraints.

    Examples:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 7))
        >>> fits = non_crossing(X, X[:, 0] + rng.standard_t(3, 60), [0.4, 0.5, 0.6], 1.0)
        >>> bool(fits.converged.all()), bool((np.diff(fits.predict(X), axis=0) >= 0).all())
        (True, True)
    """
    names = as_names(column_labels(X := as_frame(X)))
    rows = None if at is None else as_matrix(in_order_of_fit("at", at, names), name="at")
    call = check_call(
        X, y, _levels(taus), lam, lam_ndims=(0, 1), solver=solver, tol=tol, max_iter=max_iter,
        penalty=penalty, sign=sign, penalty_factor=penalty_factor, sample_weight=sample_weight,
        unconverged=unconverged, prefers_host=True,
    )  # fmt: skip
    data = call.data
    if data.lams.size not in (1, data.tau.size):
        raise ValueError(f"lam has {data.lams.size} values, but taus has {data.tau.size}.")
    if rows is not None:
        if rows.shape[1] != data.X.shape[1]:
            raise ValueError(f"at has {rows.shape[1]} columns, but X has {data.X.shape[1]}.")
        check_finite("at", rows.astype(data.y.dtype))
    return fit_jointly(
        call.with_data(lams=data.lams.repeat(data.tau.size // data.lams.size)), at=rows
    )


@composable
def composite(
    X: MatrixLike,
    y: VectorLike,
    taus: VectorLike,
    lam: VectorLike,
    *,
    penalty: ElasticNet | GroupLasso | None = None,
    sign: ByColumnLike = 0,
    penalty_factor: ByColumnLike | None = None,
    sample_weight: VectorLike | None = None,
    solver: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    unconverged: str = "nan",
) -> Solution:
    r"""Fit one set of slopes to several levels, each with its own intercept.

    $$\min \sum_k \sum_i s_i\, \rho_{\tau_k}(y_i - b_k - x_i^\top \beta)
    + \lambda \sum_j w_j |\beta_j|$$

    The penalty counts once, so K levels need about K times the λ of one. The arguments and the
    result are as for `non_crossing`, but `lam` is a scalar and the rows of `coef` are equal.

    Examples:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 7))
        >>> fits = composite(X, 3 * X[:, 2] + rng.standard_t(3, 60), [0.25, 0.5, 0.75], 30.0)
        >>> fits.coef.shape, np.flatnonzero(fits.coef[0]).tolist()
        ((3, 7), [2])
    """
    call = check_call(
        X, y, _levels(taus), lam, solver=solver, tol=tol, max_iter=max_iter,
        penalty=penalty, sign=sign, penalty_factor=penalty_factor, sample_weight=sample_weight,
        unconverged=unconverged, prefers_host=True,
    )  # fmt: skip
    return fit_jointly(call, shares_slopes=True)


def _levels(taus: VectorLike) -> VectorLike:
    """Check the levels here, so that an error calls them `taus`. `check_call` would say `tau`."""
    levels("taus", taus, None, [1])
    return taus
