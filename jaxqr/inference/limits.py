"""How much data a normal approximation needs."""

import jax.numpy as jnp
from jax import Array

from jaxqr.inference.status import Faults, Status

_LEAST_IN_TAIL, _LEAST_CLUSTERS = 5, 10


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
