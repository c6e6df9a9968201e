"""Run a plan's workers in turn. Each is compiled on its own, and only when it is reached."""

from functools import partial
from typing import Any, NamedTuple

from jaxqr.driver.compilation import jit_by_data
from jaxqr.driver.masks import Masks, screen_path
from jaxqr.driver.plan import Plan
from jaxqr.driver.progress import Progress, null_progress, warm_start
from jaxqr.driver.sweep import Sweep
from jaxqr.model.problem import Data, prepare
from jaxqr.primitives.numerics import when
from jaxqr.primitives.transfers import on_host
from jaxqr.solution import Solution
from jaxqr.workers.contract import Limits
from jaxqr.workers.pivoting import Pivoting


class Hints(NamedTuple):
    """Inputs that steer the search and have no derivative."""

    limits: Limits
    init: Solution | None = None


@partial(jit_by_data, static_argnums=1)
def _first_stage(data: Data, plan: Plan, hints: Hints) -> tuple[Masks, Progress]:
    problem = prepare(data)
    progress = null_progress(problem, data.lams, hints.limits.tol)
    masks, progress = screen_path(problem, progress, plan.rule, data.unpenalised_dual)
    start = None if hints.init is None else warm_start(problem, progress, hints.init)
    sweep = Sweep(problem, plan.workers[0], masks, hints.limits, is_last=len(plan.workers) == 1)
    return masks, sweep.run(progress, start)


def _is_needed(plan: Plan, stage: int, pending: Any, ran_out_of_room: Any) -> Any:
    """More room does not help a basis that rounding has stalled; another solver may."""
    only_adds_room = all(isinstance(each, Pivoting) for each in plan.workers[stage - 1 : stage + 1])
    return pending.any() & ran_out_of_room if only_adds_room else pending.any()


@partial(jit_by_data, static_argnums=(1, 2), donate_argnums=5)
def _later_stage(
    data: Data, plan: Plan, stage: int, masks: Masks, limits: Limits, progress: Progress
) -> Progress:
    def sweep(progress: Progress) -> Progress:
        is_last = stage + 1 == len(plan.workers)
        work = Sweep(prepare(data), plan.workers[stage], masks, limits, is_last)
        return work.run(progress, progress.fit_at(progress.next_pending(0)))

    return when(
        _is_needed(plan, stage, progress.pending, progress.ran_out_of_room), sweep, progress
    )


def run_stages(plan: Plan, data: Data, hints: Hints) -> Solution:
    """Fit one quantile level along `data.lams`."""
    masks, progress = _first_stage(data, plan, hints)
    for stage in range(1, len(plan.workers)):
        pending, ran_out_of_room = on_host(progress.pending), on_host(progress.ran_out_of_room)
        if pending is None or _is_needed(plan, stage, pending, ran_out_of_room):
            progress = _later_stage(data, plan, stage, masks, hints.limits, progress)
    return progress.solution
