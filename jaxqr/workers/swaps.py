"""Turn the simplex worker's columns over: promising ones come in, and idle ones leave."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design.sharding import best_columns
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import take_columns
from jaxqr.primitives.numerics import entry, indices, pick, with_entry
from jaxqr.primitives.reductions import count
from jaxqr.solvers.basis import Basis, Scales, tableau_rows


class Pace(NamedTuple):
    """A round swaps in `intake` columns, `batch` at a time: if it `is_lazy`, only when one must.

    A basis has at most n columns, so a working set of n + `slack` is never full.
    """

    slack: int
    intake: int
    batch: int
    is_lazy: bool


class Held(NamedTuple):
    """A working set by slot, and its tableau. Without `columns`, they are read from X."""

    ids: Array
    columns: Array | None
    base: Array


class Swaps(NamedTuple):
    """The first `size` of the columns `ids` are to take over these tableau rows and slots."""

    ids: Array
    tableau_rows: Array
    slots: Array
    size: Array


def choose_swaps(problem: Problem, ids: Array, basis: Basis, priority: Array, pace: Pace) -> Swaps:
    """Pair the best columns outside with the least promising non-basic ones inside."""
    n, p = problem.design.shape
    most, priority = min(pace.intake, p), priority.astype(jnp.float32)
    outside = priority.at[ids].set(-jnp.inf, mode="drop", wrap_negative_indices=False)
    arrivals = best_columns(outside, most, problem.design.shards)

    def priorities(values: Array, ids: Array) -> Array:
        return jnp.where(ids < p, pick(values, ids), -jnp.inf)

    slots = jnp.maximum(basis.nonbasic - n, 0)
    may_leave = (slots > 0) & (slots < ids.size) & (basis.urgency == 0)
    inside = jnp.where(may_leave, priorities(priority, pick(ids, slots)), jnp.inf)
    negated, rows = lax.top_k(-inside, most)
    # One list falls and the other rises, so the gainful swaps come first.
    gains = priorities(outside, arrivals)
    is_due = gains[0] > 0 if pace.is_lazy else True
    return Swaps(arrivals, rows, slots, is_due * count(gains > -negated))


def swap(
    problem: Problem, held: Held, basis: Basis, scales: Scales, swaps: Swaps, pace: Pace
) -> Held:
    batch = min(pace.batch, swaps.ids.size)
    batches = jnp.pad(swaps.ids, (0, -swaps.ids.size % batch)).reshape(-1, batch)

    def swap_batch(index: Array, held: Held) -> Held:
        ids = entry(batches, index)
        columns = take_columns(problem, ids)
        rows = tableau_rows(held.base, basis, scales.scaled(columns, pick(problem.norms, ids)))

        def store(k: Array, held: Held) -> Held:
            q, stored = entry(swaps.tableau_rows, index * batch + k), held.columns
            if stored is not None:
                stored = with_entry(stored, entry(swaps.slots, q), entry(columns, k))
            return Held(held.ids, stored, with_entry(held.base, q, entry(rows, k)))

        return lax.fori_loop(0, jnp.minimum(batch, swaps.size - index * batch), store, held)

    is_made = indices(swaps.ids.size) < swaps.size
    slots = jnp.where(is_made, pick(swaps.slots, swaps.tableau_rows), held.ids.size)
    ids = held.ids.at[slots].set(swaps.ids, mode="drop", wrap_negative_indices=False)
    n_batches = lax.div(swaps.size + batch - 1, jnp.int32(batch))
    return lax.fori_loop(0, n_batches, swap_batch, held)._replace(ids=ids)
