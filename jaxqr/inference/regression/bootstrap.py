"""The multiplier bootstrap: refits with exponential weights on the rows, or on their clusters."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.array_types import as_leaf
from jaxqr.boundary.programs.options import program
from jaxqr.boundary.running.tracing import map_fits, with_array_module
from jaxqr.engine.batches import fit_one
from jaxqr.engine.plan import Options
from jaxqr.inference.regression.clusters import Clusters
from jaxqr.model.problem import Data, first_columns

N_DRAWS = 200
# A batch has at most this many draws, and their weights at most about this many entries.
_BATCH, _BATCH_ENTRIES = 50, 2**23


class Refits(NamedTuple):
    """The `[..., draws, m]` estimates at each level, and which of them converged."""

    estimates: Array
    converged: Array


def refits(data: Data, p: int, clusters: Clusters | None, key: Array, n_draws: int) -> Refits:
    """Refit on the first p columns, in batches. The key alone decides each draw's weights."""
    size = min(n_draws, _BATCH, max(1, _BATCH_ENTRIES // data.y.size))
    firsts, (xp, (tau,)) = np.arange(0, n_draws, size, dtype=np.uint32), with_array_module(data.tau)

    def fit(tau: Array, first: Array) -> Refits:
        return _batch(replace(data, tau=tau), clusters, key, first, p, size)

    batches = xp.repeat(tau.ravel(), firsts.size), as_leaf(np.tile(firsts, tau.size))
    estimates, converged = map_fits(fit, data, *batches)
    return Refits(
        estimates.reshape(*tau.shape, -1, estimates.shape[-1])[..., :n_draws, :],
        converged.reshape(*tau.shape, -1)[..., :n_draws],
    )


@partial(program, static_argnums=(4, 5))
def _batch(
    data: Data, clusters: Clusters | None, key: Array, first: Array, p: int, size: int
) -> Refits:
    data, n, weights = first_columns(data, p), data.y.size, data.loss.weights

    def exponentials(key: Array) -> Array:
        # Drawn in float32, so that float32 and float64 data get the same weights from one key.
        return jax.random.exponential(key, (n,), jnp.float32)

    def refit(index: Array) -> Refits:
        own = jax.random.fold_in(key, index)
        draws = exponentials(own) if clusters is None else exponentials(own)[clusters.numbers[0]]
        if clusters is not None and len(clusters.numbers) > 1:
            draws = (draws + exponentials(jax.random.fold_in(own, 1))[clusters.numbers[1]]) / 2
        resample = replace(data, sample_weight=weights * draws.astype(weights.dtype))
        fit = fit_one(resample, Options("simplex"))
        return Refits(with_intercept(fit.intercept, fit.coef, data.fit_intercept), fit.converged)

    return jax.vmap(refit)(first + jnp.arange(size, dtype=jnp.uint32))


def with_intercept(intercept: Array, coef: Array, fit_intercept: bool) -> Array:
    return jnp.concatenate([intercept[..., None], coef], axis=-1) if fit_intercept else coef
