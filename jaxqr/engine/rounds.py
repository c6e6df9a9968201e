"""The loop that fits one quantile level along a path. Each round does three things.

1. **Choose** the next few λ, a working set of columns, and on tall data a band of rows.
2. **Solve** that subproblem, from where the last round ended.
3. **Check** the fits on the whole problem, record them, and go on from the first that fails.

When no λ is open, the audit looks at those that the check could not prove. It may reopen them,
which starts another *pass* of rounds. A *step* is a run of rounds of one size, or an audit.
"""

from dataclasses import replace
from functools import partial
from operator import attrgetter

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.engine.capping import closed_beyond_cap
from jaxqr.engine.checking import audit_next, check_attempts
from jaxqr.engine.choosing import choose
from jaxqr.engine.lockstep import in_lockstep
from jaxqr.engine.plan import Plan, Size, Sizes, n_steps
from jaxqr.engine.state import Hints, State, Task, begin
from jaxqr.model.fits import Fits
from jaxqr.model.problem import Data, Problem
from jaxqr.model.subproblem import HeldColumns
from jaxqr.primitives.numerics import in_loop, numpy_promotion
from jaxqr.primitives.reductions import some

# The most passes of an exact solver, and of an inexact one. If the plan has both, the inexact
# solver takes over at the exact one's last pass.
_EXACT_PASSES, _PASSES = 3, 9
# If a path has had to leave its band of rows more often than this, it goes on with all the rows.
_RETURNS_TO_BAND = 3

_is_open, _awaits_audit = attrgetter("is_open"), attrgetter("awaits_audit")

# The state, the last working set, and how many rounds are left.
_Carry = tuple[State, HeldColumns | None, Array | None]


def fit_level(plan: Plan, data: Data, hints: Hints) -> Fits:
    """Fit `data.lams` at a single τ. `boundary/pacing.py` takes the same steps from Python."""
    task, state = _begin(data, plan.for_one_level(), hints)
    steps = range(n_steps(plan.sizes))

    def every_step(state: State) -> State:
        # The TPU's compiler crashes if a loop hands its state, untouched, to a loop inside it.
        state = state._replace(step=lax.optimization_barrier(state.step))
        for step in steps:
            state = _take_step(task, plan.sizes, step, None, state)
        return state

    return lax.while_loop(lambda state: state.step < len(steps), every_step, state).record.solution


def take_step(task: Task, sizes: Sizes, step: int, n_rounds: Array | None, state: State) -> State:
    """Repeat a round or the audit while it is this step's turn, but at most `n_rounds` times.

    It takes the sizes and not the plan, so that calls with other options can share its program.
    """

    def once(carry: _Carry) -> _Carry:
        state, held, n_left = carry
        now = task._replace(problem=in_loop(task.problem, state.step))
        if step < len(sizes):
            state, held = _round(now, sizes, step, state, held)
        else:
            state = _audit(now, sizes, state)
        if task.limits.max_size is not None:
            state = state._replace(record=closed_beyond_cap(state.record))
        return state.with_next_step(sizes), held, None if n_left is None else n_left - 1

    def goes_on(carry: _Carry) -> Array:
        state, _, n_left = carry
        return (state.step == step) & (n_left is None or n_left > 0)

    held = _room_to_hold(task.problem, sizes[step]) if step < len(sizes) else None
    return lax.while_loop(goes_on, once, (state, held, n_rounds))[0]


# JAX then traces each of these once for a shape, however many fits a user's function holds.
_begin = jax.jit(numpy_promotion()(begin), static_argnums=1)
_take_step = jax.jit(numpy_promotion()(take_step), static_argnums=(1, 2))


def _room_to_hold(problem: Problem, size: Size) -> HeldColumns | None:
    """If X is stored only by rows, a column is slow to read. So keep each round's for the next."""
    design, width = problem.design, size.columns
    is_by_rows = design.block is None and design.by_rows(problem.fit_intercept) is not None
    return HeldColumns.empty(problem, width) if is_by_rows and width else None


def _round(
    task: Task, sizes: Sizes, step: int, state: State, held: HeldColumns | None
) -> tuple[State, HeldColumns | None]:
    size = sizes[step]
    if size.is_lockstep and size.lams > 1:
        alone = (replace(size, lams=1),)

        def one_round(task: Task, state: State) -> State:
            return _round(task, alone, 0, state, None)[0]

        return in_lockstep(one_round, _is_open, size.lams, task, state), None
    chosen = choose(task, size, state, held)
    attempts = size.solver.solve(chosen.band.sub, chosen.request, chosen.band.start)
    state, is_outgrown = check_attempts(task, size, state, chosen, attempts)
    moves_up = is_outgrown & (step + 1 < len(sizes))
    tries = state.tries._replace(n_idle=jnp.where(moves_up, 0, state.tries.n_idle))
    state = state._replace(size=state.size + moves_up, tries=tries)
    if step > 0 and sizes[step - 1] != size == replace(sizes[step - 1], rows=None):
        # The band failed at one λ. Once that is closed, give the band another chance.
        returns = (tries.n_all + state.n_passes == 0) & (state.n_returns < _RETURNS_TO_BAND)
        state = state._replace(size=state.size - returns, n_returns=state.n_returns + returns)
    return state, held and HeldColumns(chosen.columns.ids, chosen.columns.columns)


def _audit(task: Task, sizes: Sizes, state: State) -> State:
    """Audit the unproved fits, and reopen those that it refutes if a pass is left.

    In the next pass an exact solver perturbs y less, and an inexact one aims at a smaller gap.
    """
    n_exact, n_passes = sum(not size.solver.stops_at_tol for size in sizes), state.n_passes + 1
    was_exact, size = state.size < n_exact, state.size
    if n_exact < len(sizes):
        size = jnp.where(was_exact & (n_passes == _EXACT_PASSES - 1), n_exact, size)
    goes_on = n_passes < jnp.where(size < n_exact, _EXACT_PASSES, _PASSES)

    def audit(task: Task, state: State) -> State:
        reopens = {"plausible": goes_on, "failed": goes_on & was_exact}
        record = audit_next(task, state.record, **reopens, is_lockstep=sizes[0].is_lockstep)
        return state._replace(record=record)

    if sizes[0].is_lockstep and sizes[0].lams > 1:
        audit = partial(in_lockstep, audit, _awaits_audit, sizes[0].lams)
    record = lax.while_loop(
        lambda record: some(record.awaits_audit),
        lambda record: audit(task, state._replace(record=record)).record,
        state.record,
    )
    return state._replace(record=record, n_passes=n_passes, size=size)
