"""Choose what a round solves: its λ, its start, its columns and its rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from jaxqr.design.sharding import best_columns
from jaxqr.engine.band import REST_SHARE, Band, choose_rows
from jaxqr.engine.plan import Size
from jaxqr.engine.state import State, Task
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import (
    HeldColumns,
    Subproblem,
    kept_columns,
    sparse_working_set,
    whole,
    working_set,
)
from jaxqr.primitives.numerics import divide, entry, indices, select, take
from jaxqr.primitives.reductions import count, largest, winner
from jaxqr.primitives.shapes import ByColumn, ByLam, Coefficients, Count, Flag, Scalar
from jaxqr.screening.base import Reference, fit_point, kept
from jaxqr.screening.box import box_rule
from jaxqr.solvers.base import Iterate, Request

# An inexact solver aims at this share of the tolerance. Each later pass multiplies its aim by the
# second number.
_FIRST_AIM, _TIGHTENING = 0.8, 0.6
# For an interior point, each further digit costs less than one step.
_ONE_SHOT_TIGHTENING = 0.005
# A working set or a band may lack something, and solving it exactly would then be wasted. So the
# first try aims only at this gap, and each later one at about the square of the last.
_LOOSE_AIM = 1e-3
# Once much of a path has stalled, each new try at a refuted fit gets only this many iterations.
_LONG_SHOT_ITERATIONS = 128
# In lockstep the other fits wait for any that the audit reopens. So that one gets only as many
# iterations as its earlier passes took on average, but at least this many.
_LEAST_RETRY_ITERATIONS = 64
# For an exact solver, each later pass multiplies the perturbation of y by this.
_PERTURBATION_DECAY = 0.03
# A start is extrapolated by at most this many times the path's last step.
_FARTHEST = 2.0
# With a band, columns of a sparse or a stacked X are made dense only up to this many entries.
_LARGEST_COPY = 2**23


class Round(NamedTuple):
    """What one round is to solve.

    Attributes:
        lam_ids: The positions of its λ in the path.
        request: Those λ, with the solver's budgets and tolerance.
        is_null: Where λ is at least λ_max. The null fit is then checked in place of the solver's,
            which at λ_max could be another optimum.
        is_final: Whether the request asks for the full tolerance.
        columns: The working set, on all the rows.
        band: The working set on the chosen rows, which is what the solver gets.
        n_kept: How many columns the box rule has kept, if it is in use.
    """

    lam_ids: Int[Array, "ahead"]
    request: Request
    is_null: Bool[Array, "ahead"]
    is_final: Flag
    columns: Subproblem
    band: Band
    n_kept: Count | None


def choose(task: Task, size: Size, state: State, held: HeldColumns | None) -> Round:
    problem, solver, n_tries = task.problem, size.solver, state.tries.n_all
    lam_ids, request, is_final = _next_lams(task, size, state)
    lam, start = request.lams[0], _start(state, lam_ids[0])
    if solver.follows_path:
        start = _extrapolated(problem, state, lam_ids[0], start)
    is_null = (request.lams >= task.null_lam) & (state.n_passes + n_tries == 0)
    if solver.stops_at_tol:
        # Under `vmap`, a λ that is finished still runs beside the others, and must not delay them.
        is_needed = ~is_null & take(state.record.is_open, lam_ids)
        request = request._replace(budgets=jnp.where(is_needed, request.budgets, 1))

    keep = _screened(task, state, entry(lam_ids, request.n_lams - 1))
    correlation = state.product.correlation
    # After a few tries, offer every column. A user's mask may be wrong, and even with a safe rule
    # the certificate needs a θ that is feasible for the discarded columns.
    offered = None if keep is None or solver.is_one_shot else keep | (n_tries > 2)
    columns = _columns(problem, size, lam, start.coef, correlation, offered, held)
    if solver.gives_vertices:
        columns = columns.perturbed(_PERTURBATION_DECAY ** state.n_passes.astype(lam.dtype))

    start = start._replace(coef=columns.gather(start.coef))
    band = Band(columns, start, start.coef)
    if size.is_lockstep and offered is not None:
        is_in = _is_offered(problem, lam, start.coef, correlation, offered)
        band = band._replace(sub=columns.without(~is_in))
    if size.rows is not None:
        known = state.product._replace(correlation=columns.gather(correlation))
        previous = columns.gather(state.center)
        band = choose_rows(
            columns,
            size.rows,
            lam,
            start,
            previous,
            known,
            n_tries,
            from_vertex=solver.gives_vertices,
        )
    n_kept = None if task.box_point is None or keep is None else count(keep)
    return Round(lam_ids, request, is_null, is_final, columns, band, n_kept)


def _next_lams(task: Task, size: Size, state: State) -> tuple[Int[Array, "ahead"], Request, Flag]:
    """Return the `lam_ids`, the `request` and `is_final` of a `Round`."""
    record, limits, (n, p) = state.record, task.limits, task.problem.design.shape
    lam_ids, lams, n_lams = indices(1), task.lams, jnp.int32(1)
    # A single λ is used as it is. Looking it up would make it vary under `vmap` over the levels,
    # and then they could not share ADMM's factorisation.
    if task.lams.size > 1:
        lam_ids, n_open = largest_lams(task.lams, record.is_open, size.lams)
        lams, n_lams = take(task.lams, lam_ids), jnp.minimum(n_open, state.n_ahead)
    spent = take(record.solution.n_iter, lam_ids)
    budgets = size.solver.limited(limits.max_iter - spent, min(n, size.columns or p))
    tightening = _ONE_SHOT_TIGHTENING if size.solver.is_one_shot else _TIGHTENING
    tol = aim = limits.tol * _FIRST_AIM * tightening ** state.n_passes.astype(lams.dtype)
    if size.is_lockstep:
        usual = jnp.maximum(spent // jnp.maximum(state.n_passes, 1), _LEAST_RETRY_ITERATIONS)
        budgets = jnp.where(state.n_passes > 0, jnp.minimum(budgets, usual), budgets)
    elif size.solver.stops_at_tol:
        is_long_shot = record.is_rounding_bound & (state.n_passes > 0)
        budgets = jnp.where(is_long_shot, jnp.minimum(budgets, _LONG_SHOT_ITERATIONS), budgets)
    if size.solver.stops_at_tol and (size.rows is not None or (size.columns or p) < p):
        loose = _LOOSE_AIM * 0.5 ** state.tries.n_all.astype(lams.dtype)
        tol = jnp.fmax(aim, jnp.fmin(loose, jnp.maximum(state.tries.last_gap, 0) ** 2 / 2))
    # A band's objective exceeds the true one by its linear term, which shrinks a relative gap.
    share = 1 if size.rows is None else 1 - REST_SHARE
    return lam_ids, Request(lams, budgets, n_lams, share * tol), tol <= aim


def _start(state: State, index: Count) -> Iterate:
    """Go on from the last attempt. If that gave NaN, or λ was just reopened, use its best fit."""
    record, start = state.record, state.start
    is_reopened = (state.n_passes > 0) & (state.tries.n_all == 0)
    recorded = Iterate(record.centered_at(index), record.at(index).dual, jnp.ones_like(start.step))
    return select(is_reopened | jnp.isnan(state.tries.last_gap), recorded, start)


def _extrapolated(problem: Problem, state: State, index: Count, start: Iterate) -> Iterate:
    """At a new λ, continue the line through the last two fits.

    That is exact for θ while the same rows and columns stay in a lasso's fit.
    """
    record, earlier = state.record, [jnp.maximum(index - k, 0) for k in (1, 2)]
    last, before = (record.at(each) for each in earlier)
    share = divide(last.lam - entry(record.solution.lam, index), before.lam - last.lam)
    is_new = (state.n_passes + state.tries.n_all == 0) & (before.gap + last.gap < _LOOSE_AIM)
    is_new &= (share > 0) & (share <= _FARTHEST)
    coef, dual = record.centered_at(earlier[0]), last.dual
    moved = coef + share * (coef - record.centered_at(earlier[1]))
    coef = jnp.where(moved * coef > 0, moved, coef)
    dual = problem.loss.clipped(dual + share * (dual - before.dual))
    return select(is_new, Iterate(coef, dual, start.step), start)


def _screened(task: Task, state: State, index: Count) -> Bool[Array, "columns"] | None:
    """Return the columns that the mask or the safe rule keeps at one λ, or None for all."""
    if task.mask is not None:
        return entry(task.mask, index * (len(task.mask) > 1))
    if task.kept_up_to is None:
        return None
    lam, problem, fits = entry(task.lams, index), task.problem, state.record.solution
    keep = lam <= task.kept_up_to
    if task.box_point is None:
        return keep
    # Only a θ that has certified a larger λ is known to be feasible.
    larger, score = winner(jnp.where(fits.converged & (fits.lam >= lam), -fits.lam, -jnp.inf))
    fit = state.record.at(larger)
    bound = jnp.where(score > -jnp.inf, fit_point(problem, fit.dual, fit.lam).value(lam), 0)
    bound = jnp.maximum(bound, task.box_point.value(lam))
    reference = Reference(bound, state.record.centered_at(larger), fit.dual)
    return keep & kept(problem, lam, box_rule(problem, lam, reference))


def _violations(problem: Problem, lam: Scalar, correlation: Coefficients) -> ByColumn:
    return problem.penalty.violations(lam, problem.penalty.magnitudes(correlation[1:]))


def _is_offered(
    problem: Problem, lam: Scalar, coef: Coefficients, correlation: Coefficients, keep: Array | bool
) -> Bool[Array, "columns"]:
    """Besides those that are kept, offer the columns in the fit and those that its θ violates."""
    return (coef[1:] != 0) | (_violations(problem, lam, correlation) > 0) | keep


def _columns(
    problem: Problem,
    size: Size,
    lam: Scalar,
    coef: Coefficients,
    correlation: Coefficients,
    keep: Bool[Array, "columns"] | None,
    held: HeldColumns | None,
) -> Subproblem:
    """Take the columns in the fit, and then those that its θ violates most, or most nearly."""
    (n, p), is_used = problem.design.shape, coef[1:] != 0
    violations = _violations(problem, lam, correlation)
    is_offered = _is_offered(problem, lam, coef, correlation, True if keep is None else keep)
    if size.columns is None:
        return (
            whole(problem) if keep is None else kept_columns(problem, is_offered, pack=size.packed)
        )

    ids = None if held is None else indices(p)
    if size.columns < p:
        priority = divide(violations, problem.norms, otherwise=-jnp.inf)
        priority = jnp.where(is_used, jnp.inf, jnp.where(is_offered, priority, -jnp.inf))
        ids = best_columns(priority, size.columns, problem.design.shards)
    if (
        not problem.design.is_explicit
        and size.rows is not None
        and n * size.columns > _LARGEST_COPY
    ):
        return sparse_working_set(problem, indices(p) if ids is None else ids)
    return working_set(problem, ids, held)


def largest_lams(lams: ByLam, is_wanted: Bool[Array, "lams"], size: int) -> tuple[Array, Count]:
    """Return the positions of the `size` largest λ that are wanted, and how many were found."""
    # Only single precision has a fast top_k on a CPU. Two λ that round alike may come in any order.
    shares = divide(lams, largest(lams)).astype(jnp.float32)
    found, lam_ids = lax.top_k(jnp.where(is_wanted, shares, -1), size)
    return lam_ids, count(found >= 0)
