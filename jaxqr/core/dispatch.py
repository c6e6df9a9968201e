"""Take checked data to the driver, by the route that suits the call."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxqr.core.batches import levels_in_turn, member_by_member
from jaxqr.derivatives.tangent import differentiable
from jaxqr.design.sharding import partitioned, shard_count
from jaxqr.driver.loop import fit_level
from jaxqr.driver.plan import Plan
from jaxqr.model.problem import Data, prepare
from jaxqr.primitives.transfers import is_traced, on_device
from jaxqr.reports.progress import progress_bar
from jaxqr.screening.anchor import grid_top
from jaxqr.solution import Solution
from jaxqr.workers.contract import Hints


def fit_path(plan: Plan, data: Data, hints: Hints, *, progress: bool = False) -> Solution:
    """Fit `data.lams` at each level in `data.tau`."""
    data = on_device(data)
    is_sharded = any(shard_count(leaf) > 1 for leaf in jax.tree.leaves((data, hints)))
    # Inside a `jit` that has captured every argument, only a new operation shows the trace.
    if is_sharded or is_traced((data, hints, jax.device_put(data.tau))):
        if progress:
            raise ValueError("progress needs a direct call, with arrays that are not sharded.")
        sharding = None if is_traced(data) or not plan.is_sequential else data.tau.sharding
        if isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated:
            return _across_devices(plan, sharding, data, hints)
        return _as_one_program(plan, data, hints)
    if data.tau.ndim and not (plan.is_sequential or progress):
        return _as_one_program(plan, data, hints)

    with progress_bar(data.tau.size, data.lams.shape[-1], is_shown=progress) as watch:
        if data.tau.ndim == 0:
            return fit_level(plan, data, hints, partial(watch, 0))[0]
        return levels_in_turn(plan, data, hints, _by_level(data), watch)


def over_levels(function: Callable[[Data], Any], data: Data) -> Any:
    """Apply a function of one quantile level to however many `data` has."""
    if data.tau.ndim == 0:
        return function(data)
    return jax.vmap(lambda fields: function(replace(data, **fields)))(_by_level(data))


def _by_level(data: Data) -> dict[str, Array | None]:
    fields = {"tau": data.tau, "unpenalised_dual": data.unpenalised_dual}
    return fields | {"lams": data.lams} if data.lams.ndim == 2 else fields


def _fit_levels(plan: Plan, data: Data, hints: Hints) -> Solution:
    inner = replace(plan, lams_are_shares=False)
    fit = differentiable(
        member_by_member(inner) if plan.is_sequential else lambda *both: fit_level(inner, *both)[0]
    )

    def at_level(level: Data) -> Solution:
        if plan.lams_are_shares:
            # Out here, so that the grid has its derivative.
            level = replace(
                level, lams=level.lams * grid_top(prepare(level), level.unpenalised_dual)
            )
        return fit(level, hints)

    return over_levels(at_level, data)


@partial(jax.jit, static_argnums=0)
def _as_one_program(plan: Plan, data: Data, hints: Hints) -> Solution:
    return partitioned(partial(_fit_levels, plan), data.X, data, hints)


@partial(jax.jit, static_argnums=(0, 1))
def _across_devices(plan: Plan, sharding: NamedSharding, data: Data, hints: Hints) -> Solution:
    """Give each device its own levels. The partitioner would have every device fit them all."""
    by_level = _by_level(data)
    blanks: dict[str, Any] = dict.fromkeys(by_level)
    shared = replace(data, **blanks)

    def fit(by_level: dict[str, Any], shared: Data, hints: Hints) -> Solution:
        return _fit_levels(plan, replace(shared, **by_level), hints)

    specs = (sharding.spec, PartitionSpec(), PartitionSpec())
    return jax.shard_map(
        fit, mesh=sharding.mesh, in_specs=specs, out_specs=sharding.spec, check_vma=False
    )(by_level, shared, hints)
