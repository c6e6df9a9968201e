"""How many rows and clusters the normal approximation needs."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import entr

from jaxqr.inference.status import Faults, Status

_LEAST_IN_TAIL, _LEAST_CLUSTERS = 5, 10
# The least effective number of clusters for a coefficient: in all, and in the tail beyond τ. Both
# were chosen from the coverage in simulations.
_LEAST_EFFECTIVE, _LEAST_CLUSTERS_BEYOND = 7.0, 1.5
# "nid" fails beside this many dummies, each on no more than this many rows and a third of all.
_MANY_DUMMIES, _MOST_DUMMY_ROWS = 5, 200


def many_dummies(X: Array, is_used: Array) -> Array:
    """Count the columns that depart from one value on few rows, or give zero unless they are many.

    The fits at τ ± h often pass through the same rows of such a column, which "nid" then takes to
    have a huge density.
    """
    used = is_used[:, None]
    usual = 0, X.min(0, where=used, initial=jnp.inf), X.max(0, where=used, initial=-jnp.inf)
    n_rows = jnp.stack([jnp.sum(used & (each != X), axis=0) for each in usual]).min(axis=0)
    count = jnp.sum(n_rows <= jnp.minimum(_MOST_DUMMY_ROWS, jnp.sum(is_used) // 3))
    return jnp.where(count >= _MANY_DUMMIES, count, 0)


def least_rows(size: int) -> int:
    """Return the rows needed for `size` coefficients.

    A fit interpolates `size` rows, and R's `"iid"` estimates the density from `size + 2` more.
    """
    return 2 * size + 2


def shortages(
    n: Array, size: int, tau: Array, n_clusters: Array | None = None, n_dummies: Array | int = 0
) -> tuple[Faults, Faults]:
    """Return the shortages of data that rule out any result, and those that make it unreliable."""
    # The factor 1 + 1e-4 allows for rounding, by which 1 - 0.9 can be less than a tenth.
    in_tail = n * jnp.minimum(tau, 1 - tau) * (1 + 1e-4)
    fatal = {Status.FEW_ROWS: n < least_rows(size), Status.EXTREME_TAU: in_tail < 1}
    cautions = {Status.EXTREME_TAU: in_tail < max(_LEAST_IN_TAIL, size)}
    if n_clusters is not None:
        fatal[Status.FEW_CLUSTERS] = n_clusters < 2
        cautions[Status.FEW_CLUSTERS] = n_clusters < jnp.maximum(
            _LEAST_CLUSTERS, size + 1 - n_dummies
        )
    return fatal, cautions


def effective_count(shares: Array) -> Array:
    """Return the effective number of rows or clusters: the exponential of their shares' entropy.

    The shares sum to one on axis 0. Unlike 1 / Σ shares², this is not dominated by one row of high
    leverage.
    """
    return jnp.exp(jnp.sum(entr(lax.stop_gradient(shares)), axis=0))


def few_rows_beyond(
    n_effective: Array, n: Array, tau: Array, method: str, has_dummies: Array | bool = False
) -> Array:
    """Whether too few of a coefficient's effective rows are expected in the tail beyond τ.

    A sandwich estimate needs more if the coefficient rests on a small part of the rows, since its
    bandwidth is chosen for all n. A kernel always needs more, since in a tail it also covers the
    bulk of the data.
    """
    factor = jnp.clip(
        n / (1.8 * n_effective), jnp.where(has_dummies | (method == "ker"), 2, 1), 2.5
    )
    least = _LEAST_IN_TAIL * (1 if method in ("bootstrap", "debiased") else factor)
    return n_effective * jnp.minimum(tau, 1 - tau) < least


def few_clusters_beyond(n_effective: Array, tau: Array, correlation: Array) -> Array:
    """Whether a coefficient has too few effective clusters, in all or in the tail beyond τ.

    `n_effective` and the intra-cluster `correlation` have an entry for each way of clustering. The
    weaker the correlation, the fewer clusters are needed in the tail.
    """
    beyond = n_effective * jnp.minimum(tau, 1 - tau)
    is_few = beyond < _LEAST_CLUSTERS_BEYOND * jnp.maximum(correlation[:, None], 0) ** 2
    return jnp.any(is_few | (n_effective < _LEAST_EFFECTIVE), axis=0)
