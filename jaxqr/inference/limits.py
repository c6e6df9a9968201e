"""How much data a normal approximation needs."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import entr

from jaxqr.inference.status import Faults, Status

_LEAST_IN_TAIL, _LEAST_CLUSTERS = 5, 10
# By simulated coverage: the least effective clusters behind a coefficient, and beyond the level.
_LEAST_BEHIND, _LEAST_CLUSTERS_BEYOND = 7.0, 1.5


def least_rows(size: int) -> int:
    """A fit passes through `size` rows, and R's `"iid"` takes `size + 2` more."""
    return 2 * size + 2


def shortages(
    n: Array, size: int, tau: Array, n_clusters: Array | None = None
) -> tuple[Faults, Faults]:
    """Return the faults that leave no result, and those that make it doubtful."""
    # The slack keeps float32's 1 - 0.9 from counting as less than a tenth.
    in_tail = n * jnp.minimum(tau, 1 - tau) * (1 + 1e-4)
    fatal = {Status.FEW_ROWS: n < least_rows(size), Status.EXTREME_TAU: in_tail < 1}
    doubts = {Status.EXTREME_TAU: in_tail < max(_LEAST_IN_TAIL, size)}
    if n_clusters is not None:
        fatal[Status.FEW_CLUSTERS] = n_clusters < 2
        doubts[Status.FEW_CLUSTERS] = n_clusters < max(_LEAST_CLUSTERS, size + 1)
    return fatal, doubts


def effective_count(shares: Array) -> Array:
    """Return how many equal shares have the entropy of these, which add up to one on axis 0.

    Unlike the inverse of their squares' sum, this is not decided by one far-out row.
    """
    return jnp.exp(jnp.sum(entr(lax.stop_gradient(shares)), axis=0))


def few_rows_beyond(n_behind: Array, n: Array, tau: Array, method: str) -> Array:
    """A sandwich needs more of a small part of the rows, since its bandwidth suits the whole.

    So does a kernel, which in a tail reaches into the bulk.
    """
    factor = jnp.clip(n / (1.8 * n_behind), 2 if method == "ker" else 1, 2.5)
    least = _LEAST_IN_TAIL * (1 if method in ("bootstrap", "debiased") else factor)
    return n_behind * jnp.minimum(tau, 1 - tau) < least


def few_clusters_beyond(n_behind: Array, tau: Array, correlation: Array) -> Array:
    """Both are by way. The less alike a cluster's residuals, the more it counts for in a tail."""
    beyond = n_behind * jnp.minimum(tau, 1 - tau)
    is_few = beyond < _LEAST_CLUSTERS_BEYOND * jnp.maximum(correlation[:, None], 0) ** 2
    return jnp.any(is_few | (n_behind < _LEAST_BEHIND), axis=0)
