"""The loop that fits one quantile level along a path.

Each λ is in one `Stage`. In a *turn*, a worker sweeps the OPEN ones and leaves each SETTLED,
PLAUSIBLE or FAILED. The audit settles or reopens the last two, and the plan says who is next.

Called directly, this is a Python loop over compiled steps, and a step that is never reached is
never compiled. Under a transformation the same code becomes one `lax.while_loop`.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jaxqr.driver import steps
from jaxqr.driver.auditing import Result, awaits_audit, no_results
from jaxqr.driver.masks import Masks
from jaxqr.driver.plan import Plan
from jaxqr.driver.record import Record, Stage
from jaxqr.model.problem import Data, Problem
from jaxqr.primitives.numerics import when
from jaxqr.primitives.transfers import is_traced
from jaxqr.solution import Solution
from jaxqr.workers.contract import Hints

# A direct call comes up for air, and for Ctrl-C, about this often. The first pause comes after
# about so many entries have been touched.
_PAUSE_SECONDS, _FIRST_PAUSE_ENTRIES = 0.5, 2**30


class _State(NamedTuple):
    """`worker` is the index of the one whose turn it is. `earlier` holds past audits' results.

    `cursor` is the first worker's, if the next member of a batch is to resume from it.
    """

    record: Record
    earlier: Result | None
    worker: Any
    n_refuted: Any
    cursor: Any


def fit_level(
    plan: Plan, data: Data, hints: Hints, watch: Callable[[int], None] = lambda n_done: None
) -> tuple[Solution, Any]:
    """Fit `data.lams` at a single τ. At each pause, `watch` is told how many are done.

    Also return the successor of `hints.cursor`.
    """
    is_direct = not is_traced(data)
    # A brief sweep needs no pauses, and runs faster in one program with the beginning.
    has_swept = is_direct and plan.is_brief
    data = data if has_swept else steps.with_view(data)
    problem, masks, record, cursor = steps.begin(data, plan, hints, has_swept)
    level = _Level(plan, data, hints, problem, masks, watch, is_direct)
    state = _State(record, None, np.int32(0), np.int32(0), cursor or hints.cursor)
    if is_direct:
        state = level.end_turn(state) if has_swept else state
        while level.goes_on(state):
            state = level.take_turn(state)
    else:
        state = lax.while_loop(level.goes_on, level.take_turn, level.with_room_for_results(state))
    return state.record.solution, state.cursor


class _Level(NamedTuple):
    plan: Plan
    data: Data
    hints: Hints
    problem: Problem
    masks: Masks
    watch: Callable[[int], None]
    is_direct: bool

    def goes_on(self, state: _State) -> Any:
        return state.worker < len(self.plan.workers)

    def take_turn(self, state: _State) -> _State:
        for index in range(len(self.plan.workers)):
            state = self._when(state.worker == index, partial(self._sweep, index), state)
        return self.end_turn(state)

    def end_turn(self, state: _State) -> _State:
        swept = self._stages(state)
        if self.is_direct and np.all(swept == int(Stage.SETTLED)):
            return state._replace(worker=len(self.plan.workers))
        state = self._when(awaits_audit(swept).any(), self._audit, state)
        is_open = self._stages(state) == int(Stage.OPEN)
        out_of_room, refuted, gave_up = (
            (is_open & (swept == int(stage))).any()
            for stage in (Stage.OPEN, Stage.PLAUSIBLE, Stage.FAILED)
        )
        worker = self.plan.next_worker(state.worker, state.n_refuted, out_of_room, refuted, gave_up)
        return state._replace(worker=worker, n_refuted=state.n_refuted + (refuted & ~out_of_room))

    def _sweep(self, index: int, state: _State) -> _State:
        shared = self.data, self.plan, index, self.problem
        cursor = steps.enter(*shared, self.hints, state.record)
        advance = partial(steps.advance, *shared, self.masks, self.hints.limits, state.n_refuted)
        run = self._with_pauses if self.is_direct else lambda step, *start: step(None, *start)
        record, cursor = run(advance, state.record, cursor)
        is_kept = index == 0 and state.cursor is not None
        return state._replace(record=record, cursor=cursor if is_kept else state.cursor)

    def _with_pauses(self, advance: Any, record: Record, cursor: Any) -> tuple[Record, Any]:
        """Pauses fall between rounds, so when they come has no bearing on the result."""
        n, p = self.data.X.shape
        n_iter = _FIRST_PAUSE_ENTRIES / (n * min(n, p) + n * p / 16)
        while True:
            start = time.perf_counter()
            record, cursor = advance(np.int32(min(1 + n_iter, 2**30)), record, cursor)
            if np.asarray(cursor.is_over):
                return record, cursor
            n_iter = max(n_iter * min(_PAUSE_SECONDS / (time.perf_counter() - start), 8), 1)
            self.watch(int(np.sum(np.asarray(record.stages) != int(Stage.OPEN))))

    def _audit(self, state: _State) -> _State:
        record, earlier, *_ = self.with_room_for_results(state)
        record, earlier = steps.audit(self.data, self.problem, self.hints.limits, record, earlier)
        return state._replace(record=record, earlier=earlier)

    def with_room_for_results(self, state: _State) -> _State:
        """Results need keeping only if a later turn can come up with a different fit."""
        is_needed = state.earlier is None and self.plan.can_refit
        return state._replace(earlier=no_results(state.record)) if is_needed else state

    def _stages(self, state: _State) -> Any:
        return np.array(state.record.stages) if self.is_direct else state.record.stages

    def _when(self, needed: Any, update: Callable[[_State], _State], state: _State) -> _State:
        if self.is_direct:
            return update(state) if needed else state
        return when(needed, update, state)
