"""Restarted ADMM: Peaceman-Rachford steps with Halpern averaging and a self-tuning step.

The variables are the fitted values and the coefficients, tied by "fit = A·coef".
Fitted values, unlike residuals, stay small beside an outlier.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.losses import soft_threshold
from jaxqr.numerics import divide, dot, epsilon
from jaxqr.solvers.iteration import Iterate, check_iterate
from jaxqr.solvers.metric import Metric, build_metric
from jaxqr.subproblem import Subproblem

_CHECK_EVERY = 32
# Restart when the residual has fallen this far since the last restart ...
_SUFFICIENT_DECAY = 0.2
# ... or this far and is rising again ...
_NECESSARY_DECAY = 0.8
# ... or when one epoch has taken this share of all iterations.
_LONGEST_EPOCH = 0.3
# The step moves halfway, in logarithm, to its target, and by at most this factor.
_MAX_STEP_CHANGE = 4.0
# Moves within this many roundings of the iterate are noise. Give up after so many checks of them.
_NOISE_UNITS = 64
_MAX_IDLE_CHECKS = 16
_DUAL_NOISE_WEIGHT = 8


class _Point(NamedTuple):
    fitted: Array
    coef: Array
    dual: Array


class _State(NamedTuple):
    point: _Point
    anchor: _Point
    epoch_length: Array
    first_residual: Array
    last_residual: Array
    result: Iterate
    n_idle: Array
    done: Array


class _Splitting(NamedTuple):
    sub: Subproblem
    metric: Metric
    lam: Array
    step: Array

    def apply(self, point: _Point) -> tuple[_Point, Array]:
        """Return one ADMM step from `point`, and the loss's slope at its fitted values."""
        loss, operator = self.sub.loss, self.sub.operator
        row_steps = self.step * self.metric.row_steps
        slope = loss.proximal_dual(loss.y - point.fitted + row_steps * point.dual, row_steps)
        # The same as point.fitted + row_steps * (slope - point.dual), but exact on the fit.
        reach = (
            point.fitted + row_steps * (side - point.dual) for side in (loss.lower, loss.upper)
        )
        fitted = jnp.clip(loss.y - loss.curvature * slope, *reach)

        column_steps = self.step * self.metric.column_steps
        pulled = point.coef + column_steps * operator.rmatvec(point.dual)
        coef = soft_threshold(pulled, column_steps * self.lam * self.sub.factors)

        mismatch = 2 * fitted - point.fitted - operator.matvec(2 * coef - point.coef)
        return _Point(fitted, coef, point.dual + self.metric.solve(mismatch) / self.step), slope

    def sizes(self, point: _Point) -> tuple[Array, Array]:
        """Return the lengths of a point's primal and dual parts."""
        fitted, coef, dual = point
        scaled = divide(coef, jnp.sqrt(self.metric.column_steps))
        primal = jnp.sum(fitted**2 / self.metric.row_steps) + dot(scaled, scaled)
        return jnp.sqrt(primal), jnp.sqrt(self.metric.squared_length(dual))

    def residual(self, point: _Point, image: _Point) -> Array:
        """Return the length of a step, in the norm in which steps never grow."""
        primal, dual = self.sizes(_difference(point, image))
        mismatch = image.fitted - point.fitted - self.sub.operator.matvec(image.coef - point.coef)
        coupling = 2 * dot(mismatch, image.dual - point.dual)
        return jnp.sqrt(jnp.abs(primal**2 / self.step + self.step * dual**2 - coupling))


def _difference(a: _Point, b: _Point) -> _Point:
    return jax.tree.map(jnp.subtract, a, b)


def _halpern(anchor: _Point, point: _Point, image: _Point, k: Array) -> _Point:
    def average(start: Array, before: Array, after: Array) -> Array:
        reflected = 2 * after - before
        return reflected + (start - reflected) / (k + 2).astype(start.dtype)

    return jax.tree.map(average, anchor, point, image)


def solve(sub: Subproblem, lam: Array, start: Iterate, tol: Array, max_iter: Array) -> Iterate:
    metric = build_metric(sub)

    def block(state: _State) -> _State:
        splitting = _Splitting(sub, metric, lam, state.result.step * sub.y_unit)
        size = jnp.clip(max_iter - state.result.n_iter, 1, _CHECK_EVERY)
        epoch_length, n_iter = state.epoch_length + size, state.result.n_iter + size

        def iterate(k: Array, point: _Point) -> _Point:
            return _halpern(state.anchor, point, splitting.apply(point)[0], k)

        point = lax.fori_loop(state.epoch_length, epoch_length - 1, iterate, state.point)
        image, slope = splitting.apply(point)
        is_last = (n_iter >= max_iter) | (state.n_idle >= _MAX_IDLE_CHECKS)
        # The slope is exact at a side of the box, but inside it is noisier than the iterate.
        inner = jnp.clip(image.dual, sub.loss.lower, sub.loss.upper)
        dual = jnp.where(sub.loss.room(slope) > 0, inner, slope)
        dual, _, done = check_iterate(sub, lam, image.coef, dual, tol, is_last=is_last)

        residual = splitting.residual(point, image)
        first_residual = jnp.where(state.epoch_length == 0, residual, state.first_residual)
        restart = (
            (residual <= _SUFFICIENT_DECAY * first_residual)
            | ((residual <= _NECESSARY_DECAY * first_residual) & (residual > state.last_residual))
            | (epoch_length.astype(lam.dtype) >= _LONGEST_EPOCH * n_iter.astype(lam.dtype))
        )
        primal_noise, dual_noise = (epsilon(lam.dtype) * size for size in splitting.sizes(image))
        retuned = _retuned(splitting, _difference(state.anchor, image), (primal_noise, dual_noise))
        step = jnp.where(restart, retuned, splitting.step)
        noise = primal_noise / jnp.sqrt(step) + dual_noise * jnp.sqrt(step)
        n_idle = jnp.where(residual <= _NOISE_UNITS * noise, state.n_idle + 1, 0)
        onward = _halpern(state.anchor, point, image, epoch_length - 1), state.anchor
        point, anchor = jax.tree.map(lambda a, b: jnp.where(restart, a, b), (image, image), onward)
        return _State(
            point=point,
            anchor=anchor,
            epoch_length=jnp.where(restart, 0, epoch_length),
            first_residual=first_residual,
            last_residual=residual,
            result=Iterate(image.coef, dual, step / sub.y_unit, n_iter),
            n_idle=n_idle,
            done=done | is_last | jnp.isnan(residual),
        )

    fitted = jnp.where(sub.loss.weights > 0, sub.operator.matvec(start.coef), 0)
    point, zero = _Point(fitted, start.coef, start.dual), jnp.zeros_like(lam)
    first = _State(point, point, jnp.int32(0), zero, zero, start, jnp.int32(0), jnp.bool_(False))
    return lax.while_loop(lambda state: ~state.done, block, first).result


def _retuned(splitting: _Splitting, travel: _Point, noise: tuple[Array, Array]) -> Array:
    """Move the step towards the ratio of the distances that primal and dual have travelled."""
    primal, dual = splitting.sizes(travel)
    # Once both are rounding, this shortens the step, which makes the coefficients more exact.
    primal, dual = primal + noise[0], dual + _DUAL_NOISE_WEIGHT * noise[1]
    change = jnp.sqrt(divide(primal, dual * splitting.step, otherwise=1.0))
    step = splitting.step * jnp.clip(change, 1 / _MAX_STEP_CHANGE, _MAX_STEP_CHANGE)
    # Beyond this range one side's moves are lost in the other's rounding.
    reach = epsilon(step.dtype) ** -0.7
    return jnp.clip(step, splitting.sub.y_unit / reach, splitting.sub.y_unit * reach**2)
