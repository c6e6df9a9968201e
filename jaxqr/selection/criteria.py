"""Information criteria along a path."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.array_types import MatrixLike, VectorLike
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.inputs.checks import check_choice, check_count, warn_unless_counts
from jaxqr.boundary.inputs.labels import in_order_of_fit
from jaxqr.boundary.programs.options import program
from jaxqr.boundary.running.meshes import composable
from jaxqr.boundary.solution import Solution
from jaxqr.design import Dense
from jaxqr.engine.batches import fit_one
from jaxqr.engine.plan import Options
from jaxqr.engine.state import Start
from jaxqr.model.fits import residuals_of
from jaxqr.model.loss import effective_rows
from jaxqr.model.penalty import Penalty
from jaxqr.model.problem import Data
from jaxqr.primitives.batching import in_any_member
from jaxqr.primitives.numerics import divide, dot, indices, pick, pinball, select
from jaxqr.primitives.reductions import count

# A support is refitted only if it has at most this many columns, and one for every four rows. The
# second number limits the entries of its dense copy.
_WIDEST_REFIT, _LARGEST_REFIT = 128, 2**26
# Nor is it refitted if it is more than twice the size of the best so far, plus this.
_REFIT_LEAD = 25
# Among fits with one support the least shrunk wins, by up to this share of a feature's price.
_TIE_BREAK = 0.01


@composable
def information_criterion(
    X: MatrixLike,
    y: VectorLike,
    fits: Solution,
    *,
    kind: str = "refit",
    fit_intercept: bool = True,
    sample_weight: VectorLike | None = None,
    max_size: int | None = None,
) -> Array:
    r"""Score each of `fits` on the data that it was fitted to. The lowest score is best.

    $$\log \sum_i s_i \rho_\tau(r_i) + k\, \frac{\log n}{2n}\, C$$

    Here $k$ counts the non-zero coefficients. A fit that has not converged scores infinity.

    Args:
        X: The features of the fits.
        y: Their response.
        fits: A path, or any other `Solution`.
        kind: `"bic"` has $C = 1$. `"hbic"`, for many features, has $C = \max(1, \log p)$.
            `"refit"` is `"hbic"` of an [unpenalised refit](selection.md#information-criteria) on
            the best of each fit's features.
        fit_intercept: Whether the fits have an intercept, which the refits then have too.
        sample_weight: The weights of the fits. Whole ones [count as rows](index.md#sample-weights).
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
    check_choice("kind", kind, ("refit", "hbic", "bic"))
    if not isinstance(fits, Solution):
        raise ValueError(f"fits must be a Solution, not a {type(fits).__name__}.")
    size = None if max_size is None else check_count("max_size", max_size, least=0)
    data = check_call(
        in_order_of_fit("X", X, fits.feature_names), y, 0.5,
        fit_intercept=fit_intercept, sample_weight=sample_weight, prefers_host=False,
    ).data  # fmt: skip
    if fits.coef.shape[-1] != data.X.shape[1]:
        raise ValueError(f"X has {data.X.shape[1]} columns, but the fit has {fits.coef.shape[-1]}.")
    warn_unless_counts(data.sample_weight, "the criterion")
    return _criterion(data, replace(fits, feature_names=None), size, kind)


@partial(program, static_argnums=(3,))
def _criterion(data: Data, fits: Solution, max_size: Array | None, kind: str) -> Array:
    weights, dtype = data.loss.weights, data.y.dtype
    residual = residuals_of(fits, data.X, data.y)
    loss = dot(pinball(residual, fits.tau[..., None].astype(dtype)), weights)
    n, size = effective_rows(weights), count(fits.coef != 0)
    price = jnp.log(n) / (2 * n) * (1 if kind == "bic" else max(1, math.log(data.X.shape[1])))
    allowed = size <= (count(weights > 0) // 2 if max_size is None else max_size)
    allowed &= fits.converged
    scores = jnp.log(loss) + size.astype(dtype) * price
    if kind == "refit":
        n_paths = math.prod(loss.shape[:-1])
        paths = jax.tree.map(
            lambda field: field.reshape(n_paths, -1, *field.shape[loss.ndim :]),
            (fits.coef.astype(dtype), fits.tau.astype(dtype), loss, allowed),
        )
        scores = lax.map(lambda each: _refit_scores(data, price, *each), paths).reshape(loss.shape)
    return jnp.where(allowed, scores, jnp.inf)


class _Pruned(NamedTuple):
    """The best model found within a support at a level: its loss, and its features' total price."""

    support: Array
    tau: Array
    loss: Array
    cost: Array


def _refit_scores(
    data: Data, price: Array, coefs: Array, taus: Array, losses: Array, allowed: Array
) -> Array:
    """Score a path by its refits, from the smallest support up. A fit's own score bounds those."""
    (n, p), sizes = data.X.shape, count(coefs != 0)
    width = max(1, min(p, n // 4, _WIDEST_REFIT, _LARGEST_REFIT // n))
    widest = jnp.minimum(width, count(data.loss.weights > 0) // 4)
    own = jnp.where(allowed, jnp.log(losses) + sizes.astype(price.dtype) * price, jnp.inf)

    def score(state: tuple[_Pruned, Array], index: Array) -> tuple[tuple[_Pruned, Array], None]:
        (last, scores), coef, tau = state, coefs[index], taus[index]
        is_known = jnp.all((coef != 0) == last.support) & (tau == last.tau)
        most = jnp.minimum(widest, 2 * sizes[scores.argmin()] + _REFIT_LEAD)
        is_due = allowed[index] & ~is_known & (sizes[index] > 0) & (sizes[index] <= most)
        refit = partial(_refit, replace(data, tau=tau), jnp.where(is_due, coef, 0), price, width)
        last = select(is_due, lax.cond(in_any_member(is_due), refit, lambda: last), last)
        shrinkage = divide(losses[index], losses[index] + last.loss)
        found = jnp.log(last.loss) + last.cost + _TIE_BREAK * price * (shrinkage - 0.5)
        found = jnp.where(allowed[index] & (is_due | is_known), found, jnp.inf)
        return (last, scores.at[index].set(jnp.fmin(scores[index], found))), None

    none = _Pruned(jnp.zeros(p, bool), -taus[0], losses[0], price)
    return lax.scan(score, (none, own), jnp.argsort(sizes))[0][1]


def _refit(data: Data, coef: Array, price: Array, width: int) -> _Pruned:
    """Refit a support with no penalty, and again without the features that are not worth `price`.

    A lasso often admits false features before the last true one. Those that are dropped cost only
    AIC's price, so that the fit can still win, though not over a smaller fit with the same model.
    """
    ids = jnp.nonzero(coef, size=width, fill_value=coef.size)[0].astype(jnp.int32)
    columns, lams = data.X.take(ids).T, jnp.zeros(1, coef.dtype)
    weights, size = data.loss.weights, count(coef != 0)
    centers = data.fit_intercept * dot(weights, columns) / jnp.sum(weights)
    centered = jnp.where(weights[:, None] > 0, columns - centers, 0)
    n_kept = jnp.minimum(1 + indices(width), size)
    costs = price * n_kept.astype(coef.dtype)
    costs += (size - n_kept).astype(coef.dtype) / effective_rows(weights)

    def refit(start: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        penalty = Penalty(jnp.ones(width, coef.dtype), left_out=start == 0)
        small = replace(data, X=Dense(columns), lams=lams, penalty=penalty)
        # Short of convergence, the objective is still an upper bound.
        fit = fit_one(small, Options(unconverged="keep"), Start(start, None, None, lams, data.tau))
        # Try keeping only the largest effects, with their coefficients as they are.
        ranks = jnp.argsort(jnp.argsort(-jnp.abs(fit.coef) * jnp.sqrt(dot(weights, centered**2))))
        nested = jnp.where(ranks < n_kept[:, None], fit.coef, 0)
        residuals = data.y - (fit.intercept + dot(centers, fit.coef)) - dot(nested, centered.T)
        best = jnp.argmin(jnp.log(dot(pinball(residuals, data.tau), weights)) + costs)
        cost = costs[jnp.maximum(count(start != 0) - 1, 0)]
        return lax.stop_gradient(nested[best]), (fit.objective, cost)

    _, (losses, paid) = lax.scan(refit, lax.stop_gradient(pick(coef, ids)), length=2)
    better = jnp.argmin(jnp.log(losses) + paid)
    return _Pruned(coef != 0, data.tau, losses[better], paid[better])
