"""Turn labels of any kind into the numbers of clusters, groups or folds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.array_types import LabelsLike, as_leaf
from jaxqr.boundary.inputs.frames import column_labels, library_of
from jaxqr.boundary.running.tracing import is_traced


class Numbered(NamedTuple):
    """Each row's cluster number, `[ways, n]`. Clusters are numbered in order of first appearance.

    A *way* is one clustering variable: there is one, or two for two-way clustering. `is_valid` is
    False if a traced label is NaN.
    """

    numbers: Array
    is_valid: Array


def number_clusters(labels: LabelsLike | Numbered | None, n: int) -> Numbered | None:
    if isinstance(labels, Numbered):
        return labels
    if len(ways := as_ways(labels)) > 2:
        raise ValueError(f"clusters takes one or two columns, not {len(ways)}.")
    numbers = [number_labels("clusters", way, n) for way in ways]
    if is_traced(ways):
        has_gaps = [jnp.isnan(way).any() for way in ways if is_traced(way)]
        return Numbered(jnp.stack(numbers), ~jnp.stack(has_gaps).any())
    return Numbered(as_leaf(np.array(numbers)), as_leaf(np.True_)) if ways else None


def without_nested(clusters: Numbered) -> tuple[Array, int]:
    """Return the cluster numbers, and an upper bound on them.

    If one way is nested in the other, as classes are in schools, keep only the coarser one.
    """
    numbers = clusters.numbers
    if is_traced(numbers):
        return numbers, numbers.shape[1]
    counts = numbers.max(axis=1) + 1
    if np.unique(numbers, axis=1).shape[1] == counts.max():
        numbers = numbers[counts.argmin()][None]
    # Rounded up to a power of two, so that similar data shares a program.
    return numbers, 1 << max(6, int(numbers.max()).bit_length())


def as_ways(labels: Any) -> list:
    """Return the labels of each way. A list of tuples is one way, whose labels are tuples."""
    if labels is None or isinstance(labels, Numbered):
        return []
    if isinstance(labels, list | tuple):
        is_pair = len(labels) < 4 and all(np.ndim(a) == 1 and type(a) is not tuple for a in labels)
        return list(labels) if labels and is_pair else [labels]
    if np.ndim(labels) != 2 and not (library_of(labels) and len(labels.shape) == 2):
        return [labels]
    return [labels[name] for name in names] if (names := column_labels(labels)) else list(labels.T)


def are_fold_labels(folds: object) -> bool:
    """Whether this has a label for each row, and is not a count, a splitter or a list of splits."""
    if isinstance(folds, list | tuple):
        return len(folds) > 0 and not any(isinstance(a, list | tuple) or np.ndim(a) for a in folds)
    return len(getattr(folds, "shape", ())) == 1 or isinstance(folds, range)


def held_out_by_label(name: str, labels: Any, n: int) -> np.ndarray:
    """Return a mask of rows for each label but -1, in order of first appearance."""
    if is_traced(labels):
        raise ValueError(f"Traced labels hide the number of folds. Pass {name} as two masks.")
    numbers = np.asarray(number_labels(name, labels, n))
    is_fold = np.array([label != -1 for label in _as_objects(labels).tolist()])
    held_out = numbers == np.unique(numbers[is_fold])[:, None]
    if held_out.all():
        raise ValueError(f"{name} needs at least two different labels.")
    return held_out


def number_labels(name: str, labels: object, n: int) -> Array:
    values = jnp.asarray(labels) if is_traced(labels) else _as_objects(labels)
    if values.shape != (n,):
        raise ValueError(
            f"{name} must have shape ({n},), one label per row of X, not {values.shape}."
        )
    if is_traced(values):
        _, firsts, inverse = jnp.unique(values, True, True, size=n)
        ranks = jnp.cumsum(firsts[inverse] == jnp.arange(n), dtype=jnp.int32) - 1
        return ranks[firsts[inverse]]
    if values.dtype.kind in "biu":
        _, firsts, inverse = np.unique(values, return_index=True, return_inverse=True)
        return as_leaf(np.argsort(np.argsort(firsts)).astype(np.int32)[inverse])
    found: dict[object, int] = {}
    try:
        numbers = [found.setdefault(label, len(found)) for label in values.tolist()]
    except TypeError as error:
        raise ValueError(f"{name} must hold hashable labels: {error}.") from None
    if any(map(_is_missing, found)):
        raise ValueError(f"{name} has missing labels. Label those rows, or drop them.")
    return as_leaf(np.array(numbers, np.int32))


def _as_objects(labels: Any) -> np.ndarray:
    if isinstance(labels, list | tuple):
        # `np.asarray` would unpack tuples, and make text of mixed labels.
        return np.fromiter(labels, object, len(labels))
    return np.array(labels.tolist(), object) if np.ma.is_masked(labels) else np.asarray(labels)


def _is_missing(label: object) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA refuses to be a truth value.
        return True
