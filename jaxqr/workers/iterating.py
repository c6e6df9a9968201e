"""The worker for the two ADMM solvers: on a working set, or on every column kept."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr.design.sharding import best_columns
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Fit, Subproblem, kept_columns, working_set
from jaxqr.primitives.numerics import count
from jaxqr.solvers.iteration import Iterate, Solver
from jaxqr.workers.contract import Attempt, Proposal, Request

# While the working set may be wrong, a round cuts the gap only by the first factor. Its target
# falls by the second in any case.
_ROUND_GAIN, _LEAST_GAIN = 0.01, 0.5
_FIRST_TOLERANCE = 1e-3
_FULL_SHARE = 0.85


@dataclass(frozen=True)
class Iterating:
    """With no `capacity` every kept column is used, and `pack` allows a copy of them."""

    solve: Solver
    capacity: int | None
    pack: bool = False
    lookahead: int = 1
    group: int = 1
    can_tighten: bool = True
    patience: int = 30

    def start(self, problem: Problem, fit: Fit | None) -> Array:
        """The state is the solver's step, which carries over from one λ to the next."""
        return jnp.ones_like(problem.y_unit)

    def advance(self, problem: Problem, step: Array, request: Request) -> tuple[Array, Proposal]:
        fit, history = request.fit, request.history
        sub = self._subproblem(problem, request)
        tol = request.tol
        is_partial = self.capacity is not None and self.capacity < problem.design.shape[1]
        if is_partial:
            rough = _FIRST_TOLERANCE * _LEAST_GAIN ** history.n_tries.astype(tol.dtype)
            rough = jnp.where(
                history.n_tries > 0, jnp.fmin(rough, _ROUND_GAIN * history.gap), rough
            )
            leaves_out = count(request.priority > -jnp.inf) >= sub.ids.size
            tol = jnp.fmax(tol, rough * leaves_out)
        start = Iterate(sub.gather(fit.coef, fit.intercept), fit.dual, step, jnp.int32(0))
        result = self.solve(sub, request.lams[0], start, tol, request.budgets[0])
        is_full = is_partial & (count(result.coef != 0) > int(_FULL_SHARE * sub.ids.size))
        return result.step, single_proposal(sub, result, tol <= request.tol, is_full)

    def is_setback(self, attempt: Attempt, n_tries: Array, can_gain: Array) -> Array:
        """Count every try: unlike a basis, an inexact iterate can cycle through working sets."""
        return jnp.bool_(True)

    def _subproblem(self, problem: Problem, request: Request) -> Subproblem:
        if self.capacity is None:
            return kept_columns(problem, request.keep, pack=self.pack)
        priority = jnp.where(request.fit.coef != 0, jnp.inf, request.priority)
        return working_set(problem, best_columns(priority, self.capacity, problem.design.shards))


def single_proposal(sub: Subproblem, result: Iterate, finished: Array, is_full: Array) -> Proposal:
    attempt = Attempt(result.coef, result.dual, result.n_iter, finished)
    return Proposal(sub, jax.tree.map(lambda value: value[None], attempt), jnp.int32(1), is_full)
