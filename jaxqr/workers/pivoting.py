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
from jaxqr.primitives.numerics import count, entry, indices, when, with_entry
from jaxqr.solvers import simplex
from jaxqr.solvers.tableau import Tableau, Updates, no_updates
from jaxqr.workers.contract import Attempt, Proposal, Request

# Each setback starts the basis afresh, with the ties in y separated this much less.
_PERTURBATION_DECAY = 0.03
# A λ needs far fewer pivots than this, unless rounding has made them cycle.
_PIVOTS_PER_SLOT, _SPARE_PIVOTS = 50, 2000


class _State(NamedTuple):
    """`columns` and `ids` are by slot; the tableau `base` is by non-basic place."""

    columns: Array
    ids: Array
    base: Array
    basis: simplex.Basis
    distances: Array
    has_basis: Array


class _Descent(NamedTuple):
    basis: simplex.Basis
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
        if fit is None:
            ids = jnp.full(self.capacity + 1, p, jnp.int32)
            columns = jnp.pad(intercept_column(problem)[None], ((0, self.capacity), (0, 0)))
        else:
            sizes = jnp.where(fit.coef != 0, jnp.abs(fit.coef) * problem.norms, -jnp.inf)
            support = best_columns(sizes / problem.y_unit, self.capacity, problem.design.shards)
            sub = working_set(problem, support)
            ids, columns = sub.ids, sub.columns
        by_row, by_slot = (jnp.zeros(size, columns.dtype) for size in (n, ids.size))
        basis = simplex.Basis(indices(n), indices(ids.size), by_row, by_slot, by_slot)
        return _State(columns, ids, columns, basis, by_row, has_basis=jnp.bool_(False))

    def advance(self, problem: Problem, state: _State, request: Request) -> tuple[_State, Proposal]:
        needs_basis = request.history.was_setback | ~state.has_basis
        state = when(needs_basis, lambda state: _fresh_basis(problem, state, request), state)
        state = self._swap_columns(problem, state, request.priority)
        sub = _subproblem(problem, state)
        descent = self._descend(sub, state, request)
        base = Tableau(state.base, descent.updates).flushed()

        n, p = problem.design.shape
        spare = count(descent.basis.nonbasic > n)
        is_full = (spare < self.pace.intake // 2) & (self.capacity < min(p, n + self.pace.slack))
        proposal = Proposal(sub, descent.attempts, descent.n_lams, is_full)
        return state._replace(base=base, basis=descent.basis), proposal

    def is_setback(self, attempt: Attempt, n_tries: Array, can_gain: Array) -> Array:
        is_cycling = (
            n_tries > (_PIVOTS_PER_SLOT * self.capacity + _SPARE_PIVOTS) // self.pace.stride
        )
        return (attempt.finished & ~can_gain) | is_cycling

    def _swap_columns(self, problem: Problem, state: _State, priority: Array) -> _State:
        """Replace the least promising non-basic columns by better ones from outside."""
        n, p = problem.design.shape
        basis, intake = state.basis, min(self.pace.intake, p)
        outside = priority.at[state.ids].set(-jnp.inf, mode="drop")
        arrivals = best_columns(outside, intake, problem.design.shards)

        slots = jnp.maximum(basis.nonbasic - n, 0)
        inside = priority.at[state.ids[slots]].get(mode="fill", fill_value=-jnp.inf)
        inside = jnp.where((slots > 0) & (basis.urgency == 0), inside, jnp.inf).astype(jnp.float32)
        places = lax.top_k(-inside, intake)[1]
        offers = outside.at[arrivals].get(mode="fill", fill_value=-jnp.inf).astype(jnp.float32)
        # Offers fall and the places' own priorities rise, so the gainful swaps come first.
        n_swaps = count(offers > inside[places])
        batch = min(self.pace.batch, intake)
        arrivals = jnp.pad(arrivals, (0, -intake % batch)).reshape(-1, batch)

        def swap_batch(index: Array, state: _State) -> _State:
            ids = entry(arrivals, index)
            columns = take_columns(problem, ids)
            norms = problem.norms.at[ids].get(mode="clip")
            scaled = simplex.scaled_columns(problem.loss, columns, norms)
            rows = simplex.tableau_rows(state.base, basis, scaled)

            def store(k: Array, state: _State) -> _State:
                place = entry(places, index * batch + k)
                slot = entry(slots, place)
                return state._replace(
                    columns=with_entry(state.columns, slot, entry(columns, k)),
                    ids=with_entry(state.ids, slot, entry(ids, k)),
                    base=with_entry(state.base, place, entry(rows, k)),
                )

            return lax.fori_loop(0, jnp.minimum(batch, n_swaps - index * batch), store, state)

        state = lax.fori_loop(0, (n_swaps + batch - 1) // batch, swap_batch, state)
        return state._replace(basis=simplex.with_edge_lengths(basis, state.base))

    def _descend(self, sub: Subproblem, state: _State, request: Request) -> _Descent:
        """Go from one λ to the next while the buffer of pivots lasts."""

        def at_next_lam(descent: _Descent) -> _Descent:
            index = descent.n_lams
            costs = simplex.costs_at(sub, entry(request.lams, index), state.distances)
            tableau = Tableau(state.base, descent.updates)
            walk = simplex.descend(tableau, descent.basis, costs, entry(request.budgets, index))
            coef, dual = simplex.read_vertex(sub, state.base, walk, costs)
            attempts = jax.tree.map(
                lambda stacked, new: with_entry(stacked, index, new),
                descent.attempts,
                Attempt(coef, dual, walk.n_pivots, ~walk.entering.exists),
            )
            # After many pivots the working set is stale, and further work likely wasted.
            is_fresh = walk.updates.size < 2 * self.pace.stride // 3
            goes_on = ~walk.entering.exists & is_fresh & (index + 1 < request.n_lams)
            return _Descent(walk.basis, walk.updates, attempts, index + 1, goes_on)

        size = request.lams.size
        coefs, duals = (jnp.zeros((size, width), state.base.dtype) for width in state.base.shape)
        attempts = Attempt(coefs, duals, jnp.zeros(size, jnp.int32), jnp.zeros(size, bool))
        updates = no_updates(state.base, self.pace.stride)
        start = _Descent(state.basis, updates, attempts, jnp.int32(0), jnp.bool_(True))
        return lax.while_loop(lambda descent: descent.goes_on, at_next_lam, start)


def _subproblem(problem: Problem, state: _State) -> Subproblem:
    return restricted(problem, Block(state.columns), state.ids)


def _fresh_basis(problem: Problem, state: _State, request: Request) -> _State:
    sub, fit = _subproblem(problem, state), request.fit
    perturbation = _PERTURBATION_DECAY ** request.history.n_setbacks.astype(fit.dual.dtype)
    coef = sub.gather(fit.coef, fit.intercept)
    base, basis, distances = simplex.crash(sub, coef, fit.dual, perturbation)
    return _State(state.columns, state.ids, base, basis, distances, has_basis=jnp.bool_(True))
