"""Choose rows: a band that stands in for all of them near one fit (Portnoy & Koenker, 1997).

A row whose residual keeps its sign adds only a linear term. So the band holds every row near its
centre, and one more row for the linear term of the rest. It also holds a thinning sample of the
farther rows, weighted up. With those, a fit that has far to go still goes to about the right spot.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxqr.design.operators import Block, WithIntercept
from jaxqr.model.loss import Sides
from jaxqr.model.subproblem import Sample, Subproblem
from jaxqr.primitives.numerics import divide, dot, entry, epsilon, indices, pick, scramble, spread
from jaxqr.primitives.reductions import count, some, total, totals, winner
from jaxqr.primitives.shapes import ByRow, BySlot, Count, Scalar
from jaxqr.solvers.base import Iterate

# The centre is the best of these steps from the last centre, or the last λ's fit, to the start.
_STEPS = (1.0, 0.0, 0.05, 0.2, 0.5, 2.0)
# A fit is expected to miss its mark by this share of its move.
_MISS_SHARE = 0.25
# This share of a band is drawn without regard to distance.
_UNIFORM_SHARE = 1 / 12
# The linear term may lower the objective by this share, and no more. So every band is bounded.
REST_SHARE = 0.2
# To an inexact solver, a residual within this share of the tolerance has no side.
_TIED_SHARE = 0.1
_GOLDEN_RATIO = 0.6180339887
_TINY, _HUGE = 1e-30, 1e30


class Band(NamedTuple):
    """`sub` holds these `rows`. On all the rows, θ was `dual` when it was drawn around `center`."""

    sub: Subproblem
    start: Iterate
    center: BySlot
    rows: Int[Array, "band"] | None = None
    dual: ByRow | None = None

    def on_all_rows(self, dual: Float[Array, "band"]) -> ByRow:
        """Extend a θ in the way that keeps its products with the columns."""
        if self.rows is None or self.dual is None or self.sub.sample is None:
            return dual
        return self.dual + spread(self.sub.sample.change(dual), self.rows, self.dual.size)


def choose_rows(
    sub: Subproblem,
    size: int,
    lam: Scalar,
    start: Iterate,
    previous: BySlot,
    known: tuple[ByRow, BySlot],
    n_tries: Count,
    tol: Scalar | None,
) -> Band:
    """Draw `size` rows. A `tol` of None is an exact solver's, which must start from its vertex."""
    loss = sub.loss
    at_start = sub.residual(start.coef) + sub.perturbation
    step, center, change = _line_search(sub, lam, previous, start.coef, at_start)
    residual = at_start + (step - 1) * change
    move = total(loss.weights * jnp.abs(change)) / sub.root_weight**2
    is_cold = ~some(center[1:] != 0)
    radius = jnp.where(n_tries > 0, _MISS_SHARE * jnp.sqrt(step) * move, is_cold * sub.y_unit)
    violations = sub.penalty.violations(lam, sub.penalty.magnitudes(known[1]))
    lengths = _row_lengths(sub, (start.coef != 0) | (violations >= 0))
    # A row that the last step threw far may be all that holds a rare column back.
    lengths = jnp.maximum(lengths, divide(jnp.abs(change), 2 * move))
    if tol is None:
        is_on_fit = loss.room(start.dual) > epsilon(lam.dtype) ** 0.5 * loss.weights
        is_on_fit &= jnp.abs(at_start) <= epsilon(lam.dtype) ** 0.4 * sub.y_unit
    else:
        is_on_fit = (jnp.abs(residual) <= _TIED_SHARE * tol * sub.y_unit) & (loss.weights > 0)
        start = start._replace(coef=sub.penalty.admissible(center))
    dual = jnp.where(is_on_fit, loss.clipped(start.dual), loss.side(residual))
    rows, inflation = _draw(sub, size, residual, lengths, radius, is_on_fit, n_tries)

    # Row 0 is the linear term, which gives the band the slope of all the rows at `dual`.
    is_rest, weight = indices(size) == 0, sub.root_weight**2
    by_row = loss.by_row and Sides(
        jnp.where(is_rest, loss.tau - 1, pick(loss.left, rows)),
        jnp.where(is_rest, loss.tau, pick(loss.right, rows)),
    )
    weights = jnp.where(is_rest, weight, inflation * pick(loss.weights, rows))
    banded = loss._replace(weights=weights, by_row=by_row)
    sides = banded.side(jnp.where(is_rest, 1, pick(residual, rows)))
    own_dual = jnp.where(pick(is_on_fit, rows), inflation * pick(dual, rows), sides)

    block = jnp.where((weights > 0) & (sub.norms > 0)[:, None], _columns(sub).take_rows(rows), 0)
    correlation = known[1] + sub.operator.rmatvec(dual - known[0])
    rest = (correlation - Block(block).rmatvec(own_dual)) / (loss.tau * weight)
    objective = total(loss.values(residual)) + total(sub.penalty.values(lam, center))
    height = dot(rest, center) + REST_SHARE * objective / (loss.tau * weight)
    band = sub._replace(
        operator=Block(jnp.where(is_rest, rest[:, None], block)),
        loss=banded._replace(y=jnp.where(is_rest, height, pick(loss.y, rows))),
        perturbation=0.0 if tol is not None else pick(jnp.asarray(sub.perturbation), rows),
        sample=Sample(dual.size, jnp.where(is_rest, dual.size, inflation), own_dual, correlation),
    )
    return Band(band, start._replace(dual=own_dual), center, rows, dual)


def _line_search(
    sub: Subproblem, lam: Scalar, previous: BySlot, latest: BySlot, residual: ByRow
) -> tuple[Scalar, BySlot, ByRow]:
    """Return the best step from `previous` to `latest`, the fit there, and how far each row goes.

    That damps a band's overshoot, and carries a path's last step on to the next λ.
    """
    loss, steps = sub.loss, jnp.array(_STEPS, lam.dtype)
    change = residual - (sub.residual(previous) + sub.perturbation)
    coefs = latest + (steps[:, None] - 1) * (latest - previous)
    rises = (loss.values(residual + (step - 1) * change) - loss.values(residual) for step in _STEPS)
    best, _ = winner(-jnp.stack(totals(*rises)) - total(sub.penalty.values(lam, coefs)))
    return entry(steps, best), entry(coefs, best), change


def _row_lengths(sub: Subproblem, moves: Bool[Array, "slots"]) -> ByRow:
    """Return how far each row goes with these columns' coefficients, against the average row."""
    scales = jnp.where(moves, divide(sub.root_weight, sub.norms), 0)
    squares = divide(
        _columns(sub).squared_row_norms(scales), count(scales > 0).astype(scales.dtype)
    )
    return jnp.sqrt(0.01 + jnp.where(sub.loss.weights > 0, squares, 0))


def _draw(
    sub: Subproblem,
    size: int,
    residual: ByRow,
    lengths: ByRow,
    radius: Scalar,
    is_needed: Bool[Array, "rows"],
    turn: Count,
) -> tuple[Int[Array, "band"], Float[Array, "band"]]:
    """Return a sample of the rows behind one empty place, and the inverses of their chances.

    Beyond the `radius`, a row's chance falls with the fourth power of its distance from the fit.
    It grows with the row's length and its |θ|: the few rows beyond an extreme quantile count
    for as much as all the others.
    """
    n, single = residual.size, jnp.float32
    distances = jnp.fmax(jnp.abs(residual) / lengths, radius) / sub.y_unit
    distances = jnp.clip(jnp.where(is_needed, 0, distances).astype(single), _TINY, 1e15)
    influences = jnp.abs(sub.loss.side(residual)) * lengths
    influences = (influences * (n / totals(influences)[0])).astype(single)

    uniforms = scramble(n, single) + (_GOLDEN_RATIO * turn.astype(single)) % 1
    rarity = divide(jnp.where(uniforms > 1, uniforms - 1, uniforms), influences, otherwise=_HUGE)
    least_chance = _UNIFORM_SHARE * size / n
    scores = jnp.where(rarity < least_chance, 0, distances * jnp.sqrt(jnp.sqrt(rarity)))
    scores = jnp.where(influences > 0, jnp.minimum(scores, _HUGE / 2), _HUGE)
    negated, rows = lax.top_k(-scores, size - 1)
    rows = jnp.pad(rows, (1, 0), constant_values=n)
    shares = jnp.maximum((negated.min() / pick(distances, rows)) ** 4, least_chance)
    chances = jnp.minimum(pick(influences, rows) * shares, 1)
    return rows, divide(1.0, chances.astype(residual.dtype), otherwise=1.0)


def _columns(sub: Subproblem) -> Block | WithIntercept:
    assert isinstance(sub.operator, Block | WithIntercept)
    return sub.operator
