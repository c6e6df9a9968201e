"""The simplex worker: one basis for the whole path, on columns and rows that turn over."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design.operators import Block
from jaxqr.design.sharding import best_columns
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import (
    Fit,
    Subproblem,
    all_columns,
    intercept_column,
    restricted,
    sparse_working_set,
    stays_sparse,
    working_set,
)
from jaxqr.primitives.numerics import entry, indices, when, with_entry
from jaxqr.primitives.reductions import count
from jaxqr.workers.all_rows import AllRows
from jaxqr.workers.contract import Attempt, Proposal, Request
from jaxqr.workers.rows import Rows, Vertex
from jaxqr.workers.swaps import Held, Pace, choose_swaps, swap

# Each setback starts the basis afresh, with the ties in y separated this much less.
_PERTURBATION_DECAY = 0.03
# A λ needs far fewer pivots than this, unless rounding has made them cycle.
_PIVOTS_PER_SLOT, _SPARE_PIVOTS = 50, 2000


class _State(NamedTuple):
    """`ids` and `columns` are by slot. Without `columns`, they are read from X."""

    ids: Array
    columns: Array | None
    vertex: Vertex
    has_basis: Array


class _Round(NamedTuple):
    """The attempts so far. The next leg is at the λ with this `rank`, if the round `goes_on`."""

    attempts: Attempt
    n_lams: Array
    rank: Array
    n_pivots: Array
    goes_on: Array


@dataclass(frozen=True)
class Pivoting:
    """A round moves on to another λ only while it has made fewer than `enough_pivots`."""

    capacity: int
    rows: Rows
    pace: Pace
    enough_pivots: int
    lookahead: int
    group: int
    can_tighten: bool = False
    patience: int = 4

    def start(self, problem: Problem, fit: Fit | None) -> _State:
        p = problem.design.shape[1]
        if self.capacity == p:
            ids = indices(p)
        elif fit is None:
            ids = jnp.full(self.capacity, p, jnp.int32)
        else:
            sizes = jnp.where(fit.coef != 0, jnp.abs(fit.coef) * problem.norms, -jnp.inf)
            ids = best_columns(sizes / problem.y_unit, self.capacity, problem.design.shards)
        if self._reads_X(problem):
            columns = None
        elif fit is None and self.capacity < p:
            columns = jnp.pad(intercept_column(problem)[None], ((0, self.capacity), (0, 0)))
        else:
            columns = working_set(problem, ids).columns
        ids = jnp.pad(ids, (1, 0), constant_values=p)
        sub = _subproblem(problem, ids, columns)
        restart = partial(self.rows.restart, sub, sub.y_unit, sub.norms, sub.loss.y, sub.y_unit)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(restart))
        return _State(ids, columns, blank, has_basis=jnp.bool_(False))

    def advance(self, problem: Problem, state: _State, request: Request) -> tuple[_State, Proposal]:
        (n, p), (ids, columns, vertex, has_basis) = problem.design.shape, state
        sub, history, fit = _subproblem(problem, ids, columns), request.history, request.fit

        def restart(_: Vertex) -> Vertex:
            perturbation = _PERTURBATION_DECAY ** history.n_setbacks.astype(fit.dual.dtype)
            coef = sub.gather(fit.coef, fit.intercept)
            return self.rows.restart(sub, request.lams[0], coef, fit.dual, perturbation)

        vertex = when(history.was_setback | ~has_basis, restart, vertex)
        if self.capacity < p:
            held, scales = Held(ids, columns, vertex.base), self.rows.scales(sub)
            swaps = choose_swaps(problem, ids, vertex.basis, request.priority, self.pace)
            ids, columns, base = swap(problem, held, vertex.basis, scales, swaps, self.pace)
            sub = _subproblem(problem, ids, columns)
            vertex = self.rows.after_swap(sub, vertex._replace(base=base))
        vertex, done = self._descend(sub, vertex, request)

        is_limited = self.capacity < min(p, n + self.pace.slack)
        is_full = is_limited & (count(vertex.basis.nonbasic > n) < self.pace.intake // 2)
        proposal = Proposal(sub, done.attempts, done.n_lams, is_full | self.rows.is_stuck(vertex))
        return _State(ids, columns, vertex, has_basis=jnp.bool_(True)), proposal

    def is_setback(self, attempt: Attempt, n_tries: Array, can_gain: Array) -> Array:
        most_tries = (_PIVOTS_PER_SLOT * self.capacity + _SPARE_PIVOTS) // self.rows.most_pivots
        return (attempt.finished & ~can_gain) | (n_tries > most_tries)

    def _reads_X(self, problem: Problem) -> bool:
        if problem.has_block:
            return self.capacity == problem.design.shape[1]
        return stays_sparse(problem, self.capacity) and not isinstance(self.rows, AllRows)

    def _descend(self, sub: Subproblem, vertex: Vertex, request: Request) -> tuple[Vertex, _Round]:
        """Go from one λ to the next while the round's pivots last."""
        size, dtype, zero = request.lams.size, request.lams.dtype, jnp.int32(0)
        coefs, duals = (jnp.zeros((size, each.size), dtype) for each in (sub.ids, sub.loss.y))
        attempts = Attempt(coefs, duals, jnp.zeros(size, jnp.int32), jnp.zeros(size, bool))

        def in_frame(state: tuple[Vertex, _Round]) -> tuple[Vertex, _Round]:
            vertex, done = state
            frame, carry = self.rows.open(sub, vertex, entry(request.lams, done.rank))
            take_leg, legs = partial(self._leg, sub, request, frame), (carry, done, done.goes_on)
            legs = (
                take_leg(legs)
                if size == 1
                else lax.while_loop(lambda legs: legs[2], take_leg, legs)
            )
            return self.rows.close(frame, legs[0]), legs[1]

        start = vertex, _Round(attempts, zero, zero, zero, jnp.bool_(True))
        if isinstance(self.rows, AllRows):
            return in_frame(start)
        return lax.while_loop(lambda state: state[1].goes_on, in_frame, start)

    def _leg(
        self, sub: Subproblem, request: Request, frame: Any, state: tuple[Any, _Round, Array]
    ) -> tuple[Any, _Round, Array]:
        """Also return whether another leg follows in this frame."""
        carry, (attempts, _, index, n_pivots, _), _ = state
        lams = jnp.stack([entry(request.lams, index), entry(request.lams, index + 1)])
        spent = entry(attempts.n_iter, index)
        budget = entry(request.budgets, index) - spent
        leg = self.rows.leg(sub, frame, carry, lams, budget)
        attempt, n_pivots = (
            leg.attempt._replace(n_iter=spent + leg.attempt.n_iter),
            n_pivots + leg.n_pivots,
        )
        attempts = jax.tree.map(lambda a, b: with_entry(a, index, b), attempts, attempt)
        moves_on = attempt.finished & (n_pivots < self.enough_pivots) & (index + 1 < request.n_lams)
        if sub.ids.size >= sub.loss.y.size and attempt.coef.dtype == jnp.float64:
            # Once the fit interpolates, the driver has no more use for attempts.
            moves_on &= count(attempt.coef != 0) < count(sub.loss.weights > 0)
        goes_on = moves_on | (leg.may_improve & (leg.n_pivots < budget))
        return (
            leg.carry,
            _Round(attempts, index + 1, index + moves_on, n_pivots, goes_on),
            goes_on & leg.lasts,
        )


def _subproblem(problem: Problem, ids: Array, columns: Array | None) -> Subproblem:
    if columns is not None:
        return restricted(problem, Block(columns), ids)
    return all_columns(problem) if problem.has_block else sparse_working_set(problem, ids[1:])
