"""The loop's steps, each a program of its own.

A problem passes between them without its X, which a program would otherwise copy.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr.design import Coo, Dense, Stacked
from jaxqr.design.rough import rough_view
from jaxqr.driver import sweep
from jaxqr.driver.auditing import Result, audit_path
from jaxqr.driver.compilation import jit_by_data
from jaxqr.driver.masks import Masks, screen_path
from jaxqr.driver.plan import Plan
from jaxqr.driver.record import Record, Stage, null_record
from jaxqr.driver.warm import null_start, warm_start
from jaxqr.model.problem import Data, Problem, View, make_view, prepare
from jaxqr.screening.anchor import grid_top
from jaxqr.workers.contract import Hints, Limits

# A worker aims at this share of the tolerance, and lower by the second after each refutation.
_FIRST_AIM, _TIGHTENING = 0.8, 0.6


def with_view(data: Data) -> Data:
    """Centre X once, for all the programs that follow."""
    if data.view is not None or isinstance(data.X, Coo | Stacked):
        return data
    design, norms = _view(data)
    design = replace(design, values=data.X) if design.values is None else design
    return replace(data, view=View(design, norms))


@jit_by_data
def _view(data: Data) -> tuple[Dense, Array]:
    design, norms = make_view(data)
    assert isinstance(design, Dense)
    return design.emptied(keeps_copy=True), norms


@partial(jit_by_data, static_argnums=(1, 3))
def begin(
    data: Data, plan: Plan, hints: Hints, sweeps: bool
) -> tuple[Problem, Masks, Record, sweep.Cursor | None]:
    """Record the null fit, and screen. If it `sweeps`, the first worker goes on to the end."""
    problem, lams, cursor = prepare(data), data.lams, None
    if plan.lams_are_shares:
        lams *= grid_top(problem, data.unpenalised_dual)
    record = null_record(problem, lams, hints.limits.tol)
    masks, record = screen_path(problem, record, plan.rule, data.unpenalised_dual)
    if sweeps:
        work = _sweep(plan, 0, problem, lams, masks, hints.limits, jnp.int32(0))
        record, cursor = work.run(record, _enter(plan, 0, problem, hints, record), None)
    return problem.without_X(), masks, record, None if hints.cursor is None else cursor


@partial(jit_by_data, static_argnums=1)
def no_cursor(data: Data, plan: Plan) -> sweep.Cursor:
    """Return a cursor of the first worker's shapes, which `sweep.resume` takes for none."""
    problem = prepare(data)
    record = null_record(problem, data.lams, problem.y_unit)
    cursor = sweep.enter(problem, plan.workers[0], record, null_start(problem), is_cold=True)
    return jax.tree.map(jnp.zeros_like, cursor)


@partial(jit_by_data, static_argnums=(1, 2))
def enter(
    data: Data, plan: Plan, index: int, problem: Problem, hints: Hints, record: Record
) -> sweep.Cursor:
    return _enter(plan, index, problem.with_X(data), hints, record)


@partial(jit_by_data, static_argnums=(1, 2), donate_argnums=(8, 9))
def advance(
    data: Data,
    plan: Plan,
    index: int,
    problem: Problem,
    masks: Masks,
    limits: Limits,
    n_refuted: Array,
    pause_after: Array | None,
    record: Record,
    cursor: sweep.Cursor,
) -> tuple[Record, sweep.Cursor]:
    work = _sweep(plan, index, problem.with_X(data), data.lams, masks, limits, n_refuted)
    return work.run(record, cursor, pause_after)


@partial(jit_by_data, donate_argnums=(3, 4))
def audit(
    data: Data, problem: Problem, limits: Limits, record: Record, earlier: Result | None
) -> tuple[Record, Result | None]:
    return audit_path(problem.with_X(data), limits, record, earlier)


def _enter(plan: Plan, index: int, problem: Problem, hints: Hints, record: Record) -> sweep.Cursor:
    worker, init = plan.workers[index], hints.init
    if index == 0 and hints.cursor is not None:
        return sweep.resume(problem, worker, record, hints.cursor)
    if index == 0 and init is None and not worker.can_tighten:
        return sweep.enter(problem, worker, record, null_start(problem), is_cold=True)
    position = record.next_of(record.stages == int(Stage.OPEN))
    stored, fit = record.at(position), record.fit_at(position)
    if index == 0 and init is not None:
        given = warm_start(problem, stored.lam, init)
        fit = jax.tree.map(lambda a, b: jnp.where(stored.n_iter > 0, a, b), fit, given)
    return sweep.enter(problem, worker, record, fit, is_cold=False)


def _sweep(
    plan: Plan,
    index: int,
    problem: Problem,
    lams: Array,
    masks: Masks,
    limits: Limits,
    n_refuted: Array,
) -> sweep.Sweep:
    aim = limits.tol * _FIRST_AIM * _TIGHTENING ** n_refuted.astype(limits.tol.dtype)
    rough = (
        rough_view(problem.design, problem.loss.weights, problem.norms) if plan.uses_rough else None
    )
    gives_way = index + 1 < len(plan.workers)
    return sweep.Sweep(problem, plan.workers[index], masks, rough, limits, aim, gives_way, lams)
