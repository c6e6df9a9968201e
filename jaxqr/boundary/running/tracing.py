"""Tell a direct call from one under `jit`, `vmap` or `grad`, and do what suits each.

Only the boundary may call tests such as `is_traced`. The rest of the package hands its work to
functions such as `if_known` and `map_fits`, which handle both cases.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import get_opaque_trace_state

from jaxqr.boundary.running.threads import map_on_cores, n_threads
from jaxqr.model.problem import Data
from jaxqr.primitives.batching import in_any_member

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed() -> bool:
    """Whether this is inside any transformation, even one that has captured every argument."""
    return get_opaque_trace_state() != _untransformed()


@cache
def _untransformed() -> object:
    # A new thread starts outside every transformation.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(get_opaque_trace_state).result()


def on_host(tree: Tree) -> Tree | None:
    """Return the arrays in NumPy, or None if any is traced or lies partly on other hosts."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array)]
    if is_traced(arrays) or not all(
        a.is_fully_addressable or a.is_fully_replicated for a in arrays
    ):
        return None
    return jax.tree.map(np.asarray, tree)


def is_in_host_memory(array: Array) -> bool:
    """Whether NumPy can read the array without a copy."""
    return isinstance(array, np.ndarray) or (
        not is_traced(array) and [each.platform for each in array.devices()] == ["cpu"]
    )


def is_movable(tree: object) -> bool:
    """Whether this is a direct call, and no array is committed to a particular device."""
    leaves = jax.tree.leaves(tree)
    return not is_transformed() and not any(getattr(leaf, "committed", False) for leaf in leaves)


def concrete_arrays(tree: object) -> list[Array]:
    """Return the JAX arrays that exist on a device. A tracer of `grad` has one behind it."""
    leaves = (
        leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
        for leaf in jax.tree.leaves(tree)
    )
    return [leaf for leaf in leaves if isinstance(leaf, Array)]


def on_device(tree: Tree) -> Tree:
    """Copy host arrays over once. Inside a `jit`, make every array traced, even if captured."""
    if is_transformed():
        return jax.tree.map(lambda leaf: leaf if is_traced(leaf) else jax.device_put(leaf), tree)
    leaves, structure = jax.tree.flatten(tree)
    # One call for all, since each call has a fixed cost.
    moved = iter(jax.device_put([leaf for leaf in leaves if not isinstance(leaf, Array)]))
    return jax.tree.unflatten(
        structure, [a if isinstance(a, Array) else next(moved) for a in leaves]
    )


def if_known(report: Callable[..., None], *trees: object) -> None:
    """Let `report` raise or warn about these values, in NumPy. Traced values are not reported."""
    if (values := on_host(trees)) is not None:
        report(*values)


def is_known_true(flag: Array | None) -> bool:
    """Whether work can be skipped on the strength of this flag. A traced one is never known."""
    return not is_traced(flag) and bool(flag)


def is_known_false(flag: Array | None) -> bool:
    return not is_traced(flag) and not flag


def raise_if(is_wrong: Array | bool, message: str, *context: object) -> None:
    """Raise a `ValueError` if `is_wrong`.

    If the flag or its `context` is traced, do nothing: the result's status must report the fault.
    """
    if not is_traced((is_wrong, context)) and is_wrong:
        raise ValueError(message)


def with_array_module(*arrays: Array) -> tuple[ModuleType, list[Array]]:
    """Use NumPy for known values. It compiles nothing, and keeps float64 without x64 mode."""
    return (
        (jnp, list(arrays)) if is_traced(arrays) else (np, jax.tree.map(np.asarray, list(arrays)))
    )


def host_or_jax(
    on_host: Callable[..., Result], in_jax: Callable[..., Result]
) -> Callable[..., Result]:
    """Join two forms of one function: the first for known values, the second for traced ones."""
    return lambda *arguments: (in_jax if is_traced(arguments) else on_host)(*arguments)


def repeat_while(
    goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """Like `lax.while_loop`. A direct call loops in Python, so it compiles only what it reaches."""
    if is_transformed():
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def repeat_at_most(
    n_steps: int, goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree
) -> Tree:
    """Like `repeat_while`, with a gradient. Under `vmap` all members step while any goes on."""
    if not is_transformed():
        return repeat_while(goes_on, step, state)

    # Without this, a gradient would keep room for the work of every possible step.
    @jax.checkpoint
    def maybe(_: Array, state: Tree) -> Tree:
        return lax.cond(in_any_member(goes_on(state)), step, lambda same: same, state)

    return lax.fori_loop(0, n_steps, maybe, state)


def array_module() -> ModuleType:
    """Return NumPy in a direct call, and JAX's version of it under a transformation."""
    return jnp if is_transformed() else np


def map_fits(function: Callable[..., Result], shared: Data, *batches: object) -> Result:
    """Like `lax.map`, for independent fits to the `shared` data. A direct call uses every core."""
    if is_transformed():
        return lax.map(lambda items: function(*items), batches)
    leaves, structure = jax.tree.flatten(batches)
    items = [jax.tree.unflatten(structure, each) for each in zip(*leaves, strict=True)]
    threads = n_threads(len(items), shared, shared.platform)
    results = map_on_cores(lambda item: function(*item), items, threads)
    return jax.tree.map(lambda *fields: np.stack(fields), *results)
