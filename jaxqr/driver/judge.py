"""Certify a worker's attempts against the whole problem, and record them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate import certify, dual_rounding, overshoot
from jaxqr.design.rough import Rough
from jaxqr.driver.progress import Progress
from jaxqr.driver.worker import Fit, Limits, Proposal, Verdict, Worker
from jaxqr.numerics import entry, indices
from jaxqr.problem import Problem
from jaxqr.solution import Status


class Review(NamedTuple):
    """The last three fields describe the last attempt reviewed; `correlation` is from its θ."""

    progress: Progress
    n_reviewed: Array
    verdict: Verdict
    moves_on: Array
    correlation: Array


@dataclass(frozen=True)
class Judge:
    problem: Problem
    worker: Worker
    limits: Limits
    proposal: Proposal
    first_position: Array
    rough: Rough | None

    def review(self, progress: Progress, verdict: Verdict) -> Review:
        """Take the attempts in order, up to the first that needs another try."""
        design, duals = self.problem.design, self.proposal.attempts.dual
        size = min(self.worker.group, len(duals))
        groups = jnp.pad(duals, ((0, -len(duals) % size), (0, 0))).reshape(-1, size, duals.shape[1])
        is_outside = (
            jnp.ones(design.shape[1], bool).at[self.proposal.sub.ids].set(False, mode="drop")
        )

        def goes_on(review: Review) -> Array:
            return review.moves_on & (review.n_reviewed < self.proposal.n_lams)

        def review_group(review: Review) -> Review:
            first = review.n_reviewed
            correlations = self._correlations(
                entry(groups, lax.div(first, jnp.int32(size))), verdict
            )
            return lax.while_loop(
                lambda review: goes_on(review) & (review.n_reviewed < first + size),
                lambda review: self._one(
                    review, entry(correlations, review.n_reviewed - first), is_outside
                ),
                review,
            )

        start = Review(progress, jnp.int32(0), verdict, jnp.bool_(True), self.problem.norms)
        return lax.while_loop(goes_on, review_group, start)

    def _correlations(self, duals: Array, verdict: Verdict) -> Array:
        """Return Xᵀθ, or upper bounds on its size: those can only make a certificate stricter."""
        exact = self.problem.design.rmatvec
        if self.rough is None:
            return exact(duals)
        # If a retry found nothing to do, the bounds' own slack may be all that is left.
        is_idle = (verdict.n_tries > 0) & (self.proposal.attempts.n_iter[0] == 0)
        return lax.cond(is_idle, exact, self.rough.correlation_bounds, duals)

    def _one(self, review: Review, correlation: Array, is_outside: Array) -> Review:
        problem, sub = self.problem, self.proposal.sub
        index, progress = review.n_reviewed, review.progress
        position = self.first_position + index
        attempt = jax.tree.map(lambda stacked: entry(stacked, index), self.proposal.attempts)
        row = progress.row_at(position)
        lam = entry(progress.solution.lam, row)
        outside = jnp.where(is_outside, correlation, 0)
        allowance = dual_rounding(problem.loss, attempt.dual)
        others = overshoot(outside, lam * problem.factors, problem.norms, allowance)
        certificate = certify(sub, lam, attempt.coef, attempt.dual, others)

        n_iter = entry(progress.solution.n_iter, row) + attempt.n_iter
        converged = certificate.strict_gap <= self.limits.tol
        is_settled = converged | (n_iter >= self.limits.max_iter)
        failure = jnp.where(is_settled, int(Status.MAX_ITER), int(Status.STALLED))
        progress = progress.record(
            position,
            Fit(sub.scatter(attempt.coef, correlation.size), attempt.coef[0], certificate.dual),
            objective=certificate.objective,
            gap=certificate.gap,
            status=jnp.where(converged, int(Status.CONVERGED), failure),
            n_iter=n_iter,
        )
        pending = progress.pending & ~(is_settled & (indices(len(progress.order)) == position))

        # Only the first attempt's λ has a history.
        n_tries, n_setbacks = (jnp.where(index == 0, tally, 0) for tally in review.verdict[:2])
        can_gain = (others > 1) & ((attempt.n_iter > 0) | (n_tries == 0))
        is_setback = self.worker.is_setback(attempt, n_tries, can_gain)
        verdict = Verdict(n_tries + 1, n_setbacks + is_setback, is_setback, certificate.strict_gap)
        moves_on = is_settled | (verdict.n_setbacks >= self.worker.patience)
        return Review(progress._replace(pending=pending), index + 1, verdict, moves_on, correlation)
