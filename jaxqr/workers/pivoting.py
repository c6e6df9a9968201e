"""The simplex worker: one basis for the whole path, and a working set that turns over."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design.operators import Block
from jaxqr.design.sharding import best_columns
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import (
    Fit,
    Subproblem,
    intercept_column,
    restricted,
    take_columns,
    working_set,
)
from jaxqr.primitives.numerics import count, entry, indices, pick, when, with_entry
from jaxqr.solvers.basis import Basis, Costs, Scales, crash, read_vertex, tableau_rows
from jaxqr.solvers.simplex import descend
from jaxqr.solvers.tableau import Tableau, Updates, no_updates
from jaxqr.workers.contract import Attempt, Proposal, Request

# Each setback starts the basis afresh, with the ties in y separated this much less.
_PERTURBATION_DECAY = 0.03
# A λ needs far fewer pivots than this, unless rounding has made them cycle.
_PIVOTS_PER_SLOT, _SPARE_PIVOTS = 50, 2000


class _State(NamedTuple):
    """`columns` and `ids` are by slot; `base` is the tableau."""

    columns: Array
    ids: Array
    base: Array
    basis: Basis
    distances: Array
    has_basis: Array


class _Swaps(NamedTuple):
    """The first `size` of the columns `ids` are to take over these tableau rows and slots."""

    ids: Array
    tableau_rows: Array
    slots: Array
    size: Array


class _Descent(NamedTuple):
    basis: Basis
    updates: Updates
    attempts: Attempt
    n_lams: Array
    goes_on: Array


class Pace(NamedTuple):
    """Between two checks, swap in `intake` columns, `batch` at a time, and make `stride` pivots.

    A basis has at most n columns, so a working set of n + `slack` is never full.
    """

    slack: int
    intake: int
    batch: int
    stride: int
    group: int


@dataclass(frozen=True)
class Pivoting:
    capacity: int
    pace: Pace
    lookahead: int = 16
    can_tighten: bool = False
    patience: int = 4

    @property
    def group(self) -> int:
        return self.pace.group

    def start(self, problem: Problem, fit: Fit | None) -> _State:
        n, p = problem.design.shape
        if self.capacity == p:
            columns, ids = _columns_and_ids(working_set(problem, indices(p)))
        elif fit is None:
            ids = jnp.full(self.capacity + 1, p, jnp.int32)
            columns = jnp.pad(intercept_column(problem)[None], ((0, self.capacity), (0, 0)))
        else:
            sizes = jnp.where(fit.coef != 0, jnp.abs(fit.coef) * problem.norms, -jnp.inf)
            support = best_columns(sizes / problem.y_unit, self.capacity, problem.design.shards)
            columns, ids = _columns_and_ids(working_set(problem, support))
        by_row, by_slot = (jnp.zeros(size, columns.dtype) for size in (n, ids.size))
        basis = Basis(indices(n), indices(ids.size), by_row, by_slot, by_slot)
        return _State(columns, ids, columns, basis, by_row, has_basis=jnp.bool_(False))

    def advance(self, problem: Problem, state: _State, request: Request) -> tuple[_State, Proposal]:
        n, p = problem.design.shape
        needs_basis = request.history.was_setback | ~state.has_basis
        state = when(needs_basis, lambda state: _fresh_basis(problem, state, request), state)
        if self.capacity < p:
            state = self._swap(problem, state, self._choose_swaps(problem, state, request.priority))
        sub = _subproblem(problem, state)
        descent = self._descend(sub, state, request)
        base = Tableau(state.base, descent.updates).flushed()

        spare = count(descent.basis.nonbasic > n)
        is_full = (spare < self.pace.intake // 2) & (self.capacity < min(p, n + self.pace.slack))
        proposal = Proposal(sub, descent.attempts, descent.n_lams, is_full)
        return state._replace(base=base, basis=descent.basis), proposal

    def is_setback(self, attempt: Attempt, n_tries: Array, can_gain: Array) -> Array:
        most_tries = (_PIVOTS_PER_SLOT * self.capacity + _SPARE_PIVOTS) // self.pace.stride
        return (attempt.finished & ~can_gain) | (n_tries > most_tries)

    def _choose_swaps(self, problem: Problem, state: _State, priority: Array) -> _Swaps:
        """Pair the best columns outside with the least promising non-basic ones inside."""
        (n, p), basis = problem.design.shape, state.basis
        intake, priority = min(self.pace.intake, p), priority.astype(jnp.float32)
        outside = priority.at[state.ids].set(-jnp.inf, mode="drop", wrap_negative_indices=False)
        arrivals = best_columns(outside, intake, problem.design.shards)

        def priorities(values: Array, ids: Array) -> Array:
            return jnp.where(ids < p, pick(values, ids), -jnp.inf)

        slots = jnp.maximum(basis.nonbasic - n, 0)
        may_leave = (slots > 0) & (basis.urgency == 0)
        inside = jnp.where(may_leave, priorities(priority, pick(state.ids, slots)), jnp.inf)
        negated, rows = lax.top_k(-inside, intake)
        # One list falls and the other rises, so the gainful swaps come first.
        return _Swaps(arrivals, rows, slots, count(priorities(outside, arrivals) > -negated))

    def _swap(self, problem: Problem, state: _State, swaps: _Swaps) -> _State:
        batch, scales = min(self.pace.batch, swaps.ids.size), Scales.of(_subproblem(problem, state))
        batches = jnp.pad(swaps.ids, (0, -swaps.ids.size % batch)).reshape(-1, batch)

        def swap_batch(index: Array, state: _State) -> _State:
            ids = entry(batches, index)
            columns = take_columns(problem, ids)
            rows = tableau_rows(
                state.base, state.basis, scales.scaled(columns, pick(problem.norms, ids))
            )

            def store(k: Array, buffers: tuple[Array, Array]) -> tuple[Array, Array]:
                q = entry(swaps.tableau_rows, index * batch + k)
                return (
                    with_entry(buffers[0], entry(swaps.slots, q), entry(columns, k)),
                    with_entry(buffers[1], q, entry(rows, k)),
                )

            size = jnp.minimum(batch, swaps.size - index * batch)
            stored, base = lax.fori_loop(0, size, store, (state.columns, state.base))
            return state._replace(columns=stored, base=base)

        is_made = indices(swaps.ids.size) < swaps.size
        slots = jnp.where(is_made, pick(swaps.slots, swaps.tableau_rows), state.ids.size)
        ids = state.ids.at[slots].set(swaps.ids, mode="drop", wrap_negative_indices=False)
        n_batches = lax.div(swaps.size + batch - 1, jnp.int32(batch))
        return lax.fori_loop(0, n_batches, swap_batch, state)._replace(ids=ids)

    def _descend(self, sub: Subproblem, state: _State, request: Request) -> _Descent:
        """Go from one λ to the next while the buffer of pivots lasts."""
        scales = Scales.of(sub)
        unit_costs = Costs.of(sub, scales, state.distances)

        def at_next_lam(descent: _Descent) -> _Descent:
            index, tableau = descent.n_lams, Tableau(state.base, descent.updates)
            costs = unit_costs.at(entry(request.lams, index))
            walk, n_pivots = descend(tableau, descent.basis, costs, entry(request.budgets, index))
            tableau = Tableau(state.base, walk.updates)
            coef, dual = read_vertex(sub, scales, tableau, walk.basis, walk.prices, costs)
            attempts = jax.tree.map(
                lambda stacked, new: with_entry(stacked, index, new),
                descent.attempts,
                Attempt(coef, dual, n_pivots, walk.is_optimal),
            )
            # After many pivots the working set is stale, and further work likely wasted.
            is_fresh = walk.updates.size < 2 * self.pace.stride // 3
            goes_on = walk.is_optimal & is_fresh & (index + 1 < request.n_lams)
            return _Descent(walk.basis, walk.updates, attempts, index + 1, goes_on)

        size = request.lams.size
        coefs, duals = (jnp.zeros((size, width), state.base.dtype) for width in state.base.shape)
        attempts = Attempt(coefs, duals, jnp.zeros(size, jnp.int32), jnp.zeros(size, bool))
        basis, updates = state.basis.measured(state.base), no_updates(state.base, self.pace.stride)
        start = _Descent(basis, updates, attempts, jnp.int32(0), jnp.bool_(True))
        if size == 1:
            return at_next_lam(start)
        return lax.while_loop(lambda descent: descent.goes_on, at_next_lam, start)


def _columns_and_ids(sub: Subproblem) -> tuple[Array, Array]:
    return sub.columns, sub.ids


def _subproblem(problem: Problem, state: _State) -> Subproblem:
    return restricted(problem, Block(state.columns), state.ids)


def _fresh_basis(problem: Problem, state: _State, request: Request) -> _State:
    sub, fit = _subproblem(problem, state), request.fit
    perturbation = _PERTURBATION_DECAY ** request.history.n_setbacks.astype(fit.dual.dtype)
    coef = sub.gather(fit.coef, fit.intercept)
    base, basis, distances = crash(sub, Scales.of(sub), coef, fit.dual, perturbation)
    return _State(state.columns, state.ids, base, basis, distances, has_basis=jnp.bool_(True))
