"""Audit the fits that a sweep has left in doubt, and reopen those that fall short."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate.audit import audit
from jaxqr.driver.record import Record, Stage, first_true
from jaxqr.model.problem import Problem
from jaxqr.primitives.numerics import entry, in_loop, with_entry
from jaxqr.primitives.reductions import some, total
from jaxqr.solution import Status
from jaxqr.workers.contract import Limits


class Result(NamedTuple):
    """An audited fit, or a stack of them by position. An objective of infinity stands for none."""

    coef: Array
    intercept: Array
    centered_intercept: Array
    dual: Array
    objective: Array
    gap: Array


def awaits_audit(stages: Array) -> Array:
    return (stages == int(Stage.PLAUSIBLE)) | (stages == int(Stage.FAILED))


@jax.jit
def no_results(record: Record) -> Result:
    fields = vars(record.solution) | {"centered_intercept": record.centered_intercept}
    zeros = Result(*(jnp.zeros_like(fields[name]) for name in Result._fields))
    return zeros._replace(objective=zeros.objective + jnp.inf)


def audit_path(
    problem: Problem, limits: Limits, record: Record, earlier: Result | None
) -> tuple[Record, Result | None]:
    """A fit that falls short gives way to a better one: the null fit, or one in `earlier`."""
    zero, null_loss = jnp.zeros_like(problem.y_unit), total(problem.loss.values(problem.loss.y))
    null = Result(
        0 * problem.norms, problem.null.intercept, zero, 0 * problem.loss.y, null_loss, zero + 1
    )

    def audit_next(
        state: tuple[Record, Result | None, Array],
    ) -> tuple[Record, Result | None, Array]:
        record, earlier, position = state
        stored, centered = record.at(position), record.fit_at(position)
        fit, _, certificate = audit(in_loop(problem, position), stored.lam, centered, limits.tol)
        excused = jnp.minimum(certificate.rounding, limits.rounding_tol)
        converged = certificate.strict_gap <= limits.tol + excused
        result = Result(
            fit.coef,
            fit.intercept,
            centered.intercept,
            fit.dual,
            certificate.objective,
            certificate.gap,
        )
        # The null fit's objective may differ from its own audit's by a rounding.
        is_null = ~some(fit.coef != 0) & (centered.intercept == 0)
        result = _first_if(converged | is_null | (result.objective <= null.objective), result, null)
        if earlier is not None:
            rival = jax.tree.map(lambda stacked: entry(stacked, position), earlier)
            result = _first_if(converged | (result.objective <= rival.objective), result, rival)
            earlier = jax.tree.map(lambda a, b: with_entry(a, position, b), earlier, result)

        is_spent = stored.n_iter >= limits.max_iter
        status = first_true(
            (converged, Status.CONVERGED), (is_spent, Status.MAX_ITER), otherwise=Status.STALLED
        )
        stage = first_true((converged | is_spent, Stage.SETTLED), otherwise=Stage.OPEN)
        record = record.write(position, stage, status=status, **result._asdict())
        return record, earlier, record.next_of(awaits_audit(record.stages))

    start = record, earlier, record.next_of(awaits_audit(record.stages))
    return lax.while_loop(lambda state: state[2] < record.order.size, audit_next, start)[:2]


def _first_if(condition: Array, first: Result, second: Result) -> Result:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
