"""A solution in the making, which one worker after another fills in."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate.audit import Audited
from jaxqr.certificate.gap import product_error, usual_error
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Fit
from jaxqr.primitives.numerics import divide, dot, entry, epsilon, indices, with_entry
from jaxqr.solution import Solution, Status

# An earlier fit whose loss is this many times the null fit's is no help as a start.
_WORST_START = 4.0


class Progress(NamedTuple):
    """The solution keeps the caller's order of λ; a *position* counts along falling λ.

    `order` maps a position to its row, and `pending` is by position. Each λ holds the best fit
    and the best dual point seen for it. From the penalty `null_from` up the null fit looks optimal.
    """

    solution: Solution
    centered_intercept: Array
    order: Array
    pending: Array
    null_from: Array
    ran_out_of_room: Array

    def next_pending(self, position: Array | int) -> Array:
        """Return the first pending position from `position` on, or the path's length."""
        places = indices(self.order.size)
        return jnp.min(jnp.where(self.pending & (places >= position), places, places.size))

    def row_at(self, position: Array) -> Array:
        return self.order.at[position].get(mode="clip")

    def fit_at(self, position: Array) -> Fit:
        stored = Fit(self.solution.coef, self.centered_intercept, self.solution.dual)
        row = self.row_at(position)
        return jax.tree.map(lambda rows: entry(rows, row), stored)

    def record(self, position: Array, **fields: Array) -> "Progress":
        row = self.row_at(position)
        changes = {
            name: with_entry(getattr(self.solution, name), row, new) for name, new in fields.items()
        }
        return self._replace(solution=replace(self.solution, **changes))

    def keep_best(
        self, position: Array, new: Audited, centered_intercept: Array, converged: Array
    ) -> "Progress":
        """Take a converged fit whole. Of any other, take only what improves on a bound."""
        row, certificate = self.row_at(position), new.certificate
        old = jax.tree.map(lambda rows: entry(rows, row), self.solution)
        takes_fit = converged | (certificate.ceiling < old.objective)
        old_floor, floor = (
            old.objective * (1 - old.gap),
            certificate.objective * (1 - certificate.gap),
        )
        takes_dual = converged | (floor > old_floor)
        ceiling = jnp.where(takes_fit, certificate.ceiling, old.objective)
        gap = (
            1 - divide(jnp.where(takes_dual, floor, old_floor), ceiling) + 2 * epsilon(floor.dtype)
        )
        centered = jnp.where(takes_fit, centered_intercept, entry(self.centered_intercept, row))
        return self.record(
            position,
            coef=jnp.where(takes_fit, new.coef, old.coef),
            intercept=jnp.where(takes_fit, new.intercept, old.intercept),
            dual=jnp.where(takes_dual, certificate.dual, old.dual),
            objective=jnp.where(converged, certificate.objective, ceiling),
            gap=jnp.where(takes_fit & takes_dual, certificate.gap, jnp.clip(gap, 0, 1)),
        )._replace(centered_intercept=with_entry(self.centered_intercept, row, centered))


def null_progress(problem: Problem, lams: Array, tol: Array) -> Progress:
    """Start every λ at the null fit. That settles each λ at which its dual is surely feasible."""
    (size,), (_, p), loss, null = lams.shape, problem.design.shape, problem.loss, problem.null
    zero = jnp.where(problem.valid, jnp.zeros((), lams.dtype), jnp.nan)
    zeros = jnp.full(size, zero)
    order = lax.sort((-lams, indices(size)), num_keys=1)[1]

    # Each row's dual value is a slope of its loss, so only shrinking it opens a gap.
    error, spill = product_error(loss, null.dual, problem.fit_intercept)
    sure_from = _feasible_from(problem, error)
    shrink = jnp.where(lams >= sure_from, 1, divide(lams, sure_from))
    is_open = problem.valid & ~(1 - shrink + spill <= tol)
    settled = jnp.where(problem.valid, int(Status.CONVERGED), int(Status.INVALID_INPUT))
    solution = Solution(
        coef=jnp.full((size, p), zero),
        intercept=zeros + null.intercept,
        dual=jnp.where(is_open, 0, shrink + zero)[:, None] * null.dual,
        lam=lams,
        tau=jnp.full(size, loss.tau),
        objective=zeros + jnp.sum(loss.values(loss.y)),
        gap=jnp.where(is_open, 1, 1 - shrink + spill) + zero,
        status=jnp.where(is_open, int(Status.MAX_ITER), settled).astype(jnp.int32),
        n_iter=jnp.zeros(size, jnp.int32),
        n_kept=jnp.full(size, p, jnp.int32),
    )
    null_from = _feasible_from(problem, -usual_error(loss, null.dual))
    return Progress(solution, zeros, order, is_open[order], null_from, jnp.bool_(False))


def _feasible_from(problem: Problem, error: Array) -> Array:
    """Return the least λ that the null fit's dual meets, if each product is `error` larger."""
    sizes, smoothing = (
        jnp.abs(problem.null.correlation) + error * problem.norms,
        problem.loss.smoothing,
    )
    lam = jnp.max(jnp.where(sizes > 0, divide(sizes, problem.factors, otherwise=jnp.inf), 0))
    return lam if smoothing is None else jnp.where(smoothing == 0, lam, jnp.inf)


def warm_start(problem: Problem, progress: Progress, init: Solution) -> Fit:
    """Return the earlier fit that is nearest in τ, then in the first pending λ, if it can help."""
    position, dtype, loss = progress.next_pending(0), problem.y_unit.dtype, problem.loss
    lam = progress.solution.lam[progress.row_at(position)]
    apart = jnp.abs(init.tau.ravel().astype(dtype) - loss.tau)
    distances = jnp.where(
        apart == apart.min(), jnp.abs(init.lam.ravel().astype(dtype) - lam), jnp.inf
    )
    nearest = jnp.unravel_index(jnp.argmin(distances), init.lam.shape or (1,))[: init.lam.ndim]
    coef, intercept, dual = (
        a[nearest].astype(dtype) for a in (init.coef, init.intercept, init.dual)
    )
    if dual.shape != problem.null.dual.shape:
        dual = problem.null.dual
    coef = jnp.where(problem.norms > 0, coef, 0)
    intercept = (intercept - problem.offset(coef)) * problem.fit_intercept
    fit = Fit(coef, intercept, jnp.clip(dual, loss.lower, loss.upper))

    residual = jnp.where(loss.weights > 0, loss.y - intercept - problem.design.matvec(coef), 0)
    # Huge coefficients that cancel fit well, yet leave a solver no digits to work with.
    size = jnp.sqrt(jnp.sum(loss.weights)) * dot(problem.norms, jnp.abs(coef))
    badness = jnp.sum(loss.values(residual)) + epsilon(dtype) ** 0.4 * size
    helps = (badness <= _WORST_START * problem.null.objective) & jnp.isfinite(jnp.sum(dual))
    cold = Fit(jnp.zeros_like(coef), jnp.zeros_like(intercept), problem.null.dual)
    return jax.tree.map(lambda a, b: jnp.where(helps, a, b), fit, cold)
