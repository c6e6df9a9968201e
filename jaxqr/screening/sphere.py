"""The dual circumscribed sphere of Shang & Kong (2020), with its signs corrected.

The optimal θ lies in a ball, and between two hyperplanes normal to y. The largest
value of X_jᵀθ over that region has a closed form in three numbers per column.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.model.problem import Problem
from jaxqr.penalties.base import Penalty
from jaxqr.primitives.numerics import divide, dot
from jaxqr.primitives.reductions import largest, total
from jaxqr.screening.anchor import Anchor, over_directions, safety_margin


class Column(NamedTuple):
    """A column's length, its angle to y, its product with the ball's centre, and any sign."""

    norm: Array
    cos: Array
    sin: Array
    at_center: Array
    sign: Array | None


class Sphere(NamedTuple):
    columns: Column
    radius: Array
    y_norm: Array
    y_at_center: Array
    null_objective: Array
    anchor: Anchor
    margin: Array

    def slab(self, lam: Array) -> tuple[Array, Array]:
        """Return the hyperplanes' signed distances from the centre: the paper's t₂ and t₁."""
        low = divide(self.anchor.dual_value(lam) - self.y_at_center, self.y_norm)
        high = divide(self.null_objective - self.y_at_center, self.y_norm)
        low = jnp.clip(low - self.margin, -self.radius, self.radius)
        return low, jnp.clip(high + self.margin, low, self.radius)

    def bound(self, column: Column, low: Array, high: Array) -> Array:
        """Return the larger of the paper's P⁺ and P⁻, over the slab from `low` to `high`."""

        def reach(cos: Array) -> Array:
            t = jnp.clip(self.radius * cos, low, high)
            across = jnp.sqrt((self.radius - t) * (self.radius + t))
            return column.norm * (t * cos + across * column.sin + self.margin)

        return over_directions(
            column.sign, reach(column.cos) + column.at_center, reach(-column.cos) - column.at_center
        )

    def bounds(self, lams: Array) -> Array:
        over_features = jax.vmap(self.bound, in_axes=(0, None, None))
        return jax.vmap(over_features, in_axes=(None, 0, 0))(self.columns, *self.slab(lams))

    def first_kept(self, falling_lams: Array, penalty: Penalty) -> Array:
        """Return the position on a falling grid from which each column is kept.

        Bounds rise as λ falls, so bisection needs log L bounds per column, not L.
        """
        size = falling_lams.size
        rounds, by_position = size.bit_length(), (falling_lams, *self.slab(falling_lams))

        def add_discarded(discarded: Array, at: tuple[Array, ...]) -> tuple[Array, None]:
            bounds = self.bound(self.columns, *at[1:])
            return discarded + (penalty.violations(at[0], bounds) < 0), None

        def advance(step: Array, discarded: Array) -> Array:
            trial = discarded + (1 << (rounds - 1 - step)).astype(jnp.int32)
            lam, low, high = (
                values.at[trial - 1].get(mode="clip", wrap_negative_indices=False)
                for values in by_position
            )
            zero = penalty.violations(lam, jax.vmap(self.bound)(self.columns, low, high)) < 0
            return jnp.where(zero & (trial <= size), trial, discarded)

        none = jnp.zeros_like(self.columns.norm, jnp.int32)
        if penalty.is_separable:
            return lax.fori_loop(0, rounds, advance, none)
        # A group's columns must be tested at the same λ.
        return lax.scan(add_discarded, none, by_position)[0]


def build_sphere(problem: Problem, anchor: Anchor) -> Sphere:
    """Work in coordinates θ_i / √s_i, in which the sample weights leave the ball round."""
    _, tau, weights, *_ = problem.loss
    # In units of its largest value, the squares of y neither overflow nor vanish.
    y_scale = largest(
        jnp.maximum(jnp.abs(lax.stop_gradient(problem.loss.y)), jnp.finfo(tau.dtype).tiny)
    )
    y, weight = problem.loss.y / y_scale, total(weights)
    relative = safety_margin(problem)
    if problem.fit_intercept:
        # Σθ = 0 moves the centre to the origin and shrinks the ball.
        center, radius = jnp.zeros_like(weights), jnp.sqrt(tau * (1 - tau) * weight)
        y = y - dot(weights, y) / weight
    else:
        low, high = problem.loss.left, problem.loss.right
        center, radius = (
            weights * (low + high) / 2,
            jnp.sqrt(total(weights * (high - low) ** 2)) / 2,
        )
    along = weights if problem.fit_intercept else center
    sums, along_y = problem.design.rmatvec(jnp.stack([along, weights * y]))
    # What centring leaves of each column's length, as a share: squared lengths could underflow.
    inverses, left = divide(1.0, problem.norms), jnp.full_like(problem.norms, 1 + relative)
    if problem.fit_intercept:
        left = jnp.maximum(left - (sums * inverses / jnp.sqrt(weight)) ** 2, 0)
    norms, y_norm = problem.norms * jnp.sqrt(left), jnp.sqrt(dot(weights, y**2))
    cos = jnp.clip(divide(along_y, norms * y_norm), -1, 1)
    # Square roots near zero magnify rounding, so their margins go inside.
    sin = jnp.sqrt(1 - cos**2 + relative)
    return Sphere(
        columns=Column(norms, cos, sin, sums * (not problem.fit_intercept), problem.penalty.signs),
        radius=radius * (1 + relative),
        y_norm=y_scale * y_norm,
        y_at_center=y_scale * dot(center, y),
        null_objective=problem.null.objective,
        anchor=anchor,
        margin=relative * jnp.maximum(jnp.sqrt(weight), 2 * radius),
    )
