"""The pivotal penalty of Belloni & Chernozhukov (2011)."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr.array_types import ByColumnLike, MatrixLike, VectorLike
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.inputs.arrays import as_matrix
from jaxqr.boundary.inputs.checks import as_key, check_count, levels, positive, warn_unless_counts
from jaxqr.boundary.programs.store import stored
from jaxqr.boundary.running.meshes import composable
from jaxqr.model.loss import effective_rows
from jaxqr.model.problem import Data, Problem, entry_penalty, over_levels, prepare
from jaxqr.primitives.batching import map_in_batches
from jaxqr.primitives.numerics import divide, dot, indices

# Draws are multiplied by X in batches with about this many entries, over all levels and all
# members of a `vmap`.
_BATCH_ENTRIES = 2**22

_Noise = Callable[[Problem, Array], Array]


@composable
def pivotal_lambda(
    X: MatrixLike,
    tau: VectorLike,
    *,
    key: Array | int | None = None,
    confidence: float = 0.9,
    multiplier: float = 1.1,
    n_draws: int = 1000,
    fit_intercept: bool = True,
    penalty_factor: ByColumnLike | None = None,
    sample_weight: VectorLike | None = None,
) -> Array:
    r"""Return a λ that outweighs the noise, whatever its distribution, without looking at `y`.

    At the true coefficients the loss's slopes are $\tau - 1\{U_i \le \tau\}$, with
    uniform $U_i$. This simulates the *noise*: the largest absolute product of these slopes with a
    column, divided by that column's penalty factor. It returns `multiplier` times the noise's
    `confidence` quantile. The choice selects few false features, and shrinks more than
    cross-validation does.

    Args:
        X: As in `solve`. Standardise it, or pass the columns' spreads as `penalty_factor`.
        tau: A quantile level, or a 1-D array of them for one result each.
        key: A JAX random key, or an integer seed. The default is fixed, so results repeat.
        confidence: The probability with which λ exceeds `multiplier` times the noise.
        multiplier: The safety factor.
        n_draws: The size of the simulation.
        fit_intercept: As in `solve`.
        penalty_factor: As in `solve`.
        sample_weight: As in `solve`. Whole weights [count as rows](index.md#sample-weights).

    Examples:
        >>> X = np.random.default_rng(0).standard_normal((100, 500))
        >>> 15 < float(pivotal_lambda(X, 0.5)) < 25
        True
    """
    # A response of booleans leaves the choice of dtype to X.
    no_response = np.broadcast_to(False, as_matrix(X).shape[0])
    key, n_draws = as_key(key), check_count("n_draws", n_draws)
    data = check_call(
        X, no_response, tau,
        fit_intercept=fit_intercept, penalty_factor=penalty_factor, sample_weight=sample_weight,
    ).data  # fmt: skip
    warn_unless_counts(data.sample_weight, "pivotal_lambda")
    return _simulate(
        data,
        key,
        levels("confidence", confidence, data.y.dtype, [0]),
        positive("multiplier", multiplier, data.y.dtype),
        n_draws,
    )


@partial(stored, static_argnums=(4,))
def _simulate(data: Data, key: Array, confidence: Array, multiplier: Array, n_draws: int) -> Array:
    n, p = data.X.shape
    entries = max(n, p, 0 if data.X.is_explicit else data.X.n_entries)
    noise = partial(_noise, is_weighted=data.sample_weight is not None)
    keys, most = jax.random.split(key, n_draws), _BATCH_ENTRIES // entries

    def at_level(data: Data) -> Array:
        problem = prepare(data)
        quantile = _quantile(noise, most, problem, keys, confidence)
        return jnp.where(problem.valid, multiplier * quantile, jnp.nan)

    return over_levels(at_level, data)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _quantile(noise: _Noise, most: int, problem: Problem, keys: Array, confidence: Array) -> Array:
    """Return a quantile of the noise, over a draw for each key."""
    return jnp.quantile(map_in_batches(noise, problem, keys, most), confidence)


@_quantile.defjvp
def _quantile_jvp(noise: _Noise, most: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The quantile lies between two draws, so differentiate those and keep nothing of the rest."""
    problem, keys, confidence = primals
    draws = map_in_batches(noise, lax.stop_gradient(problem), keys, most)
    last = len(keys) - 1
    rank = jnp.floor(lax.stop_gradient(confidence) * last)
    pair = keys[jnp.argsort(draws)[jnp.minimum(rank.astype(jnp.int32) + indices(2), last)]]

    def between(problem: Problem, confidence: Array) -> Array:
        low, high = jax.vmap(partial(noise, problem))(pair)
        return low + (confidence * last - rank) * (high - low)

    return jax.jvp(between, (problem, confidence), (tangents[0], tangents[2]))


def _noise(problem: Problem, key: Array, is_weighted: bool) -> Array:
    """Draw the loss's slopes at the true coefficients, and return the λ that outweighs them."""
    tau, weights = problem.loss.tau, problem.loss.weights
    is_below = jax.random.uniform(key, weights.shape, weights.dtype) <= tau
    slopes = jnp.where(is_below, tau - 1, tau)
    if is_weighted:
        slopes = _mean_slopes(jax.random.fold_in(key, 1), slopes, weights, tau)
    if problem.fit_intercept:
        slopes -= dot(weights, slopes) / jnp.sum(weights)
    return entry_penalty(problem.design.rmatvec(weights * slopes), problem.penalty)


def _mean_slopes(key: Array, first: Array, weights: Array, tau: Array) -> Array:
    """A weight of k stands for k rows. Return their mean slope, given that of the `first`.

    A fraction of a row contributes that fraction of a row's variance.
    """
    counts = weights * (effective_rows(weights) / jnp.sum(weights))
    others = jnp.maximum(counts - 1, 0)
    trials = jnp.ceil(lax.stop_gradient(others))
    n_below = jax.random.binomial(key, trials, lax.stop_gradient(tau), dtype=weights.dtype)

    def root(shares: Array) -> Array:
        return divide(shares, jnp.sqrt(jnp.where(shares > 0, shares, 1)))

    sums = root(counts - others) * first + root(divide(others, trials)) * (trials * tau - n_below)
    return divide(sums, counts)
