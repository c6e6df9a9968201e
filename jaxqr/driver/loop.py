"""The loop that fits one quantile level along a path.

Each λ is in one `Stage`. A worker sweeps the OPEN ones, and leaves each SETTLED, PLAUSIBLE or
FAILED. The audit settles or reopens the last two, and the plan says whose turn is next.

Called directly, this is a Python loop over compiled steps, and a step that is never reached is
never compiled. Under a transformation the same code becomes one `lax.while_loop`.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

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

# Is told how many λ are no longer open.
Watcher = Callable[[int], None]

# A direct call comes up for air, and for Ctrl-C, about this often.
_PAUSE_SECONDS = 0.5
_NEVER: Any = np.int32(2**31 - 1)


class _State(NamedTuple):
    """`turn` is the index of the last worker to sweep, and -1 before the first."""

    record: Record
    earlier: Result | None
    turn: Any
    n_refuted: Any


def fit_level(plan: Plan, data: Data, hints: Hints, watch: Watcher | None = None) -> Solution:
    problem, masks, record = steps.begin(data, plan, hints.limits)
    is_direct = not is_traced(record)
    level = _Level(plan, data, hints, problem, masks, watch, is_direct)
    if not is_direct:
        start = _State(record, level.blank_results(record), np.int32(-1), np.int32(0))
        return lax.while_loop(level.goes_on, level.take_turn, start).record.solution
    state = _State(record, None, -1, 0)
    while level.goes_on(state):
        state = level.take_turn(state)
    return state.record.solution


class _Level(NamedTuple):
    plan: Plan
    data: Data
    hints: Hints
    problem: Problem
    masks: Masks
    watch: Watcher | None
    is_direct: bool

    def goes_on(self, state: _State) -> Any:
        return state.turn < len(self.plan.workers)

    def take_turn(self, state: _State) -> _State:
        before = self._stages(state.record)
        state = self._when(awaits_audit(before).any(), self._audit, state)
        is_open = self._stages(state.record) == int(Stage.OPEN)

        def still_open(stage: Stage) -> Any:
            return (is_open & (before == int(stage))).any()

        is_refuted = still_open(Stage.PLAUSIBLE) & ~still_open(Stage.OPEN) & (state.turn >= 0)
        turn = self.plan.next_turn(
            state.turn,
            state.n_refuted,
            still_open(Stage.OPEN),
            still_open(Stage.FAILED),
            is_open.any(),
        )
        state = state._replace(turn=turn, n_refuted=state.n_refuted + is_refuted)
        for index in range(len(self.plan.workers)):
            state = self._when(turn == index, partial(self._sweep, index), state)
        return state

    def _audit(self, state: _State) -> _State:
        earlier = self.blank_results(state.record) if state.earlier is None else state.earlier
        record, earlier = steps.audit(
            self.data, self.problem, self.hints.limits, state.record, earlier
        )
        return state._replace(record=record, earlier=earlier)

    def _sweep(self, index: int, state: _State) -> _State:
        shared = self.data, self.plan, index, self.problem
        record, cursor = state.record, steps.enter(*shared, self.hints.init, state.record)
        advance = partial(
            steps.advance,
            *shared,
            self.masks,
            self.hints.limits,
            np.int32(state.n_refuted) if self.is_direct else state.n_refuted,
        )
        if not self.is_direct:
            return state._replace(record=advance(_NEVER, record, cursor)[0])
        # Pauses fall between rounds, so when they come has no bearing on the result.
        n, p = self.data.X.shape
        pause_after = 1 + 2**30 / (n * min(n, p) + n * p / 16)
        while True:
            start = time.perf_counter()
            record, cursor = advance(np.int32(min(pause_after, 2**30)), record, cursor)
            is_over = bool(np.asarray(cursor.is_over))
            if self.watch is not None:
                self.watch(np.count_nonzero(self._stages(record)))
            if is_over:
                return state._replace(record=record)
            pause_after *= min(_PAUSE_SECONDS / (time.perf_counter() - start), 8)
            pause_after = max(pause_after, 1)

    def blank_results(self, record: Record) -> Result | None:
        """Earlier results need keeping only if a λ can be audited twice."""
        return no_results(record) if self.plan.can_retry else None

    def _stages(self, record: Record) -> Any:
        return np.asarray(record.stages) if self.is_direct else record.stages

    def _when(self, needed: Array, update: Callable[[_State], _State], state: _State) -> _State:
        if self.is_direct:
            return update(state) if needed else state
        return when(needed, update, state)
