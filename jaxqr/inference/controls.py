"""The two lassos of double selection, after Belloni, Chernozhukov and Kato (2019)."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm

from jaxqr.core.fit import Options, fit_checked, only_lam
from jaxqr.design import column_norms, uncentered
from jaxqr.inference.whitening import whiten
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import divide, dot, indices
from jaxqr.selection.scaling import column_spreads
from jaxqr.solution import Solution

# The penalties of the two lassos, as shares of the level that noise exceeds with chance 0.05 / p.
# `python -m experiments.coverage tuning` compares them with others.
PENALTY_SHARES = (0.75, 0.75)
_MOST_ROUNDS = 6
# The controls are taken to leave at least this share of a target's variance, lest λ be zero.
_LEAST_UNEXPLAINED = 1e-4


def take(data: Data, ids: Array) -> Array:
    """Return `[n, k]` dense columns; the index p gives zeros."""
    return uncentered(data.X).take(ids).T


def first_ids(is_selected: Array, room: int) -> Array:
    return jnp.nonzero(is_selected, size=room, fill_value=is_selected.size)[0].astype(jnp.int32)


def for_response(data: Data, column: Array, share: Array) -> Solution:
    """Fit lasso quantile regression with the target column unpenalised."""
    weights, tau = data.loss.weights, data.tau
    loadings = _loadings(data, weights**2).at[column].set(0)
    lam = share * _noise_level(data) * jnp.sqrt(tau * (1 - tau))
    return only_lam(fit_checked(replace(data, lams=lam[None], penalty_factor=loadings), Options()))


def for_target(data: Data, column: Array, share: Array, room: int) -> tuple[Array, Array]:
    """Return which controls a least-squares lasso of the target selects, and if it converged.

    Each control's penalty follows the spread of its score, by the residuals of the last round.
    """
    weights, p = data.loss.weights, data.X.shape[1]
    target = take(data, column[None])[:, 0]
    target -= dot(weights, target) / jnp.sum(weights) if data.fit_intercept else 0
    target = jnp.where(weights > 0, target, 0)
    target = divide(target, jnp.abs(target).max())
    floor = _LEAST_UNEXPLAINED * jnp.mean((weights * target) ** 2, where=weights > 0)
    # Within half its width of zero, the smoothed median loss is r² / (2 · width).
    width = jnp.asarray(8, target.dtype)
    lam = share * _noise_level(data) / width
    squares = replace(data, y=target, tau=jnp.full_like(lam, 0.5), lams=lam[None], smoothing=width)
    # No dual point reaches a penalty of this many times a column's length.
    barrier = jnp.sqrt(jnp.sum(weights)) / lam

    def lasso(loadings: Array, init: Solution | None) -> Solution:
        return only_lam(fit_checked(replace(squares, penalty_factor=loadings), Options(), init))

    def select(state: tuple[Array, Array, Solution]) -> tuple[Array, Array, Solution]:
        rounds, _, last = state
        chosen = take(data, first_ids(selected(last), room))
        rows = whiten(chosen, weights, data.fit_intercept).rows
        left = weights * target - dot(rows, dot(weights * target, rows))
        loadings = _loadings(data, left**2 + jnp.where(weights > 0, floor, 0))
        fit = lasso(loadings.at[column].set(barrier * _loadings(data, weights)[column]), last)
        return rounds + 1, jnp.any(selected(fit) != selected(last)), fit

    def selected(fit: Solution) -> Array:
        return (fit.coef != 0) & (indices(p) != column)

    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(lasso, jnp.ones(p, lam.dtype), None))
    start = jnp.int32(0), jnp.bool_(True), nothing
    fit = lax.while_loop(lambda state: state[1] & (state[0] < _MOST_ROUNDS), select, start)[2]
    return selected(fit), fit.converged


def _noise_level(data: Data) -> Array:
    return -norm.ppf(jnp.asarray(0.05 / data.X.shape[1], data.y.dtype))


def _loadings(data: Data, variances: Array) -> Array:
    """Return the spread of each column's product with independent noise of these variances."""
    if data.fit_intercept:
        return column_spreads(replace(data, sample_weight=variances)) * jnp.sqrt(variances.sum())
    norms = column_norms(uncentered(data.X), variances)
    return jnp.where(norms > 0, norms, 1)
