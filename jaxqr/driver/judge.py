"""Certify a worker's attempts against the whole problem, and record them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate.audit import Audited, audit
from jaxqr.certificate.gap import certify, into_box, usual_error
from jaxqr.design.rough import Rough
from jaxqr.driver.progress import Progress
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Fit
from jaxqr.primitives.numerics import entry, indices, when
from jaxqr.solution import Status
from jaxqr.workers.contract import Attempt, Limits, Proposal, Verdict, Worker

# An audit is worth its cost once rounding may be all but this share of the gap.
_AUDIT_SHARE = 0.1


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
        problem, index, progress = self.problem, review.n_reviewed, review.progress
        position = self.first_position + index
        row = progress.row_at(position)
        lam = entry(progress.solution.lam, row)
        # Only the first attempt's λ has a history.
        n_tries, n_setbacks = (jnp.where(index == 0, tally, 0) for tally in review.verdict[:2])
        attempt = jax.tree.map(lambda stacked: entry(stacked, index), self.proposal.attempts)
        # Where the null fit looks optimal it goes first, so that λ_max gives zeros.
        null = Attempt(
            jnp.zeros_like(attempt.coef), problem.null.dual, jnp.int32(0), jnp.bool_(True)
        )
        attempt, correlation = jax.tree.map(
            lambda a, b: jnp.where((lam >= progress.null_from) & (n_tries == 0), a, b),
            (null, problem.null.correlation),
            (attempt, correlation),
        )
        n_iter = entry(progress.solution.n_iter, row) + attempt.n_iter
        is_spent = n_iter >= self.limits.max_iter

        dual, shrink = into_box(problem.loss, attempt.dual)
        outside = jnp.where(is_outside, shrink * correlation, 0)
        limits = lam * problem.factors + usual_error(problem.loss, dual) * problem.norms
        can_gain = jnp.any(jnp.abs(outside) > limits) & ((attempt.n_iter > 0) | (n_tries == 0))
        is_final = (attempt.finished & ~can_gain) | is_spent
        result, converged = self._certified(lam, attempt._replace(dual=dual), outside, is_final)

        failure = jnp.where(is_spent, int(Status.MAX_ITER), int(Status.STALLED))
        progress = progress.keep_best(position, result, attempt.coef[0], converged).record(
            position, status=jnp.where(converged, int(Status.CONVERGED), failure), n_iter=n_iter
        )
        is_settled = converged | is_spent
        pending = progress.pending & ~(is_settled & (indices(len(progress.order)) == position))

        is_setback = self.worker.is_setback(attempt, n_tries, can_gain)
        gap = result.certificate.strict_gap
        verdict = Verdict(n_tries + 1, n_setbacks + is_setback, is_setback, gap)
        moves_on = is_settled | (verdict.n_setbacks >= self.worker.patience)
        return Review(progress._replace(pending=pending), index + 1, verdict, moves_on, correlation)

    def _certified(
        self, lam: Array, attempt: Attempt, outside: Array, is_final: Array
    ) -> tuple[Audited, Array]:
        """Return the attempt as the caller would get it, and whether it has converged."""
        problem, sub, tol = self.problem, self.proposal.sub, self.limits.tol
        coef = sub.scatter(attempt.coef, outside.size)
        intercept = attempt.coef[0] + problem.offset(attempt.coef, sub.ids)
        first = certify(problem, sub, lam, attempt.coef, attempt.dual, outside)
        promising = jnp.maximum(tol + first.rounding, _AUDIT_SHARE * first.strict_gap)
        is_audited = is_final & (first.strict_gap > tol) & (first.best_case <= promising)

        def look_closer(result: Audited) -> Audited:
            fit = Fit(result.coef, attempt.coef[0], attempt.dual)
            return audit(problem, sub, lam, fit, outside, tol)

        result = when(is_audited, look_closer, Audited(coef, intercept, first))
        excused = is_audited * jnp.minimum(result.certificate.rounding, self.limits.rounding_tol)
        return result, result.certificate.strict_gap <= tol + excused
