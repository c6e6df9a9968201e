"""Restarted ADMM: Peaceman-Rachford steps with Halpern averaging and a self-tuning step.

The variables are the fitted values and the coefficients, tied by "fit = A·coef". Each has a
kink, with one slope on either side. An *epoch* runs from one restart to the next, and works on
the move from where it began. Its rounding thus shrinks with that move, as in iterative refinement.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide, dot, epsilon
from jaxqr.solvers.iteration import Iterate, check_iterate
from jaxqr.solvers.metric import Metric, build_metric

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


class _State(NamedTuple):
    epoch: _Epoch
    point: _Point
    epoch_length: Array
    first_residual: Array
    last_residual: Array
    best: Iterate
    best_objective: Array
    n_idle: Array
    done: Array


class _Splitting(NamedTuple):
    """Values are in units of y, and slopes are per unit of weight."""

    sub: Subproblem
    metric: Metric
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

    def begin(self, coef: Array, dual: Array, step: Array, misfit: Array) -> _Epoch:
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

    def slopes(self, epoch: _Epoch, point: _Point) -> tuple[Array, Array]:
        """Return the moves of the slopes in a proximal step, and those that reach the kinks."""
        n, distances = epoch.dual.size, epoch.kinks - point.primal + epoch.step * point.dual
        free = distances * (1 / (epoch.step + self.curvatures))
        columns = self.sub.penalty.limit_move(
            self.lam, -free[n:], epoch.correlation, self.slope_scales[n:]
        )
        return jnp.concatenate([jnp.clip(free[:n], epoch.lower, epoch.upper), -columns]), free

    def apply(self, epoch: _Epoch, point: _Point) -> _Point:
        """Return one ADMM step from `point`."""
        move = epoch.step * (self.slopes(epoch, point)[0] - point.dual)
        correction = self.metric.normal(point.primal + 2 * move)
        return _Point(point.primal + move, point.dual + correction / epoch.step)

    def read(
        self, epoch: _Epoch, point: _Point, image: _Point
    ) -> tuple[Array, Array, Array, Array]:
        """Return a step's coefficients, its dual, that dual in the box, and its misfit."""
        loss, n = self.sub.loss, epoch.dual.size
        slopes, free = self.slopes(epoch, point)
        is_inside = slopes == free
        primal = image.primal
        if self.metric.is_exact:
            # The proximal step knows the zeros, but overshoots with a column that is almost free.
            primal -= self.metric.normal(primal)
        change = divide(primal[n:], self.metric.scales[n:]) * self.sub.y_unit
        # Without a penalty there is no kink, even where the slope does not move.
        is_zero = is_inside[n:] & (self.sub.penalty.strengths(self.lam) > 0)
        coef = jnp.where(is_zero, 0, epoch.coef + change)
        dual = epoch.dual + (self.slope_scales * image.dual)[:n]
        # A slope is exact at a side of the box, but inside it is noisier than the iterate.
        side = jnp.where(free[:n] > epoch.lower, loss.upper, loss.lower)
        boxed = jnp.where(is_inside[:n], jnp.clip(dual, loss.lower, loss.upper), side)
        change = coef - epoch.coef
        moved = jnp.concatenate([self.sub.operator.matvec(change), change]) / self.sub.y_unit
        misfit = image.primal - jnp.where(self.metric.scales > 0, self.metric.scales * moved, 0)
        return coef, dual, boxed, misfit

    def lengths(self, a: _Point, b: _Point) -> tuple[Array, Array]:
        return jnp.linalg.norm(b.primal - a.primal), self.metric.dual_length(b.dual - a.dual)

    def residual(self, step: Array, point: _Point, image: _Point) -> Array:
        """Return the length of a step, in the norm in which steps never grow."""
        primal, dual = self.lengths(point, image)
        coupling = 2 * dot(image.primal - point.primal, image.dual - point.dual)
        return jnp.sqrt(jnp.abs(primal**2 / step + step * dual**2 - coupling))

    def noise(self, coef: Array, dual: Array) -> tuple[Array, Array]:
        """Return the lengths of one rounding of the fit, and of its slopes."""
        sub = self.sub
        primal = jnp.linalg.norm(coef * sub.norms / (sub.y_unit * sub.root_weight))
        slopes = jnp.linalg.norm(divide(dual, self.slope_scales[: dual.size]))
        return epsilon(coef.dtype) * primal, epsilon(coef.dtype) * slopes


def _halpern(anchor: _Point, point: _Point, image: _Point, k: Array) -> _Point:
    def average(start: Array, before: Array, after: Array) -> Array:
        reflected = 2 * after - before
        return reflected + (start - reflected) / (k + 2).astype(start.dtype)

    return jax.tree.map(average, anchor, point, image)


def solve(sub: Subproblem, lam: Array, start: Iterate, tol: Array, max_iter: Array) -> Iterate:
    splitting = _Splitting(sub, build_metric(sub, lam), lam)

    def block(state: _State) -> _State:
        epoch, best = state.epoch, state.best
        size = jnp.clip(max_iter - best.n_iter, 1, _CHECK_EVERY)
        epoch_length, n_iter = state.epoch_length + size, best.n_iter + size

        def iterate(k: Array, point: _Point) -> _Point:
            return _halpern(epoch.anchor, point, splitting.apply(epoch, point), k)

        point = lax.fori_loop(state.epoch_length, epoch_length - 1, iterate, state.point)
        image = splitting.apply(epoch, point)
        coef, dual, boxed, misfit = splitting.read(epoch, point, image)
        is_last = (n_iter >= max_iter) | (state.n_idle >= _MAX_IDLE_CHECKS)
        checked = check_iterate(sub, lam, coef, boxed, tol, is_last=is_last)
        is_best = checked.is_done | (checked.objective < state.best_objective)

        residual = splitting.residual(epoch.step, point, image)
        first_residual = jnp.where(state.epoch_length == 0, residual, state.first_residual)
        restart = (
            (residual <= _SUFFICIENT_DECAY * first_residual)
            | ((residual <= _NECESSARY_DECAY * first_residual) & (residual > state.last_residual))
            | (epoch_length.astype(lam.dtype) >= _LONGEST_EPOCH * n_iter.astype(lam.dtype))
        )
        noise = splitting.noise(coef, dual)
        step = _retuned(epoch.step, splitting.lengths(epoch.anchor, image), noise)
        next_epoch = splitting.begin(coef, dual, step, misfit)
        onward = epoch, _halpern(epoch.anchor, point, image, epoch_length - 1)
        is_idle = residual <= (noise[0] / jnp.sqrt(epoch.step) + noise[1] * jnp.sqrt(epoch.step))
        epoch, point = jax.tree.map(
            lambda a, b: jnp.where(restart, a, b), (next_epoch, next_epoch.anchor), onward
        )
        return _State(
            epoch=epoch,
            point=point,
            epoch_length=jnp.where(restart, 0, epoch_length),
            first_residual=first_residual,
            last_residual=residual,
            best=Iterate(jnp.where(is_best, coef, best.coef), checked.dual, epoch.step, n_iter),
            best_objective=jnp.fmin(checked.objective, state.best_objective),
            n_idle=state.n_idle + is_idle,
            done=checked.is_done | is_last | jnp.isnan(residual),
        )

    zero, none = jnp.zeros_like(lam), jnp.int32(0)
    coef = jnp.where(sub.norms > 0, start.coef, 0)
    epoch = splitting.begin(coef, start.dual, start.step, jnp.zeros_like(splitting.metric.scales))
    first = _State(
        epoch, epoch.anchor, none, zero, zero, start, zero + jnp.inf, none, jnp.bool_(False)
    )
    return lax.while_loop(lambda state: ~state.done, block, first).best


def _retuned(step: Array, travel: tuple[Array, Array], noise: tuple[Array, Array]) -> Array:
    """Move the step towards the ratio of the distances that primal and dual have travelled."""
    # Once both are rounding, this shortens the step, which makes the coefficients more exact.
    primal, dual = travel[0] + noise[0], travel[1] + noise[1]
    change = jnp.sqrt(divide(primal, dual * step, otherwise=1.0))
    # Beyond this range one side's moves are lost in the other's rounding.
    reach = epsilon(step.dtype) ** -1
    return jnp.clip(
        step * jnp.clip(change, 1 / _MAX_STEP_CHANGE, _MAX_STEP_CHANGE), 1 / reach, reach
    )
