"""A fit with no loss left is optimal at every smaller λ too, with its dual point scaled down."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxqr.driver.record import Record, Stage
from jaxqr.model.problem import Problem
from jaxqr.primitives.numerics import divide, epsilon, pick, when
from jaxqr.primitives.reductions import total
from jaxqr.solution import Status

# Below this share of the null fit's objective, a gap may be relative to that and not to its own.
_LEAST_OBJECTIVE = 1e-4
# The roundings in splitting an objective into its loss and its penalty.
_SPLIT_UNITS = 16


def settle_below(problem: Problem, record: Record, position: Array, tol: Array) -> Record:
    """If the fit at `position` interpolates, give it to every open λ that its gap still covers."""
    fit = record.at(position)
    penalty = total(problem.penalty.values(fit.lam, fit.coef))
    loss = jnp.maximum(fit.objective - penalty, 0)
    excess = loss + (fit.gap + _SPLIT_UNITS * epsilon(tol.dtype)) * fit.objective
    is_useful = fit.converged & (fit.objective > _LEAST_OBJECTIVE * problem.null.objective)

    def settle(record: Record) -> Record:
        old, shares = record.solution, divide(record.solution.lam, fit.lam)
        objectives = loss + shares * penalty
        gaps = divide(excess, objectives - excess, otherwise=1.0)
        is_covered = (shares <= 1) & (gaps <= tol) & ~old.converged
        intercept = record.fit_at(position).intercept
        solution = replace(
            old,
            coef=jnp.where(is_covered[:, None], fit.coef, old.coef),
            intercept=jnp.where(is_covered, fit.intercept, old.intercept),
            dual=jnp.where(is_covered[:, None], shares[:, None] * fit.dual, old.dual),
            objective=jnp.where(is_covered, objectives, old.objective),
            gap=jnp.where(is_covered, gaps, old.gap),
            status=jnp.where(is_covered, int(Status.CONVERGED), old.status),
        )
        return record._replace(
            solution=solution,
            centered_intercept=jnp.where(is_covered, intercept, record.centered_intercept),
            stages=jnp.where(pick(is_covered, record.order), int(Stage.SETTLED), record.stages),
        )

    return when(is_useful & (2 * excess <= tol * fit.objective), settle, record)
