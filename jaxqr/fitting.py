"""Lasso quantile regression at one penalty, or along a path of them from λ_max down."""

from __future__ import annotations

import numpy as np
from jax import Array

from jaxqr.array_types import ByColumnLike, MatrixLike, VectorLike
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.call import GRID_SIZE
from jaxqr.boundary.inputs.checks import check_choice, check_flag
from jaxqr.boundary.programs.store import stored
from jaxqr.boundary.running.meshes import composable
from jaxqr.boundary.solution import Solution
from jaxqr.penalties import ElasticNet, GroupLasso
from jaxqr.screening.lambda_max import lambda_max_of

_lambda_max_of = stored(lambda_max_of, static_argnums=(2,))


@composable
def solve(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    lam: VectorLike,
    *,
    penalty: ElasticNet | GroupLasso | None = None,
    sign: ByColumnLike = 0,
    fit_intercept: bool = True,
    penalty_factor: ByColumnLike | None = None,
    sample_weight: VectorLike | None = None,
    smoothing: VectorLike = 0.0,
    solver: str = "auto",
    screening: str | ByColumnLike = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | ByColumnLike | None = None,
    unconverged: str = "nan",
) -> Solution:
    r"""Fit one lasso quantile regression, and certify it by its duality gap.

    $$\min_{b, \beta}\ \sum_i s_i\, \rho_\tau(y_i - b - x_i^\top \beta)
    + \lambda \sum_j w_j |\beta_j|,
    \qquad \rho_\tau(r) = \max(\tau r, (\tau - 1) r)$$

    The function is pure, and works under `jit`, `vmap`, `grad` and `jvp`. It computes in
    the float type of `X` and `y`, which is float32 unless JAX's x64 mode is on.

    Args:
        X: The features, `[n, p]`: an array, sharded or not, a SciPy sparse matrix, a BCOO or
            `Blocks`. A large array of `int8`, `uint8` or `bool` is
            [not converted whole](genotypes.md#blocks).
        y: The response, `[n]`.
        tau: The quantile level τ, between 0 and 1. A 1-D array of them adds a leading axis.
        lam: The penalty λ ≥ 0, against the *sum* of the losses. With an array `tau`, it may be
            an array too, with a λ for each level.
        penalty: One of `jaxqr.penalties`, in place of the lasso.
        sign: +1 keeps a coefficient at or above zero, -1 at or below, and 0 leaves it free.
            One value for all columns, or one each. Like `penalty_factor`, it may be a dict or a
            pandas series by a frame's column names.
        fit_intercept: Whether to fit $b$, which is not penalised.
        penalty_factor: The $w_j \ge 0$, all one by default. Zero leaves a column unpenalised,
            and infinity leaves it out.
        sample_weight: The $s_i \ge 0$, or one for all rows; one by default. Zero leaves a row out.
        smoothing: A width $h \ge 0$, in the units of `y`, over which to round off the loss's
            kink. It makes the coefficients move smoothly with λ and τ.
        solver: `"simplex"`, `"interior"`, `"admm"`, `"padmm"`, or `"auto"`, which
            [chooses](solvers.md#solvers) an exact one for a lasso on a CPU, and otherwise ADMM.
        screening: `"sphere"`, `"box"`, `"none"`, or `"auto"`, which is the sphere rule with
            [working sets](method.md#working-sets). Or a boolean mask of the columns to keep, `[p]`,
            or in `path` also `[L, p]`. A mask is only a hint: if the fit needs a column outside it,
            that column is used, and counted in `n_kept`.
        tol: The relative duality gap to reach. The default depends on the solver and the dtype.
        max_iter: The most pivots or iterations per λ; 100,000 by default.
        init: An earlier solution to start from. Of several fits, the nearest in τ and λ is used.
            Or plain coefficients: `[p]`, or in the shape of the result's `coef`.
        unconverged: The [derivatives of a fit that has not converged](gradients.md#failed-fits).
            They are NaN by default. `"zero"` lets a loss leave the fit out, and `"keep"`
            differentiates it as it stands.

    Raises:
        ValueError: If an argument is invalid. A traced value cannot raise; it gives the
            status `INVALID_INPUT`.
        MemoryError: If the fit would need more memory than is left.

    Warns:
        ConvergenceWarning: If a direct call ends above `tol`, or if rounding the data to float32
            has changed its answer by more than that.

    Examples:
        >>> X, y = [[0, 1], [1, 0], [2, 1], [3, 0], [4, 0]], [1, 3, 5, 7, 900]
        >>> fit = solve(X, y, 0.4, 0.5)
        >>> bool(fit.converged), [round(value, 3) for value in fit.coef.tolist()]
        (True, [2.0, 0.0])
    """
    call = check_call(
        X, y, tau, lam,
        penalty=penalty, sign=sign, fit_intercept=fit_intercept, penalty_factor=penalty_factor,
        sample_weight=sample_weight, smoothing=smoothing,
        solver=solver, screening=screening, tol=tol, max_iter=max_iter, init=init,
        unconverged=unconverged, pairs_levels=True,
    ).padded()  # fmt: skip
    return call.result(call.fit())


@composable
def path(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    lams: VectorLike | None = None,
    *,
    penalty: ElasticNet | GroupLasso | None = None,
    sign: ByColumnLike = 0,
    fit_intercept: bool = True,
    penalty_factor: ByColumnLike | None = None,
    sample_weight: VectorLike | None = None,
    smoothing: VectorLike = 0.0,
    solver: str = "auto",
    screening: str | ByColumnLike | MatrixLike = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | ByColumnLike | None = None,
    unconverged: str = "nan",
    max_size: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Fit every penalty in `lams`. On a CPU, each starts from the next larger one's solution.

    The other arguments are those of `solve`. Every field of the result has a λ axis, in
    the order given; an array `tau` puts its axis first.

    Args:
        lams: The penalties, `[L]`, or with an array `tau` also `[T, L]`: a row for each level.
            The default is 100 of them, falling geometrically from each level's `lambda_max` to
            1% of it, or to 0.1% unless X has more columns than rows. It [reaches
            further](selection.md#the-default-grid) if some columns are much smaller than others.
        max_size: The most non-zero coefficients, like glmnet's `dfmax`. The first λ whose fit has
            more ends the path: it and all smaller ones get the status `CAPPED`.
        progress: Whether to show a progress bar. By default a long direct call shows one in a
            terminal or a notebook. A transformed or sharded call cannot, and refuses True.

    Examples:
        >>> X, y = [[0, 1], [1, 0], [2, 1], [3, 0], [4, 0]], [1, 3, 5, 7, 900]
        >>> fits = path(X, y, [0.25, 0.5])
        >>> fits.coef.shape, bool(fits.converged.all())
        ((2, 100, 2), True)
    """
    call = check_call(
        X, y, tau, np.zeros(GRID_SIZE) if lams is None else lams, lam_name="lams", lam_ndims=(1,),
        penalty=penalty, sign=sign, fit_intercept=fit_intercept, penalty_factor=penalty_factor,
        sample_weight=sample_weight, smoothing=smoothing,
        solver=solver, screening=screening, tol=tol, max_iter=max_iter, init=init,
        unconverged=unconverged, max_size=max_size, pairs_levels=True,
    ).padded()  # fmt: skip
    progress = None if progress is None else check_flag("progress", progress)
    return call.result(call.fit(on_default_grid=lams is None, progress=progress))


@composable
def lambda_max(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    *,
    penalty: ElasticNet | GroupLasso | None = None,
    sign: ByColumnLike = 0,
    fit_intercept: bool = True,
    penalty_factor: ByColumnLike | None = None,
    sample_weight: VectorLike | None = None,
    bound: str = "tight",
) -> Array:
    r"""Return a penalty at and above which every penalised coefficient is zero.

    This is $\max_j |X_j^\top \theta_0| / w_j$, where $\theta_0$ is a dual solution of the fit
    without those columns. It is the least such penalty, unless that fit passes through tied
    values of `y`; then it is an upper bound.

    Args:
        X: As in `solve`.
        y: As in `solve`.
        tau: A quantile level, or a 1-D array of them for one result each.
        penalty: As in `solve`. Its dual norm then replaces the maximum. A pure ridge sets no
            coefficient to zero, and gives infinity.
        sign: As in `solve`.
        fit_intercept: As in `solve`.
        penalty_factor: As in `solve`.
        sample_weight: As in `solve`.
        bound: `"paper"` gives Shang & Kong's $\max_j \Delta_j / w_j$ instead, which takes the
            worst case over the ties. It is never smaller, and infinite if a column is
            unpenalised.

    Examples:
        >>> float(lambda_max([[1.0], [2.0], [4.0]], [1.0, 2.0, 4.0], 0.5))
        1.5
    """
    check_choice("bound", bound, ("tight", "paper"))
    call = check_call(
        X, y, tau, penalty=penalty, sign=sign,
        fit_intercept=fit_intercept, penalty_factor=penalty_factor, sample_weight=sample_weight,
    ).placed()  # fmt: skip
    return _lambda_max_of(call.data, None if bound == "paper" else call.unpenalised_dual(), bound)
