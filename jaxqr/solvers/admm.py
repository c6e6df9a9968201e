"""Restarted ADMM: Peaceman-Rachford steps with Halpern averaging and a self-tuning step.

The variables z are the fitted values and the coefficients, each times a scale (see `metric.py`).
The problem is to minimise f(z), the loss plus the penalty, on the subspace where the fitted values
are those of the coefficients. N projects onto that subspace's orthogonal complement, which holds
the multipliers u: the dual point θ and -Xᵀθ, scaled. With the step size γ, one ADMM step
T(z, u) = (z⁺, u⁺) is

    z⁺ = prox of γf at z - γu                   each row and each column (or group) alone
    u⁺ = u + N(2z⁺ - z) / γ                     two matrix-vector products

An *epoch* is the stretch between two restarts. Its iteration k reflects the step, which gives
Peaceman-Rachford's, and averages the result with the epoch's first point w₀ = (z₀, u₀):

    w ← (w₀ + (k + 1)(2T(w) - w)) / (k + 2)

Each restart moves γ towards the ratio of the distances that z and u have travelled. The iterates
are stored as differences from the epoch's start, so that their rounding errors shrink as the method
converges, as in iterative refinement.

When progress is slow, the Newton finish of `newton.py` takes the place of these steps.

References:
    Halpern (1967), "Fixed points of nonexpanding maps", Bulletin of the AMS 73: the averaging.
    Lu & Yang (2024), "Restarted Halpern PDHG for linear programming", arXiv:2407.16144, and
    Chen, Sun, Yuan, Zhang & Zhao (2024), "HPR-LP: An implementation of an HPR method for solving
        linear programming", arXiv:2408.12179: Halpern's iteration with reflection and restarts.
    Applegate et al. (2021), "Practical large-scale linear programming using primal-dual hybrid
        gradient", arXiv:2106.04756: the tests for a restart, and the update of the step size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide, dot, epsilon, repeat, select
from jaxqr.primitives.reductions import length
from jaxqr.primitives.shapes import ByRow, BySlot, Count, Flag, Scalar
from jaxqr.solvers.base import Attempt, Iterate, Request, Stepped, SteppingSolver
from jaxqr.solvers.interior_point import improved_start
from jaxqr.solvers.metric import Metric, build_metric
from jaxqr.solvers.newton import (
    MAX_NEWTON_STEPS,
    DualMaps,
    NewtonSchedule,
    Root,
    finish_cost,
    primal_dual_steps,
    proximal_step,
)
from jaxqr.solvers.stopping import check_iterate

_CHECK_EVERY = 32
# The range of γ along a path. With ties, z or u can rest for many λ, and γ would run away.
_PATH_STEPS = 0.01, 20.0
# Restart when the fixed-point residual is down to this share of the epoch's first ...
_SUFFICIENT_DECAY = 0.2
# ... or to this share, and is rising again ...
_NECESSARY_DECAY = 0.8
# ... or when one epoch has taken this share of all iterations.
_LONGEST_EPOCH = 0.3
# A restart changes the step size by at most this factor.
_MAX_STEP_CHANGE = 4.0
# ADMM gives up after so many *idle* checks, at which its step was no larger than the iterate's
# rounding error, or so many *noisy* ones, at which rounding exceeded `tol` and could explain
# the whole gap.
_MAX_IDLE_CHECKS, _MAX_NOISY_CHECKS = 32, 128


class Admm(SteppingSolver):
    name, tolerances = "admm", (1e-6, 1e-4)
    can_start_inside = runs_in_lockstep = True

    def solve(self, sub: Subproblem, request: Request, start: Iterate) -> Attempt:
        lam, budget, n_steps = request.lams[0], request.budgets[0], jnp.int32(0)
        if self.interior_start:
            start, n_steps = improved_start(sub, lam, start, budget - 1)
        attempt = _solve(sub, lam, start, request.tol, budget - n_steps, self.follows_path)
        return attempt._replace(n_iter=attempt.n_iter + n_steps).stacked()

    def set_up(
        self, sub: Subproblem, lam: Scalar, start: Iterate, step_size: Scalar | None
    ) -> Stepped:
        admm = _AdmmOperator(sub, build_metric(sub, lam), lam)
        start = start if step_size is None else start._replace(step=step_size)
        return Stepped(start, (admm.metric, _first_run(admm, start)))

    def iterate(
        self, sub: Subproblem, lam: Scalar, last: Stepped, n_iter: Count, step_size: Scalar | None
    ) -> Stepped:
        """Take the iteration that `solve` would take, if it had no Newton finish."""
        metric, run = last.memory
        admm = _AdmmOperator(sub, metric, lam)
        check, is_checked = _check(admm, run, n_iter), n_iter % _CHECK_EVERY == 0
        keeps_step = (n_iter <= 2 * _CHECK_EVERY) | (step_size is not None)
        restarted = check.restarted(admm, jnp.where(keeps_step, run.epoch.step, check.step))
        unchecked = run._replace(point=check.onward.point, length=check.onward.length)
        run = select(is_checked, select(check.is_restart_due, restarted, check.onward), unchecked)
        return Stepped(
            Iterate(check.fit.coef, check.fit.dual_in_box, run.epoch.step), (metric, run)
        )


class _Move(NamedTuple):
    """An iterate (z, u), as a difference from its epoch's start. Rows come first, then slots."""

    primal: Array
    dual: Array


class _Epoch(NamedTuple):
    """What stays fixed between two restarts.

    Attributes:
        coef, dual, correlation: The coefficients, θ and Xᵀθ from which each `_Move` is measured.
        kinks: The moves of z that put each variable on the kink of its loss or penalty. These are
            the scaled residuals, less the smoothing's share, and the negated coefficients.
        lower, upper: The moves of the rows' u that put θ on each side of its box.
        anchor: The first iterate, w₀.
        step: The step size γ.
    """

    coef: Array
    dual: Array
    correlation: Array
    kinks: Array
    lower: Array
    upper: Array
    anchor: _Move
    step: Array


class _Candidate(NamedTuple):
    """An iterate as coefficients and a θ, in the problem's own units.

    `dual_in_box` is the version of θ that the stopping test gets. `remainder` is z less the z of
    these coefficients, which is not zero because ADMM meets its constraint only in the limit.
    """

    coef: Array
    dual: Array
    dual_in_box: Array
    remainder: Array


class _AdmmOperator(NamedTuple):
    """The map T for one subproblem at one λ. z is in units of `sub.y_unit`."""

    sub: Subproblem
    metric: Metric
    lam: Array

    @property
    def dual_scales(self) -> Array:
        """The factors that turn u into θ for the rows, and into -Xᵀθ for the slots."""
        return self.metric.scales * self.sub.root_weight**2

    def begin(self, coef: BySlot, dual: ByRow, step: Scalar, remainder: Array) -> _Epoch:
        """Start an epoch at the θ `dual`, and at the z of `coef` plus `remainder`."""
        sub, loss = self.sub, self.sub.loss
        residual = jnp.where(loss.weights > 0, loss.y - sub.operator.matvec(coef), 0)
        kinks = jnp.concatenate([residual - loss.curvature * dual, -coef])
        by_row = self.dual_scales[: dual.size]
        return _Epoch(
            coef=coef,
            dual=dual,
            correlation=sub.operator.rmatvec(dual),
            kinks=self.metric.scales * kinks / sub.y_unit,
            lower=divide(loss.lower - dual, by_row),
            upper=divide(loss.upper - dual, by_row),
            anchor=_Move(remainder, jnp.zeros_like(remainder)),
            step=step,
        )

    def _row_moves(self, epoch: _Epoch, shift: ByRow) -> ByRow:
        """Return the scaled move of θ that would put each row on its kink, at z - γu = `shift`."""
        smoothing = self.sub.loss.smoothing
        curvature = 0.0 if smoothing is None else smoothing / self.sub.y_unit
        return (epoch.kinks[: shift.size] - shift) * (1 / (epoch.step + curvature))

    def _slot_moves(self, epoch: _Epoch, shift: BySlot) -> BySlot:
        """Return the same for Xᵀθ and the slots."""
        return (shift - epoch.kinks[-shift.size :]) * (1 / epoch.step)

    def row_dual(self, epoch: _Epoch, shift: ByRow) -> ByRow:
        """Return the rows' part of the s for which `shift` + γs is the prox of γf at `shift`."""
        return jnp.clip(self._row_moves(epoch, shift), epoch.lower, epoch.upper)

    def slot_dual(self, epoch: _Epoch, shift: BySlot) -> BySlot:
        moves, scales = self._slot_moves(epoch, shift), self.dual_scales[-shift.size :]
        steps = divide(epoch.step * self.sub.y_unit, self.metric.scales[-shift.size :])
        return -self.sub.penalty.proximal_move(self.lam, moves, epoch.correlation, scales, steps)

    def dual_maps(self, epoch: _Epoch) -> DualMaps:
        return (
            lambda step, shift: self.row_dual(epoch._replace(step=step), shift),
            lambda step, shift: self.slot_dual(epoch._replace(step=step), shift),
        )

    def apply(self, epoch: _Epoch, point: _Move, extrapolation: Array | int = 2) -> _Move:
        """Return T(point). With an `extrapolation` of one, N gets z⁺ in place of 2z⁺ - z."""
        shift, n = point.primal - epoch.step * point.dual, epoch.dual.size
        dual = jnp.concatenate([self.row_dual(epoch, shift[:n]), self.slot_dual(epoch, shift[n:])])
        move = epoch.step * (dual - point.dual)
        correction = self.metric.normal(self.sub, point.primal + extrapolation * move)
        return _Move(point.primal + move, point.dual + correction / epoch.step)

    def candidate(self, epoch: _Epoch, point: _Move, image: _Move) -> _Candidate:
        """Turn `image`, which is T(point), into coefficients with exact zeros, and a θ."""
        loss, n = self.sub.loss, epoch.dual.size
        shift = point.primal - epoch.step * point.dual
        by_row, by_column = self._row_moves(epoch, shift[:n]), self._slot_moves(epoch, shift[n:])
        primal = image.primal
        if self.metric.basis is not None:
            # The prox tells which coefficients are zero, but is a poor guide to those that have
            # almost no penalty. So the values come from its projection onto the subspace.
            primal -= self.metric.normal(self.sub, primal)
        change = divide(primal[n:], self.metric.scales[n:]) * self.sub.y_unit
        penalty, scales = self.sub.penalty, self.dual_scales[n:]
        # A coefficient is zero if the move to its kink leaves Xᵀθ within the penalty's dual set.
        if penalty.is_separable:
            limited = penalty.limit_move(self.lam, by_column, epoch.correlation, scales)
            is_zero = limited == by_column
        else:
            # Equality is no test here. With sums over groups, XLA may compute the move in two
            # kernels, which need not round alike.
            magnitudes = penalty.magnitudes(epoch.correlation + scales * by_column)
            is_zero = penalty.violations(self.lam, magnitudes) <= 0
        # A coefficient with neither a penalty nor a sign constraint has no kink to stop at.
        is_signed = False if penalty.signs is None else penalty.signs != 0
        is_zero &= (penalty.strengths(self.lam) > 0) | is_signed
        coef = jnp.where(is_zero, 0, penalty.admissible(epoch.coef + change))
        dual = epoch.dual + (self.dual_scales * image.dual)[:n]
        # Where the prox puts θ on a side of its box, take that side exactly. Elsewhere take the
        # iterate, which is less noisy than the prox's value.
        side = jnp.where(by_row > epoch.lower, loss.upper, loss.lower)
        is_inside = (epoch.lower < by_row) & (by_row < epoch.upper)
        boxed = jnp.where(is_inside, jnp.clip(dual, loss.lower, loss.upper), side)
        change = coef - epoch.coef
        moved = jnp.concatenate([self.sub.operator.matvec(change), change]) / self.sub.y_unit
        remainder = image.primal - jnp.where(self.metric.scales > 0, self.metric.scales * moved, 0)
        return _Candidate(coef, dual, boxed, remainder)

    def lengths(self, a: _Move, b: _Move) -> tuple[Array, Array]:
        return length(b.primal - a.primal), self.metric.dual_length(self.sub, b.dual - a.dual)

    def residual(self, step: Scalar, point: _Move, image: _Move) -> Array:
        """Return the fixed-point residual ‖T(w) - w‖, in the norm in which T is nonexpansive."""
        primal, dual = self.lengths(point, image)
        coupling = 2 * dot(image.primal - point.primal, image.dual - point.dual)
        return jnp.sqrt(jnp.abs(primal**2 / step + step * dual**2 - coupling))

    def rounding(self, coef: BySlot, dual: Array) -> tuple[Array, Array]:
        """Return about how far z and u move when the coefficients and θ are rounded."""
        sub = self.sub
        primal = length(coef * sub.norms / (sub.y_unit * sub.root_weight))
        slopes = length(divide(dual, self.dual_scales[: dual.size]))
        return epsilon(coef.dtype) * primal, epsilon(coef.dtype) * slopes


class _Run(NamedTuple):
    """An epoch in progress, which is at `point` after `length` iterations.

    The residuals are the fixed-point residuals at its first check and at its latest.
    """

    epoch: _Epoch
    point: _Move
    length: Array
    first_residual: Array
    last_residual: Array


class _AdmmState(NamedTuple):
    """`best` has the latest θ, and the coefficients that converged or else had the least objective.

    `n_idle` and `n_noisy` count the checks that `_MAX_IDLE_CHECKS` and `_MAX_NOISY_CHECKS` limit.
    """

    run: _Run
    schedule: NewtonSchedule
    best: Attempt
    best_objective: Array
    n_idle: Array
    n_noisy: Array


def _solve(
    sub: Subproblem, lam: Scalar, start: Iterate, tol: Scalar, max_iter: Count, is_near: bool
) -> Attempt:
    admm = _AdmmOperator(sub, build_metric(sub, lam), lam)
    cost, default_tol = finish_cost(sub, admm.metric), Admm.tolerances[lam.dtype == jnp.float32]
    run, n_steps, is_solved = _first_run(admm, start), jnp.int32(0), jnp.bool_(False)
    if is_near and admm.metric.basis is not None:
        run, n_steps, is_solved = _near_solution(admm, run, max_iter - 1)
        max_iter -= n_steps

    def block(state: _AdmmState) -> _AdmmState:
        schedule, n_iter = state.schedule, state.best.n_iter
        # Under `vmap`, a fit that is finished still runs beside the others. It must not start any
        # inner loop, for which they would have to wait.
        is_running = ~state.best.is_finished
        sigma = schedule.sigma * is_running
        most = jnp.where(is_solved & (n_iter == 0), 1, max_iter)
        run, fit, root, size, is_idle = _advance(admm, state.run, sigma, n_iter, most)
        n_iter += size
        is_stalled = (state.n_idle >= _MAX_IDLE_CHECKS) | (state.n_noisy >= _MAX_NOISY_CHECKS)
        is_last = (n_iter >= max_iter) | is_stalled
        aim = jnp.where(is_running, schedule.target_gap(tol), -jnp.inf)
        checked = check_iterate(
            sub, lam, fit.coef, fit.dual_in_box, aim, is_last=is_last & is_running
        )
        is_best = checked.is_done | (checked.objective < state.best_objective)
        coef = jnp.where(is_best, fit.coef, state.best.coef)
        is_finished = checked.is_done | is_last | jnp.isnan(run.last_residual)
        gap, is_coarse = checked.best_case, checked.rounding > tol
        if root is not None:
            after_admm = schedule.after_admm(gap, n_iter, cost, _CHECK_EVERY, default_tol)
            gains = checked.objective < state.best_objective * (1 - tol)
            after_newton = schedule.after_newton(gap, n_iter, root, is_coarse & ~gains)
            schedule = select(schedule.sigma > 0, after_newton, after_admm)
        end = Iterate(coef, checked.dual, run.epoch.step)
        best = Attempt(coef, end, n_iter, is_finished, is_last & ~checked.is_done)
        best_objective = jnp.fmin(checked.objective, state.best_objective)
        n_idle, n_noisy = state.n_idle + is_idle, state.n_noisy + (is_coarse & (gap <= 0))
        return _AdmmState(run, schedule, best, best_objective, n_idle, n_noisy)

    zero = jnp.zeros_like(lam)
    schedule, untried = NewtonSchedule.initial(zero, cost, _CHECK_EVERY), Attempt.untried(start)
    first = _AdmmState(run, schedule, untried, zero + jnp.inf, jnp.int32(0), jnp.int32(0))
    best = lax.while_loop(lambda state: ~state.best.is_finished, block, first).best
    return best._replace(n_iter=best.n_iter + n_steps)


def _near_solution(admm: _AdmmOperator, run: _Run, budget: Count) -> tuple[_Run, Count, Flag]:
    """Move a run's first point by `primal_dual_steps`. Their travel tunes γ, as an epoch's does."""
    epoch = run.epoch
    end, n_steps, is_solved = primal_dual_steps(
        admm.sub, admm.metric, admm.dual_maps(epoch), epoch.step, budget
    )
    point, noise = _Move(*end), admm.rounding(epoch.coef, epoch.dual)
    # The slots are left out: an unpenalised one's u mostly shows how infeasible the start was.
    travel = length(point.primal), length(point.dual[: epoch.dual.size])
    step = jnp.where(n_steps > 1, _updated_step(epoch.step, travel, noise), epoch.step)
    epoch = epoch._replace(anchor=point, step=jnp.clip(step, *_PATH_STEPS))
    return run._replace(epoch=epoch, point=point), n_steps, is_solved


def _first_run(admm: _AdmmOperator, start: Iterate) -> _Run:
    zero, coef = jnp.zeros_like(admm.lam), jnp.where(admm.sub.norms > 0, start.coef, 0)
    epoch = admm.begin(coef, start.dual, start.step, jnp.zeros_like(admm.metric.scales))
    return _Run(epoch, epoch.anchor, jnp.int32(0), zero, zero)


def _advance(
    admm: _AdmmOperator, run: _Run, sigma: Scalar, n_iter: Count, max_iter: Count
) -> tuple[_Run, _Candidate, Root | None, Count, Flag]:
    """Iterate up to the next check, and restart if that is due.

    If `sigma` is positive, take one proximal step of the Newton finish instead, and restart.

    Return the run, its latest fit, the finish's root (None if the metric allows no finish), the
    number of ADMM or Newton steps taken, and whether the last ADMM step was lost in rounding.
    """
    (sub, metric, _), epoch, is_newton = admm, run.epoch, sigma > 0
    size = jnp.where(is_newton, 1, jnp.clip(max_iter - n_iter, 1, _CHECK_EVERY))

    def iterate(k: Array, point: _Move) -> _Move:
        return _halpern(epoch.anchor, point, admm.apply(epoch, point), run.length + k)

    point = repeat(iterate, size - 1, run.point, most=_CHECK_EVERY - 1, on_cpu=sub.on_cpu)
    last = run._replace(point=point, length=run.length + size - 1)
    is_solved, root = jnp.bool_(False), None
    if metric.basis is not None:
        # On ADMM's turn the budget is zero, so no root is found and `last` stays as it is.
        budget = is_newton * jnp.clip(max_iter - n_iter, 1, MAX_NEWTON_STEPS)
        duals = admm.dual_maps(epoch)
        step, end, root = proximal_step(sub, metric, duals, epoch.step, sigma, budget)
        is_solved, size = root.is_found, jnp.maximum(size, root.n_steps)
        step, point = select(is_solved, (step, _Move(*end)), (epoch.step, point))
        last = last._replace(epoch=epoch._replace(step=step), point=point)
    check = _check(admm, last, n_iter + size, is_solved)
    # Keep γ in the finish, and in the first two blocks, whose moves mostly reflect a poor start.
    step = jnp.where(is_newton | (n_iter <= _CHECK_EVERY), epoch.step, check.step)
    run = select(is_newton | check.is_restart_due, check.restarted(admm, step), check.onward)
    return run, check.fit, root, size, check.is_idle & ~is_newton


class _Check(NamedTuple):
    """What one iteration shows about an epoch.

    Attributes:
        onward: The run after that iteration, if it does not restart.
        step: The γ that the epoch's moves suggest for the next.
        is_idle: Whether the iteration was lost in rounding.
    """

    onward: _Run
    fit: _Candidate
    step: Array
    is_restart_due: Array
    is_idle: Array

    def restarted(self, admm: _AdmmOperator, step: Scalar) -> _Run:
        fresh = admm.begin(self.fit.coef, self.fit.dual, step, self.fit.remainder)
        return self.onward._replace(epoch=fresh, point=fresh.anchor, length=jnp.int32(0))


def _check(admm: _AdmmOperator, run: _Run, n_iter: Count, is_solved: Flag | bool = False) -> _Check:
    """Take iteration `n_iter`. If `is_solved`, the run's point comes from the Newton finish."""
    epoch, point = run.epoch, run.point
    image = admm.apply(epoch, point, 2 - jnp.asarray(is_solved, epoch.step.dtype))
    fit, residual = admm.candidate(epoch, point, image), admm.residual(epoch.step, point, image)
    first_residual = jnp.where(run.length < _CHECK_EVERY, residual, run.first_residual)
    averaged = _halpern(epoch.anchor, point, image, run.length)
    onward = _Run(epoch, averaged, run.length + 1, first_residual, residual)
    noise = admm.rounding(fit.coef, fit.dual)
    return _Check(
        onward,
        fit._replace(remainder=jnp.where(is_solved, 0, fit.remainder)),
        _updated_step(epoch.step, admm.lengths(epoch.anchor, image), noise),
        _is_restart_due(onward, run.last_residual, n_iter),
        is_idle=residual <= noise[0] / jnp.sqrt(epoch.step) + noise[1] * jnp.sqrt(epoch.step),
    )


def _is_restart_due(run: _Run, residual_before: Array, n_iter: Array) -> Array:
    residual, first = run.last_residual, run.first_residual
    return (
        (residual <= _SUFFICIENT_DECAY * first)
        | ((residual <= _NECESSARY_DECAY * first) & (residual > residual_before))
        | (run.length.astype(first.dtype) >= _LONGEST_EPOCH * n_iter.astype(first.dtype))
    )


def _halpern(anchor: _Move, point: _Move, image: _Move, k: Array) -> _Move:
    """Reflect `point` through `image`, and move the share 1 / (k + 2) of the way to `anchor`."""

    def average(start: Array, before: Array, after: Array) -> Array:
        reflected = 2 * after - before
        return reflected + (start - reflected) / (k + 2).astype(start.dtype)

    return jax.tree.map(average, anchor, point, image)


def _updated_step(step: Scalar, travel: tuple[Array, Array], noise: tuple[Array, Array]) -> Array:
    """Move γ halfway, on a log scale, to the ratio of the distances that z and u have travelled."""
    # Adding the rounding errors matters only once the distances are as small. It then tends to
    # shorten the step, which makes the coefficients more accurate.
    primal, dual = travel[0] + noise[0], travel[1] + noise[1]
    change = jnp.sqrt(divide(primal, dual * step, otherwise=1.0))
    # Outside [eps, 1 / eps], one term of z - γu would be lost in the rounding of the other.
    limit = epsilon(step.dtype) ** -1
    change = jnp.clip(change, 1 / _MAX_STEP_CHANGE, _MAX_STEP_CHANGE)
    return jnp.clip(step * change, 1 / limit, limit)
