"""Restarted ADMM: Peaceman-Rachford steps with Halpern averaging and a self-tuning step.

The variables z are the fitted values and the coefficients, each times a scale. The loss and the
penalty make a separable cost f(z), and "fit = A·coef" is a subspace; N projects onto its
complement. With multipliers u and a step γ, one ADMM step T(z, u) = (z⁺, u⁺) is

    z⁺ = prox of γf at z - γu                   each row and each column (or group) alone
    u⁺ = u + N(2z⁺ - z) / γ                     two dense products

Step k of an *epoch* reflects that, and averages it with the epoch's first point w₀ = (z₀, u₀):

    w ← (w₀ + (k + 1)(2T(w) - w)) / (k + 2)

A restart begins a new epoch, and moves γ towards the ratio of the distances that z and u have
travelled. An epoch works on the move from where it began, so its rounding shrinks with that move,
as in iterative refinement. Where N is too dear, a smaller map takes its place, which converges
too, more slowly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqr.design.dense import Chunks
from jaxqr.design.operators import Block, Operator, WithIntercept, squared_norm
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide, dot, epsilon, select
from jaxqr.primitives.reductions import count, length, total
from jaxqr.primitives.shapes import ByRow, BySlot, Count, Flag, Scalar
from jaxqr.solvers.base import Attempt, Iterate, Request
from jaxqr.solvers.stopping import check_iterate

_CHECK_EVERY = 32
# Restart when the residual has fallen this far since the last restart ...
_SUFFICIENT_DECAY = 0.2
# ... or this far and is rising again ...
_NECESSARY_DECAY = 0.8
# ... or when one epoch has taken this share of all iterations.
_LONGEST_EPOCH = 0.3
# The step moves halfway, in logarithm, to its target, and by at most this factor.
_MAX_STEP_CHANGE = 4.0
# Give up after this many checks at which the step was within one rounding of the iterate.
_MAX_IDLE_CHECKS = 32
# The largest matrix that is factorised.
_MAX_FACTOR_SIZE = 4200
# Without a factorisation, the columns' share of the metric relative to the rows'.
_COLUMN_SHARE = 4.0
# A column's scale is at least eps to this power times its norm. With less, two columns that
# repeat each other would drift apart on their rounding.
_LEAST_SCALE = 0.35
# A column's squared scale is at most this multiple of its penalty.
_PENALTY_SCALE = 30.0


@dataclass(frozen=True)
class Admm:
    name: ClassVar[str] = "admm"
    tolerances: ClassVar[tuple[float, float]] = 1e-6, 1e-4
    is_exact: ClassVar[bool] = False

    def solve(self, sub: Subproblem, request: Request, start: Iterate) -> Attempt:
        return _solve(sub, request.lams[0], start, request.tol, request.budgets[0]).stacked()


class _Metric(NamedTuple):
    """A zero scale switches its variable off. `is_exact` says that `normal` is a projection."""

    scales: Array
    normal: Callable[[Array], Array]
    dual_length: Callable[[Array], Array]
    is_exact: bool


class _Point(NamedTuple):
    """A move of the scaled variables, and one of their slopes."""

    primal: Array
    dual: Array


class _Epoch(NamedTuple):
    """Where an epoch began. The kinks, and the sides of the rows' box, are as seen from there."""

    coef: Array
    dual: Array
    correlation: Array
    kinks: Array
    lower: Array
    upper: Array
    anchor: _Point
    step: Array


class _Reading(NamedTuple):
    """A step in the problem's own terms. The variables are `misfit` away from this fit."""

    coef: Array
    dual: Array
    dual_in_box: Array
    misfit: Array


class _Splitting(NamedTuple):
    """Values are in units of y, and slopes are per unit of weight."""

    sub: Subproblem
    metric: _Metric
    lam: Array

    @property
    def slope_scales(self) -> Array:
        return self.metric.scales * self.sub.root_weight**2

    @property
    def curvatures(self) -> Array | float:
        """A smoothed row's slope rises by one over this distance from its kink."""
        loss = self.sub.loss
        if loss.smoothing is None:
            return 0.0
        return (
            jnp.pad(jnp.full_like(loss.y, loss.smoothing), (0, self.sub.norms.size))
            / self.sub.y_unit
        )

    def begin(self, coef: BySlot, dual: ByRow, step: Scalar, misfit: Array) -> _Epoch:
        """Begin where the variables are `misfit` away from `coef` and its fitted values."""
        sub, loss = self.sub, self.sub.loss
        residual = jnp.where(loss.weights > 0, loss.y - sub.operator.matvec(coef), 0)
        kinks = jnp.concatenate([residual - loss.curvature * dual, -coef])
        by_row = self.slope_scales[: dual.size]
        return _Epoch(
            coef=coef,
            dual=dual,
            correlation=sub.operator.rmatvec(dual),
            kinks=self.metric.scales * kinks / sub.y_unit,
            lower=divide(loss.lower - dual, by_row),
            upper=divide(loss.upper - dual, by_row),
            anchor=_Point(misfit, jnp.zeros_like(misfit)),
            step=step,
        )

    def _to_kinks(self, epoch: _Epoch, point: _Point) -> tuple[Array, Array]:
        """Return the moves of the dual, and of Xᵀθ, that would put each variable on its kink."""
        distances = epoch.kinks - point.primal + epoch.step * point.dual
        moves = distances * (1 / (epoch.step + self.curvatures))
        return moves[: epoch.dual.size], -moves[epoch.dual.size :]

    def _allowed(self, epoch: _Epoch, by_column: BySlot) -> Array:
        scales = self.slope_scales[epoch.dual.size :]
        steps = divide(epoch.step * self.sub.y_unit, self.metric.scales[epoch.dual.size :])
        return self.sub.penalty.proximal_move(self.lam, by_column, epoch.correlation, scales, steps)

    def apply(self, epoch: _Epoch, point: _Point) -> _Point:
        """Return one ADMM step from `point`."""
        by_row, by_column = self._to_kinks(epoch, point)
        slopes = jnp.clip(by_row, epoch.lower, epoch.upper), -self._allowed(epoch, by_column)
        move = epoch.step * (jnp.concatenate(slopes) - point.dual)
        correction = self.metric.normal(point.primal + 2 * move)
        return _Point(point.primal + move, point.dual + correction / epoch.step)

    def read(self, epoch: _Epoch, point: _Point, image: _Point) -> _Reading:
        loss, n = self.sub.loss, epoch.dual.size
        by_row, by_column = self._to_kinks(epoch, point)
        primal = image.primal
        if self.metric.is_exact:
            # The proximal step knows the zeros, but overshoots with a column that is almost free.
            primal -= self.metric.normal(primal)
        change = divide(primal[n:], self.metric.scales[n:]) * self.sub.y_unit
        penalty, scales = self.sub.penalty, self.slope_scales[n:]
        if penalty.is_separable:
            limited = penalty.limit_move(self.lam, by_column, epoch.correlation, scales)
            is_zero = limited == by_column
        else:
            # A group's sum splits the kernel, and two copies of a move need not round alike.
            magnitudes = penalty.magnitudes(epoch.correlation + scales * by_column)
            is_zero = penalty.violations(self.lam, magnitudes) <= 0
        # Without a penalty or a sign there is no kink, even where the slope does not move.
        is_signed = False if penalty.signs is None else penalty.signs != 0
        is_zero &= (penalty.strengths(self.lam) > 0) | is_signed
        coef = jnp.where(is_zero, 0, penalty.admissible(epoch.coef + change))
        dual = epoch.dual + (self.slope_scales * image.dual)[:n]
        # A slope is exact at a side of the box, but inside it is noisier than the iterate.
        side = jnp.where(by_row > epoch.lower, loss.upper, loss.lower)
        is_inside = (epoch.lower < by_row) & (by_row < epoch.upper)
        boxed = jnp.where(is_inside, jnp.clip(dual, loss.lower, loss.upper), side)
        change = coef - epoch.coef
        moved = jnp.concatenate([self.sub.operator.matvec(change), change]) / self.sub.y_unit
        misfit = image.primal - jnp.where(self.metric.scales > 0, self.metric.scales * moved, 0)
        return _Reading(coef, dual, boxed, misfit)

    def lengths(self, a: _Point, b: _Point) -> tuple[Array, Array]:
        return length(b.primal - a.primal), self.metric.dual_length(b.dual - a.dual)

    def residual(self, step: Scalar, point: _Point, image: _Point) -> Array:
        """Return the length of a step, in the norm in which steps never grow."""
        primal, dual = self.lengths(point, image)
        coupling = 2 * dot(image.primal - point.primal, image.dual - point.dual)
        return jnp.sqrt(jnp.abs(primal**2 / step + step * dual**2 - coupling))

    def noise(self, coef: BySlot, dual: Array) -> tuple[Array, Array]:
        """Return the lengths of one rounding of the fit, and of its slopes."""
        sub = self.sub
        primal = length(coef * sub.norms / (sub.y_unit * sub.root_weight))
        slopes = length(divide(dual, self.slope_scales[: dual.size]))
        return epsilon(coef.dtype) * primal, epsilon(coef.dtype) * slopes


class _Run(NamedTuple):
    """An epoch so far, with the residuals at its first check and at its last."""

    epoch: _Epoch
    point: _Point
    length: Array
    first_residual: Array
    last_residual: Array


class _State(NamedTuple):
    run: _Run
    best: Attempt
    best_objective: Array
    n_idle: Array


def _solve(sub: Subproblem, lam: Scalar, start: Iterate, tol: Scalar, max_iter: Count) -> Attempt:
    splitting = _Splitting(sub, _build_metric(sub, lam), lam)

    def block(state: _State) -> _State:
        size = jnp.clip(max_iter - state.best.n_iter, 1, _CHECK_EVERY)
        n_iter = state.best.n_iter + size
        run, reading, is_idle = _advance(splitting, state.run, size, n_iter)
        is_last = (n_iter >= max_iter) | (state.n_idle >= _MAX_IDLE_CHECKS)
        checked = check_iterate(sub, lam, reading.coef, reading.dual_in_box, tol, is_last=is_last)
        is_best = checked.is_done | (checked.objective < state.best_objective)
        coef = jnp.where(is_best, reading.coef, state.best.coef)
        is_finished = checked.is_done | is_last | jnp.isnan(run.last_residual)
        return _State(
            run=run,
            best=Attempt(coef, Iterate(coef, checked.dual, run.epoch.step), n_iter, is_finished),
            best_objective=jnp.fmin(checked.objective, state.best_objective),
            n_idle=state.n_idle + is_idle,
        )

    zero, coef = jnp.zeros_like(lam), jnp.where(sub.norms > 0, start.coef, 0)
    epoch = splitting.begin(coef, start.dual, start.step, jnp.zeros_like(splitting.metric.scales))
    run = _Run(epoch, epoch.anchor, jnp.int32(0), zero, zero)
    untried = Attempt(start.coef, start, jnp.int32(0), jnp.bool_(False))
    first = _State(run, untried, zero + jnp.inf, jnp.int32(0))
    return lax.while_loop(lambda state: ~state.best.is_finished, block, first).best


def _advance(
    splitting: _Splitting, run: _Run, size: Count, n_iter: Count
) -> tuple[_Run, _Reading, Flag]:
    """Take `size` steps, and restart if that is due. Also say if the last was mere rounding."""
    epoch, length = run.epoch, run.length + size

    def iterate(k: Array, point: _Point) -> _Point:
        return _halpern(epoch.anchor, point, splitting.apply(epoch, point), k)

    point = lax.fori_loop(run.length, length - 1, iterate, run.point)
    image = splitting.apply(epoch, point)
    reading, residual = (
        splitting.read(epoch, point, image),
        splitting.residual(epoch.step, point, image),
    )
    first_residual = jnp.where(run.length == 0, residual, run.first_residual)
    onward = _Run(
        epoch, _halpern(epoch.anchor, point, image, length - 1), length, first_residual, residual
    )

    noise = splitting.noise(reading.coef, reading.dual)
    step = _retuned(epoch.step, splitting.lengths(epoch.anchor, image), noise)
    fresh = splitting.begin(reading.coef, reading.dual, step, reading.misfit)
    restarted = onward._replace(epoch=fresh, point=fresh.anchor, length=jnp.int32(0))
    is_due = _is_due(onward, run.last_residual, n_iter)
    is_idle = residual <= noise[0] / jnp.sqrt(epoch.step) + noise[1] * jnp.sqrt(epoch.step)
    return select(is_due, restarted, onward), reading, is_idle


def _is_due(run: _Run, residual_before: Array, n_iter: Array) -> Array:
    residual, first = run.last_residual, run.first_residual
    return (
        (residual <= _SUFFICIENT_DECAY * first)
        | ((residual <= _NECESSARY_DECAY * first) & (residual > residual_before))
        | (run.length.astype(first.dtype) >= _LONGEST_EPOCH * n_iter.astype(first.dtype))
    )


def _halpern(anchor: _Point, point: _Point, image: _Point, k: Array) -> _Point:
    def average(start: Array, before: Array, after: Array) -> Array:
        reflected = 2 * after - before
        return reflected + (start - reflected) / (k + 2).astype(start.dtype)

    return jax.tree.map(average, anchor, point, image)


def _retuned(step: Scalar, travel: tuple[Array, Array], noise: tuple[Array, Array]) -> Array:
    """Move the step towards the ratio of the distances that primal and dual have travelled."""
    # Once both are rounding, this shortens the step, which makes the coefficients more exact.
    primal, dual = travel[0] + noise[0], travel[1] + noise[1]
    change = jnp.sqrt(divide(primal, dual * step, otherwise=1.0))
    # Beyond this range one side's moves are lost in the other's rounding.
    reach = epsilon(step.dtype) ** -1
    return jnp.clip(
        step * jnp.clip(change, 1 / _MAX_STEP_CHANGE, _MAX_STEP_CHANGE), 1 / reach, reach
    )


def _build_metric(sub: Subproblem, lam: Scalar) -> _Metric:
    n, columns = sub.loss.y.size, _dense_columns(sub.operator)
    by_row = jnp.sqrt(sub.loss.weights / total(sub.loss.weights))
    spreads = sub.norms / sub.root_weight
    if columns is None or min(columns.shape) > _MAX_FACTOR_SIZE:
        return _diagonal(sub, by_row, sub.penalty.evened(spreads))
    # Many columns share the weight of the rows, or they would drown them.
    n_rows, n_columns = (count(sizes > 0).astype(lam.dtype) for sizes in (by_row, spreads))
    share = jnp.maximum(n_columns, 1) / n_rows
    if len(columns) >= n:
        return _by_rows(sub, columns, by_row, sub.penalty.evened(spreads) * jnp.sqrt(share))
    # A column with little penalty is left almost free, which also undoes any collinearity.
    strengths = divide(sub.lipschitz_norm(0.0).strengths(lam) / total(sub.loss.weights), spreads)
    if sub.penalty.signs is not None:
        # A constraint can push back as hard as any penalty, and a group has one scale.
        strengths = jnp.where(sub.penalty.throughout(sub.penalty.signs == 0), strengths, jnp.inf)
    least = epsilon(lam.dtype) ** (2 * _LEAST_SCALE)
    shares = jnp.maximum(jnp.minimum(share, _PENALTY_SCALE * strengths), least)
    roots = jnp.sqrt(shares)
    if not sub.penalty.is_separable:
        roots = divide(sub.penalty.evened(spreads * roots), spreads, otherwise=roots)
    return _by_columns(columns, by_row, spreads, roots)


def _dense_columns(operator: Operator) -> Array | None:
    if isinstance(operator, Block):
        return operator.values
    if isinstance(operator, WithIntercept) and isinstance(operator.operator, Chunks):
        return jnp.concatenate([operator.ones[None], *operator.operator.chunks])
    return None


def _by_columns(columns: Array, by_row: ByRow, spreads: BySlot, roots: BySlot) -> _Metric:
    """Take an orthonormal basis of the subspace, whose rounding does not grow with the rows."""
    scaled = columns * divide(1.0, spreads)[:, None] * by_row
    basis = jnp.linalg.qr(jnp.concatenate([scaled, jnp.diag(roots)], axis=1).T)[0].T

    def normal(vector: Array) -> Array:
        return vector - dot(dot(basis, vector), basis)

    return _Metric(jnp.concatenate([by_row, spreads * roots]), normal, length, True)


def _by_rows(sub: Subproblem, columns: Array, by_row: ByRow, by_column: BySlot) -> _Metric:
    """An explicit inverse, since a product is far faster in a loop than two triangular solves."""
    scaled = columns * divide(1.0, by_column)[:, None] * by_row
    gram, identity = dot(scaled.T, scaled), jnp.eye(by_row.size, dtype=by_row.dtype)
    # Rounding must not leave the matrix below the true one, or the iteration diverges.
    ridge = 1 + 4 * epsilon(gram.dtype) * jnp.trace(gram)
    root = solve_triangular(jnp.linalg.cholesky(gram + ridge * identity), identity, lower=True)
    inverse = dot(root.T, root)
    normal = _through_rows(sub.operator, by_row, by_column, lambda vector: dot(inverse, vector))
    return _Metric(jnp.concatenate([by_row, by_column]), normal, length, True)


def _diagonal(sub: Subproblem, by_row: ByRow, spreads: BySlot) -> _Metric:
    operator, inverses = sub.operator, divide(1.0, spreads)
    largest = squared_norm(
        lambda v: by_row * operator.matvec(inverses * (inverses * operator.rmatvec(by_row * v))),
        by_row,
    )
    by_column = spreads * jnp.sqrt(largest / _COLUMN_SHARE)
    return _Metric(
        jnp.concatenate([by_row, by_column]),
        _through_rows(operator, by_row, by_column, lambda vector: vector / (1 + _COLUMN_SHARE)),
        lambda dual: length(dual[: by_row.size]) * (1 + _COLUMN_SHARE) ** 0.5,
        False,
    )


def _through_rows(
    operator: Operator, by_row: ByRow, by_column: BySlot, solve: Callable[[Array], Array]
) -> Callable[[Array], Array]:
    n, inverses = by_row.size, divide(1.0, by_column)

    def normal(vector: Array) -> Array:
        dual = solve(vector[:n] - by_row * operator.matvec(inverses * vector[n:]))
        return jnp.concatenate([dual, -inverses * operator.rmatvec(by_row * dual)])

    return normal
