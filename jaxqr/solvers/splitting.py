"""One step of ADMM.

The variables are the fitted values and the coefficients, tied by "fit = A·coef". Each has a
kink, with a slope on either side. An *epoch* runs from one restart to the next, and works on
the move from where it began. Its rounding thus shrinks with that move, as in iterative refinement.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide, dot, epsilon
from jaxqr.primitives.reductions import length
from jaxqr.solvers.metric import Metric


class Point(NamedTuple):
    """A move of the scaled variables, and one of their slopes."""

    primal: Array
    dual: Array


class Epoch(NamedTuple):
    """Where an epoch began. The kinks, and the sides of the rows' box, are as seen from there."""

    coef: Array
    dual: Array
    correlation: Array
    kinks: Array
    lower: Array
    upper: Array
    anchor: Point
    step: Array


class Reading(NamedTuple):
    """A step in the problem's own terms. The variables are `misfit` away from this fit."""

    coef: Array
    dual: Array
    dual_in_box: Array
    misfit: Array


class Splitting(NamedTuple):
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

    def begin(self, coef: Array, dual: Array, step: Array, misfit: Array) -> Epoch:
        """Begin where the variables are `misfit` away from `coef` and its fitted values."""
        sub, loss = self.sub, self.sub.loss
        residual = jnp.where(loss.weights > 0, loss.y - sub.operator.matvec(coef), 0)
        kinks = jnp.concatenate([residual - loss.curvature * dual, -coef])
        by_row = self.slope_scales[: dual.size]
        return Epoch(
            coef=coef,
            dual=dual,
            correlation=sub.operator.rmatvec(dual),
            kinks=self.metric.scales * kinks / sub.y_unit,
            lower=divide(loss.lower - dual, by_row),
            upper=divide(loss.upper - dual, by_row),
            anchor=Point(misfit, jnp.zeros_like(misfit)),
            step=step,
        )

    def _to_kinks(self, epoch: Epoch, point: Point) -> tuple[Array, Array]:
        """Return the moves of the dual, and of Xᵀθ, that would put each variable on its kink."""
        distances = epoch.kinks - point.primal + epoch.step * point.dual
        moves = distances * (1 / (epoch.step + self.curvatures))
        return moves[: epoch.dual.size], -moves[epoch.dual.size :]

    def _allowed(self, epoch: Epoch, by_column: Array) -> Array:
        scales = self.slope_scales[epoch.dual.size :]
        steps = divide(epoch.step * self.sub.y_unit, self.metric.scales[epoch.dual.size :])
        return self.sub.penalty.proximal_move(self.lam, by_column, epoch.correlation, scales, steps)

    def apply(self, epoch: Epoch, point: Point) -> Point:
        """Return one ADMM step from `point`."""
        by_row, by_column = self._to_kinks(epoch, point)
        slopes = jnp.clip(by_row, epoch.lower, epoch.upper), -self._allowed(epoch, by_column)
        move = epoch.step * (jnp.concatenate(slopes) - point.dual)
        correction = self.metric.normal(point.primal + 2 * move)
        return Point(point.primal + move, point.dual + correction / epoch.step)

    def read(self, epoch: Epoch, point: Point, image: Point) -> Reading:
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
            pulls = penalty.pulls(epoch.correlation + scales * by_column)
            is_zero = penalty.violations(self.lam, pulls) <= 0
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
        return Reading(coef, dual, boxed, misfit)

    def lengths(self, a: Point, b: Point) -> tuple[Array, Array]:
        return length(b.primal - a.primal), self.metric.dual_length(b.dual - a.dual)

    def residual(self, step: Array, point: Point, image: Point) -> Array:
        """Return the length of a step, in the norm in which steps never grow."""
        primal, dual = self.lengths(point, image)
        coupling = 2 * dot(image.primal - point.primal, image.dual - point.dual)
        return jnp.sqrt(jnp.abs(primal**2 / step + step * dual**2 - coupling))

    def noise(self, coef: Array, dual: Array) -> tuple[Array, Array]:
        """Return the lengths of one rounding of the fit, and of its slopes."""
        sub = self.sub
        primal = length(coef * sub.norms / (sub.y_unit * sub.root_weight))
        slopes = length(divide(dual, self.slope_scales[: dual.size]))
        return epsilon(coef.dtype) * primal, epsilon(coef.dtype) * slopes
