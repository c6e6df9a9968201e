"""Objectives in extended precision, and optima that owe nothing to jaxqr."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog, minimize

from experiments.checks.stress.problems import Case

Long = np.longdouble
_LONG_EPS = float(np.finfo(Long).eps)
# As docs/method.md says, a column this close to a combination of the others counts as that.
_DEPENDENT: dict[type, float] = {np.float64: 1e-15, np.float32: 1e-9}
_MOST_ORTHONORMALISED = 130
_LARGEST_COST = 1e5
_HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class Value(NamedTuple):
    """An objective that some fit reaches, give or take `error`."""

    value: float
    error: float


class Optimum(NamedTuple):
    """`is_proved` says that HiGHS's dual value matched; `penalties` has each column's part."""

    best: Value
    is_proved: bool
    penalties: np.ndarray


def _centered(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Subtract one row's values, which extended precision does almost exactly."""
    row = np.argmax(case.weights)
    center, level = case.fit_intercept * case.X[row], case.fit_intercept * np.median(case.y)
    return case.X.astype(Long) - center, case.y.astype(Long) - level, center, float(level)


def _losses(residual: np.ndarray, tau: float, smoothing: float) -> tuple[np.ndarray, np.ndarray]:
    slopes = np.where(residual > 0, Long(tau), Long(tau) - 1).astype(residual.dtype)
    if smoothing:
        slopes = np.clip(residual / smoothing, tau - 1, tau)
    return slopes * (residual - smoothing * slopes / 2), slopes


def objective(
    case: Case, lam: float, coef: np.ndarray, intercept: float, smoothing: float = 0.0
) -> Value:
    if not np.isfinite([*coef, intercept]).all():
        return Value(np.inf, 0.0)
    X, y, center, level = _centered(case)
    used = np.flatnonzero(coef)
    shift = sum(Fraction(center[j]) * Fraction(float(coef[j])) for j in used)
    shift += Fraction(float(intercept)) - Fraction(level)
    start = Long(float(shift)) + Long(float(shift - Fraction(float(shift))))
    terms = X[:, used] * coef[used].astype(Long)
    loss = case.weights @ _losses(y - start - terms.sum(axis=1), case.tau, smoothing)[0]
    penalty = Long(lam) * (case.factors @ np.abs(coef.astype(Long)))
    error = 4 * _LONG_EPS * (case.weights @ (np.abs(y) + np.abs(terms).sum(axis=1)))
    return Value(float(loss + penalty), float(error))


def null_objective(case: Case, smoothing: float = 0.0) -> float:
    level = np.quantile(case.y, case.tau, weights=case.weights, method="inverted_cdf")
    zeros = np.zeros(case.X.shape[1])
    return objective(case, 0.0, zeros, float(level) * case.fit_intercept, smoothing).value


def optimum(case: Case, lam: float) -> Optimum:
    """Solve the dual LP with HiGHS. Each penalty is one more row, so the columns may be mixed.

    On raw columns HiGHS can be far off without a word; on orthonormal ones it is not.
    """
    X, y, _, _ = _centered(case)
    (n, p), weights = X.shape, case.weights[:, None]
    penalties = np.diag(Long(lam) * case.factors)
    A = np.vstack([weights * X, penalties])
    raw = np.sqrt(np.sum((weights * case.X.astype(Long)) ** 2, axis=0) + np.diag(penalties) ** 2)
    if case.fit_intercept:
        A, raw = np.c_[np.append(weights, np.zeros(p)), A], np.append(np.linalg.norm(weights), raw)
    if p <= _MOST_ORTHONORMALISED:
        A, condition = _orthonormal(A, _DEPENDENT[case.dtype] * raw)
    else:
        sizes = np.abs(A).max(axis=0)
        A, condition = A[:, sizes > 0] / sizes[sizes > 0], 1.0
    upper = np.append(np.full(n, Long(case.tau)), np.ones(p))
    lower = np.append(upper[:n] - 1, -np.ones(p))
    residual, size = np.append(case.weights * y, np.zeros(p)), np.abs(case.weights * y).sum()

    def value(residual: np.ndarray) -> float:
        return float(np.maximum(upper * residual, lower * residual).sum())

    # Each round solves for what the last one left, so HiGHS's absolute tolerances do no harm.
    is_proved = value(residual) == 0
    for _ in range(0 if is_proved else 3):
        unit = np.quantile(np.abs(residual[residual != 0]), 0.9)
        result = linprog(
            -np.clip(residual / unit, -_LARGEST_COST, _LARGEST_COST).astype(float),
            A_eq=sp.csr_array(A.T.astype(float)),
            b_eq=np.zeros(A.shape[1]),
            bounds=np.c_[lower, upper].astype(float),
            method="highs-ipm" if n > 2000 else "highs-ds",
            options=_HIGHS_OPTIONS | {"time_limit": 30},
        )
        if result.status:
            break
        moved = residual + unit * (A @ result.eqlin.marginals)
        residual = min(residual, moved, key=value)
        if (
            is_proved := value(residual) - result.x @ residual
            <= 1e-10 * value(residual) + 1e-17 * size
        ):
            break
    error = 8 * _LONG_EPS * (condition * value(residual) + float(size))
    return Optimum(Value(value(residual), error), is_proved, np.abs(residual[n:]).astype(float))


def _orthonormal(A: np.ndarray, least_norms: np.ndarray) -> tuple[np.ndarray, float]:
    """Gram-Schmidt with pivoting. Also return how much it has magnified rounding."""
    basis, condition, rests = np.zeros((0, len(A)), Long), 1.0, A.T.copy()
    before, floors = np.sqrt(np.sum(A**2, axis=0)), np.where(least_norms > 0, least_norms, np.inf)
    while (lengths := np.sqrt(np.sum(rests**2, axis=1)) / floors).max() > 1:
        column = lengths.argmax()
        rest = rests[column] - (basis @ rests[column]) @ basis
        length, floors[column] = np.sqrt(rest @ rest), np.inf
        basis, condition = (
            np.vstack([basis, rest / length]),
            max(condition, before[column] / length),
        )
        rests -= np.outer(rests @ basis[-1], basis[-1])
    return basis.T, float(condition)


def smoothed_optimum(
    case: Case, lam: float, smoothing: float, coef: np.ndarray, intercept: float
) -> Value:
    """Descend from a fit with L-BFGS-B, on the coefficients' positive and negative parts."""
    total = case.weights.sum()
    center = case.fit_intercept * (case.weights @ case.X) / total
    spreads = np.sqrt(case.weights @ (case.X - center) ** 2 / total)
    spreads[spreads <= 1e-15 * np.abs(center)] = np.inf
    X, p = (case.X - center) / spreads, len(coef)
    strengths, start = lam * case.factors / spreads / total, intercept + center @ coef
    y = (case.y - start) / smoothing

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = y - x[0] * case.fit_intercept - X @ (x[1 : p + 1] - x[p + 1 :])
        # Beyond its quadratic part the loss is linear, so an outlier may be pulled in.
        slopes = np.clip(residual, case.tau - 1, case.tau) * case.weights / total
        losses = _losses(residual - beyond, case.tau, 1.0)[0] @ case.weights / total
        pull = slopes @ X
        gradient = [[-slopes.sum() * case.fit_intercept], strengths - pull, strengths + pull]
        return losses + np.tile(strengths, 2) @ x[1:], np.concatenate(gradient)

    scaled = np.where(np.isfinite(spreads), spreads, 0) * coef / smoothing
    beyond = (y - X @ scaled) - np.clip(y - X @ scaled, -_LARGEST_COST, _LARGEST_COST)
    x = minimize(
        value_and_gradient,
        np.concatenate([[0], np.maximum(scaled, 0), np.maximum(-scaled, 0)]),
        jac=True,
        method="L-BFGS-B",
        bounds=[(None, None)] + [(0, None)] * 2 * p,
        options={"ftol": 1e-15, "gtol": 1e-12, "maxiter": 150},
    ).x
    coef = smoothing * (x[1 : p + 1] - x[p + 1 :]) / spreads
    return objective(case, lam, coef, start + smoothing * x[0] - center @ coef, smoothing)
