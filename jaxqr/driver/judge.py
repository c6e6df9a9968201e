"""Certify a worker's attempts against the whole problem, and record them."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate.checks import Outside, Products, boxed, certify, slot_products
from jaxqr.design.rough import Rough, Uncentered
from jaxqr.driver.record import Record, Stage, first_true
from jaxqr.model.problem import Problem
from jaxqr.primitives.numerics import divide, dot, entry, when
from jaxqr.solution import Status
from jaxqr.workers.contract import History, Limits, Proposal, Worker


class Review(NamedTuple):
    """The last three fields describe the last attempt reviewed; `correlation` is from its θ."""

    record: Record
    n_reviewed: Array
    history: History
    moves_on: Array
    correlation: Array


class _Multiplied(NamedTuple):
    """`correlation` is Xᵀθ for all of X, or bounds on its size, which only make a check stricter.

    θ was first shrunk into its box by the factor `boxing`.
    """

    products: Products
    correlation: Array
    boxing: Array


@dataclass(frozen=True)
class Judge:
    problem: Problem
    worker: Worker
    rough: Rough | Uncentered | None
    limits: Limits
    proposal: Proposal
    first_position: Array

    def review(self, record: Record, history: History) -> Review:
        """Take the attempts in order, up to the first that needs another try."""
        norms, attempts = self.problem.norms, self.proposal.attempts
        n_attempts = len(attempts.dual)
        size = min(self.worker.group, n_attempts)
        inside = divide(1.0, norms).at[self.proposal.sub.ids]
        outside_scales = inside.set(0, mode="drop", wrap_negative_indices=False)

        def goes_on(review: Review) -> Array:
            return review.moves_on & (review.n_reviewed < self.proposal.n_lams)

        def review_one(review: Review) -> Review:
            dual = entry(attempts.dual, review.n_reviewed)
            return self._one(review, self._products(dual, history), outside_scales)

        def review_group(review: Review) -> Review:
            first = jnp.minimum(review.n_reviewed, n_attempts - size)
            stacks = self._products(lax.dynamic_slice_in_dim(attempts.dual, first, size), history)

            def review_next(review: Review) -> Review:
                found = jax.tree.map(lambda each: entry(each, review.n_reviewed - first), stacks)
                return self._one(review, found, outside_scales)

            return lax.while_loop(
                lambda review: goes_on(review) & (review.n_reviewed < first + size),
                review_next,
                review,
            )

        start = Review(record, jnp.int32(0), history, jnp.bool_(True), norms)
        if n_attempts == 1:
            return review_one(start)
        return lax.while_loop(goes_on, review_one if size == 1 else review_group, start)

    def _products(self, dual: Array, history: History) -> _Multiplied:
        """For one θ, or a stack."""
        sub, exact = self.proposal.sub, self.problem.design.rmatvec
        box, p = partial(boxed, sub), self.problem.norms.size
        errors, dual, shrink = box(dual) if dual.ndim == 1 else jax.vmap(box)(dual)
        inside = slot_products(sub, dual)
        if self.worker.capacity == p:
            everywhere = inside[..., 1:]
        elif self.rough is None:
            everywhere = exact(dual)
        else:
            # If a retry found nothing to do, the bounds' own slack may be all that is left.
            is_idle = (history.n_tries > 0) & (self.proposal.attempts.n_iter[0] == 0)
            everywhere = lax.cond(is_idle, exact, self.rough.correlation_bounds, dual)
        return _Multiplied(Products(errors, dual, inside), everywhere, shrink)

    def _one(self, review: Review, multiplied: _Multiplied, outside_scales: Array) -> Review:
        products, correlation, boxing = multiplied
        problem, sub, index = self.problem, self.proposal.sub, review.n_reviewed
        position = self.first_position + index
        attempt = jax.tree.map(lambda stacked: entry(stacked, index), self.proposal.attempts)
        old = review.record.at(position)
        attempt = attempt._replace(coef=sub.penalty.admissible(attempt.coef))
        outside = Outside(problem.penalty.pulls(correlation), outside_scales)
        found = certify(problem, sub, old.lam, attempt.coef, products, outside)

        # Only the first attempt's λ has a history.
        n_tries, n_setbacks = (jnp.where(index == 0, tally, 0) for tally in review.history[:2])
        can_gain = found.lacks_columns & ((attempt.n_iter > 0) | (n_tries == 0))
        is_setback = self.worker.is_setback(attempt, n_tries, can_gain)
        gap, n_iter = found.certificate.strict_gap, old.n_iter + attempt.n_iter
        history = History(
            n_tries + 1, n_setbacks + is_setback, is_setback, gap, found.certificate.objective
        )
        stage = first_true(
            (gap <= self.limits.tol, Stage.SETTLED),
            (
                attempt.finished & ~found.lacks_columns & (found.hope <= self.limits.tol),
                Stage.PLAUSIBLE,
            ),
            (n_iter >= self.limits.max_iter, Stage.FAILED),
            (history.n_setbacks >= self.worker.patience, Stage.FAILED),
            otherwise=Stage.OPEN,
        )

        certificate, is_proved = found.certificate, stage == int(Stage.SETTLED)

        def keep(record: Record) -> Record:
            return record.write(
                position,
                coef=sub.scatter(attempt.coef, correlation.size),
                intercept=attempt.coef[0] + sub.null_intercept - dot(attempt.coef, sub.centers),
                centered_intercept=attempt.coef[0],
                dual=jnp.where(is_proved, found.shrink, 1) * products.dual,
                objective=jnp.where(is_proved, certificate.objective, certificate.ceiling),
                gap=certificate.gap,
                status=first_true((is_proved, Status.CONVERGED), otherwise=Status.STALLED),
            )

        is_best = (
            is_proved | (stage == int(Stage.PLAUSIBLE)) | (certificate.ceiling < old.objective)
        )
        record = when(is_best, keep, review.record).write(position, stage, n_iter=n_iter)
        # Columns are chosen by the worker's own θ, even if that was outside the box.
        unboxed = correlation * divide(1.0, boxing)
        return Review(record, index + 1, history, stage != int(Stage.OPEN), unboxed)
