"""An independent answer to every problem: HiGHS on the dual LP, Clarabel, and plain NumPy."""

import numpy as np
import scipy.sparse as sp
from scipy import stats
from scipy.optimize import linprog


def _defaults(X, penalty_factor, sample_weight):
    n, p = X.shape
    factors = np.ones(p) if penalty_factor is None else np.asarray(penalty_factor, float)
    weights = np.ones(n) if sample_weight is None else np.asarray(sample_weight, float)
    return factors, weights


def highs(X, y, tau, lam, *, fit_intercept=True, penalty_factor=None, sample_weight=None):
    """Return the optimal value and a dual solution."""
    X, y = sp.csc_array(X, dtype=float), np.asarray(y, float)
    factors, weights = _defaults(X, penalty_factor, sample_weight)
    sizes = np.maximum(abs(X).max(axis=0).toarray().ravel(), 1e-300)
    rows, limits = sp.diags_array(1 / sizes) @ X.T, np.minimum(lam * factors / sizes, 1e15)
    result = linprog(
        -y,
        A_ub=sp.vstack([rows, -rows]),
        b_ub=np.concatenate([limits, limits]),
        A_eq=np.ones((1, len(y))) if fit_intercept else None,
        b_eq=[0.0] if fit_intercept else None,
        bounds=np.column_stack([weights * (tau - 1), weights * tau]),
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert result.status == 0, result.message
    return -result.fun, result.x


def objective(
    X, y, tau, lam, coef, intercept, *, penalty_factor=None, sample_weight=None, smoothing=0.0, **_
):
    factors, weights = _defaults(X, penalty_factor, sample_weight)
    coef = np.asarray(coef, float)
    residual = np.asarray(y, float) - float(intercept) - X @ coef
    slope = np.where(residual > 0, tau, tau - 1)
    if smoothing:
        slope = np.clip(residual / smoothing, tau - 1, tau)
    return weights @ (slope * residual - smoothing * slope**2 / 2) + lam * factors @ np.abs(coef)


def assert_optimal(X, y, tau, lam, fit, *, rtol=1e-8, **options):
    """Check a single fit's status, its coefficients' true objective, and the one it reports."""
    assert fit.converged, (fit.status, fit.gap)
    best, _ = highs(X, y, tau, lam, **options)
    # An optimum of zero has no relative error, so allow a little of the data's own scale.
    atol = rtol * 1e-2 * np.abs(np.asarray(y, float)).sum()
    reached = objective(X, y, tau, lam, fit.coef, fit.intercept, **options)
    np.testing.assert_allclose([reached, fit.objective], best, rtol=rtol, atol=atol)


def dual_violation(
    X, tau, lam, dual, *, fit_intercept=True, penalty_factor=None, sample_weight=None
):
    """Return the largest violation of any dual constraint."""
    factors, weights = _defaults(X, penalty_factor, sample_weight)
    dual = np.asarray(dual, float)
    excesses = [
        np.abs(X.T @ dual) - lam * factors,
        dual - weights * tau,
        weights * (tau - 1) - dual,
    ]
    return max(*(excess.max() for excess in excesses), abs(dual.sum()) * fit_intercept)


def kernel_width(residuals, tau):
    """Return the width of the kernel behind R's "ker" standard errors."""
    z, critical = stats.norm.ppf([tau, 0.975])
    h = (critical**2 * 1.5 * stats.norm.pdf(z) ** 2 / (2 * z**2 + 1) / len(residuals)) ** (1 / 3)
    spread = min(residuals.std(ddof=1), stats.iqr(residuals) / 1.34)
    return spread * np.ptp(stats.norm.ppf([tau - h, tau + h]))


def assert_solves(program, fit, rtol=1e-6):
    """Hold a fit against Clarabel's answer to an `experiments.checks.conic.Program`."""
    answer = program.solve()
    reached, best = (program.objective(each.coef, each.intercept) for each in (fit, answer))
    assert np.all(fit.converged)
    np.testing.assert_allclose(fit.objective, reached, rtol=rtol, atol=1e-7)
    assert reached <= best * (1 + rtol) + 1e-7
    # On degenerate problems Clarabel can stop short of the optimum, and then says so.
    assert reached >= best * (1 - rtol) - 1e-7 or not answer.is_proved


def assert_certified(X, y, tau, fits, *, penalty_factor=None, sample_weight=None):
    """Check in extended precision that each converged fit's θ proves its gap, with an intercept.

    This needs no solver, so it suits long paths on large data.
    """
    factors, weights = _defaults(X, penalty_factor, sample_weight)
    eps, is_sound = np.finfo(fits.coef.dtype).eps, np.asarray(fits.converged)
    coef, intercept, dual, lam, gap = (
        np.asarray(field, np.longdouble)[is_sound]
        for field in (fits.coef, fits.intercept, fits.dual, fits.lam, fits.gap)
    )
    X, used = np.asarray(X, np.longdouble), coef.any(axis=0)
    residual = y - intercept[:, None] - coef[:, used] @ X[:, used].T
    columns = np.ascontiguousarray((X - weights @ X / weights.sum()).T)
    products, limits = np.einsum("ki,ji->kj", dual, columns), lam[:, None] * factors
    # With little or no penalty, θ meets a constraint only to within a fresh product's rounding.
    lengths = np.sqrt(np.mean(dual**2, axis=1, keepdims=True))
    rounding = 128 * eps * lengths * np.linalg.norm(columns, axis=1)
    assert np.all(np.abs(products) <= limits + rounding)
    assert np.all(np.abs(dual / np.maximum(weights, 1e-300) - (tau - 0.5)) <= 0.5 + 4 * eps)

    losses, penalties = weights * residual * (tau - (residual < 0)), limits * np.abs(coef)
    values = losses.sum(axis=1) + penalties.sum(axis=1)
    gaps = np.sum(losses - dual * residual, axis=1) + np.sum(penalties - coef * products, axis=1)
    # Σθ = 0 can be restored by shifting every θ a little, at this cost.
    gaps += np.abs(dual.sum(axis=1)) / weights.sum() * (np.abs(residual) @ weights)
    assert np.all(gaps <= (gap + 32 * eps) * values)
