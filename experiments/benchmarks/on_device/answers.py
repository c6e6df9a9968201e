"""Reduce a job's result to a few numbers in float64, which two devices must agree on."""

from typing import Any, NamedTuple

import jax
import numpy as np

import jaxqr
from experiments.workloads import Workload


class Answer(NamedTuple):
    """Each of the `values` is within its `allowed` error of the truth, if jaxqr is right."""

    values: np.ndarray
    allowed: np.ndarray | float
    n_unconverged: int = 0

    def error(self, reference: "Answer") -> float:
        """Return the largest difference, as a share of the largest value."""
        return float(np.abs(self.values - reference.values).max() / np.abs(reference.values).max())

    def fault(self, reference: "Answer") -> str | None:
        if n_failed := self.n_unconverged + reference.n_unconverged:
            return f"{n_failed} fits did not converge"
        is_close = np.abs(self.values - reference.values) <= self.allowed + reference.allowed
        return None if is_close.all() else "wrong answer"


def objectives(
    inputs: tuple, fits: jaxqr.Solution, *, shares_slopes: bool = False, **model: Any
) -> Answer:
    """Work the objectives out again in NumPy. Each may be off by its own gap, and no more.

    The inputs are X, y and any weights. `model` holds further fields of a `Workload`.
    """
    X, y, *weights = inputs
    tau, lam, intercept, gap = (
        np.asarray(field, float).ravel() for field in (fits.tau, fits.lam, fits.intercept, fits.gap)
    )
    coef = np.asarray(fits.coef, float).reshape(lam.size, -1)
    lams = lam / lam.size if shares_slopes else lam
    work = Workload(X, y, tau, lams, True, *weights, **model)
    values = work.objectives(np.arange(lam.size), coef, intercept)
    # A default grid's λ have rounding errors of their own.
    rounding = max(16 * float(np.finfo(fits.coef.dtype).eps), 1e-12)
    return Answer(values, (gap + rounding) * values, int(np.sum(~np.asarray(fits.converged))))


def numbers(_: tuple, result: Any, *, single: float = 1e-2, double: float = 1e-4) -> Answer:
    """Take the arrays as they are. Each may be off by a share of its largest entry.

    That share is `single` in float32, and `double` in float64. A boolean array says which fits
    have converged.
    """
    leaves = [np.asarray(leaf).ravel() for leaf in jax.tree.leaves(result)]
    floats = [leaf for leaf in leaves if leaf.dtype != bool]
    share = single if floats[0].dtype == np.float32 else double
    allowed = [np.full(leaf.size, share * np.abs(leaf).max()) for leaf in floats]
    n_failed = sum(int(np.sum(~leaf)) for leaf in leaves if leaf.dtype == bool)
    return Answer(np.concatenate(floats).astype(float), np.concatenate(allowed), n_failed)
