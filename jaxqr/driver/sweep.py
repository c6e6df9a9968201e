"""One worker's pass down the path. In each round it proposes fits, and the judge checks them."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design.rough import Rough, Uncentered
from jaxqr.driver.interpolation import settle_below
from jaxqr.driver.judge import Judge
from jaxqr.driver.masks import Masks
from jaxqr.driver.record import Record, Stage
from jaxqr.driver.warm import null_start
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Fit
from jaxqr.primitives.numerics import divide, entry, in_loop, indices, pick, when
from jaxqr.primitives.reductions import count, least, some
from jaxqr.workers.contract import History, Limits, Request, Worker

# A round's check against X counts as this many iterations towards a pause.
_ROUND_COST = 8


class Cursor(NamedTuple):
    """Where a sweep stands: `fit` is its next warm start, and `correlation` the last Xᵀθ."""

    work: Any
    position: Array
    fit: Fit
    correlation: Array
    keep: Array
    history: History
    is_over: Array


def enter(problem: Problem, worker: Worker, record: Record, fit: Fit, is_cold: bool) -> Cursor:
    """Stand at the first open λ. If `is_cold`, `fit` is the null fit."""
    # Only the choice of columns needs a correlation.
    is_needed = not is_cold and worker.capacity != problem.norms.size
    correlation = problem.design.rmatvec(fit.dual) if is_needed else problem.null.correlation
    return _standing(record, worker.start(problem, None if is_cold else fit), fit, correlation)


def resume(problem: Problem, worker: Worker, record: Record, earlier: Cursor) -> Cursor:
    """Take over from a sweep at another τ or λ, if that one is over and this is a first try."""
    is_cold = ~earlier.is_over | some(record.solution.n_iter > 0)
    cold = partial(enter, problem, worker, record, null_start(problem), is_cold=True)
    cursor = when(is_cold, lambda _: cold(), earlier)
    return _standing(record, cursor.work, cursor.fit, cursor.correlation)


def _standing(record: Record, work: Any, fit: Fit, correlation: Array) -> Cursor:
    position, zero = record.next_of(record.stages == int(Stage.OPEN)), jnp.int32(0)
    history = History(zero, zero, jnp.bool_(False), *jnp.zeros(2, correlation.dtype))
    keep, is_over = jnp.ones_like(correlation, bool), position == record.order.size
    return Cursor(work, position, fit, correlation, keep, history, is_over)


@dataclass(frozen=True)
class Sweep:
    """`aim` is the gap to ask of the worker. If it `gives_way`, it stops when it is full."""

    problem: Problem
    worker: Worker
    masks: Masks
    rough: Rough | Uncentered | None
    limits: Limits
    aim: Array
    gives_way: bool
    lams: Array

    def run(
        self, record: Record, cursor: Cursor, pause_after: Array | None
    ) -> tuple[Record, Cursor]:
        """Go on until the sweep is over, or a round ends past `pause_after` iterations."""

        if pause_after is None:
            return lax.while_loop(
                lambda state: ~state[1].is_over,
                lambda state: self._round(*state)[:2],
                (record, cursor),
            )

        def goes_on(state: tuple[Record, Cursor, Array]) -> Array:
            return ~state[1].is_over & (state[2] < pause_after)

        def one_round(state: tuple[Record, Cursor, Array]) -> tuple[Record, Cursor, Array]:
            record, cursor, spent = self._round(*state[:2])
            return record, cursor, jnp.minimum(state[2] + spent + _ROUND_COST, 2**30)

        return lax.while_loop(goes_on, one_round, (record, cursor, jnp.int32(0)))[:2]

    def _round(self, record: Record, cursor: Cursor) -> tuple[Record, Cursor, Array]:
        problem = in_loop(self.problem, cursor.position)
        request, record = self._request(record, cursor)
        work, proposal = self.worker.advance(problem, cursor.work, request)
        judge = Judge(problem, self.worker, self.rough, self.limits, proposal, cursor.position)
        record, n_reviewed, history, moves_on, correlation = judge.review(record, cursor.history)
        n, p = problem.design.shape
        if n <= p + 1 and min(self.worker.lookahead, record.order.size) > 1:
            record = settle_below(
                problem, record, cursor.position + n_reviewed - 1, self.limits.tol
            )

        last = jax.tree.map(lambda stacked: entry(stacked, n_reviewed - 1), proposal.attempts)
        is_open = record.stages == int(Stage.OPEN)
        position = record.next_of(is_open, cursor.position + n_reviewed - 1)
        latest = Fit(proposal.sub.scatter(last.coef, correlation.size), last.coef[0], last.dual)
        # Go on from the last attempt, unless it broke down or an earlier sweep has left a start.
        was_tried = moves_on & (record.at(position).n_iter > 0)
        goes_back = was_tried | jnp.isnan(history.objective)
        fit = when(goes_back, lambda _: record.fit_at(position), latest)
        # A successor starts from this worker's attempt, so a λ is never left untried.
        is_over = (position == is_open.size) | (proposal.is_full & ~moves_on & self.gives_way)
        history = jax.tree.map(
            lambda value: jnp.where(moves_on, jnp.zeros_like(value), value), history
        )
        cursor = Cursor(work, position, fit, correlation, request.keep, history, is_over)
        return record, cursor, last.n_iter

    def _request(self, record: Record, cursor: Cursor) -> tuple[Request, Record]:
        problem, position, size = self.problem, cursor.position, record.order.size
        lookahead = 1 if self.masks.uses_box else min(self.worker.lookahead, size)
        positions = position + indices(lookahead)
        given_order = record.order.at[positions].get(mode="clip", wrap_negative_indices=False)
        lams, n_iter = (pick(a, given_order) for a in (record.solution.lam, record.solution.n_iter))
        # A lone λ is not looked up, so that under `vmap` the levels can share its factorisation.
        lams = self.lams if size == 1 else lams
        is_open = pick(record.stages == int(Stage.OPEN), positions)

        violations = problem.penalty.violations(lams[0], problem.penalty.pulls(cursor.correlation))
        is_retry = cursor.history.n_tries > 0
        keep = self.masks.sphere(position + lookahead - 1)
        if self.masks.uses_box:
            keep = when(~is_retry, lambda _: self.masks.box(problem, record, position), keep)
            n_kept = jnp.where(is_retry, record.at(position).n_kept, count(keep))
            record = record.write(position, n_kept=n_kept)
        # A discarded column is zero at the optimum, yet a certificate's θ must satisfy it too.
        retry_keep = cursor.keep | (violations > 0)
        keep = jnp.where(is_retry, retry_keep if lookahead == 1 else retry_keep | keep, keep)
        priority = divide(violations, problem.norms, otherwise=-jnp.inf)
        request = Request(
            lams=lams,
            budgets=self.limits.max_iter - n_iter,
            n_lams=least(jnp.where(is_open, lookahead, indices(lookahead))),
            tol=self.aim,
            fit=cursor.fit,
            keep=keep,
            priority=jnp.where(keep, priority, -jnp.inf),
            history=cursor.history,
        )
        return request, record
