"""What changes when arrays are spread over devices. XLA's partitioner does the rest."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec, auto_axes, use_abstract_mesh

from jaxqr.primitives.numerics import indices, numpy_promotion


def shard_count(array: Any) -> int:
    """Count the devices that the partitioner may spread `array` over; known under `jit` too."""
    array = jax.tree.leaves(array)[0]
    mesh = jax.typeof(array).sharding.mesh
    shards = 1
    for name, size in mesh.shape.items():
        shards *= 1 if name in mesh.manual_axes else size
    return shards


@numpy_promotion()
def partitioned(function: Callable[..., Any], X: Any, *arguments: Any) -> Any:
    """Call `function` with the partitioner in charge, even if the mesh's axes are explicit.

    Results with an entry per column of X are then sharded as X's columns are.
    """
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(arguments)]
    if any(kind.manual_axis_type.varying for kind in types):
        raise ValueError("To call jaxqr inside jax.shard_map, pass check_vma=False to shard_map.")
    meshes = [kind.sharding.mesh for kind in types if kind.sharding.mesh.explicit_axes]
    if not meshes:
        return function(*arguments)
    by_column = jax.typeof(X).sharding.spec[1] if isinstance(X, Array) else None

    def spec(result: jax.ShapeDtypeStruct) -> PartitionSpec:
        has_columns = result.shape[-1:] == X.shape[1:]
        return (
            PartitionSpec(*[None] * (result.ndim - 1), by_column)
            if has_columns
            else PartitionSpec()
        )

    with use_abstract_mesh(meshes[0]):
        results = jax.eval_shape(auto_axes(function, out_sharding=PartitionSpec()), *arguments)
        return auto_axes(function, out_sharding=jax.tree.map(spec, results))(*arguments)


def best_columns(priority: Array, size: int, shards: int) -> Array:
    """Return the columns of highest priority, best first; -inf gives the index p, "no column"."""
    p = priority.size
    # Only single precision has a fast top_k on a CPU.
    scores = priority.astype(jnp.float32)
    if shards > 1 and p % shards == 0 and p // shards > size:
        # Each device nominates its own best, so the p scores never travel.
        scores, local = lax.top_k(scores.reshape(shards, -1), size)
        nominees = (local + indices(shards)[:, None] * (p // shards)).ravel()
        scores, ranks = lax.top_k(scores.ravel(), size)
        chosen = nominees[ranks]
    else:
        scores, chosen = lax.top_k(scores, size)
    return jnp.where(scores > -jnp.inf, chosen, p)
