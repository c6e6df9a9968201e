"""Fit a batch's members one after another, sharing what they can.

Members with the same X and weights share its centring. With the same y too, each starts from the
fit before it. One that then fails is fitted again from cold, as it would have been alone.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxqr.driver.loop import fit_level
from jaxqr.driver.plan import Plan
from jaxqr.driver.steps import no_cursor, with_view
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import entry, indices, with_entry
from jaxqr.primitives.reductions import some
from jaxqr.primitives.threads import map_on_cores, n_threads
from jaxqr.solution import Solution, Status
from jaxqr.workers.contract import Hints


class _Progress(NamedTuple):
    rank: Array
    start: Hints
    is_cold: Array
    fits: Solution


def levels_in_turn(
    plan: Plan,
    data: Data,
    hints: Hints,
    by_level: dict[str, Any],
    watch: Callable[[int, int], None],
) -> Solution:
    """Fit the levels of a direct call, in rising order, with a run of them for each core."""
    by_level, size = jax.tree.map(np.asarray, by_level), data.tau.size
    threads = n_threads(size, data)
    data = with_view(data) if size > 1 else data
    fits: list[Any] = [None] * size

    def level(index: int) -> Data:
        return replace(data, **jax.tree.map(lambda values: values[index], by_level))

    shares = _shares_starts(plan, hints, size)
    cold = _cold(plan, level(0), hints, has_same_weights=True) if shares else hints

    def fit_run(members: np.ndarray) -> None:
        start = cold
        for index in members:
            watch(index, 0)
            found, cursor = fit_level(plan, level(index), start, partial(watch, index))
            if start is not cold and np.asarray(found.status).any():
                found, cursor = fit_level(plan, level(index), cold, partial(watch, index))
            watch(index, found.lam.size)
            is_sound = shares and not np.asarray(found.status).any()
            fits[index], start = found, _after(cold, found, cursor) if is_sound else cold

    runs = np.array_split(np.argsort(by_level["tau"]), threads if shares else size)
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


def _shares_starts(plan: Plan, hints: Hints, size: int) -> bool:
    return plan.shares_starts and hints.init is None and size > 1


def _cold(plan: Plan, member: Data, hints: Hints, *, has_same_weights: bool) -> Hints:
    """Return a start that is no help, with the shapes of those that `_after` gives."""
    if has_same_weights and plan.can_resume and member.lams.size == 1:
        return hints._replace(cursor=no_cursor(member, plan))
    return hints._replace(init=_no_fits(member))


def _no_fits(member: Data) -> Solution:
    (n, p), size = member.X.shape, member.lams.size
    coef, dual, scalar = (
        np.full((size, *shape), np.nan, member.y.dtype) for shape in ([p], [n], [])
    )
    counts = np.zeros(size, np.int32)
    fields: list[Any] = [coef, scalar, dual, *[scalar] * 4, counts, counts, counts]
    return Solution(*fields)


def _after(cold: Hints, found: Solution, cursor: Any) -> Hints:
    return cold._replace(init=found) if cursor is None else cold._replace(cursor=cursor)


def _unless(has_failed: Array, start: Hints) -> Hints:
    if start.init is None:
        return start._replace(cursor=start.cursor._replace(is_over=~has_failed))
    spoilt = jnp.where(has_failed, jnp.nan, start.init.coef)
    return start._replace(init=replace(start.init, coef=spoilt))


def member_by_member(plan: Plan) -> Callable[[Data, Hints], Solution]:
    """Return a `fit_level` that `vmap` turns into a loop."""

    @custom_vmap
    def fit(data: Data, hints: Hints) -> Solution:
        return fit_level(plan, data, hints)[0]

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

    # A sum gives the first member, or its shapes if the batch is empty.
    first, (limits, *_) = jax.tree.map(
        lambda flag, a: jnp.sum(a[:1], 0, a.dtype) if flag else a, is_batched, (data, hints)
    )
    blanks = jax.tree.map(lambda a: jnp.zeros((size, *a.shape), a.dtype), _no_fits(first))
    if size == 0:
        return blanks
    view = None if varies("X", "sample_weight") else with_view(first).view

    def fit(index: Array, start: Hints | None = None) -> tuple[Solution, Any]:
        level, given = member(index)
        start = given if start is None else start._replace(limits=given.limits)
        return fit_level(plan, replace(level, view=view), start)

    if not _shares_starts(plan, hints, size) or varies("X", "y"):
        return lax.map(lambda index: fit(index)[0], indices(size))
    order = jnp.argsort(data.tau).astype(jnp.int32) if varies("tau") else indices(size)
    cold = _cold(plan, first, Hints(limits), has_same_weights=not varies("sample_weight"))

    def fit_next(state: _Progress) -> _Progress:
        index = entry(order, state.rank)
        found, cursor = fit(index, state.start)
        has_failed = some(found.status != int(Status.CONVERGED))
        return _Progress(
            rank=state.rank + (state.is_cold | ~has_failed),
            start=_unless(has_failed, _after(cold, found, cursor)),
            is_cold=has_failed,
            fits=jax.tree.map(lambda a, b: with_entry(a, index, b), state.fits, found),
        )

    start = _Progress(jnp.int32(0), cold, jnp.bool_(True), blanks)
    return lax.while_loop(lambda state: state.rank < size, fit_next, start).fits
