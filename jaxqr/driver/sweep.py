"""One worker's pass down the path: it proposes fits, and the whole problem judges them."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design.dense import COPY_BYTES, Dense
from jaxqr.design.rough import Rough
from jaxqr.driver.judge import Judge
from jaxqr.driver.masks import Masks
from jaxqr.driver.progress import Progress
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Fit
from jaxqr.primitives.numerics import count, divide, entry, indices, when
from jaxqr.solution import Status
from jaxqr.workers.contract import Limits, Request, Verdict, Worker


class _State(NamedTuple):
    """`fit` is the next warm start, and `correlation` the last Xᵀθ."""

    progress: Progress
    work: Any
    position: Array
    fit: Fit
    correlation: Array
    keep: Array
    verdict: Verdict
    is_full: Array


@dataclass(frozen=True)
class Sweep:
    problem: Problem
    worker: Worker
    masks: Masks
    limits: Limits
    is_last: bool

    def run(self, progress: Progress, fit: Fit | None) -> Progress:
        """Work on the pending λ, until they end or the worker's buffers are full."""
        problem, position = self.problem, progress.next_pending(0)
        null = Fit(jnp.zeros_like(problem.norms), jnp.zeros_like(problem.y_unit), problem.null.dual)
        correlation = problem.null.correlation if fit is None else problem.design.rmatvec(fit.dual)
        zero, no = jnp.int32(0), jnp.bool_(False)
        start = _State(
            progress=progress,
            work=self.worker.start(problem, fit),
            position=position,
            fit=null if fit is None else fit,
            correlation=correlation,
            keep=jnp.ones_like(correlation, bool),
            verdict=Verdict(zero, zero, no, jnp.ones_like(self.limits.tol)),
            is_full=no,
        )

        def goes_on(state: _State) -> Array:
            # A successor starts from this worker's attempt, so a λ is never left untried.
            gives_way = state.is_full & (state.verdict.n_tries > 0) & (not self.is_last)
            return (state.position < progress.order.size) & ~gives_way

        one_round = partial(self._round, self._rough_copy())
        end = lax.while_loop(goes_on, one_round, start)
        return end.progress._replace(ran_out_of_room=end.is_full)

    def _rough_copy(self) -> Rough | None:
        problem, design = self.problem, self.problem.design
        if not isinstance(design, Dense) or not self.worker.checks_often:
            return None
        n, p = design.shape
        is_small = design.values.nbytes <= COPY_BYTES and not design.blocked
        if not (is_small and p > n and design.values.dtype == jnp.float64):
            return None
        return Rough.build(design.values, problem.loss.weights, problem.norms)

    def _round(self, rough: Rough | None, state: _State) -> _State:
        request, progress = self._request(state)
        work, proposal = self.worker.advance(self.problem, state.work, request)
        judge = Judge(self.problem, self.worker, self.limits, proposal, state.position, rough)
        review = judge.review(progress, state.verdict)

        progress, last = review.progress, state.position + review.n_reviewed - 1
        position = progress.next_pending(last + review.moves_on)
        was_tried = progress.solution.status[progress.row_at(position)] == int(Status.STALLED)
        verdict = jax.tree.map(lambda value: value * ~review.moves_on, review.verdict)
        coef, dual = (entry(part, review.n_reviewed - 1) for part in proposal.attempts[:2])
        latest = Fit(proposal.sub.scatter(coef, review.correlation.size), coef[0], dual)
        # Go on from the last attempt, unless it broke down or another worker has left a better one.
        goes_back = (review.moves_on & was_tried) | ~jnp.isfinite(jnp.sum(coef) + jnp.sum(dual))
        fit = when(goes_back, lambda _: progress.fit_at(position), latest)
        return _State(
            progress=progress,
            work=work,
            position=position,
            fit=fit,
            correlation=review.correlation,
            keep=request.keep,
            verdict=verdict,
            is_full=proposal.is_full,
        )

    def _request(self, state: _State) -> tuple[Request, Progress]:
        problem, progress, position = self.problem, state.progress, state.position
        size = progress.order.size
        lookahead = 1 if self.masks.uses_box else min(self.worker.lookahead, size)
        positions = position + indices(lookahead)
        rows = progress.row_at(positions)
        lams = progress.solution.lam[rows]
        is_open = progress.pending.at[positions].get(mode="fill", fill_value=False)

        excess = jnp.abs(state.correlation) - lams[0] * problem.factors
        is_retry = state.verdict.n_tries > 0
        keep = self.masks.sphere(positions[-1])
        if self.masks.uses_box:
            keep = when(~is_retry, lambda _: self.masks.box(problem, progress, position), keep)
            n_kept = jnp.where(is_retry, progress.solution.n_kept[rows[0]], count(keep))
            progress = progress.record(position, n_kept=n_kept)
        # A discarded column is zero at the optimum, yet a certificate's θ must satisfy it too.
        retry_keep = state.keep | (excess > 0)
        keep = jnp.where(is_retry, retry_keep if lookahead == 1 else retry_keep | keep, keep)
        request = Request(
            lams=lams,
            budgets=self.limits.max_iter - progress.solution.n_iter[rows],
            n_lams=jnp.min(jnp.where(is_open, lookahead, indices(lookahead))),
            tol=self.limits.tol,
            fit=state.fit,
            keep=keep,
            priority=jnp.where(keep, divide(excess, problem.norms, otherwise=-jnp.inf), -jnp.inf),
            verdict=state.verdict,
        )
        return request, progress
