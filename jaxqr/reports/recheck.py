"""Measure fits in float32 against the float64 data that they came from, by the audit.

This costs a compilation, so the plain lasso has a check of its own in NumPy.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.certificate.audit import audit
from jaxqr.driver.compilation import jit_by_data
from jaxqr.model.problem import Data, prepare
from jaxqr.model.subproblem import Fit
from jaxqr.solution import Solution


def widened(tree: Any) -> Any:
    """Return a copy on the host, in float64."""

    def widen(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(widen, tree)


def on_originals(data: Data, X: Any, y: Array) -> Data:
    X = jax.tree.map(np.asarray, X)
    X = X.astype(float) if isinstance(X, np.ndarray) else replace(X, values=X.values.astype(float))
    wide = widened(replace(data, X=X, view=None, unpenalised_dual=None))
    return replace(wide, y=np.asarray(y, float), platform="cpu")


def in_float64(function: Any, *arguments: Any) -> Any:
    """An accelerator may have no float64."""
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        return jax.tree.map(np.asarray, function(*arguments))


@jit_by_data
def audited_gap(data: Data, fit: Solution, tol: Array) -> Array:
    problem = prepare(replace(data, tau=fit.tau))
    intercept = (fit.intercept - problem.offset(fit.coef)) * problem.fit_intercept
    dual = jnp.clip(fit.dual, problem.loss.lower, problem.loss.upper)
    return audit(problem, fit.lam, Fit(fit.coef, intercept, dual), tol).certificate.gap


@jax.jit
def reach(data: Data, norms: Array) -> Array:
    return data.penalty.dual_norm(norms)
