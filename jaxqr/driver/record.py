"""A solution in the making, and where each of its λ stands."""

from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate.feasibility import Errors, spread_imbalance
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Fit
from jaxqr.primitives.numerics import divide, entry, indices, with_entry
from jaxqr.primitives.reductions import least, total
from jaxqr.solution import Solution, Status


class Stage(IntEnum):
    OPEN = 0
    """A worker is to try it."""
    PLAUSIBLE = 1
    """Its fit looks optimal, but rounding leaves a doubt for the audit."""
    FAILED = 2
    """The worker has given up. The audit is to find the true gap."""
    SETTLED = 3
    """It has converged, or has been audited with no iterations left."""


class Record(NamedTuple):
    """The solution keeps the caller's order of λ; `order` has each position's index in it.

    Until a fit has converged or been audited, its dual is in the box but need not be feasible.
    """

    solution: Solution
    centered_intercept: Array
    order: Array
    stages: Array

    def next_of(self, is_wanted: Array, position: Array | int = 0) -> Array:
        """Return the first wanted position from `position` on, or the path's length."""
        positions = indices(self.order.size)
        return least(jnp.where(is_wanted & (positions >= position), positions, positions.size))

    def at(self, position: Array) -> Solution:
        index = entry(self.order, position)
        return jax.tree.map(lambda field: entry(field, index), self.solution)

    def fit_at(self, position: Array) -> Fit:
        stored = self.at(position)
        intercept = entry(self.centered_intercept, entry(self.order, position))
        return Fit(stored.coef, intercept, stored.dual)

    def write(self, position: Array, stage: Array | None = None, **fields: Array) -> "Record":
        index, record = entry(self.order, position), self
        if stage is not None:
            record = record._replace(
                stages=jnp.where(indices(len(self.order)) == position, stage, self.stages)
            )
        if "centered_intercept" in fields:
            centered = with_entry(self.centered_intercept, index, fields.pop("centered_intercept"))
            record = record._replace(centered_intercept=centered)
        changes = {
            name: with_entry(getattr(self.solution, name), index, new)
            for name, new in fields.items()
        }
        return record._replace(solution=replace(self.solution, **changes))


def first_true(*cases: tuple[Array, IntEnum], otherwise: IntEnum) -> Array:
    """Return the code of the first case that holds."""
    code = jnp.int32(otherwise)
    for condition, value in reversed(cases):
        code = jnp.where(condition, jnp.int32(value), code)
    return code


def null_record(problem: Problem, lams: Array, tol: Array) -> Record:
    """Start every λ at the null fit. That settles each λ at which its dual is surely feasible."""
    (size,), (_, p), loss, null = lams.shape, problem.design.shape, problem.loss, problem.null
    zero = jnp.where(problem.valid, jnp.zeros((), lams.dtype), jnp.nan)
    zeros = jnp.full(size, zero)
    order = lax.sort((-lams, indices(size)), num_keys=1)[1] if size > 1 else indices(1)

    # Each row's dual value is a slope of its loss, so only shrinking it opens a gap.
    errors = Errors.of(loss, null.dual, problem.root_weight)
    imbalance = total(null.dual) if problem.fit_intercept else zero
    move, spill = spread_imbalance(loss, imbalance, problem.root_weight)
    margins = jnp.stack([errors.worst + move, -errors.usual])[:, None] * problem.norms
    surely, plausibly = problem.penalty.dual_norm(problem.penalty.pulls(null.correlation) + margins)
    shrink = jnp.where(lams >= surely, 1, divide(lams, surely))
    is_exact_loss = True if loss.smoothing is None else loss.smoothing == 0
    is_proved = is_exact_loss & (1 - shrink + spill <= tol)
    stages = first_true(
        (is_proved | ~problem.valid, Stage.SETTLED),
        (is_exact_loss & (lams >= plausibly), Stage.PLAUSIBLE),
        otherwise=Stage.OPEN,
    )
    solution = Solution(
        coef=jnp.full((size, p), zero),
        intercept=zeros + null.intercept,
        dual=jnp.where(is_proved, shrink, 1 + zero)[:, None] * null.dual,
        lam=lams,
        tau=jnp.full(size, loss.tau),
        objective=zeros
        + (null.objective if loss.smoothing is None else total(loss.values(loss.y))),
        gap=jnp.where(is_proved, 1 - shrink + spill, 1) + zero,
        status=first_true(
            (~problem.valid, Status.INVALID_INPUT),
            (is_proved, Status.CONVERGED),
            otherwise=Status.STALLED,
        ),
        n_iter=jnp.zeros(size, jnp.int32),
        n_kept=jnp.full(size, p, jnp.int32),
    )
    return Record(solution, zeros, order, stages.at[order].get(wrap_negative_indices=False))
