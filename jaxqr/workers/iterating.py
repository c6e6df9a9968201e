"""The worker for the two ADMM solvers: on a working set, or on every column kept."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design.sharding import best_columns
from jaxqr.model.band import REST_SHARE, Center, Draw, banded, row_reach
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import (
    Fit,
    Subproblem,
    all_columns,
    kept_columns,
    sparse_working_set,
    stays_sparse,
    working_set,
)
from jaxqr.primitives.numerics import indices, pick, spread
from jaxqr.primitives.reductions import count
from jaxqr.solvers.iteration import Iterate, Solver
from jaxqr.workers.contract import Attempt, Proposal, Request

# While the working set may be wrong, a round cuts the gap only by the first factor. Its target
# falls by the second in any case.
_ROUND_GAIN, _LEAST_GAIN = 0.01, 0.5
_FIRST_TOLERANCE = 1e-3
_FULL_SHARE = 0.85
# A band is far off if its doubt, in units of y, is above this multiple of its share of the rows.
_FAR_DOUBT = 0.5
# A residual within this share of the tolerance, in units of y, has no side.
_TIED_SHARE = 0.1


class _State(NamedTuple):
    """The solver's step carries over from one λ to the next. A band's `center` is by column."""

    step: Array
    center: Center | None


@dataclass(frozen=True)
class Iterating:
    """With no `capacity` every kept column is used, and `pack` allows a copy of them.

    With `n_rows`, each round is solved on a band of that size.
    """

    solve: Solver
    capacity: int | None
    n_rows: int | None = None
    pack: bool = False
    lookahead: int = 1
    group: int = 1
    can_tighten: bool = True
    patience: int = 30

    def start(self, problem: Problem, fit: Fit | None) -> _State:
        step, center = jnp.ones_like(problem.y_unit), None
        if self.n_rows is not None:
            whole = kept_columns(problem, None, pack=False)
            coef = jnp.zeros_like(whole.norms)
            coef = coef if fit is None else whole.gather(fit.coef, fit.intercept)
            center = Center.at(whole, coef, whole.residual(coef, problem.loss.y))
        return _State(step, center)

    def advance(self, problem: Problem, state: _State, request: Request) -> tuple[_State, Proposal]:
        fit, sub = request.fit, self._subproblem(problem, request)
        is_partial = self.capacity is not None and self.capacity < problem.design.shape[1]
        tol = _rough_tol(sub, request) if is_partial else request.tol
        start = Iterate(sub.gather(fit.coef, fit.intercept), fit.dual, state.step, jnp.int32(0))
        if self.n_rows is None:
            result = self.solve(sub, request.lams[0], start, tol, request.budgets[0])
            is_full = jnp.bool_(False)
        else:
            # A fit from a band that is mostly a sample only shows where to look.
            assert state.center is not None
            is_far = state.center.doubt > _FAR_DOUBT * sub.y_unit * self.n_rows / fit.dual.size
            tol = jnp.where(is_far, jnp.fmax(tol, _FIRST_TOLERANCE), tol)
            result, state, is_full = self._on_band(sub, state, request._replace(tol=tol), start)
        is_full |= is_partial & (count(result.coef != 0) > int(_FULL_SHARE * sub.ids.size))
        attempt = Attempt(result.coef, result.dual, result.n_iter, tol <= request.tol)
        attempts = jax.tree.map(lambda value: value[None], attempt)
        return state._replace(step=result.step), Proposal(sub, attempts, jnp.int32(1), is_full)

    def is_setback(self, attempt: Attempt, n_tries: Array, can_gain: Array) -> Array:
        """Count every try: unlike a basis, an inexact iterate can cycle through working sets."""
        return jnp.bool_(True)

    def _subproblem(self, problem: Problem, request: Request) -> Subproblem:
        p = problem.design.shape[1]
        if self.capacity is None:
            return kept_columns(problem, request.keep, pack=self.pack)
        if self.capacity == p and problem.has_block:
            return all_columns(problem)
        priority = jnp.where(request.fit.coef != 0, jnp.inf, request.priority)
        shards = problem.design.shards
        ids = indices(p) if self.capacity == p else best_columns(priority, self.capacity, shards)
        is_sparse = self.n_rows is not None and stays_sparse(problem, self.capacity)
        return (sparse_working_set if is_sparse else working_set)(problem, ids)

    def _on_band(
        self, sub: Subproblem, state: _State, request: Request, start: Iterate
    ) -> tuple[Iterate, _State, Any]:
        """Also say if the band is full, of rows that the fit passes through."""
        assert self.n_rows is not None
        assert state.center is not None
        loss, lam, by_column = sub.loss, request.lams[0], state.center.coef
        center = state.center._replace(coef=sub.gather(by_column[1:], by_column[0]))
        distances = jnp.abs(center.residual)
        is_tied = (distances <= _TIED_SHARE * request.tol * sub.y_unit) & (loss.weights > 0)
        dual = jnp.where(
            is_tied, jnp.clip(start.dual, loss.lower, loss.upper), center.side_duals(sub)
        )
        draw = Draw.of(sub, center, row_reach(sub), distances, self.n_rows)
        negated, rows = lax.top_k(-draw.scores, self.n_rows - 1)
        rows = jnp.pad(rows, (1, 0), constant_values=dual.size)
        chances = draw.chances(-negated.min())
        band = banded(sub, lam, center, rows, chances, dual, sub.operator.rmatvec(dual))

        before = jnp.where(
            indices(rows.size) == 0, band.loss.upper, band.inflation * pick(dual, rows)
        )
        start, tol = start._replace(coef=center.coef, dual=before), request.tol * (1 - REST_SHARE)
        result = self.solve(band, lam, start, tol, request.budgets[0])

        residual = sub.residual(result.coef, loss.y)
        missed = (chances < 1) & ((residual > 0) != (center.residual > 0))
        center = center.towards(sub, lam, result.coef, residual, missed, self.n_rows)
        by_column = jnp.concatenate([center.coef[:1], sub.scatter(center.coef, by_column.size - 1)])
        result = result._replace(dual=dual + spread(result.dual - before, rows, dual.size))
        is_full = center.is_stuck | (count(is_tied) > self.n_rows // 2)
        return result, state._replace(center=center._replace(coef=by_column)), is_full


def _rough_tol(sub: Subproblem, request: Request) -> Array:
    """Do not solve closely while the working set may be wrong."""
    history = request.history
    rough = _FIRST_TOLERANCE * _LEAST_GAIN ** history.n_tries.astype(request.tol.dtype)
    rough = jnp.where(history.n_tries > 0, jnp.fmin(rough, _ROUND_GAIN * history.gap), rough)
    leaves_out = count(request.priority > -jnp.inf) >= sub.ids.size
    return jnp.fmax(request.tol, rough * leaves_out)
