"""A subproblem as the simplex method sees it: scales, costs, a basis, and the way in and out."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide, dot, epsilon, scramble
from jaxqr.primitives.reductions import totals

# As powers of the dtype's epsilon; the float64 value is in brackets.
_PERTURBATION = 0.64  # [1e-10] separates ties in y, on which pivoting would cycle
# A forbidden sign costs this multiple of the most that any θ in the box can pull.
_BARRIER = 4.0


class Scales(NamedTuple):
    """Rows are scaled by the roots of their weights, and columns to unit length on the rows held.

    So one set of tolerances serves all data. Costs are in units of `root_mean` squared.
    """

    root_mean: Array
    stretch: float
    rows: Array
    slots: Array

    @classmethod
    def of(cls, sub: Subproblem, n_held: int | None = None) -> "Scales":
        n = sub.loss.y.size
        root_mean, stretch = sub.root_weight * n**-0.5, (n / (n_held or n)) ** 0.5
        rows = jnp.sqrt(sub.loss.weights) / root_mean
        return cls(root_mean, stretch, rows, divide(stretch * root_mean, sub.norms))

    def scaled(self, columns: Array, norms: Array) -> Array:
        return columns * divide(self.stretch * self.root_mean, norms)[:, None] * self.rows


class Basis(NamedTuple):
    """A vertex. `urgency` marks non-basic variables that a warm start wants basic."""

    basic: Array
    nonbasic: Array
    values: Array
    edge_lengths: Array
    urgency: Array

    def measured(self, base: Array) -> "Basis":
        """Measure the edges exactly; between two calls, pivots only estimate them."""
        return self._replace(edge_lengths=1 + totals(base**2)[0])


class Slopes(NamedTuple):
    """Some variables' slopes, left of zero and right of it."""

    lower: Array
    upper: Array

    def of(self, variables: Array) -> "Slopes":
        return Slopes(*(_of(side, variables) for side in self))

    def at(self, values: Array) -> Array:
        """A value of exactly zero is priced as negative."""
        return jnp.where(values > 0, self.upper, self.lower)

    def descents(self, prices: Array) -> Array:
        """Return how fast each non-basic variable lowers the cost, signed by its direction."""
        return prices - jnp.clip(prices, self.lower, self.upper)


class Costs(NamedTuple):
    """Every variable's slopes, and each residual's distance from a warm start's fit."""

    slopes: Slopes
    warm_distances: Array

    @classmethod
    def of(cls, sub: Subproblem, scales: Scales, lam: Array, distances: Array) -> "Costs":
        by_row = divide(sub.loss.weights / scales.root_mean**2, scales.rows)
        left, right = (
            divide(scales.stretch * a, sub.norms * scales.root_mean)
            for a in column_slopes(sub, lam)
        )
        lower = jnp.concatenate([by_row * sub.loss.left, -left])
        upper = jnp.concatenate([by_row * sub.loss.right, right])
        return cls(Slopes(lower, upper), distances)

    def distances(self, variables: Array) -> Array:
        held = self.warm_distances.at[variables]
        return held.get(mode="fill", fill_value=np.inf, wrap_negative_indices=False)


def column_slopes(sub: Subproblem, lam: Array) -> tuple[Array, Array]:
    """Return how fast each slot's cost rises to the left of zero, and to the right."""
    strengths, signs = sub.penalty.strengths(lam), sub.penalty.signs
    if signs is None:
        return strengths, strengths
    barrier = _BARRIER * sub.norms * sub.root_weight
    return strengths + barrier * (signs > 0), strengths + barrier * (signs < 0)


def _of(values: Array, variables: Array) -> Array:
    return values.at[variables].get(mode="promise_in_bounds", wrap_negative_indices=False)


def perturbed_y(sub: Subproblem, perturbation: Array) -> Array:
    y = sub.loss.y
    size = perturbation * epsilon(y.dtype) ** _PERTURBATION * (sub.y_unit + jnp.abs(y))
    return y + size * (scramble(y.size, y.dtype) - 0.5)


def urgency(sub: Subproblem, scales: Scales, coef: Array) -> Array:
    return jnp.abs(coef) * sub.norms / (sub.y_unit * scales.root_mean)


def warm_distances(sub: Subproblem, scales: Scales, coef: Array, dual: Array) -> Array:
    """Return the rows' distances from a fit. Among ties, its dual tells which it rests on."""
    y, eps = sub.loss.y, epsilon(coef.dtype)
    is_inside = sub.loss.room(dual) > eps**0.5 * sub.loss.weights
    least = jnp.where(is_inside, eps**0.75, jnp.full_like(y, eps**0.45))
    return scales.rows * jnp.maximum(jnp.abs(y - sub.operator.matvec(coef)) / sub.y_unit, least)


def tableau_rows(base: Array, basis: Basis, columns: Array) -> Array:
    """Express new scaled columns in the basis. The non-basic residuals' rows are its inverse."""
    basic, nonbasic = (
        columns.at[:, variables].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        for variables in (basis.basic, basis.nonbasic)
    )
    return basic + dot(nonbasic, base)
