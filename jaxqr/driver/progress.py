"""A solution in the making, which one worker after another fills in."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate import dual_rounding
from jaxqr.driver.worker import Fit
from jaxqr.numerics import divide, entry, indices, with_entry
from jaxqr.problem import Problem
from jaxqr.solution import Solution, Status


class Progress(NamedTuple):
    """The solution keeps the caller's order of λ; a *position* counts along falling λ.

    `order` maps a position to its row, and `pending` is by position. The solution's
    intercept is only set by `with_intercepts`; until then the centred one counts.
    """

    solution: Solution
    centered_intercept: Array
    order: Array
    pending: Array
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

    def record(self, position: Array, fit: Fit, **fields: Array) -> "Progress":
        row = self.row_at(position)

        fields |= {"coef": fit.coef, "dual": fit.dual}
        changes = {
            name: with_entry(getattr(self.solution, name), row, new) for name, new in fields.items()
        }
        return self._replace(
            solution=replace(self.solution, **changes),
            centered_intercept=with_entry(self.centered_intercept, row, fit.intercept),
        )

    def with_intercepts(self, problem: Problem) -> "Progress":
        intercept = self.centered_intercept + problem.offset(self.solution.coef)
        return self._replace(solution=replace(self.solution, intercept=intercept))


def null_progress(problem: Problem, lams: Array) -> Progress:
    """Start every λ at the null fit. That settles each λ at which its dual is feasible."""
    (size,), (n, p) = lams.shape, problem.design.shape
    zero = jnp.where(problem.valid, jnp.zeros((), lams.dtype), jnp.nan)
    zeros = jnp.full(size, zero)
    order = lax.sort((-lams, indices(size)), num_keys=1)[1]
    is_open = problem.valid & (lams < _null_optimal_from(problem))
    settled = jnp.where(problem.valid, int(Status.CONVERGED), int(Status.INVALID_INPUT))
    solution = Solution(
        coef=jnp.full((size, p), zero),
        intercept=zeros,
        dual=jnp.broadcast_to(problem.null.dual + zero, (size, n)),
        lam=lams,
        tau=jnp.full(size, problem.loss.tau),
        objective=zeros + problem.null.objective,
        # Each row's dual value is a slope of its loss, so every term of the gap vanishes.
        gap=zeros,
        status=jnp.where(is_open, int(Status.MAX_ITER), settled).astype(jnp.int32),
        n_iter=jnp.zeros(size, jnp.int32),
        n_kept=jnp.full(size, p, jnp.int32),
    )
    return Progress(
        solution, zeros, order, pending=is_open[order], ran_out_of_room=jnp.bool_(False)
    )


def _null_optimal_from(problem: Problem) -> Array:
    loss, null = problem.loss, problem.null
    allowance = dual_rounding(loss, null.dual)
    excess = jnp.abs(null.correlation) - allowance * problem.norms
    lam = jnp.max(jnp.where(excess > 0, divide(excess, problem.factors, otherwise=jnp.inf), 0))
    is_optimal = jnp.bool_(True) if loss.smoothing is None else loss.smoothing == 0
    if problem.fit_intercept:
        is_optimal &= jnp.abs(jnp.sum(null.dual)) <= allowance * jnp.sqrt(jnp.sum(loss.weights))
    return jnp.where(is_optimal, lam, jnp.inf)


def warm_progress(problem: Problem, progress: Progress, init: Solution) -> Progress:
    """Put the earlier fit that is nearest in τ, then in λ, in the place of the first pending λ."""
    position, dtype = progress.next_pending(0), problem.y_unit.dtype
    lam = progress.solution.lam[progress.row_at(position)]
    apart = jnp.abs(init.tau.ravel().astype(dtype) - problem.loss.tau)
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
    fit = Fit(coef, intercept, jnp.clip(dual, problem.loss.lower, problem.loss.upper))
    usable = progress.pending.any() & jnp.isfinite(intercept + jnp.sum(coef) + jnp.sum(dual))
    fit = jax.tree.map(lambda a, b: jnp.where(usable, a, b), fit, progress.fit_at(position))
    return progress.record(position, fit)
