"""Check a solver's attempts on the whole problem, and decide what becomes of each λ."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate.audit import audit
from jaxqr.certificate.check import Findings, check
from jaxqr.certificate.feasibility import Errors, into_box
from jaxqr.certificate.gap import is_within, status
from jaxqr.certificate.products import Product, correlate, updated
from jaxqr.engine.band import shared_among_ties
from jaxqr.engine.choosing import Round
from jaxqr.engine.plan import FULL_SHARE, Size
from jaxqr.engine.state import Record, Stage, State, Task, Tries, null_objective
from jaxqr.model.fits import Fits, Status
from jaxqr.model.subproblem import whole
from jaxqr.primitives.numerics import (
    divide,
    entry,
    first_true,
    in_loop,
    indices,
    pick,
    select,
    when,
)
from jaxqr.primitives.reductions import count, some, total, winner
from jaxqr.primitives.shapes import ByRow, Coefficients, Count, Flag, Scalar
from jaxqr.solvers.base import Attempt, Iterate

# The rounds give up a λ after this many tries that gain nothing.
_PATIENCE = 20
# If a row of a band's sample changes sides, θ leaves its box by more than this per unit of weight.
_MISSED = 0.01
# A fit is at its rounding floor if all else adds at most this share of the tolerance to its gap.
_FLOOR_SHARE = 0.5
# The float32 copy of X is multiplied by this many θ at once.
_GROUP = 4


class _CheckState(NamedTuple):
    """The first `n_done` attempts have been checked. The last two fields are of the latest.

    `cosines` holds the products of the float32 copy with the current group of θ.
    """

    record: Record
    n_done: Count
    goes_on: Flag
    cosines: Array | None
    tries: Tries
    product: Product


def check_attempts(
    task: Task, size: Size, state: State, chosen: Round, attempts: Attempt
) -> tuple[State, Flag]:
    """Take the attempts in order, up to the first that needs another try.

    Also return whether a larger size would help.
    """
    problem, sub, everything, solver = (
        task.problem,
        chosen.columns,
        whole(task.problem),
        size.solver,
    )
    (n, p), float32_copy = problem.design.shape, task.float32_copy if size.lams > 1 else None

    def into_its_box(is_null: Flag, dual: ByRow) -> ByRow:
        loss = problem.loss
        # If θ leaves its box, the band was too narrow and θ gives no bound. Keep it unclipped,
        # since it still ranks the columns well.
        has_missed = size.rows is not None and some(loss.room(dual) < -_MISSED * loss.weights)
        # The simplex method's θ leaves the box only by rounding, so clipping is enough. ADMM's is
        # scaled into the box, because clipping it would break equalities such as Σθ = 0.
        boxed = dual
        if not solver.gives_vertices:
            boxed = into_box(loss, dual, Errors.of(loss, dual, sub.root_weight))
        boxed = loss.clipped(jnp.where(is_null, problem.null.dual, boxed))
        return jnp.where(has_missed & ~is_null, dual, boxed)

    def multiply_group(first: Count) -> Array:
        assert float32_copy is not None
        group = (chosen.is_null, attempts.end.dual)
        is_null, duals = (pick(stack, first + indices(_GROUP)) for stack in group)
        duals = jax.vmap(chosen.band.on_all_rows)(duals)
        return float32_copy.cosines(everything, jax.vmap(into_its_box)(is_null, duals))

    def multiply(
        before: _CheckState, lam: Scalar, dual: ByRow
    ) -> tuple[Product, Coefficients | float, Array | None]:
        """Return Xᵀθ by the cheapest route, its drift, and the new `cosines`."""
        if float32_copy is not None and before.cosines is not None:
            k = before.n_done
            cosines = when(k % _GROUP == 0, lambda _: multiply_group(k), before.cosines)
            bounds = float32_copy.bounds(everything, dual, entry(cosines, k % _GROUP, axis=1))
            return Product.unbounded(dual, sub.written(correlate(sub, dual), bounds)), 0.0, cosines
        if everything.rows is not None:
            return *updated(everything, sub, before.product, dual, lam, task.limits.tol), None
        return Product.unbounded(dual, correlate(everything, dual)), 0.0, None

    def check_next(before: _CheckState) -> _CheckState:
        stacks, k = (
            (chosen.lam_ids, chosen.request.lams, chosen.is_null, attempts),
            before.n_done,
        )
        index, lam, is_null, attempt = jax.tree.map(lambda stack: entry(stack, k), stacks)
        coef = jnp.where(is_null, 0, sub.penalty.admissible(attempt.coef))
        residual, coef = sub.residual(coef), sub.scatter(coef, p)
        dual = chosen.band.on_all_rows(attempt.end.dual)
        if size.rows is not None and not solver.gives_vertices:
            dual = shared_among_ties(sub, size.rows, residual, dual, chosen.request.tol)
        dual = into_its_box(is_null, dual)
        product, drift, cosines = multiply(before, lam, dual)
        found = check(everything, lam, coef, residual, dual, product.correlation, drift)

        # A solver that has stalled would get no further with a lower aim.
        is_finished = attempt.is_finished & (chosen.is_final | attempt.is_stalled) | is_null
        old = before.record.at(index)
        own = attempt._replace(n_iter=attempt.n_iter * ~is_null, is_finished=is_finished)
        gains = _gains(task, size, old, own, found)
        record, is_hopeless = before.record, own.is_stalled
        if solver.stops_at_tol or size.is_conclusive:
            # A conclusive try always gains, unless rounding misleads it.
            is_misled = found.certificate.rounding > task.limits.tol + task.limits.rounding_tol
            is_stall = ~gains & ~is_null & (own.is_stalled if solver.stops_at_tol else is_misled)
            record = record.write(index, n_stalls=entry(record.n_stalls, index) + is_stall)
            is_hopeless = entry(record.is_hopeless, index)
            is_hopeless &= is_stall | solver.stops_at_tol
        stage, tries = _verdict(task, size, old, before.tries, own, found, gains, is_hopeless)
        is_proved, (objective, ceiling, *_) = stage == int(Stage.SETTLED), found.certificate

        def keep(record: Record) -> Record:
            return record.write(
                index,
                coef=coef[1:],
                intercept=problem.intercept(coef),
                centered_intercepts=coef[0],
                dual=jnp.where(is_proved, found.shrink, 1) * dual,
                objective=jnp.where(is_proved, objective, ceiling),
                gap=found.certificate.gap,
                status=status(is_proved=is_proved),
            )

        is_best = is_proved | (stage == int(Stage.PLAUSIBLE)) | (ceiling < old.objective)
        record = when(is_best, keep, record)
        record = record.write(index, stages=stage, n_iter=old.n_iter + own.n_iter)
        goes_on = (tries.n_all == 0) & attempt.is_finished & (k + 1 < chosen.request.n_lams)
        if task.limits.max_size is not None:
            is_over = count(coef[1:] != 0) > task.limits.max_size
            is_over &= is_proved | (stage == int(Stage.PLAUSIBLE))
            code = jnp.where(is_over, int(Status.CAPPED), entry(record.solution.status, index))
            record, goes_on = record.write(index, status=code), goes_on & ~is_over
        return _CheckState(record, k + 1, goes_on, cosines, tries, product)

    record = state.record
    if chosen.n_kept is not None:
        record = record.write(chosen.lam_ids[0], n_kept=chosen.n_kept)
    cosines = None if float32_copy is None else jnp.zeros((p + 1, _GROUP), jnp.float32)
    checked = _CheckState(
        record, jnp.int32(0), jnp.bool_(True), cosines, state.tries, state.product
    )
    repeat = partial(lax.while_loop, lambda checked: checked.goes_on, check_next)
    checked = repeat(checked) if size.lams > 1 else check_next(checked)
    record, n_done, _, _, tries, product = checked

    last, is_retry = jax.tree.map(lambda stack: entry(stack, n_done - 1), attempts), tries.n_all > 0
    is_limited = (size.columns or p) < (min(n, p) if solver.gives_vertices else p)
    is_full = is_limited & (count(last.end.coef != 0) > int(FULL_SHARE * last.coef.size))
    # Before giving up a λ, try a larger size. That cannot help after conclusive tries.
    is_stuck = (not size.is_conclusive) & (tries.n_idle == _PATIENCE - 1)
    if size.rows is not None:
        state = _with_trail(state, chosen, attempts.end.coef, n_done - is_retry, is_retry)
    state = state._replace(
        record=record,
        start=Iterate(sub.scatter(last.end.coef, p), product.dual, last.end.step),
        product=product,
        tries=tries,
        # When one λ fails its check, the pivots spent on later λ are lost. So ask for many more
        # λ only when they need few pivots.
        n_ahead=n_done + ~is_retry * jnp.where(last.n_iter < 2, 2 * n_done, 1),
    )
    return state, is_full & is_retry | is_stuck


def _with_trail(state: State, chosen: Round, ends: Array, n_closed: Count, is_retry: Flag) -> State:
    """Set `center` and `last_fit`, once the first `n_closed` of a round's `ends` are final."""

    def on_all_columns(coef: Array) -> Coefficients:
        return chosen.columns.scatter(coef, state.center.size - 1)

    def closed(n_back: int) -> Coefficients:
        end = entry(ends, jnp.maximum(n_closed - n_back, 0))
        return jnp.where(n_closed >= n_back, on_all_columns(end), state.last_fit)

    center = jnp.where(is_retry, on_all_columns(chosen.band.center), closed(2))
    return state._replace(center=center, last_fit=closed(1))


def _gains(task: Task, size: Size, old: Fits, attempt: Attempt, found: Findings) -> Flag:
    """Whether an attempt improves on the `old` fit at its λ by more than the tolerance."""
    gains = found.certificate.ceiling < old.objective * (1 - task.limits.tol)
    if size.is_conclusive:
        # With tied y the objective may be optimal already, while new columns still improve θ.
        gains |= attempt.is_finished & (found.certificate.best_case <= task.limits.tol)
    return gains


def _verdict(
    task: Task,
    size: Size,
    old: Fits,
    tries: Tries,
    attempt: Attempt,
    found: Findings,
    gains: Flag,
    is_hopeless: Flag,
) -> tuple[Count, Tries]:
    """Return the new stage of a λ whose record was `old`."""
    limits, certificate = task.limits, found.certificate
    n_idle, is_spent = tries.n_idle + ~gains, old.n_iter + attempt.n_iter >= limits.max_iter
    if size.is_conclusive:
        is_hopeless |= (tries.n_all > 0) & (attempt.n_iter == 0)
        # If the pivots ran out with no gain and rounding is large, rounding has made them cycle.
        # With little rounding the cause may be ties, and another try can get past those.
        has_cycled = ~attempt.is_finished & ~gains & (certificate.rounding > limits.tol**0.5)
        is_hopeless |= has_cycled | size.solver.is_one_shot
    stage = first_true(
        (is_within(certificate.strict_gap, 0.0, limits), Stage.SETTLED),
        (attempt.is_finished & (found.best_case <= limits.tol), Stage.PLAUSIBLE),
        (is_hopeless | is_spent | (n_idle >= _PATIENCE), Stage.FAILED),
        otherwise=Stage.OPEN,
    )
    # Adding 0 × objective passes on a NaN, which tells the next round not to start from this fit.
    again = Tries(tries.n_all + 1, n_idle, found.best_case + 0 * certificate.objective)
    return stage, select(stage == int(Stage.OPEN), again, Tries.none(old.gap))


def audit_next(
    task: Task, record: Record, *, plausible: Flag, failed: Flag, is_lockstep: bool
) -> Record:
    """Audit the first fit that awaits it.

    `plausible` and `failed` say whether a λ in that stage reopens if its fit cannot be proved.
    """
    problem, limits = task.problem, task.limits
    index, _ = winner(record.awaits_audit.astype(jnp.float32))
    fit, centered = record.at(index), record.centered_at(index)
    coef, dual, residual, certificate = audit(
        in_loop(problem, index), fit.lam, centered, fit.dual, limits.tol
    )
    is_proved = is_within(certificate.strict_gap, certificate.rounding, limits)
    found = {"coef": coef[1:], "intercept": coef[0], "centered_intercepts": centered[0]}
    found |= {"dual": dual, "objective": certificate.objective, "gap": certificate.gap}
    null = dict.fromkeys(found, jnp.zeros_like(fit.gap)) | {"gap": jnp.ones_like(fit.gap)}
    null |= {"intercept": problem.null.intercept, "objective": null_objective(problem)}
    # Once its intercept is rounded, an unproved fit can be worse than the null fit, which is
    # then returned instead. If it is the null fit already, keep the gap that the audit found.
    is_kept = is_proved | ~some(centered != 0) | (found["objective"] <= null["objective"])

    is_spent = fit.n_iter >= limits.max_iter
    reopens = jnp.where(entry(record.stages, index) == int(Stage.PLAUSIBLE), plausible, failed)
    # Where pivoting has stalled at only a few λ, ADMM still gets its turn.
    reopens &= ~entry(record.is_hopeless, index) | (failed & ~record.is_rounding_bound)
    if is_lockstep:
        # If the fit was good until its intercept was rounded, only luck could improve it. That is
        # not worth the wait of all the others.
        losses = problem.loss.values(jnp.stack([residual, whole(problem).residual(centered)]))
        of_rounding = divide(total(losses[0] - losses[1]), certificate.objective)
        reopens &= ~(certificate.strict_gap - of_rounding <= _FLOOR_SHARE * limits.tol)
    stage = first_true((reopens & ~is_proved & ~is_spent, Stage.OPEN), otherwise=Stage.SETTLED)
    code = status(is_proved=is_proved, is_spent=is_spent)
    return record.write(index, stages=stage, status=code, **select(is_kept, found, null))
