"""The worker for tall data, after Portnoy & Koenker (1997): solve on the rows near the fit.

The other rows are averaged into three: those above the fit, below it and on it. Sharing
out an average's dual value gives a feasible θ for all rows, so the usual certificate
shows whether any of them lay on the wrong side.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design.operators import Block
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Fit, Subproblem, kept_columns
from jaxqr.primitives.numerics import divide, dot, epsilon, indices, scramble
from jaxqr.solvers.iteration import Iterate, Solver
from jaxqr.workers.contract import Attempt, Proposal, Request
from jaxqr.workers.iterating import single_proposal

# Too narrow a band lets its fit overshoot, so the next centre is the best of these steps.
_DAMPINGS = (1.0, 0.5, 0.2, 0.05, 0.01)


class _State(NamedTuple):
    """`center` is the fit, by slot, around which the band of rows lies."""

    center: Array
    reach: Array
    step: Array
    has_pilot: Array


@dataclass(frozen=True)
class RowScreening:
    solve: Solver
    n_rows: int
    can_tighten: bool
    lookahead: int = 1
    group: int = 1
    patience: int = 10

    def start(self, problem: Problem, fit: Fit | None) -> _State:
        center = jnp.zeros(problem.design.shape[1] + 1, problem.y_unit.dtype)
        if fit is not None:
            center = jnp.concatenate([fit.intercept[None], fit.coef])
        # A row with large entries moves further when the coefficients change.
        scales = divide(jnp.sqrt(jnp.sum(problem.loss.weights)), problem.norms)
        leverage = problem.design.squared_row_norms(scales)
        reach = jnp.sqrt(1 + leverage)
        return _State(center, reach, jnp.ones_like(problem.y_unit), has_pilot=jnp.bool_(False))

    def advance(self, problem: Problem, state: _State, request: Request) -> tuple[_State, Proposal]:
        whole = kept_columns(problem, request.keep, pack=False)
        loss, lam = problem.loss, request.lams[0]
        center = jnp.where(whole.norms > 0, state.center, 0)
        residual = loss.y - whole.operator.matvec(center)
        rows, weights, groups = self._choose_rows(problem, state, residual)
        sub = _reduced(problem, whole, rows, weights, groups)

        slopes = jnp.concatenate([divide(request.fit.dual, loss.weights)[rows], _sides(loss.tau)])
        start = Iterate(center, slopes * sub.loss.weights, state.step, jnp.int32(0))
        result = self.solve(sub, lam, start, request.tol, request.budgets[0])
        slopes = divide(result.dual, sub.loss.weights)
        shares = dot(slopes[self.n_rows :], groups).at[rows].add(slopes[: self.n_rows] * weights)
        # A pilot's sample is reweighted, so its dual may lie outside the rows' own box.
        dual = jnp.where(state.has_pilot, shares, 0)

        center = _damped(whole, lam, center, result.coef, residual)
        state = _State(center, state.reach, result.step, has_pilot=jnp.bool_(True))
        return state, single_proposal(
            whole, result._replace(dual=dual), jnp.bool_(True), jnp.bool_(False)
        )

    def is_setback(self, attempt: Attempt, n_tries: Array, can_gain: Array) -> Array:
        return attempt.finished

    def _choose_rows(
        self, problem: Problem, state: _State, residual: Array
    ) -> tuple[Array, Array, Array]:
        """Return the rows, their weights, and each row's weight in the three averages.

        The first call draws a pilot sample at random instead, and averages nothing.
        """
        weights = problem.loss.weights
        noise = epsilon(residual.dtype) ** 0.7
        distance = jnp.abs(residual) / problem.y_unit
        luck = scramble(weights.size, weights.dtype)
        score = jnp.where(state.has_pilot, jnp.maximum(distance, noise * (1 + luck)), luck)
        score = jnp.where(weights > 0, score / jnp.where(state.has_pilot, state.reach, 1), jnp.inf)
        rows = lax.top_k(-score.astype(jnp.float32), self.n_rows)[1]

        side = jnp.where(distance <= noise, 2, jnp.where(residual > 0, 0, 1))
        rest = weights.at[rows].set(0) * state.has_pilot
        groups = jnp.where(side == indices(3)[:, None], rest, 0)
        inflation = jnp.where(state.has_pilot, 1, jnp.sum(weights) / jnp.sum(weights[rows]))
        return rows, weights[rows] * inflation, groups


def _sides(tau: Array) -> Array:
    return jnp.stack([tau, tau - 1, jnp.zeros_like(tau)])


def _reduced(
    problem: Problem, whole: Subproblem, rows: Array, weights: Array, groups: Array
) -> Subproblem:
    totals = jnp.sum(groups, axis=1)
    shares = divide(groups, totals[:, None])
    X = jnp.concatenate([problem.design.take_rows(rows), problem.design.rmatvec(shares)])
    y = jnp.concatenate([problem.loss.y[rows], dot(shares, problem.loss.y)])
    weights = jnp.concatenate([weights, totals])
    columns = jnp.concatenate([jnp.ones_like(y)[None], X.T])
    columns = jnp.where((whole.norms > 0)[:, None] & (weights > 0), columns, 0)
    return whole._replace(operator=Block(columns), loss=problem.loss._replace(y=y, weights=weights))


def _damped(whole: Subproblem, lam: Array, center: Array, coef: Array, residual: Array) -> Array:
    change = whole.operator.matvec(coef - center)

    def gain(damping: Array) -> Array:
        losses = whole.loss.values(residual - damping * change) - whole.loss.values(residual)
        penalties = whole.penalty.values(lam, center + damping * (coef - center))
        return jnp.sum(losses) + jnp.sum(penalties)

    dampings = jnp.array(_DAMPINGS, lam.dtype)
    return center + dampings[jnp.argmin(lax.map(gain, dampings))] * (coef - center)
