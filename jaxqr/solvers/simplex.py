"""Exact pivoting, after Barrodale & Roberts, with steepest-edge pricing.

Residuals and coefficients are alike *variables* of r + Av = y, each with one slope left of zero
and one right of it. Variables 0 to n-1 are the residuals; n + j is slot j. The tableau has a row
q for each non-basic variable, and a column i for each basic one. Every basis is feasible, so λ
may change between pivots.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.primitives.numerics import argmax, dot, entry, epsilon, indices, scramble, when
from jaxqr.primitives.reductions import count, first_crossing
from jaxqr.solvers.basis import Basis, Costs, Slopes
from jaxqr.solvers.tableau import Tableau, Updates, no_updates

# Tolerances, as powers of the dtype's epsilon; the float64 value is in brackets.
_SMALLEST_PIVOT = 0.8  # [3e-13] relative to the length of the edge
_SMALLEST_RISE = 0.7  # [1e-11] of a breakpoint, relative to the descent
_PRICE_NOISE = 0.88  # [2e-14] per unit length of the edge
# Beyond both sizes, prices are updated from the few columns whose slope has changed.
_MANY_SLOTS, _LARGE_TABLEAU = 120, 2**16


class Walk(NamedTuple):
    """Loop state. A row with a score above one is worth entering, and `entering` has the best."""

    basis: Basis
    basic_slopes: Slopes
    updates: Updates
    prices: Array
    scores: Array
    entering: Array

    @property
    def is_optimal(self) -> Array:
        return ~(entry(self.scores, self.entering) > 1)

    @property
    def slopes(self) -> Array:
        return self.basic_slopes.at(self.basis.values)


def _priced(costs: Costs, basis: Basis, slopes: Slopes, updates: Updates, prices: Array) -> Walk:
    """Pick the steepest descending edge, unless a warm start's variable is still waiting."""
    descents = costs.slopes.of(basis.nonbasic).descents(prices)
    steepness = (descents * epsilon(prices.dtype) ** -_PRICE_NOISE) ** 2 / basis.edge_lengths
    urgent = 2 + jnp.finfo(prices.dtype).max ** 0.7 * basis.urgency
    scores = jnp.where(basis.urgency > 0, urgent, steepness)
    return Walk(basis, slopes, updates, prices, scores, argmax(scores))


def _leaving(walk: Walk, costs: Costs, edge: Array, length: Array) -> tuple[Array, Array]:
    """Return the column that leaves the basis, and the inverse of its pivot.

    An inverse of zero says that the edge is noise, and has no usable breakpoint.
    """
    basis, q, eps = walk.basis, walk.entering, epsilon(edge.dtype)
    descent = costs.slopes.of(entry(basis.nonbasic, q)).descents(entry(walk.prices, q))
    rises = (walk.basic_slopes.upper - walk.basic_slopes.lower) * jnp.abs(edge)
    # An ordinary pivot passes every breakpoint that still leaves a descent. A value of exactly
    # zero is priced as negative, so it breaks only when it rises.
    is_ahead = (basis.values > 0) == (edge * descent > 0)
    is_ahead &= rises > eps**_SMALLEST_RISE * jnp.minimum(jnp.abs(descent), 1)
    distances, target = jnp.where(is_ahead, jnp.abs(basis.values), jnp.inf), jnp.abs(descent)
    # A warm start's variable stops at the first row that the warm fit passes through.
    is_forced = entry(basis.urgency, q) > 0
    distances = jnp.where(is_forced, costs.distances(basis.basic), distances)
    rises = jnp.where(is_forced, 1, rises)

    is_usable = edge**2 > eps ** (2 * _SMALLEST_PIVOT) * length
    breakpoints = jnp.where(is_usable, distances / jnp.abs(edge), jnp.inf)
    # Every breakpoint gives a valid basis, so single precision may do the counting.
    weights, target = (jnp.clip(a, 1e-30, 1e30).astype(jnp.float32) for a in (rises, target))
    target = jnp.where(is_forced, 0, target)
    i = first_crossing(breakpoints, weights, target)
    return i, jnp.where(entry(breakpoints, i) < jnp.inf, 1 / entry(edge, i), 0)


def pivot(base: Array, costs: Costs, walk: Walk) -> Walk:
    """Exchange the entering variable for the one that stops it, or shelve it if none does."""
    basis, q, tableau = walk.basis, walk.entering, Tableau(base, walk.updates)
    edge, variable = tableau.row(q), entry(basis.nonbasic, q)
    length = 1 + dot(edge, edge)
    i, inverse = _leaving(walk, costs, edge, length)
    tableau, ratios = tableau.exchanged(q, i, edge, inverse)

    moves, step = inverse != 0, entry(basis.values, i) * inverse
    leaves, enters = (indices(edge.size) == i) & moves, indices(len(base)) == q
    # A value that cancels keeps few digits, and could tie again. Below those digits, add noise.
    dither = epsilon(edge.dtype) / 2 * (scramble(edge.size, edge.dtype) - 0.5)
    values = basis.values - step * edge + dither * basis.values
    # Devex's estimate. Exact lengths would save a tenth of the pivots, and cost a product each.
    lengths = jnp.maximum(basis.edge_lengths, ratios**2 * length)
    exchanged = Basis(
        basic=jnp.where(leaves, variable, basis.basic),
        nonbasic=jnp.where(enters & moves, entry(basis.basic, i), basis.nonbasic),
        values=jnp.where(leaves, step, values),
        edge_lengths=jnp.where(enters, jnp.where(moves, length * inverse**2, jnp.inf), lengths),
        urgency=jnp.where(enters, 0, basis.urgency),
    )
    sides = zip(costs.slopes.of(variable), walk.basic_slopes, strict=True)
    basic_slopes = Slopes(*(jnp.where(leaves, new, old) for new, old in sides))
    slopes = basic_slopes.at(exchanged.values)
    if len(base) <= _MANY_SLOTS or base.size <= _LARGE_TABLEAU:
        prices = tableau.matvec(slopes)
    else:
        lost = entry(walk.prices, q) - moves * entry(walk.slopes, i)
        prices = walk.prices - lost * ratios + tableau.sparse_matvec(slopes - walk.slopes)
    return _priced(costs, exchanged, basic_slopes, tableau.updates, prices)


def descend(tableau: Tableau, basis: Basis, costs: Costs, max_pivots: Array) -> tuple[Walk, Array]:
    """Pivot until the basis is optimal, the buffer is full or the pivots run out.

    Also return the number of pivots. Those that a warm start forces come first, and are free.
    """
    updates, slopes = tableau.updates, costs.slopes.of(basis.basic)
    first_counted = updates.size + count(basis.urgency > 0)
    end = jnp.minimum(first_counted + max_pivots, len(updates.left))
    walk = lax.while_loop(
        lambda walk: ~walk.is_optimal & (walk.updates.size < end),
        lambda walk: pivot(tableau.base, costs, walk),
        _priced(costs, basis, slopes, updates, tableau.matvec(slopes.at(basis.values))),
    )
    return walk, jnp.maximum(walk.updates.size - first_counted, 0)


def descend_fully(
    tableau: Tableau, basis: Basis, costs: Costs, max_pivots: Array
) -> tuple[Tableau, Walk, Array]:
    """Like `descend`, but whenever the buffer is full, apply it and go on."""

    def flush(state: tuple[Array, Walk]) -> tuple[Array, Walk]:
        base, walk = Tableau(state[0], state[1].updates).flushed(), state[1]
        empty = no_updates(base, len(walk.updates.left))
        return base, walk._replace(basis=walk.basis.measured(base), updates=empty)

    def go_on(state: tuple[Array, Walk, Array, Array]) -> tuple[Array, Walk, Array, Array]:
        base, walk, n_done, _ = state
        walk, n_new = descend(Tableau(base, walk.updates), walk.basis, costs, max_pivots - n_done)
        goes_on = ~walk.is_optimal & (n_done + n_new < max_pivots)
        return *when(goes_on, flush, (base, walk)), n_done + n_new, goes_on

    zero, slopes = jnp.int32(0), Slopes(basis.values, basis.values)
    unpriced = Walk(basis, slopes, tableau.updates, basis.urgency, basis.urgency, zero)
    start = tableau.base, unpriced, zero, jnp.bool_(True)
    base, walk, n_pivots, _ = lax.while_loop(lambda state: state[3], go_on, start)
    return Tableau(base, walk.updates), walk, n_pivots
