"""Solve a joint fit: stack it, raise the penalty on crossing until none is left, and unstack it."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr.boundary.call import Call, plan_for, run_plan
from jaxqr.boundary.programs.options import program
from jaxqr.boundary.programs.store import stored
from jaxqr.boundary.reports.narrowing import call_wide, widened, widened_data
from jaxqr.boundary.running.tracing import on_device, repeat_while
from jaxqr.boundary.solution import Solution
from jaxqr.certificate.audit import audit
from jaxqr.certificate.gap import Limits, is_within, status
from jaxqr.design import Matrix, Stacked
from jaxqr.engine.plan import limits_for
from jaxqr.engine.state import Hints, Start
from jaxqr.joint import interior
from jaxqr.joint.stacking import Stack, constants, stack, stacked_coef
from jaxqr.joint.unstacking import parallel_where_close, unstack
from jaxqr.model.fits import Fits
from jaxqr.model.loss import Loss, Sides
from jaxqr.model.problem import Data, prepare
from jaxqr.primitives.numerics import divide, select

# The stacked problem gets this share of the tolerance. The rest is for the cost of moving the
# intercepts apart afterwards, to remove any crossing.
_STACKED_SHARE = 0.7
# If a multiplier reaches this share of the constraints' penalty, that penalty may be too low to
# enforce them. It is then raised by this factor, at most this many times.
_STRAINED, _RAISE, _MAX_RAISES = 0.9, 16, 8

_unstacked = program(unstack, static_argnums=(4,))


class _Try(NamedTuple):
    """The best fit so far, and the penalty on crossing for the next try.

    `left` holds every row's slope left of zero. For a constraint row, that slope is the penalty.
    """

    left: Array
    fit: Fits
    n_tries: Array
    goes_on: Array


def fit_jointly(call: Call, *, at: Matrix | None = None, shares_slopes: bool = False) -> Solution:
    """Fit the levels together, and report a failure if the call is direct."""
    given_at, options = at, call.options
    data, at = on_device((call.data, at and at.astype(call.data.y.dtype)))
    shares_slopes |= data.tau.size == 1
    limits, n_points = limits_for(data, options), (data.X if at is None else at).shape[0]
    starts_inside = (
        not shares_slopes and options.solver == "auto" and interior.suits(data, n_points)
    )
    apart = None
    if not shares_slopes and not starts_inside:
        fixed = _apart(data)
        apart = run_plan(fixed, plan_for(fixed, options), Hints(limits))
    stacked, last = _stacked(data, at, apart, shares_slopes)
    still, plan = lax.stop_gradient(stacked.data), plan_for(stacked.data, options)
    aims = limits._replace(tol=limits.tol * limits.tol.dtype.type(_STACKED_SHARE))
    may_merge = not shares_slopes and data.y.dtype == np.float32
    if starts_inside:
        last = _by_interior_point(still, last, aims)
    elif may_merge:
        fit, goes_on = _made_parallel(still, last.fit, aims)
        last = last._replace(fit=fit, goes_on=goes_on)

    def again(state: _Try) -> _Try:
        raised, budget = _prepared(still, state, aims)
        fit = run_plan(raised, plan, Hints(budget, Start.of(state.fit)))
        if may_merge:
            fit, _ = _made_parallel(raised, fit, budget)
        return _after(raised, state, fit, limits)

    def gaps_on_originals(_: Data, originals: Data, fits: Fits, tol: Array) -> np.ndarray:
        found = widened(
            (given_at and given_at.astype(np.dtype(float)), fits, last.fit.dual[0], tol)
        )
        gap = call_wide(_gap_on_originals, widened_data(originals), *found, shares_slopes)
        return np.full(fits.gap.shape, gap)

    last = repeat_while(lambda state: state.goes_on, again, last)
    fits = _unstacked(data, stacked, last.fit, limits, options.unconverged)
    call.report(fits)
    return call.named(call.rechecked(fits, gaps_on_originals))


@stored
def _apart(data: Data) -> Data:
    return lax.stop_gradient(replace(data, lams=data.lams.reshape(-1, 1)))


@partial(program, static_argnums=(3,))
def _stacked(
    data: Data, at: Matrix | None, apart: Fits | None, shares_slopes: bool
) -> tuple[Stack, _Try]:
    """Stack the problem. Start from the separate fits `apart`, or else from the null fits."""
    stacked = stack(data, at, shares_slopes)
    order, (n, p) = stacked.order, data.X.shape
    if apart is None:
        slopes = jnp.zeros((1 if shares_slopes else order.size, p), data.y.dtype)
        parts = constants(data)[order], slopes, jnp.zeros((order.size, n), data.y.dtype)
    else:
        parts = apart.intercept[order, 0], apart.coef[order, 0], apart.dual[order, 0]
    coef, dual = stacked_coef(stacked, *parts[:2]), parts[2].ravel()
    dual, (lam,) = jnp.pad(dual, (0, stacked.data.y.size - dual.size)), stacked.data.lams
    # Nothing is proved of it yet.
    code, gap = status(is_proved=False), jnp.ones_like(lam)
    start = _as_fit(stacked.data, coef, dual, jnp.inf * gap, gap, code, jnp.int32(0))
    return stacked, lax.stop_gradient(
        _Try(stacked.data.loss.left, start, jnp.int32(0), jnp.bool_(True))
    )


def _as_fit(data: Data, coef: Array, dual: Array, *findings: Array) -> Fits:
    """Return a fit to the stacked problem, given its objective, gap, status and iterations."""
    fields = coef, 0 * data.lams[0], dual, data.lams[0], data.tau, *findings, jnp.int32(coef.size)
    return Fits(*(field[None] for field in fields))


def _softened(loss: Loss, dual: Array) -> Loss:
    """Make the penalty on each crossing twice its multiplier: a low one magnifies rounding less.

    Any penalty that exceeds the multipliers gives a lower bound on the optimum.
    """
    left = jnp.where(loss.right == 0, 2 * divide(dual, loss.weights), loss.left)
    return loss._replace(by_row=Sides(left, loss.right))


@program
def _by_interior_point(data: Data, state: _Try, limits: Limits) -> _Try:
    """Fit by the interior-point method. If the audit rejects that fit, a solver starts from it."""
    problem, lam = prepare(data), data.lams[0]
    coef, dual, n_steps = interior.approach(problem, lam, state.fit.coef[0], limits.max_iter)
    loss, is_constraint = _softened(problem.loss, dual), problem.loss.right == 0
    steepest = jnp.min(jnp.where(is_constraint, loss.left, 0))
    left = jnp.where(is_constraint, jnp.minimum(problem.loss.left, steepest), loss.left)
    problem, dual = replace(problem, loss=loss), loss.clipped(dual)
    _, feasible, _, certificate = audit(problem, lam, jnp.pad(coef, (1, 0)), dual, limits.tol)
    converged = is_within(certificate.strict_gap, 0.0, limits)
    code = status(is_valid=problem.valid, is_proved=converged, is_spent=True)
    dual = jnp.where(converged, feasible, dual)
    found = _as_fit(data, coef, dual, certificate.objective, certificate.gap, code, n_steps)
    return _Try(
        left, found, state.n_tries, ~converged & (n_steps < limits.max_iter) | ~problem.valid
    )


@stored
def _prepared(data: Data, state: _Try, limits: Limits) -> tuple[Data, Limits]:
    assert data.sides is not None
    budget = limits._replace(max_iter=limits.max_iter - state.fit.n_iter[0])
    return replace(data, sides=data.sides._replace(left=state.left)), budget


@program
def _made_parallel(data: Data, fit: Fits, limits: Limits) -> tuple[Fits, Array]:
    """Give levels the same slopes if they differ only by rounding, and the audit accepts that fit.

    Parallel fits cannot cross, so their intercepts need no margin for rounding. In float32 such a
    margin could cost more than the tolerance.

    Also return whether there is more to do: the fit was not proved, or some slopes still differ.
    """
    problem, lam, design = prepare(data), data.lams[0], cast(Stacked, data.X)
    coef = jnp.pad(parallel_where_close(design, fit.coef[0], problem.norms), (1, 0))
    coef, dual, _, found = audit(problem, lam, coef, fit.dual[0], limits.tol)
    is_proved = is_within(found.strict_gap, 0.0, limits) & problem.valid
    fields: dict = {"coef": coef[1:], "dual": dual, "objective": found.objective, "gap": found.gap}
    fields["status"] = status(is_proved=is_proved)
    parallel = replace(fit, **{name: value[None] for name, value in fields.items()})
    slopes = design.split_columns(coef[1:])[1]
    return select(is_proved, parallel, fit), ~is_proved | jnp.any(slopes != slopes[0])


@stored
def _after(data: Data, state: _Try, fit: Fits, limits: Limits) -> _Try:
    loss, n_iter = data.loss, state.fit.n_iter + fit.n_iter
    is_constraint = (loss.right == 0) & (loss.weights > 0)
    is_strained = jnp.any(is_constraint & (fit.dual[0] < _STRAINED * loss.lower))
    goes_on = is_strained & (state.n_tries < _MAX_RAISES) & (n_iter[0] < limits.max_iter)
    # If the first try fails, its start may have the smaller gap, and may even have been proved.
    keeps = (state.n_tries == 0) & ~fit.converged[0] & (state.fit.gap[0] < fit.gap[0])
    best = select(keeps, state.fit, fit)
    fit = replace(best, status=jnp.where(best.converged, best.status, fit.status), n_iter=n_iter)
    return _Try(jnp.where(is_constraint, _RAISE, 1) * loss.left, fit, state.n_tries + 1, goes_on)


@partial(program, static_argnums=(5,))
def _gap_on_originals(
    data: Data, at: Matrix | None, fits: Fits, dual: Array, tol: Array, shares_slopes: bool
) -> Array:
    """Audit a fit in float32, with its stacked θ, against the data as it was before rounding."""
    stacked = stack(data, at, shares_slopes)
    slopes, loss = fits.coef[stacked.order][: 1 if shares_slopes else None], stacked.data.loss
    coef = jnp.pad(stacked_coef(stacked, fits.intercept[stacked.order], slopes), (1, 0))
    problem = prepare(replace(stacked.data, sides=_softened(loss, dual).by_row))
    return audit(problem, stacked.data.lams[0], coef, dual, tol).certificate.gap
