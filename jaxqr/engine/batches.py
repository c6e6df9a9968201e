"""Fit an array of levels, or a batch under `vmap`, with derivatives.

On a CPU the members of a batch are fitted one after another. Those with the same X and weights
share its centring. If they have the same y too, each starts from the fit before it, its
*neighbour*. A member that fails from there is fitted again from a cold start, as if it were alone.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.sharding import NamedSharding, PartitionSpec

from jaxqr.derivatives.tangent import differentiable
from jaxqr.engine.grid import default_grid
from jaxqr.engine.plan import Options, Plan, Sizes, for_a_batch, limits_for, make_plan
from jaxqr.engine.rounds import fit_level
from jaxqr.engine.state import Hints, Start, shared_by_levels
from jaxqr.model.fits import Fits, is_failure
from jaxqr.model.problem import Data, by_level, over_levels, prepare
from jaxqr.primitives.numerics import entry, indices, numpy_promotion, with_entry
from jaxqr.primitives.reductions import some

# JAX may trace these later, from a rule for `vmap`, outside the public function's context.
_shared_by_levels = jax.jit(numpy_promotion()(shared_by_levels))


def fit_one(data: Data, options: Options, start: Start | None = None) -> Fits:
    """Fit one τ and one λ, from inside another pure function. The result has no axis for λ."""
    return fit_levels(data, make_plan(data, options), Hints(limits_for(data, options), start))[0]


@partial(jax.jit, static_argnums=1)
def fit_levels(data: Data, plan: Plan, hints: Hints) -> Fits:
    """Fit `data.lams` at each level in `data.tau`."""

    def with_sizes(sizes: Sizes) -> Callable[[Data, Hints], Fits]:
        inner = replace(plan, sizes=sizes, lams_are_shares=False)
        return _looping(inner) if plan.is_sequential else partial(fit_level, inner)

    def refuse(*_: object) -> Fits:
        raise ValueError(f'solver="{plan.sizes[0].solver.name}" has no derivatives. Use "auto".')

    other: Callable[..., Fits] | None = refuse if plan.sizes[0].solver.is_one_shot else None
    if plan.sizes_for_derivatives is not None:
        other = with_sizes(plan.sizes_for_derivatives)
    has_cap = hints.limits.max_size is not None
    fit = differentiable(with_sizes(plan.sizes), plan.unconverged, has_cap=has_cap, instead=other)

    def at_level(level: Data, unpenalised_dual: Array | None) -> Fits:
        if plan.lams_are_shares:
            # Computed outside `fit`, so that the grid has its own derivative.
            level = replace(level, lams=_grid(level, unpenalised_dual, plan))
        return fit(level, hints._replace(unpenalised_dual=unpenalised_dual))

    return over_levels(at_level, data, hints.unpenalised_dual, n_at_once=plan.n_levels_at_once)


def _grid(data: Data, unpenalised_dual: Array | None, plan: Plan) -> Array:
    inputs = data, unpenalised_dual
    if plan.unconverged == "zero":
        # Invalid input could turn a derivative of zero into NaN, for all that a batch shares.
        is_valid = prepare(lax.stop_gradient(data)).valid
        inputs = jax.tree.map(lambda a: jnp.where(is_valid, a, lax.stop_gradient(a)), inputs)
    return default_grid(prepare(inputs[0]), inputs[1], data.lams).lams


def fit_across_devices(data: Data, plan: Plan, sharding: NamedSharding, hints: Hints) -> Fits:
    """Give each device its own levels. XLA's partitioner would have every device fit them all."""

    def fit(fields: dict[str, Array], dual: Array | None, data: Data, hints: Hints) -> Fits:
        return fit_levels(replace(data, **fields), plan, hints._replace(unpenalised_dual=dual))  # type: ignore[arg-type]

    specs = (sharding.spec, sharding.spec, PartitionSpec(), PartitionSpec())
    return jax.shard_map(
        fit, mesh=sharding.mesh, in_specs=specs, out_specs=sharding.spec, check_vma=False
    )(by_level(data), hints.unpenalised_dual, data, hints._replace(unpenalised_dual=None))


def _looping(plan: Plan) -> Callable[[Data, Hints], Fits]:
    """Return a `fit_level` that `vmap` turns into a loop."""

    @custom_vmap
    def fit(data: Data, hints: Hints) -> Fits:
        # A batch passes these. Doing so here too lets `vmap` reuse the rounds as already traced.
        view, moments = _shared_by_levels(data)
        return fit_level(plan, data, hints._replace(view=view, moments=moments))

    @fit.def_vmap
    def in_turn(size: int, is_batched: list, data: Data, hints: Hints) -> tuple[Fits, Fits]:
        members = partial(_members, plan=plan, size=size, is_batched=tuple(is_batched))
        # Any further `vmap` loops over this whole batch.
        fits = sequential_vmap(jax.jit(numpy_promotion()(lambda *both: members(*both))))(
            data, hints
        )
        return fits, jax.tree.map(lambda _: True, fits)

    return fit


class _BatchState(NamedTuple):
    n_done: Array
    neighbour: Start
    is_cold: Array
    fits: Fits


def _members(data: Data, hints: Hints, plan: Plan, size: int, is_batched: tuple) -> Fits:
    """Fit a batch. `is_batched` mirrors the data and the hints, with a flag for each array."""

    def varies(*names: str) -> bool:
        return any(jax.tree.leaves([getattr(is_batched[0], name) for name in names]))

    def member(of_batch: Callable[[Array], Array]) -> tuple[Data, Hints]:
        return jax.tree.map(lambda flag, a: of_batch(a) if flag else a, is_batched, (data, hints))

    # Summing gives the first member, or zeros of its shapes if the batch is empty.
    first, _ = member(lambda a: jnp.sum(a[:1], 0, a.dtype))
    plan, blanks = for_a_batch(plan, first), _blank_fits(first, size)
    if size == 0:
        return blanks
    view, moments = (None, None) if varies("X", "sample_weight") else _shared_by_levels(first)
    moments = None if varies("y") else moments

    def fit(index: Array, neighbour: Start | None = None) -> Fits:
        level, given = member(lambda a: entry(a, index))
        given = given._replace(neighbour=neighbour, view=view, moments=moments)
        return fit_level(plan, level, given)

    if not plan.shares_starts or hints.init is not None or size == 1 or varies("X", "y"):
        return lax.map(fit, indices(size))
    order = jnp.argsort(data.tau).astype(jnp.int32) if varies("tau") else indices(size)

    def fit_next(state: _BatchState) -> _BatchState:
        index = entry(order, state.n_done)
        found = fit(index, state.neighbour)
        has_failed = some(is_failure(found.status))
        return _BatchState(
            n_done=state.n_done + (state.is_cold | ~has_failed),
            neighbour=Start.of(found)._replace(coef=jnp.where(has_failed, jnp.nan, found.coef)),
            is_cold=has_failed,
            fits=jax.tree.map(lambda a, b: with_entry(a, index, b), state.fits, found),
        )

    start = _BatchState(jnp.int32(0), Start.cold(first), jnp.bool_(True), blanks)
    return lax.while_loop(lambda state: state.n_done < size, fit_next, start).fits


def _blank_fits(data: Data, size: int) -> Fits:
    (n, p), shape = data.X.shape, (size, data.lams.size)
    coef, dual, scalar = (jnp.zeros((*shape, *last), data.y.dtype) for last in ([p], [n], []))
    count = jnp.zeros(shape, jnp.int32)
    return Fits(coef, scalar, dual, scalar, scalar, scalar, scalar, count, count, count)
