"""Sums over clusters of rows."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clusters:
    """Each row's cluster number, `[ways, n]`, with a *way* for each clustering variable.

    `room` is a static upper bound on the number of clusters in a way.
    """

    numbers: Array
    is_valid: Array
    room: int = field(metadata={"static": True})

    def by_way(self, rows: Array) -> Array:
        return jnp.stack([jax.ops.segment_sum(rows, each, self.room) for each in self.numbers])

    def sums(self, rows: Array) -> Array:
        """Sum `rows` by cluster, with the second way's clusters listed after the first's.

        A sandwich estimate from these sums is thus the sum of the two one-way estimates.
        """
        return self.by_way(rows).reshape(-1, *rows.shape[1:])

    def count(self, weights: Array) -> Array:
        """Count the clusters with any weight, in the way that has fewer."""
        return jnp.sum(self.by_way(weights) > 0, axis=1, dtype=weights.dtype).min()
