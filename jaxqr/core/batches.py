"""Fit a batch's members one after another, sharing what they can.

Members with the same X and weights share its centring. With the same y too, each starts from the
fit before it. One that then fails is fitted again from cold, as it would have been alone.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxqr.driver.loop import fit_level
from jaxqr.driver.plan import Plan
from jaxqr.driver.steps import with_view
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import entry, indices, with_entry
from jaxqr.primitives.threads import map_on_cores, n_threads
from jaxqr.solution import Solution, Status
from jaxqr.workers.contract import Hints


def levels_in_turn(
    plan: Plan,
    data: Data,
    hints: Hints,
    by_level: dict[str, Any],
    watch: Callable[[int, int], None],
) -> Solution:
    """Fit the levels of a direct call, in rising order, with a run of them for each core."""
    by_level, size = jax.tree.map(np.asarray, by_level), data.tau.size
    shares = plan.shares_starts and hints.init is None and size > 1
    bytes_each = sum(leaf.nbytes for leaf in jax.tree.leaves(data))
    data = with_view(data) if size > 1 else data
    cold = hints._replace(init=_no_start(data, np)) if shares else hints
    fits: list[Any] = [None] * size

    def fit_run(run: np.ndarray) -> None:
        start = cold
        for index in run:
            level = replace(data, **jax.tree.map(lambda a, index=index: a[index], by_level))
            watch(index, 0)
            fit = fit_level(plan, level, start, partial(watch, index))
            if start is not cold and np.asarray(fit.status).any():
                fit = fit_level(plan, level, cold, partial(watch, index))
            watch(index, fit.lam.size)
            fits[index], start = fit, hints._replace(init=fit) if shares else cold

    order = np.argsort(by_level["tau"])
    # The first runs alone, so that the others find its compilation done.
    fit_run(order[:1])
    threads = n_threads(size - 1, bytes_each)
    runs = np.array_split(order[1:], threads if shares else max(1, size - 1))
    map_on_cores(fit_run, runs, threads)
    return _stacked(fits)


def _stacked(fits: list[Solution]) -> Solution:
    """On the host: a program would be compiled for each number of levels."""
    if len(fits) == 1:
        return _with_axis(fits[0])
    return jax.tree.map(
        lambda *fields: jax.device_put(
            np.stack(fields), fields[0].sharding if fields[0].committed else None
        ),
        *fits,
    )


@jax.jit
def _with_axis(fit: Solution) -> Solution:
    return jax.tree.map(lambda field: field[None], fit)


def _no_start(data: Data, xp: Any) -> Solution:
    """Return a solution that is no help as a start, with the shapes of a real one."""
    (n, p), size = data.X.shape, data.lams.shape[-1]
    coef, dual, scalar = (xp.full((size, *shape), np.nan, data.y.dtype) for shape in ([p], [n], []))
    counts = xp.zeros(size, np.int32)
    return Solution(coef, scalar, dual, *[scalar] * 4, counts, counts, counts)


def member_by_member(plan: Plan) -> Callable[[Data, Hints], Solution]:
    """Return a `fit_level` that `vmap` turns into a loop."""

    @custom_vmap
    def fit(data: Data, hints: Hints) -> Solution:
        return fit_level(plan, data, hints)

    @fit.def_vmap
    def in_turn(size: int, is_batched: list[Any], data: Data, hints: Hints) -> tuple[Solution, Any]:
        # Any further `vmap` loops over this one.
        fits = sequential_vmap(partial(_members, plan, size, tuple(is_batched)))(data, hints)
        return fits, jax.tree.map(lambda _: True, fits)

    return fit


def _members(plan: Plan, size: int, is_batched: Any, data: Data, hints: Hints) -> Solution:
    def varies(*names: str) -> bool:
        return any(jax.tree.leaves([getattr(is_batched[0], name) for name in names]))

    def member(index: Array) -> tuple[Data, Hints]:
        return jax.tree.map(
            lambda flag, a: entry(a, index) if flag else a, is_batched, (data, hints)
        )

    view = None if varies("X", "sample_weight") else with_view(member(jnp.int32(0))[0]).view

    def fit(index: Array, init: Solution | None = None) -> Solution:
        level, given = member(index)
        return fit_level(plan, replace(level, view=view), given._replace(init=init or given.init))

    if not plan.shares_starts or hints.init is not None or size < 2 or varies("X", "y"):
        return lax.map(fit, indices(size))
    order = jnp.argsort(data.tau).astype(jnp.int32) if varies("tau") else indices(size)
    cold = _no_start(member(jnp.int32(0))[0], jnp)

    def fit_next(state: tuple[Array, Solution, Solution]) -> tuple[Array, Solution, Solution]:
        rank, start, fits = state
        index = entry(order, rank)
        found = fit(index, start)
        has_failed = jnp.any(found.status != int(Status.CONVERGED))
        is_final = ~has_failed | jnp.isnan(start.intercept[0])
        start = jax.tree.map(lambda a, b: jnp.where(has_failed, a, b), cold, found)
        return (
            rank + is_final,
            start,
            jax.tree.map(lambda a, b: with_entry(a, index, b), fits, found),
        )

    blanks = jax.tree.map(lambda field: jnp.zeros((size, *field.shape), field.dtype), cold)
    return lax.while_loop(lambda state: state[0] < size, fit_next, (jnp.int32(0), cold, blanks))[2]
