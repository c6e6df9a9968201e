"""Run an iterative solver one iteration at a time, on all the rows and on the columns of a mask.

A new mask acts as if the other columns had been deleted: the solver is set up again without them,
from its current iterate. Any iterate can be audited, which gives it a gap on the whole problem.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from jaxqr.certificate.audit import audit
from jaxqr.certificate.gap import Limits, is_within, status
from jaxqr.derivatives.tangent import differentiable
from jaxqr.design.dense import LARGEST_BLOCK
from jaxqr.engine.state import Start, null_start, warm_start
from jaxqr.model.fits import Fits
from jaxqr.model.problem import Data, Problem, prepare
from jaxqr.model.subproblem import Subproblem, kept_columns, whole, working_set
from jaxqr.primitives.numerics import indices, when
from jaxqr.primitives.reductions import count, some
from jaxqr.solvers.base import Iterate, Stepped, SteppingSolver
from jaxqr.solvers.stopping import check_iterate

Mask = Bool[Array, "columns"]


class Setting(NamedTuple):
    """What no iteration changes. No derivative passes through it."""

    problem: Problem
    start: Iterate
    step_size: Array | None
    limits: Limits


class StepState(NamedTuple):
    """A solver after `n_iter` iterations, of which the last was on the columns in `mask`."""

    stepped: Stepped
    mask: Array
    n_iter: Array


def make_setting(
    data: Data, init: Start | None, step_size: Array | None, limits: Limits
) -> Setting:
    data, init, step_size = lax.stop_gradient((data, init, step_size))
    problem = prepare(data)
    if step_size is not None:
        problem = replace(problem, valid=problem.valid & (step_size > 0) & jnp.isfinite(step_size))
    start = null_start(problem) if init is None else warm_start(problem, data.lams[0], init)
    return Setting(problem, start, step_size, limits)


def first_state(data: Data, solver: SteppingSolver, setting: Setting) -> StepState:
    mask = jnp.ones(setting.problem.norms.size, bool)
    return StepState(_set_up(data, solver, setting, mask, setting.start), mask, jnp.int32(0))


def next_state(
    data: Data, solver: SteppingSolver, setting: Setting, state: StepState, mask: Mask | None
) -> StepState:
    mask, n_iter = jnp.ones_like(state.mask) if mask is None else mask, state.n_iter + 1
    stepped = when(
        some(mask != state.mask),
        lambda last: _set_up(data, solver, setting, mask, last.iterate),
        state.stepped,
    )
    sub, lam = kept_columns(setting.problem, mask, pack=False), lax.stop_gradient(data.lams[0])
    return StepState(solver.iterate(sub, lam, stepped, n_iter, setting.step_size), mask, n_iter)


def _set_up(
    data: Data, solver: SteppingSolver, setting: Setting, mask: Mask, start: Iterate
) -> Stepped:
    sub = _copied_if_dense(setting.problem, mask)
    start = start._replace(coef=jnp.where(sub.norms > 0, start.coef, 0))
    return solver.set_up(sub, lax.stop_gradient(data.lams[0]), start, setting.step_size)


def _copied_if_dense(problem: Problem, mask: Mask) -> Subproblem:
    """ADMM factorises only columns that were copied. Copied or not, column j has slot j + 1."""
    n, p = problem.design.shape
    if problem.design.is_explicit and n * p <= LARGEST_BLOCK:
        return working_set(problem, jnp.where(mask, indices(p), p))
    return kept_columns(problem, mask, pack=False)


def solution_of(data: Data, unconverged: str, setting: Setting, state: StepState) -> Fits:
    return differentiable(_audited, unconverged)(data, (setting, state))[0]


def _audited(data: Data, progress: tuple[Setting, StepState]) -> Fits:
    """Return the iterate as it is, even if an earlier one or the null fit was better."""
    setting, state = progress
    problem, limits, lam = setting.problem, setting.limits, data.lams[0]
    centered, dual, _ = state.stepped.iterate
    dual = check_iterate(
        whole(problem), lam, centered, dual, limits.tol, is_last=jnp.bool_(True)
    ).dual
    coef, dual, _, certificate = audit(problem, lam, centered, dual, limits.tol)
    is_proved = is_within(certificate.strict_gap, certificate.rounding, limits)
    found = coef[1:], coef[0], dual, certificate.objective, certificate.gap
    coef, intercept, dual, objective, gap = (jnp.where(problem.valid, a, jnp.nan) for a in found)
    code = status(is_valid=problem.valid, is_proved=is_proved, is_spent=True)
    counts = state.n_iter, count(state.mask)
    return Fits(coef, intercept, dual, lam, data.tau, objective, gap, code, *counts)[None]
