"""Exact pivoting, after Barrodale & Roberts, with steepest-edge pricing.

Residuals and scaled coefficients are alike variables of r + Av = y, each with one slope
left of zero and one right of it. Rows are scaled by the roots of their weights, so that one
set of tolerances serves them all. Variables 0 to n-1 are the residuals; n + j is slot j.
Every basis is feasible, so λ may change between pivots.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate.checks import estimate
from jaxqr.model.loss import Loss
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import (
    argmax,
    divide,
    dot,
    entry,
    epsilon,
    first_crossing,
    indices,
    scramble,
)
from jaxqr.solvers.iteration import Iterate
from jaxqr.solvers.tableau import Tableau, Updates, no_updates

# Tolerances, as powers of the dtype's epsilon; the float64 value is in brackets.
_PERTURBATION = 0.64  # [1e-10] separates ties in y, on which pivoting would cycle
_SMALLEST_PIVOT = 0.8  # [3e-13] relative to the length of the edge
_SMALLEST_RISE = 0.7  # [1e-11] of a breakpoint, relative to the descent
_PRICE_NOISE = 0.88  # [2e-14] per unit length of the edge
_ZERO_COEF = 0.88  # [2e-14] a basic coefficient that ties have put at zero
_STRIDE = 16


class Basis(NamedTuple):
    """A vertex. `urgency` marks non-basic variables that a warm start wants basic."""

    basic: Array
    nonbasic: Array
    values: Array
    edge_lengths: Array
    urgency: Array


class Costs(NamedTuple):
    """Every variable's two slopes, and each residual's distance from a warm start's fit."""

    lower: Array
    upper: Array
    distances: Array
    unit: Array
    noise: Array
    dither: Array

    def basic_slopes(self, basis: Basis) -> Array:
        return jnp.where(basis.values > 0, self.upper[basis.basic], self.lower[basis.basic])


class Entering(NamedTuple):
    place: Array
    descent: Array
    exists: Array


class Walk(NamedTuple):
    """Loop state. `entering.descent` is the rate of improvement, signed by its direction."""

    basis: Basis
    updates: Updates
    prices: Array
    entering: Entering
    n_pivots: Array


def column_scales(loss: Loss, norms: Array) -> Array:
    return divide(jnp.sqrt(jnp.mean(loss.weights)), norms)


def row_scales(loss: Loss) -> Array:
    return jnp.sqrt(loss.weights / jnp.mean(loss.weights))


def scaled_columns(loss: Loss, columns: Array, norms: Array) -> Array:
    return columns * column_scales(loss, norms)[:, None] * row_scales(loss)


def costs_at(sub: Subproblem, lam: Array, distances: Array) -> Costs:
    strength = sub.penalty.strengths(lam) * column_scales(sub.loss, sub.norms)
    weights = jnp.mean(sub.loss.weights) * row_scales(sub.loss)
    return Costs(
        lower=jnp.concatenate([weights * (sub.loss.tau - 1), -strength]),
        upper=jnp.concatenate([weights * sub.loss.tau, strength]),
        distances=distances,
        unit=jnp.mean(sub.loss.weights),
        noise=epsilon(lam.dtype) ** _PRICE_NOISE * jnp.mean(sub.loss.weights),
        dither=epsilon(lam.dtype) / 2 * (scramble(distances.size, lam.dtype) - 0.5),
    )


def crash(
    sub: Subproblem, coef: Array, dual: Array, perturbation: Array | float
) -> tuple[Array, Basis, Array]:
    """Return the tableau and basis of no coefficients, set to pivot to a warm start's vertex."""
    y = sub.loss.y
    size = perturbation * epsilon(y.dtype) ** _PERTURBATION * (sub.y_unit + jnp.abs(y))
    basis = Basis(
        basic=indices(y.size),
        nonbasic=y.size + indices(coef.size),
        values=row_scales(sub.loss) * (y + size * (scramble(y.size, y.dtype) - 0.5)),
        edge_lengths=jnp.ones_like(coef),
        urgency=jnp.abs(coef) * sub.norms / sub.y_unit,
    )
    base = scaled_columns(sub.loss, sub.columns, sub.norms)
    return base, basis, row_scales(sub.loss) * _warm_distances(sub, coef, dual)


def with_edge_lengths(basis: Basis, base: Array) -> Basis:
    """Measure the edges exactly; between two calls, pivots only estimate them."""
    return basis._replace(edge_lengths=1 + jnp.sum(base**2, axis=1))


def _warm_distances(sub: Subproblem, coef: Array, dual: Array) -> Array:
    """Rank the rows that a warm fit passes through. Among ties, its dual tells which."""
    eps = epsilon(coef.dtype)
    inside = sub.loss.room(dual) > eps**0.5 * sub.loss.weights
    distance = jnp.abs(sub.loss.y - sub.operator.matvec(coef)) / sub.y_unit
    return jnp.maximum(distance, jnp.where(inside, eps**0.75, jnp.full_like(distance, eps**0.45)))


def in_basis(tableau: Tableau, basis: Basis, vector: Array) -> Array:
    """Solve for the basic variables, given a right-hand side with one entry per row."""
    return _at_residuals(vector, basis.basic) + tableau.rmatvec(
        _at_residuals(vector, basis.nonbasic)
    )


def tableau_rows(base: Array, basis: Basis, columns: Array) -> Array:
    """Express new scaled columns in the basis. The non-basic residuals' rows are its inverse."""
    through_inverse = dot(_at_residuals(columns, basis.nonbasic), base)
    return _at_residuals(columns, basis.basic) + through_inverse


def _at_residuals(values: Array, variables: Array) -> Array:
    return values.at[..., variables].get(mode="fill", fill_value=0)


def choose_entering(price: Array, basis: Basis, costs: Costs) -> Entering:
    """Pick the steepest descending edge, unless a warm start's variable is still waiting."""
    descent = price - jnp.clip(price, costs.lower[basis.nonbasic], costs.upper[basis.nonbasic])
    steepness = (descent / costs.noise) ** 2 / basis.edge_lengths
    urgent = jnp.finfo(price.dtype).max ** 0.7 * basis.urgency
    score = jnp.where(basis.urgency > 0, 2 + urgent, steepness)
    place = argmax(score)
    return Entering(place, entry(descent, place), entry(score, place) > 1)


def pivot(base: Array, costs: Costs, walk: Walk) -> Walk:
    """Move along the entering edge, past every breakpoint that still leaves a descent."""
    basis, (q, descent, _) = walk.basis, walk.entering
    tableau = Tableau(base, walk.updates)
    edge = tableau.row(q)
    length = 1 + dot(edge, edge)
    forced = entry(basis.urgency, q) > 0

    rises = (costs.upper - costs.lower)[basis.basic] * jnp.abs(edge)
    usable = edge**2 > epsilon(edge.dtype) ** (2 * _SMALLEST_PIVOT) * length
    least_rise = epsilon(edge.dtype) ** _SMALLEST_RISE * jnp.minimum(jnp.abs(descent), costs.unit)
    # A value of exactly zero is priced as negative, so it breaks only when it rises.
    ahead = ((basis.values > 0) == (edge * descent > 0)) & (rises > least_rise)
    distances = costs.distances.at[basis.basic].get(mode="fill", fill_value=jnp.inf)
    distances = jnp.where(forced, distances, jnp.where(ahead, jnp.abs(basis.values), jnp.inf))
    breakpoints = jnp.where(usable, distances / jnp.abs(edge), jnp.inf)
    # Every breakpoint gives a valid basis, so single precision may do the counting.
    shares = jnp.clip(rises / jnp.abs(jnp.where(forced, costs.noise, descent)), 1e-20, 2)
    i = first_crossing(breakpoints, shares.astype(jnp.float32), jnp.where(forced, 0, 1))

    # With no usable breakpoint the edge is noise: leave the basis as it is, and shelve it.
    moves = entry(breakpoints, i) < jnp.inf
    inverse = jnp.where(moves, 1 / entry(edge, i), 0)
    leaves, chosen = (indices(edge.size) == i) & moves, indices(len(base)) == q
    tableau, ratios = tableau.exchanged(q, i, edge, inverse)
    step = entry(basis.values, i) * inverse
    # A value that cancels keeps few digits, and could tie again. Below those digits, add noise.
    values = basis.values - step * edge + costs.dither * basis.values
    basis = basis._replace(
        basic=jnp.where(leaves, entry(basis.nonbasic, q), basis.basic),
        nonbasic=jnp.where(chosen & moves, entry(basis.basic, i), basis.nonbasic),
        values=jnp.where(leaves, step, values),
        urgency=jnp.where(chosen, 0, basis.urgency),
    )

    prices = tableau.matvec(costs.basic_slopes(basis))
    # Devex's estimate. Exact lengths would save a tenth of the pivots, and cost a product each.
    lengths = jnp.maximum(basis.edge_lengths, ratios**2 * length)
    lengths = jnp.where(chosen, jnp.where(moves, length * inverse**2, jnp.inf), lengths)
    basis = basis._replace(edge_lengths=lengths)
    entering = choose_entering(prices, basis, costs)
    return Walk(basis, tableau.updates, prices, entering, walk.n_pivots + ~forced)


def descend(tableau: Tableau, basis: Basis, costs: Costs, max_pivots: Array) -> Walk:
    """Pivot until the basis is optimal, the buffer is full or the pivots run out."""

    def goes_on(walk: Walk) -> Array:
        has_room = walk.updates.size < len(walk.updates.left)
        return walk.entering.exists & has_room & (walk.n_pivots < max_pivots)

    prices = tableau.matvec(costs.basic_slopes(basis))
    entering = choose_entering(prices, basis, costs)
    start = Walk(basis, tableau.updates, prices, entering, jnp.int32(0))
    return lax.while_loop(goes_on, lambda walk: pivot(tableau.base, costs, walk), start)


def read_vertex(sub: Subproblem, base: Array, walk: Walk, costs: Costs) -> tuple[Array, Array]:
    """Return the coefficients for the unperturbed y, and the dual point.

    Each is refined once against the columns themselves, which removes the tableau's drift.
    """
    tableau, basis, prices = Tableau(base, walk.updates), walk.basis, walk.prices
    n, scales = basis.basic.size, column_scales(sub.loss, sub.norms)
    variables = jnp.concatenate([basis.basic, basis.nonbasic])
    places = jnp.zeros_like(variables).at[variables].set(indices(variables.size))

    def by_variable(of_basic: Array, of_nonbasic: Array) -> Array:
        return jnp.concatenate([of_basic, of_nonbasic])[places]

    zeros = jnp.zeros_like(scales)
    values = by_variable(basis.values, zeros)
    by_row = row_scales(sub.loss)
    defect = by_row * (sub.loss.y - sub.operator.matvec(values[n:] * scales)) - values[:n]
    values = by_variable(basis.values + in_basis(tableau, basis, defect), zeros)[n:]
    noise = epsilon(values.dtype) ** _ZERO_COEF * (sub.y_unit + jnp.max(jnp.abs(values)))
    coef = jnp.where(jnp.abs(values) > noise, values * scales, 0)

    slopes = costs.basic_slopes(basis)
    dual = by_variable(slopes, prices)[:n]
    actual = jnp.concatenate([dual, sub.operator.rmatvec(by_row * dual) * scales])
    dual = by_variable(slopes, prices + tableau.matvec(slopes - actual[basis.basic]))[:n]
    return coef, by_row * dual


def solve(sub: Subproblem, lam: Array, start: Iterate, tol: Array, max_iter: Array) -> Iterate:
    """Solve a subproblem from scratch, whose columns all stay in the tableau."""
    base, basis, distances = crash(sub, start.coef, start.dual, 1.0)
    costs = costs_at(sub, lam, distances)

    def stride(carry: tuple[Array, Basis, Iterate, Array]) -> tuple[Array, Basis, Iterate, Array]:
        base, basis, result, _ = carry
        tableau = Tableau(base, no_updates(base, _STRIDE))
        walk = descend(tableau, with_edge_lengths(basis, base), costs, max_iter - result.n_iter)
        coef, dual = read_vertex(sub, base, walk, costs)
        result = Iterate(coef, dual, start.step, result.n_iter + walk.n_pivots)
        certified = estimate(sub, lam, coef, dual).strict_gap <= tol
        done = certified | ~walk.entering.exists | (result.n_iter >= max_iter)
        return Tableau(base, walk.updates).flushed(), walk.basis, result, done

    return lax.while_loop(lambda carry: ~carry[3], stride, (base, basis, start, jnp.bool_(False)))[
        2
    ]
