"""Solve a joint fit: stack it, raise the barriers until they hold, and unstack it."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.core.dispatch import fit_path
from jaxqr.core.fit import Options
from jaxqr.derivatives.tangent import differentiable
from jaxqr.design import Coo
from jaxqr.design.sharding import shard_count
from jaxqr.driver.compilation import jit_by_data
from jaxqr.joint import guide
from jaxqr.joint.stacking import Stack, as_start, constants, stack
from jaxqr.joint.unstacking import unstack
from jaxqr.model.problem import Data
from jaxqr.primitives.transfers import is_traced, on_device
from jaxqr.reports.diagnosis import report_failures
from jaxqr.solution import Solution
from jaxqr.workers.contract import Hints, Limits

# The stacked problem gets this share of the tolerance. The rest is for ordering the intercepts.
_STACKED_SHARE = 0.7
# A barrier that a multiplier has come this close to is raised by this factor, so many times.
_STRAINED, _RAISE, _MAX_RAISES = 0.9, 16, 8


class _Try(NamedTuple):
    left: Array
    fit: Solution
    n_tries: Array
    goes_on: Array


def fit_jointly(
    data: Data, options: Options, *, at: Array | Coo | None = None, shares_slopes: bool = False
) -> Solution:
    """Fit what `build_data` has checked, and report a failure if the call is eager."""
    data, at = on_device((data, at))
    if any(shard_count(leaf) > 1 for leaf in jax.tree.leaves((data, at))):
        raise ValueError("A joint fit needs its arrays on one device. Use solve for sharded ones.")
    shares_slopes |= data.tau.size == 1
    apart, plan = None, options.plan(fixed := _apart(data))
    n_points = (data.X if at is None else at).shape[0]
    is_guided = not shares_slopes and plan.solver == "simplex" and guide.suits(data, n_points)
    if not shares_slopes and not is_guided:
        apart = fit_path(plan, fixed, Hints(options.limits(plan)))
    stacked, start = _stacked(data, at, apart, shares_slopes, is_guided)
    plan = options.plan(stacked.data)
    limits = options.limits(plan)
    aims = limits._replace(tol=limits.tol * limits.tol.dtype.type(_STACKED_SHARE))

    def again(state: _Try) -> _Try:
        raised, budget = _prepared(still, state, aims)
        return _after(raised, state, fit_path(plan, raised, Hints(budget, state.fit)), limits)

    still = lax.stop_gradient(stacked.data)
    if is_traced(still):
        last = lax.while_loop(lambda state: state.goes_on, again, start)
    else:
        last = again(start)
        while last.goes_on:
            last = again(last)
    fits = _unstacked(data, stacked, last.fit, limits)
    report_failures(data, fits, plan, limits)
    return fits


@jax.jit
def _apart(data: Data) -> Data:
    return lax.stop_gradient(replace(data, lams=data.lams.reshape(-1, 1)))


@partial(jit_by_data, static_argnums=(3, 4))
def _stacked(
    data: Data, at: Any, apart: Solution | None, shares_slopes: bool, is_guided: bool
) -> tuple[Stack, _Try]:
    """Start from the levels fitted apart, or from the constants, or from where those lead."""
    stacked = stack(data, at, shares_slopes)
    order, (n, p) = stacked.order, data.X.shape
    if apart is None:
        zeros = partial(jnp.zeros, dtype=data.y.dtype)
        start = as_start(
            stacked,
            constants(data)[order],
            zeros((1 if shares_slopes else order.size, p)),
            zeros((order.size, n)),
        )
    else:
        start = as_start(stacked, *(a[order, 0] for a in (apart.intercept, apart.coef, apart.dual)))
    if is_guided:
        coef, dual = guide.approach(*lax.stop_gradient((stacked.data, start.coef[0])))
        start = replace(start, coef=coef[None], dual=dual[None])
    first = _Try(stacked.data.loss.left, start, jnp.int32(0), jnp.bool_(True))
    return stacked, lax.stop_gradient(first)


@jax.jit
def _prepared(data: Data, state: _Try, limits: Limits) -> tuple[Data, Limits]:
    assert data.sides is not None
    budget = limits._replace(max_iter=limits.max_iter - state.fit.n_iter[0])
    return replace(data, sides=data.sides._replace(left=state.left)), budget


@jax.jit
def _after(data: Data, state: _Try, fit: Solution, limits: Limits) -> _Try:
    loss, fit = data.loss, replace(fit, n_iter=state.fit.n_iter + fit.n_iter)
    is_barrier = (loss.right == 0) & (loss.weights > 0)
    is_strained = jnp.any(is_barrier & (fit.dual[0] < _STRAINED * loss.lower))
    goes_on = is_strained & (state.n_tries < _MAX_RAISES) & (fit.n_iter[0] < limits.max_iter)
    return _Try(jnp.where(is_barrier, _RAISE, 1) * loss.left, fit, state.n_tries + 1, goes_on)


@jit_by_data
def _unstacked(data: Data, stacked: Stack, fit: Solution, limits: Limits) -> Solution:
    fit = differentiable(lambda _, found: found)(stacked.data, fit)
    return unstack(data, stacked, jax.tree.map(lambda field: field[0], fit), limits)
