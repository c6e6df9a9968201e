"""The penalised and joint problems for cvxpy and Clarabel, which owe nothing to jaxqr."""

import warnings
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

_TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


class Terms(NamedTuple):
    """λ (Σ lasso_j |β_j| + Σ ridge_j β_j² / 2 + Σ radius_g ‖units β_g‖), with β_j signs_j ≥ 0."""

    lasso: np.ndarray
    ridge: np.ndarray
    groups: list[tuple[float, np.ndarray]]
    signs: np.ndarray
    units: np.ndarray

    @classmethod
    def of(
        cls, p: int, penalty: Any = None, sign: Any = 0, penalty_factor: Any = None, units: Any = 1
    ) -> "Terms":
        """Read the arguments of `jaxqr.solve`, by the formulas in its documentation."""
        ones = np.ones(p)
        factors = ones if penalty_factor is None else np.asarray(penalty_factor, float)
        ratio = 1.0 if penalty is None else float(penalty.l1_ratio)
        lasso, signs, units = ratio * factors * units, sign * ones, units * ones
        if not hasattr(penalty, "groups"):
            return cls(lasso, (1 - ratio) * factors * units**2, [], signs, units)
        labels, groups = np.asarray(penalty.groups), []
        for rank, label in enumerate(np.unique(labels)):
            members, given = np.flatnonzero(labels == label), penalty.weights
            weight = (
                1.0
                if given is None
                else given.get(label, 1)
                if isinstance(given, dict)
                else given[rank]
            )
            lasso[members] *= weight
            groups.append((float(weight) * (1 - ratio) * members.size**0.5, members))
        return cls(lasso, 0 * ones, groups, signs, units)

    def value(self, coef: np.ndarray) -> Any:
        """Return the penalty at λ = 1, in the precision of `coef`."""
        if np.any(self.signs * coef < 0):
            return np.inf
        squares = (self.units * coef) ** 2
        grouped = sum(radius * np.sqrt(squares[members].sum()) for radius, members in self.groups)
        return self.lasso @ np.abs(coef) + self.ridge @ coef**2 / 2 + grouped

    def expression(self, coef: Any) -> Any:
        import cvxpy as cp

        result = self.lasso @ cp.abs(coef) if self.lasso.any() else 0
        if self.ridge.any():
            result += cp.sum_squares(cp.multiply(np.sqrt(self.ridge / 2), coef))
        for size in {members.size for _, members in self.groups}:
            radii, members = zip(*(g for g in self.groups if g[1].size == size), strict=True)
            ids = np.array(members)
            result += np.array(radii) @ cp.norm(cp.multiply(self.units[ids], coef[ids]), axis=1)
        return result


class Answer(NamedTuple):
    """By level. The constraints hold even if Clarabel has not met its tolerance."""

    coef: np.ndarray
    intercept: np.ndarray
    is_proved: bool


class Program(NamedTuple):
    """A fit for each of `taus`: apart, with `shared` slopes, or in order at rows `ordered_at`.

    `lams` has one penalty for each set of slopes.
    """

    X: Any
    y: np.ndarray
    taus: np.ndarray
    lams: np.ndarray
    terms: Terms
    weights: np.ndarray
    fit_intercept: bool = True
    shared: bool = False
    ordered_at: Any = None
    smoothing: float = 0.0

    def objective(self, coef: Any, intercept: Any) -> float:
        """Evaluate a row of coefficients for each level, in extended precision."""
        coef = np.atleast_2d(np.asarray(coef, np.longdouble))
        residuals = (
            self.y - np.asarray(intercept, np.longdouble).reshape(-1, 1) - (self.X @ coef.T).T
        )
        taus = self.taus.astype(np.longdouble)[:, None]
        slopes = taus - (residuals <= 0)
        if self.smoothing:
            slopes = np.clip(residuals / self.smoothing, taus - 1, taus)
        loss = np.sum(self.weights * slopes * (residuals - self.smoothing * slopes / 2))
        return float(loss + sum(lam * self.terms.value(coef[k]) for k, lam in enumerate(self.lams)))

    def crossing(self, coef: Any, intercept: Any) -> float:
        """Return the most by which a lower level's fit is above the next one's."""
        order = np.argsort(self.taus, kind="stable")
        rises, steps = (
            np.diff(np.asarray(a, np.longdouble)[order], axis=0) for a in (coef, intercept)
        )
        return float(-np.min(self.ordered_at @ rises.T + steps, initial=np.inf))

    def solve(self, *, is_tight: bool = True) -> Answer:
        import cvxpy as cp

        (n, p), size, order = self.X.shape, self.taus.size, np.argsort(self.taus, kind="stable")
        slopes, intercept = [cp.Variable(p) for _ in self.lams], cp.Variable(size)
        coefs, signed = slopes * size if self.shared else slopes, np.flatnonzero(self.terms.signs)
        cost = sum(lam * self.terms.expression(b) for lam, b in zip(self.lams, slopes, strict=True))
        rules = [
            cp.multiply(self.terms.signs[signed], b[signed]) >= 0 for b in slopes if signed.size
        ]
        rules += [] if self.fit_intercept else [intercept == 0]
        for k, tau in enumerate(self.taus):
            above, below = cp.Variable(n, nonneg=True), cp.Variable(n, nonneg=True)
            rest: Any = 0
            cost += self.weights @ (tau * above + (1 - tau) * below)
            if self.smoothing:
                rest = cp.Variable(n)
                cost += self.weights @ cp.square(rest) / (2 * self.smoothing)
            rules.append(self.X @ coefs[k] + intercept[k] + above - below + rest == self.y)
        pairs = [] if self.ordered_at is None else list(pairwise(order))
        for low, high in pairs:
            rules.append(
                self.ordered_at @ (coefs[high] - coefs[low]) + intercept[high] >= intercept[low]
            )
        with warnings.catch_warnings(action="ignore"):
            problem = cp.Problem(cp.Minimize(cost), rules)
            problem.solve(cp.CLARABEL, **(_TIGHT if is_tight else {}))
        if intercept.value is None:
            raise cp.SolverError(problem.status)

        coef = np.array([each.value for each in coefs], float)
        coef, levels = (
            np.where(self.terms.signs * coef < 0, 0, coef),
            np.array(intercept.value, float),
        )
        for low, high in pairs:
            least = levels[low] + np.max(self.ordered_at @ (coef[low] - coef[high]))
            levels[high] = max(levels[high], least)
        return Answer(coef, levels * self.fit_intercept, problem.status == cp.OPTIMAL)

    def optimum(self) -> float:
        return self.objective(*self.solve()[:2])


def program(X: Any, y: Any, tau: Any, lam: Any, **options: Any) -> Program:
    """Take the arguments of `jaxqr.solve`, and any other fields of a `Program`."""
    taus, weights = np.atleast_1d(np.asarray(tau, float)), options.pop("sample_weight", None)
    names = set(options) & {"penalty", "sign", "penalty_factor", "units"}
    terms = Terms.of(X.shape[1], **{name: options.pop(name) for name in names})
    lams = np.broadcast_to(np.asarray(lam, float), 1 if options.get("shared") else taus.size)
    weights = np.ones(len(y)) * (1 if weights is None else weights)
    return Program(X.astype(float), np.asarray(y, float), taus, lams, terms, weights, **options)
