"""The multiplier bootstrap: refits with exponential weights on the rows, or on their clusters."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.core.fit import Options, fit_checked, only_lam
from jaxqr.inference.clusters import Clusters
from jaxqr.model.problem import Data

N_DRAWS = 200
# The draws go in batches, whose weights have at most about this many entries.
_BATCH_ENTRIES = 2**23


def as_key(key: Any) -> Array:
    if key is None or (isinstance(key, Integral) and not isinstance(key, bool)):
        return jax.random.key(int(key or 0))
    try:
        if jax.random.key_data(key).ndim == 1:
            return key
    except TypeError:
        pass
    raise ValueError(f"key must be one JAX random key or an integer seed, not {key!r}.")


def refits(data: Data, clusters: Clusters | None, key: Array, n_draws: int) -> tuple[Array, Array]:
    """Return one level's `[draws, m]` estimates, and which converged. A key fixes the weights."""
    n, weights = data.y.size, data.loss.weights

    def refit(index: Array) -> tuple[Array, Array]:
        # Drawn in float32, so that both dtypes get the same resamples.
        draws = jax.random.exponential(jax.random.fold_in(key, index), (n,), jnp.float32)
        draws = draws if clusters is None else draws[clusters.numbers]
        resample = replace(data, sample_weight=weights * draws.astype(weights.dtype))
        fit = only_lam(fit_checked(resample, Options("simplex")))
        return with_intercept(fit.intercept, fit.coef, data.fit_intercept), fit.converged

    # Equal batches, since a shorter last one would be compiled apart.
    n_batches = -(-n_draws // max(1, _BATCH_ENTRIES // n))
    size = -(-n_draws // n_batches)
    batches = jnp.arange(n_batches * size, dtype=jnp.uint32).reshape(n_batches, size)
    estimates, converged = lax.map(jax.vmap(refit), batches)
    return estimates.reshape(n_batches * size, -1)[:n_draws], converged.ravel()[:n_draws]


def with_intercept(intercept: Array, coef: Array, fit_intercept: bool) -> Array:
    return jnp.concatenate([intercept[..., None], coef], axis=-1) if fit_intercept else coef
