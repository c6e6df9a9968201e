"""Let a public function run whatever mesh and promotion rules its caller has chosen.

Inside, every axis of a mesh is automatic: XLA's partitioner decides what goes where.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from numbers import Number
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array
from jax.sharding import (
    AbstractMesh,
    AxisType,
    Mesh,
    NamedSharding,
    PartitionSpec,
    get_abstract_mesh,
    reshard,
    use_abstract_mesh,
)

from jaxqr.boundary.running.devices import on_chosen_device
from jaxqr.boundary.running.forks import check_not_forked
from jaxqr.boundary.running.tracing import is_transformed
from jaxqr.primitives.numerics import numpy_promotion

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def composable(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Decorate a public function that takes arrays."""

    @wraps(function)
    def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        check_not_forked()
        # Lists and dicts stay whole: a list can be long, and a dict's keys may not be sortable.
        leaves, structure = jax.tree.flatten(
            (args, tuple(kwargs.values())), is_leaf=lambda node: isinstance(node, list | dict)
        )
        types = [jax.typeof(leaf) for leaf in leaves if isinstance(leaf, Array)]
        if any(map(_varies_by_shard, types)):
            raise ValueError("To call jaxqr inside jax.shard_map, pass check_vma=False to it.")

        def run(leaves: list) -> Result:
            given, named = jax.tree.unflatten(structure, leaves)
            return function(*given, **dict(zip(kwargs, named, strict=True)))

        context = get_abstract_mesh()
        meshes = [*(kind.sharding.mesh for kind in types), context]
        explicit = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        with numpy_promotion():
            if is_transformed():
                if explicit is None:
                    return function(*args, **kwargs)
                return _traced(run, leaves, explicit)
            if explicit is not None or not context.empty:
                result = on_chosen_device(lambda: _directly(run, leaves))
            else:
                result = on_chosen_device(lambda: function(*args, **kwargs))
        # JAX reads host arrays in place and in its own time, and the caller may overwrite them.
        is_immutable = all(isinstance(leaf, Array | Number | str) for leaf in leaves)
        return result if is_immutable else jax.block_until_ready(result)

    return call


def _varies_by_shard(kind: object) -> bool:
    """Whether a value of this type varies across the shards of an enclosing `shard_map`.

    It only improves an error message, so no harm is done if JAX renames these attributes.
    """
    return bool(getattr(getattr(kind, "manual_axis_type", None), "varying", False))


def outside_any_mesh() -> AbstractContextManager[None]:
    """Suspend the caller's mesh, under which host arrays would be copied to every device."""
    return nullcontext() if is_transformed() else jax.set_mesh(None)


def _directly(run: Callable[[list], Result], leaves: list) -> Result:
    """Run a direct call outside the caller's mesh, since each array carries its own sharding.

    The arguments are put on meshes of the same devices with automatic axes, and the results are put
    back. No data moves.
    """
    meshes = {each.sharding.mesh for each in leaves if _has_mesh(each)}
    automatic = {
        mesh: Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * mesh.devices.ndim)
        for mesh in meshes
    }

    def moved(twins: dict[Mesh, Mesh], value: Any) -> object:
        if not _has_mesh(value) or value.sharding.mesh not in twins:
            return value
        return jax.device_put(value, NamedSharding(twins[value.sharding.mesh], value.sharding.spec))

    with jax.set_mesh(None):
        result = run([moved(automatic, leaf) for leaf in leaves])
        given = {twin: mesh for mesh, twin in automatic.items()}
        return jax.tree.map(lambda value: moved(given, value), result)


def _traced(run: Callable[[list], Result], leaves: list, mesh: AbstractMesh) -> Result:
    """Run a traced call with the mesh's explicit axes made automatic.

    X is taken to be the first 2-D argument. A result whose last axis has length p is sharded like
    X's columns, and any other is replicated.
    """
    X = next((leaf for leaf in leaves if isinstance(leaf, Array) and leaf.ndim == 2), None)

    def on_the_mesh(value: object) -> object:
        if not isinstance(value, Array):
            return value
        spec = [None] * value.ndim
        if X is not None and value.shape[-1:] == X.shape[1:]:
            spec[-1] = jax.typeof(X).sharding.spec[1]
        return reshard(value, PartitionSpec(*spec))

    with use_abstract_mesh(
        mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    ):
        result = run([reshard(a, PartitionSpec()) if isinstance(a, Array) else a for a in leaves])
    with use_abstract_mesh(mesh):
        return jax.tree.map(on_the_mesh, result)


def _has_mesh(value: object) -> bool:
    return isinstance(value, Array) and isinstance(value.sharding, NamedSharding)
