"""A subproblem as the simplex method sees it: scales, costs, a basis, and the way in and out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide, dot, epsilon, indices, pick, scramble
from jaxqr.solvers.tableau import Tableau

# As powers of the dtype's epsilon; the float64 value is in brackets.
_PERTURBATION = 0.64  # [1e-10] separates ties in y, on which pivoting would cycle
_ZERO_COEF = 0.88  # [2e-14] a basic coefficient that ties have put at zero


class Scales(NamedTuple):
    """Rows are scaled by the roots of their weights, and columns to unit length.

    So one set of tolerances serves all data. Costs are in units of `root_mean` squared.
    """

    root_mean: Array
    rows: Array
    slots: Array

    @classmethod
    def of(cls, sub: Subproblem) -> "Scales":
        root_mean = sub.root_weight * sub.loss.y.size**-0.5
        return cls(root_mean, jnp.sqrt(sub.loss.weights) / root_mean, divide(root_mean, sub.norms))

    def scaled(self, columns: Array, norms: Array) -> Array:
        return columns * divide(self.root_mean, norms)[:, None] * self.rows


class Basis(NamedTuple):
    """A vertex. `urgency` marks non-basic variables that a warm start wants basic."""

    basic: Array
    nonbasic: Array
    values: Array
    edge_lengths: Array
    urgency: Array

    def measured(self, base: Array) -> "Basis":
        """Measure the edges exactly; between two calls, pivots only estimate them."""
        return self._replace(edge_lengths=1 + jnp.sum(base**2, axis=1))


class Costs(NamedTuple):
    """Every variable's two slopes, and each residual's distance from a warm start's fit."""

    lower: Array
    upper: Array
    warm_distances: Array
    dither: Array

    @classmethod
    def of(cls, sub: Subproblem, scales: Scales, distances: Array) -> "Costs":
        """Return the costs at λ = 1."""
        tau, strengths = (
            sub.loss.tau,
            divide(sub.penalty.strengths(1.0), sub.norms * scales.root_mean),
        )
        return cls(
            lower=jnp.concatenate([scales.rows * (tau - 1), -strengths]),
            upper=jnp.concatenate([scales.rows * tau, strengths]),
            warm_distances=jnp.pad(distances, (0, strengths.size), constant_values=jnp.inf),
            dither=epsilon(tau.dtype) / 2 * (scramble(distances.size, tau.dtype) - 0.5),
        )

    def at(self, lam: Array) -> "Costs":
        is_row = indices(self.lower.size) < self.dither.size
        lower, upper = (
            jnp.where(is_row, side, jnp.where(lam > 0, lam * side, 0)) for side in self[:2]
        )
        return self._replace(lower=lower, upper=upper)

    def basic_slopes(self, basis: Basis) -> Array:
        return jnp.where(
            basis.values > 0, _of(self.upper, basis.basic), _of(self.lower, basis.basic)
        )

    def descents(self, prices: Array, variables: Array) -> Array:
        """Return how fast each non-basic variable lowers the cost, signed by its direction."""
        return prices - jnp.clip(prices, _of(self.lower, variables), _of(self.upper, variables))

    def widths(self, variables: Array) -> Array:
        return _of(self.upper, variables) - _of(self.lower, variables)

    def distances(self, variables: Array) -> Array:
        return _of(self.warm_distances, variables)


def _of(values: Array, variables: Array) -> Array:
    return values.at[variables].get(mode="promise_in_bounds", wrap_negative_indices=False)


def crash(
    sub: Subproblem, scales: Scales, coef: Array, dual: Array, perturbation: Array | float
) -> tuple[Array, Basis, Array]:
    """Return the tableau and basis of no coefficients, set to pivot to a warm start's vertex.

    Also return the rows' distances from that fit. Among ties, its dual tells which it rests on.
    """
    y, eps = sub.loss.y, epsilon(coef.dtype)
    size = perturbation * eps**_PERTURBATION * (sub.y_unit + jnp.abs(y))
    basis = Basis(
        basic=indices(y.size),
        nonbasic=y.size + indices(coef.size),
        values=scales.rows * (y + size * (scramble(y.size, y.dtype) - 0.5)),
        edge_lengths=jnp.ones_like(coef),
        urgency=jnp.abs(coef) * sub.norms / (sub.y_unit * scales.root_mean),
    )
    is_inside = sub.loss.room(dual) > eps**0.5 * sub.loss.weights
    least = jnp.where(is_inside, eps**0.75, jnp.full_like(y, eps**0.45))
    distances = jnp.maximum(jnp.abs(y - sub.operator.matvec(coef)) / sub.y_unit, least)
    return scales.scaled(sub.columns, sub.norms), basis, scales.rows * distances


def tableau_rows(base: Array, basis: Basis, columns: Array) -> Array:
    """Express new scaled columns in the basis. The non-basic residuals' rows are its inverse."""
    basic, nonbasic = (
        columns.at[:, variables].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        for variables in (basis.basic, basis.nonbasic)
    )
    return basic + dot(nonbasic, base)


def read_vertex(
    sub: Subproblem, scales: Scales, tableau: Tableau, basis: Basis, prices: Array, costs: Costs
) -> tuple[Array, Array]:
    """Return the coefficients for the unperturbed y, and the dual point.

    Each is refined once against the columns themselves, which removes the tableau's drift.
    """
    n, variables = basis.basic.size, jnp.concatenate([basis.basic, basis.nonbasic])
    # Each variable's column of the tableau, or n plus its row.
    where = (
        jnp.zeros_like(variables)
        .at[variables]
        .set(indices(variables.size), mode="promise_in_bounds", wrap_negative_indices=False)
    )

    values = pick(basis.values, where)
    defect = (
        scales.rows * (sub.loss.y - sub.operator.matvec(values[n:] * scales.slots)) - values[:n]
    )
    correction = pick(defect, basis.basic) + tableau.rmatvec(pick(defect, basis.nonbasic))
    values = pick(basis.values + correction, where[n:])
    noise = epsilon(values.dtype) ** _ZERO_COEF * (sub.y_unit + jnp.max(jnp.abs(values)))
    coef = jnp.where(jnp.abs(values) > noise, values * scales.slots, 0)

    slopes = costs.basic_slopes(basis)

    def dual_at(prices: Array) -> Array:
        return scales.rows * _of(jnp.concatenate([slopes, prices]), where[:n])

    # A residual's slope is its dual value by definition, so only a coefficient's can be off.
    actual = pick(sub.operator.rmatvec(dual_at(prices)) * scales.slots, jnp.abs(basis.basic - n))
    misfit = jnp.where(basis.basic < n, 0, slopes - actual)
    return coef, scales.root_mean**2 * dual_at(prices + tableau.matvec(misfit))
