"""Labels of any kind, as cluster numbers."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.core.padding import extended
from jaxqr.primitives.transfers import is_traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clusters:
    """Each row's cluster, numbered in order of first appearance and below `room`."""

    numbers: Array
    is_valid: Array
    room: int = field(metadata={"static": True})

    @classmethod
    def of(cls, labels: Any, n: int) -> "Clusters | None":
        if labels is None:
            return None
        values = labels if is_traced(labels) else _as_array(labels)
        if jnp.shape(values) != (n,):
            raise ValueError(
                f"clusters must have shape ({n},), one label per row of X, not {jnp.shape(values)}."
            )
        if is_traced(values):
            _, firsts, inverse = jnp.unique(values, True, True, size=n)
            ranks = jnp.cumsum(firsts[inverse] == jnp.arange(n), dtype=jnp.int32) - 1
            return cls(ranks[firsts[inverse]], ~jnp.isnan(values).any(), n)
        found: dict[Any, int] = {}
        try:
            numbers: Any = [found.setdefault(label, len(found)) for label in values.tolist()]
        except TypeError as error:
            raise ValueError(f"clusters must hold hashable labels: {error}.") from None
        if any(map(_is_missing, found)):
            raise ValueError("clusters has missing labels. Label those rows, or drop them.")
        fields: Any = np.array(numbers, np.int32), np.True_
        # Rounded up, so that similar data shares a compilation.
        return cls(fields[0], fields[1], 1 << max(6, (len(found) - 1).bit_length()))

    def padded(self, n: int) -> "Clusters":
        """Rows without weight may join any cluster."""
        numbers = self.numbers if n == self.numbers.size else extended(self.numbers, n)
        return replace(self, numbers=numbers, room=min(n, self.room))

    def sums(self, rows: Array) -> Array:
        return jax.ops.segment_sum(rows, self.numbers, self.room)

    def count(self, weights: Array) -> Array:
        """Count the clusters with any weight."""
        return jnp.sum(self.sums(weights) > 0, dtype=weights.dtype)


def _as_array(labels: Any) -> np.ndarray:
    if isinstance(labels, list | tuple):
        # NumPy would unpack tuples, and make text of mixed labels.
        return np.fromiter(labels, object, len(labels))
    if np.ma.is_masked(labels):
        return np.array(labels.tolist(), object)
    return np.asarray(labels)


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA refuses to be a truth value.
        return True
