"""Exact pivoting, after Barrodale & Roberts, with steepest-edge pricing.

Residuals and coefficients are alike *variables* of r + Av = y, each with one slope left of zero
and one right of it. Variables 0 to n-1 are the residuals; n + j is slot j. The tableau has a row
q for each non-basic variable, and a column i for each basic one. Every basis is feasible, so λ
may change between pivots.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate.checks import estimate
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import argmax, dot, entry, epsilon, first_crossing, indices
from jaxqr.solvers.basis import Basis, Costs, Scales, crash, read_vertex
from jaxqr.solvers.iteration import Iterate
from jaxqr.solvers.tableau import Tableau, Updates, no_updates

# Tolerances, as powers of the dtype's epsilon; the float64 value is in brackets.
_SMALLEST_PIVOT = 0.8  # [3e-13] relative to the length of the edge
_SMALLEST_RISE = 0.7  # [1e-11] of a breakpoint, relative to the descent
_PRICE_NOISE = 0.88  # [2e-14] per unit length of the edge
_STRIDE = 16


class Walk(NamedTuple):
    """Loop state. A row with a score above one is worth entering, and `entering` has the best."""

    basis: Basis
    updates: Updates
    prices: Array
    scores: Array
    entering: Array

    @property
    def is_optimal(self) -> Array:
        return ~(entry(self.scores, self.entering) > 1)


def _priced(tableau: Tableau, basis: Basis, costs: Costs) -> Walk:
    """Pick the steepest descending edge, unless a warm start's variable is still waiting."""
    prices = tableau.matvec(costs.basic_slopes(basis))
    descents = costs.descents(prices, basis.nonbasic)
    steepness = (descents * epsilon(prices.dtype) ** -_PRICE_NOISE) ** 2 / basis.edge_lengths
    urgent = 2 + jnp.finfo(prices.dtype).max ** 0.7 * basis.urgency
    scores = jnp.where(basis.urgency > 0, urgent, steepness)
    return Walk(basis, tableau.updates, prices, scores, argmax(scores))


def _leaving(walk: Walk, costs: Costs, edge: Array, length: Array) -> tuple[Array, Array]:
    """Return the column that leaves the basis, and the inverse of its pivot.

    An inverse of zero says that the edge is noise, and has no usable breakpoint.
    """
    basis, q, eps = walk.basis, walk.entering, epsilon(edge.dtype)
    descent = costs.descents(entry(walk.prices, q), entry(basis.nonbasic, q))
    rises = costs.widths(basis.basic) * jnp.abs(edge)
    # An ordinary pivot passes every breakpoint that still leaves a descent. A value of exactly
    # zero is priced as negative, so it breaks only when it rises.
    is_ahead = (basis.values > 0) == (edge * descent > 0)
    is_ahead &= rises > eps**_SMALLEST_RISE * jnp.minimum(jnp.abs(descent), 1)
    distances, target = jnp.where(is_ahead, jnp.abs(basis.values), jnp.inf), jnp.abs(descent)
    # A warm start's variable stops at the first row that the warm fit passes through.
    is_forced = entry(basis.urgency, q) > 0
    distances = jnp.where(is_forced, costs.distances(basis.basic), distances)
    rises, target = jnp.where(is_forced, 1, rises), jnp.where(is_forced, 0, target)

    is_usable = edge**2 > eps ** (2 * _SMALLEST_PIVOT) * length
    breakpoints = jnp.where(is_usable, distances / jnp.abs(edge), jnp.inf)
    # Every breakpoint gives a valid basis, so single precision may do the counting.
    weights, target = (jnp.clip(a, 1e-30, 1e30).astype(jnp.float32) for a in (rises, target))
    i = first_crossing(breakpoints, weights, target)
    return i, jnp.where(entry(breakpoints, i) < jnp.inf, 1 / entry(edge, i), 0)


def pivot(base: Array, costs: Costs, walk: Walk) -> Walk:
    """Exchange the entering variable for the one that stops it, or shelve it if none does."""
    basis, q, tableau = walk.basis, walk.entering, Tableau(base, walk.updates)
    edge = tableau.row(q)
    length = 1 + dot(edge, edge)
    i, inverse = _leaving(walk, costs, edge, length)
    tableau, ratios = tableau.exchanged(q, i, edge, inverse)

    moves, step = inverse != 0, entry(basis.values, i) * inverse
    leaves, enters = (indices(edge.size) == i) & moves, indices(len(base)) == q
    # A value that cancels keeps few digits, and could tie again. Below those digits, add noise.
    values = basis.values - step * edge + costs.dither * basis.values
    # Devex's estimate. Exact lengths would save a tenth of the pivots, and cost a product each.
    lengths = jnp.maximum(basis.edge_lengths, ratios**2 * length)
    exchanged = Basis(
        basic=jnp.where(leaves, entry(basis.nonbasic, q), basis.basic),
        nonbasic=jnp.where(enters & moves, entry(basis.basic, i), basis.nonbasic),
        values=jnp.where(leaves, step, values),
        edge_lengths=jnp.where(enters, jnp.where(moves, length * inverse**2, jnp.inf), lengths),
        urgency=jnp.where(enters, 0, basis.urgency),
    )
    return _priced(tableau, exchanged, costs)


def descend(tableau: Tableau, basis: Basis, costs: Costs, max_pivots: Array) -> tuple[Walk, Array]:
    """Pivot until the basis is optimal, the buffer is full or the pivots run out.

    Also return the number of pivots. Those that a warm start forces come first, and are free.
    """
    updates = tableau.updates
    first_counted = updates.size + jnp.sum(basis.urgency > 0, dtype=jnp.int32)
    end = jnp.minimum(first_counted + max_pivots, len(updates.left))
    walk = lax.while_loop(
        lambda walk: ~walk.is_optimal & (walk.updates.size < end),
        lambda walk: pivot(tableau.base, costs, walk),
        _priced(tableau, basis, costs),
    )
    return walk, jnp.maximum(walk.updates.size - first_counted, 0)


def solve(sub: Subproblem, lam: Array, start: Iterate, tol: Array, max_iter: Array) -> Iterate:
    """Solve a subproblem from scratch, whose columns all stay in the tableau."""
    scales = Scales.of(sub)
    base, basis, distances = crash(sub, scales, start.coef, start.dual, 1.0)
    costs = Costs.of(sub, scales, distances).at(lam)

    def stride(carry: tuple[Array, Basis, Iterate, Array]) -> tuple[Array, Basis, Iterate, Array]:
        base, basis, result, _ = carry
        tableau = Tableau(base, no_updates(base, _STRIDE))
        walk, n_pivots = descend(tableau, basis.measured(base), costs, max_iter - result.n_iter)
        tableau = Tableau(base, walk.updates)
        coef, dual = read_vertex(sub, scales, tableau, walk.basis, walk.prices, costs)
        result = Iterate(coef, dual, start.step, result.n_iter + n_pivots)
        is_close = estimate(sub, lam, coef, dual).strict_gap <= tol
        done = is_close | walk.is_optimal | (result.n_iter >= max_iter)
        return tableau.flushed(), walk.basis, result, done

    first = base, basis, start, jnp.bool_(False)
    return lax.while_loop(lambda carry: ~carry[3], stride, first)[2]
