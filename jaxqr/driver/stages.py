"""Run a plan's workers in turn. Each is compiled on its own, and only when it is reached."""

from functools import partial
from typing import NamedTuple

from jaxqr.arrays import on_host
from jaxqr.driver.compilation import jit_by_data
from jaxqr.driver.masks import Masks, screen_path
from jaxqr.driver.plan import Plan
from jaxqr.driver.progress import Progress, null_progress, warm_progress
from jaxqr.driver.sweep import Sweep
from jaxqr.driver.worker import Limits, Worker
from jaxqr.numerics import when
from jaxqr.problem import Data, prepare
from jaxqr.solution import Solution


class Hints(NamedTuple):
    """Inputs that steer the search and have no derivative."""

    limits: Limits
    init: Solution | None = None


@partial(jit_by_data, static_argnums=1)
def _first_stage(data: Data, plan: Plan, hints: Hints) -> tuple[Masks, Progress]:
    problem = prepare(data)
    progress = null_progress(problem, data.lams)
    masks, progress = screen_path(problem, progress, plan.rule, data.unpenalised_dual)
    if hints.init is not None:
        progress = warm_progress(problem, progress, hints.init)
    sweep = Sweep(problem, plan.workers[0], masks, hints.limits, is_last=len(plan.workers) == 1)
    return masks, sweep.run(progress, is_cold=hints.init is None)


@partial(jit_by_data, static_argnums=(1, 2), donate_argnums=5)
def _later_stage(
    data: Data, worker: Worker, is_last: bool, masks: Masks, limits: Limits, progress: Progress
) -> Progress:
    def sweep(progress: Progress) -> Progress:
        return Sweep(prepare(data), worker, masks, limits, is_last).run(progress, is_cold=False)

    return when(progress.pending.any(), sweep, progress)


def run_stages(plan: Plan, data: Data, hints: Hints) -> Solution:
    """Fit one quantile level along `data.lams`."""
    masks, progress = _first_stage(data, plan, hints)
    for number, worker in enumerate(plan.workers[1:], start=2):
        if (pending := on_host(progress.pending)) is not None and not pending.any():
            break
        is_last = number == len(plan.workers)
        progress = _later_stage(data, worker, is_last, masks, hints.limits, progress)
    return progress.solution
