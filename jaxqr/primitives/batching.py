"""Loops and branches whose memory stays bounded, even under `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqr.primitives.numerics import indices

Shared = TypeVar("Shared")


def map_in_batches(
    function: Callable[[Shared, Array], Array], shared: Shared, items: Array, most: int
) -> Array:
    """Return `function(shared, item)` for each item, with about `most` calls in flight at a time.

    Under `vmap`, the batches of `lax.map` grow by the number of members. Here the members share
    `most` between them, down to one item each. `function` must not close over traced values, and
    the result has no reverse derivative.
    """

    def loop(n_members: int, shared: Shared, items: Array) -> Array:
        n_items = len(items)
        n_batches = -(-n_items // max(1, most // n_members))
        size = -(-n_items // n_batches)
        # Repeat a few items to fill the last batch, since a shorter one would be compiled apart.
        filled = items[indices(n_batches * size) % n_items]
        return lax.map(partial(function, shared), filled, batch_size=size)[:n_items]

    return _counting_members(loop, 1)(shared, items)


def _counting_members(function: Callable[..., Array], n_members: int) -> Callable[..., Array]:
    """Give `function` a first argument: `n_members`, times the sizes of the `vmap`s around it."""
    counted = custom_vmap(partial(function, n_members))

    @counted.def_vmap
    def over_members(size: int, is_batched: list, *arguments: Any) -> tuple[Array, bool]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))

        def mapped(n_members: int, *arguments: Any) -> Array:
            return jax.vmap(partial(function, n_members), axes)(*arguments)

        return _counting_members(mapped, n_members * max(size, 1))(*arguments), True

    return counted


@custom_vmap
def in_any_member(flag: Array) -> Array:
    """Return the flag, or under `vmap` whether any member has it.

    A `lax.cond` on it stays a branch. On a batched flag it would copy its operands for each member.
    """
    return flag


@in_any_member.def_vmap
def _over_members(_size: int, _is_batched: list, flags: Array) -> tuple[Array, bool]:
    return in_any_member(flags.any()), False
