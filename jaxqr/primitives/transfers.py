"""Arrays between the host, a device and a trace."""

from typing import TypeVar

import jax
import numpy as np
from jax import Array

Tree = TypeVar("Tree")


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_host(array: Array) -> np.ndarray | None:
    """Return an array's values, or None if it is traced or partly on other hosts."""
    if is_traced(array):
        return None
    is_remote = isinstance(array, Array) and not array.is_fully_addressable
    return None if is_remote and not array.is_fully_replicated else np.asarray(array)


def on_device(tree: Tree) -> Tree:
    """Copy host arrays over once. Inside a transformation, this makes them traced."""
    leaves, structure = jax.tree.flatten(tree)
    # One call for all, since each call has a fixed cost.
    moved = iter(jax.device_put([leaf for leaf in leaves if not isinstance(leaf, Array)]))
    return jax.tree.unflatten(
        structure, [a if isinstance(a, Array) else next(moved) for a in leaves]
    )
