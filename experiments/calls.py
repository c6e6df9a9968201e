"""How jaxqr is asked for each workload. The lasso's use only names that every release has."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from experiments.measuring import import_jaxqr
from experiments.workloads import Workload


class Path(NamedTuple):
    """What a cross-validated estimator keeps of its path. It has no intercepts."""

    coef: np.ndarray
    intercept: None
    converged: bool


def jaxqr_call(
    work: Workload, *, dtype: type = np.float64, as_vmap: bool = False, **options: Any
) -> Callable[[], Any]:
    jaxqr = import_jaxqr()
    import jax

    if work.n_folds:
        return partial(_cross_validate, jaxqr, jaxqr.estimators.QuantileLassoCV, work)
    # Like its peers, it starts with X in its own format.
    X = work.X
    if not sp.issparse(X):
        X = jax.device_put(X.astype(dtype) if X.dtype.kind == "f" else X).block_until_ready()
    y: np.ndarray = work.y.astype(dtype)
    if work.is_ordered:
        return partial(jaxqr.joint.non_crossing, X, y, work.tau, work.lams[0], **options)
    options |= {"fit_intercept": work.fit_intercept}
    if penalty := penalty_of(work):
        options["penalty"] = penalty
    if work.weights is None and np.ndim(work.tau) == 0:
        return partial(jaxqr.path, X, y, work.tau, work.lams, **options)

    def solve(X: Any, y: Any, tau: Any, weights: Any) -> Any:
        return jaxqr.solve(X, y, tau, work.lams[0], sample_weight=weights, **options)

    if work.weights is not None or as_vmap:
        axes = (None, None, 0, None) if work.weights is None else (None, None, None, 0)
        return partial(jax.jit(jax.vmap(solve, axes)), X, y, work.tau, jax.device_put(work.weights))
    return partial(solve, X, y, work.tau, None)


def penalty_of(work: Workload) -> Any:
    jaxqr = import_jaxqr()
    if work.group_size > 1:
        return jaxqr.penalties.GroupLasso(np.arange(work.X.shape[1]) // work.group_size)
    return jaxqr.penalties.ElasticNet(work.l1_ratio) if work.l1_ratio < 1 else None


def _cross_validate(jaxqr: Any, estimator: Any, work: Workload) -> Path:
    model = estimator(quantile=work.tau, cv=work.n_folds, alphas=work.lams / len(work.y))
    with warnings.catch_warnings(action="error", category=jaxqr.ConvergenceWarning):
        warnings.simplefilter("ignore", jaxqr.estimators.GridEdgeWarning)
        model.fit(work.X, work.y)
    return Path(model.coef_path_, None, converged=True)
