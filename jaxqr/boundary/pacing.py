"""Run the rounds of a direct call from Python, as `engine/rounds.py` and `batches.py` do in JAX.

Each step is a program of its own, so one that is never reached is never compiled. Between programs
Python can show progress and answer Ctrl-C, and several levels can run on several cores.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxqr.array_types import as_leaf
from jaxqr.boundary.programs.options import program
from jaxqr.boundary.running.progress import progress_bar
from jaxqr.boundary.running.threads import map_on_cores, n_threads
from jaxqr.engine.grid import Grid, default_grid
from jaxqr.engine.plan import Plan, Sizes, for_a_batch, n_steps
from jaxqr.engine.rounds import take_step
from jaxqr.engine.state import Hints, Start, State, Task, begin, shared_by_levels
from jaxqr.model.fits import Fits, is_failure
from jaxqr.model.problem import Data, Problem, View, are_sizes, by_level, prepare
from jaxqr.screening.sphere import Moments

Tree = TypeVar("Tree")

# A direct call returns to Python about this often, so that Ctrl-C works.
_PAUSE_SECONDS = 0.5
# Until a step has been timed, pivoting pauses once its rounds have read this many entries of X.
_FIRST_PAUSE_ENTRIES = 2**28
# A larger X is prepared by a program of its own, which the grid and other fits can share.
_ONE_PROGRAM_ENTRIES = 2**20
# Up to this many levels use the programs of a single fit, rather than compile a batch's own.
_FEW_LEVELS = 16


def fit_paced(data: Data, plan: Plan, hints: Hints, *, bar_delay: float) -> Fits:
    with progress_bar(data.tau.size, data.lams.shape[-1], bar_delay) as watch:
        if data.tau.ndim == 0:
            return _fit_level(plan, data, hints, partial(watch, 0))
        return _fit_levels(plan, data, hints, watch)


def _fit_level(plan: Plan, data: Data, hints: Hints, watch: Callable[[int], None]) -> Fits:
    """At each pause, tell `watch` how many λ are done."""
    problem = _problem_of(data, hints.view) if data.X.n_entries > _ONE_PROGRAM_ENTRIES else None
    task, state = _begin(data, plan.for_one_level(), hints, problem)
    task, last_step, n_rounds, since = _restored(task, (data, hints, problem)), -1, 0.0, 0.0
    first = _FIRST_PAUSE_ENTRIES / math.prod(data.X.shape) * plan.sizes[0].solver.gives_vertices
    # If a program ran out of memory, `block_until_ready` raises, where `np.array` would hang.
    while (step := int(np.array(state.step.block_until_ready()))) < n_steps(plan.sizes):
        watch(int(np.count_nonzero(np.array(state.record.stages))))
        # Scale the number of rounds so that they fill one pause. It has no bearing on the result.
        now = time.perf_counter()
        growth = _PAUSE_SECONDS / max(now - since, _PAUSE_SECONDS / 8, 1e-9)
        n_rounds = (1 + n_rounds) * growth if step == last_step else first
        last_step, since = step, now
        state = _take_step(data, plan.sizes, step, task, np.int32(min(1 + n_rounds, 2**30)), state)
    return state.record.solution


def _fit_levels(plan: Plan, data: Data, hints: Hints, watch: Callable[[int, int], None]) -> Fits:
    """Fit the levels in rising order, each from the one before, with a run of them on each core."""
    size, own = data.tau.size, jax.tree.map(np.asarray, (by_level(data), hints.unpenalised_dual))
    threads = n_threads(size, data, data.platform)
    shares = plan.shares_starts and hints.init is None and size > 1

    def level_at(index: int) -> tuple[Data, Array | None]:
        fields, dual = jax.tree.map(lambda field: field[index], own)
        return replace(data, **fields), dual

    if size > _FEW_LEVELS:
        first = level_at(0)[0]
        view, moments = _restored(_shared_by_levels(first), first)
        plan, hints = for_a_batch(plan, data), hints._replace(view=view, moments=moments)
    cold, fits = Start.cold(data) if shares else None, {}

    def fit(index: int, neighbour: Start | None) -> Fits:
        level, dual = level_at(index)
        given = hints._replace(neighbour=neighbour, unpenalised_dual=dual)
        return _fit_level(plan, level, given, partial(watch, index))

    def fit_run(members: np.ndarray) -> None:
        start = cold
        for index in members.tolist():
            found = fit(index, start)
            if start is not cold and is_failure(np.asarray(found.status)).any():
                found = fit(index, cold)
            watch(index, found.lam.size)
            is_sound = shares and not is_failure(np.asarray(found.status)).any()
            fits[index], start = found, Start.of(found) if is_sound else cold

    runs = np.array_split(np.argsort(own[0]["tau"]), threads if shares else size)
    map_on_cores(fit_run, runs, threads)
    # Stacked on the host, since a program for it would be compiled for each number of levels.
    stacked = jax.tree.map(lambda *fields: np.stack(fields), *map(fits.get, range(size)))
    return jax.device_put(stacked, fits[0].coef.sharding if fits[0].coef.committed else None)


def grid_paced(data: Data, unpenalised_dual: Array | None, shares: Array) -> Grid:
    """Like `grid_of`, but it shares the program that prepares the problem with the fit to come."""

    def at_level(index: tuple[int, ...]) -> Grid:
        tau, dual = jax.tree.map(lambda a: np.asarray(a)[index], (data.tau, unpenalised_dual))
        level = replace(data, tau=tau, lams=shares)
        return _default_grid(level, _problem_of(level, None), dual)

    grids = map(at_level, np.ndindex(data.tau.shape))
    return jax.tree.map(lambda *a: np.reshape(a, data.tau.shape + a[0].shape), *grids)


def _problem_of(data: Data, view: View | None) -> Problem:
    """Leave out the λ, so that one program serves any number of them."""
    data = replace(data, lams=as_leaf(np.zeros(1, data.y.dtype)))
    return _restored(_prepare(data, view), (data, view))


@program
def _prepare(data: Data, view: View | None) -> Problem:
    return _by_reference(prepare(data, view), (data, view))


@program
def _default_grid(data: Data, problem: Problem, unpenalised_dual: Array | None) -> Grid:
    return default_grid(problem, unpenalised_dual, data.lams)


@partial(program, static_argnums=(1,))
def _begin(data: Data, plan: Plan, hints: Hints, problem: Problem | None) -> tuple[Task, State]:
    checked = problem and replace(problem, valid=problem.valid & are_sizes(data.lams))
    task, state = begin(data, plan, hints, checked)
    return _by_reference(task, (data, hints, problem)), state


@program
def _shared_by_levels(data: Data) -> tuple[View, Moments]:
    return _by_reference(shared_by_levels(data), data)


@partial(program, static_argnums=(1, 2), donate_argnums=(5,))
def _take_step(_: Data, sizes: Sizes, step: int, task: Task, n: Array, state: State) -> State:
    """The data is passed for `program`, which chooses the compiler's options by it."""
    return take_step(task, sizes, step, n, state)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Argument:
    """Stands in a program's result for one of its arguments, such as X, which XLA would copy."""

    position: int


def _by_reference(result: Tree, arguments: object) -> Tree:
    found = {id(leaf): _Argument(k) for k, leaf in enumerate(jax.tree.leaves(arguments))}
    return jax.tree.map(lambda leaf: found.get(id(leaf), leaf), result)


def _restored(result: Tree, arguments: object) -> Tree:
    leaves = jax.tree.leaves(arguments)
    return jax.tree.map(
        lambda node: leaves[node.position] if isinstance(node, _Argument) else node,
        result,
        is_leaf=lambda node: isinstance(node, _Argument),
    )
