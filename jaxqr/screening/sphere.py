"""The dual circumscribed sphere of Shang & Kong (2020), Theorem 3.3, with its signs corrected.

The optimal θ lies in a ball, and between two hyperplanes normal to y (Lemma 3.2). The largest
values of ±X_jᵀθ over that region have a closed form in three numbers per column (Lemmas 3.3, 3.4).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design import Matrix
from jaxqr.model.loss import Loss
from jaxqr.model.problem import Problem
from jaxqr.primitives.numerics import divide, dot
from jaxqr.primitives.reductions import largest, total
from jaxqr.primitives.shapes import ByColumn, Scalar
from jaxqr.screening.base import Reference, over_directions, safety_margin


class Moments(NamedTuple):
    """All that the rule reads from X, besides the norms. It is the same at every τ and λ.

    Attributes:
        sums: Each column's weighted sum.
        along_y: Its weighted product with y, once y is scaled to unit length. With an intercept,
            y is centred first.
    """

    sums: Array
    along_y: Array

    @classmethod
    def of(cls, design: Matrix, loss: Loss, fit_intercept: bool) -> "Moments":
        y, y_norm, _ = _scaled_y(loss, fit_intercept)
        return cls(*design.rmatvec(jnp.stack([loss.weights, divide(loss.weights * y, y_norm)])))


def sphere_rule(
    problem: Problem, lam: Scalar, reference: Reference, moments: Moments | None = None
) -> ByColumn:
    """λ enters only through the lower bound, so under `vmap` one pass over X serves a grid."""
    moments = moments or Moments.of(problem.design, problem.loss, problem.fit_intercept)
    sphere = _sphere(problem, moments)
    slab = sphere.slab(reference.lower_bound, problem.null.objective)
    return jax.vmap(sphere.bound, in_axes=(0, None, None))(sphere.columns, *slab)


class _Column(NamedTuple):
    """A column's length, its angle to y, its product with the ball's centre, and any fixed sign."""

    norm: Array
    cos: Array
    sin: Array
    at_center: Array
    sign: Array | None


class _Sphere(NamedTuple):
    """The ball around the dual box, and the position of y and the columns relative to it.

    `y_at_center` is y's product with the centre. `margin` is a distance that allows for rounding.
    """

    columns: _Column
    radius: Array
    y_norm: Array
    y_at_center: Array
    margin: Array

    def slab(self, least: Scalar, most: Scalar) -> tuple[Scalar, Scalar]:
        """Return the signed distances from the centre to θᵀy = `least` and to θᵀy = `most`.

        These are the paper's t₂ and t₁.
        """
        low = divide(least - self.y_at_center, self.y_norm)
        high = divide(most - self.y_at_center, self.y_norm)
        low = jnp.clip(low - self.margin, -self.radius, self.radius)
        high = jnp.clip(high + self.margin, -self.radius, self.radius)
        return jnp.minimum(low, high), high

    def across(self, t: Array) -> Array:
        """Return the radius of the ball's cross-section at the distance `t` from its centre."""
        return jnp.sqrt((self.radius - t) * (self.radius + t))

    def bound(self, column: _Column, low: Scalar, high: Scalar) -> Scalar:
        """Return the larger of the paper's P⁺ and P⁻, over the slab from `low` to `high`."""

        def support(cos: Array) -> Array:
            # t = clip(ρ cos γ, t₂, t₁) is split into cases, so that each square root depends on the
            # column or on λ but not on both. A grid of λ then needs far fewer of them.
            t = jnp.minimum(self.radius * cos, high)
            across = jnp.where(t > low, self.across(t), self.across(low))
            return column.norm * (jnp.maximum(t, low) * cos + across * column.sin + self.margin)

        return over_directions(
            column.sign,
            support(column.cos) + column.at_center,
            support(-column.cos) - column.at_center,
        )


def _scaled_y(loss: Loss, fit_intercept: bool) -> tuple[Array, Scalar, Scalar]:
    """Return y over its largest entry, so that no square overflows; its norm; and that entry."""
    y, weights = loss.y, loss.weights
    scale = largest(jnp.maximum(jnp.abs(lax.stop_gradient(y)), jnp.finfo(y.dtype).tiny))
    y = y / scale
    if fit_intercept:
        y = y - dot(weights, y) / total(weights)
    return y, jnp.sqrt(dot(weights, y**2)), scale


def _sphere(problem: Problem, moments: Moments) -> _Sphere:
    """Work in coordinates θ_i / √s_i, in which the sample weights leave the ball round."""
    _, tau, weights, *_ = problem.loss
    (y, y_norm, y_scale), weight = _scaled_y(problem.loss, problem.fit_intercept), total(weights)
    relative, sums = safety_margin(problem), moments.sums
    if problem.fit_intercept:
        # Σθ = 0 moves the centre to the origin and shrinks the ball.
        center, radius = jnp.zeros_like(weights), jnp.sqrt(tau * (1 - tau) * weight)
        at_center = jnp.zeros_like(sums)
    else:
        low, high = problem.loss.left, problem.loss.right
        center = weights * (low + high) / 2
        radius = jnp.sqrt(total(weights * (high - low) ** 2)) / 2
        # In a joint fit each row has its own τ.
        is_joint = problem.loss.by_row is not None
        at_center = problem.design.rmatvec(center) if is_joint else (tau - 0.5) * sums
    # The share of each column's squared length that remains after centring. Shares are used because
    # the squared lengths themselves could underflow.
    inverses, shares = divide(1.0, problem.norms), jnp.full_like(problem.norms, 1 + relative)
    if problem.fit_intercept:
        shares = jnp.maximum(shares - (sums * inverses / jnp.sqrt(weight)) ** 2, 0)
    norms = problem.norms * jnp.sqrt(shares)
    cos = jnp.clip(divide(moments.along_y, norms), -1, 1)
    # A square root near zero magnifies rounding errors, so the margin goes under the root.
    sin = jnp.sqrt(1 - cos**2 + relative)
    return _Sphere(
        columns=_Column(norms, cos, sin, at_center, problem.penalty.signs),
        radius=radius * (1 + relative),
        y_norm=y_scale * y_norm,
        y_at_center=y_scale * dot(center, y),
        margin=relative * jnp.maximum(jnp.sqrt(weight), 2 * radius),
    )
