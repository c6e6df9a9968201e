"""Choose a *band*: a few rows that stand for all of them near one fit (Portnoy & Koenker, 1997).

A row whose residual keeps its sign adds only a linear term to the objective. So the band holds the
rows near a guessed fit, its *centre*, and one aggregate row for the linear term of the rest. It
also holds a sample of the farther rows, weighted by their inverse probabilities. These keep the
band's solution near the true one even if the guess is poor.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxqr.certificate.products import Product, correlate
from jaxqr.certificate.projection import project
from jaxqr.design.operators import Block, WithIntercept
from jaxqr.model.loss import Sides
from jaxqr.model.subproblem import Sample, Subproblem
from jaxqr.primitives.numerics import divide, dot, entry, epsilon, indices, pick, scramble, spread
from jaxqr.primitives.reductions import count, largest, some, total, totals, winner
from jaxqr.primitives.selection import highest
from jaxqr.primitives.shapes import ByRow, BySlot, Count, Flag, Scalar
from jaxqr.solvers.base import Iterate

# The step lengths that the line search for the centre tries. Zero is the previous centre, or an
# earlier λ's fit, and one is the solver's start.
_STEPS = (1.0, 0.0, 0.05, 0.2, 0.5, 2.0)
# Two objectives count as equal if they differ by less than eps**_EQUAL times the null fit's.
_EQUAL = 0.64
# On a retry, the centre's residuals are taken to be wrong by about this share of their last change.
_ERROR_SHARE = 0.25
# This share of a band is drawn without regard to distance.
_UNIFORM_SHARE = 1 / 12
# At the centre, the aggregate row's loss is this share of the objective. It cannot fall below zero,
# so the band's problem is bounded, as it might not be with a true linear term.
REST_SHARE = 0.2
# A band has room for a row on the fit for each slot, and for this share of its other rows.
_ON_FIT_SHARE = 0.5
# For an inexact solver, a row is on the fit if its residual is within this share of y's unit.
_ON_FIT_RESIDUAL = 1e-4
# `shared_among_ties` makes at most so many projections, of at most so many steps each.
_PROJECTIONS, _PROJECTION_STEPS = 10, 30
# A projection stops when this share of its error in Xᵀθ is left.
_EXCESS_LEFT = 1e-3
# From one projection to the next, the mobility of a row on a side of the box falls by this factor.
_ROOM_DECAY = 0.3
_GOLDEN_RATIO = 0.6180339887
_TINY, _HUGE = 1e-30, 1e30


class Band(NamedTuple):
    """The subproblem that a solver gets, and where the solver starts.

    Attributes:
        center: The coefficients around which the rows were drawn.
        rows: The index of each of the band's rows, with n for the aggregate row. None if the
            subproblem has all the rows.
        dual: θ on all the rows, when the band was drawn.
    """

    sub: Subproblem
    start: Iterate
    center: BySlot
    rows: Int[Array, "band"] | None = None
    dual: ByRow | None = None

    def on_all_rows(self, dual: Float[Array, "band"]) -> ByRow:
        """Extend the band's θ to all the rows, in a way that preserves Xᵀθ."""
        if self.rows is None or self.dual is None or self.sub.sample is None:
            return dual
        return self.dual + spread(self.sub.sample.change(dual), self.rows, self.dual.size)


def choose_rows(
    sub: Subproblem,
    size: int,
    lam: Scalar,
    start: Iterate,
    previous: BySlot,
    known: Product,
    n_tries: Count,
    *,
    from_vertex: bool,
) -> Band:
    """Draw a band of `size` rows, around the best fit on the line from `previous` to `start`.

    `known` is some θ on all the rows, and its Xᵀθ. The solver starts from the band's centre,
    unless it must go on `from_vertex`.
    """
    loss = sub.loss
    at_start = sub.residual(start.coef) + sub.perturbation
    step, center, change = _line_search(sub, lam, previous, start.coef, at_start)
    residual = at_start + (step - 1) * change
    move = total(loss.weights * jnp.abs(change)) / sub.root_weight**2
    is_cold = ~some(center[1:] != 0)
    radius = jnp.where(n_tries > 0, _ERROR_SHARE * jnp.sqrt(step) * move, is_cold * sub.y_unit)
    violations = sub.penalty.violations(lam, sub.penalty.magnitudes(known.correlation))
    lengths = _row_lengths(sub, (start.coef != 0) | (violations >= 0))
    # A row whose residual has just changed a lot may be the only one that constrains a column with
    # few non-zeros. So make it more likely to be drawn.
    lengths = jnp.maximum(lengths, divide(jnp.abs(change), 2 * move))
    if from_vertex:
        is_on_fit = loss.room(start.dual) > epsilon(lam.dtype) ** 0.5 * loss.weights
        is_on_fit &= jnp.abs(at_start) <= epsilon(lam.dtype) ** 0.4 * sub.y_unit
        # A vertex has no more such rows than slots. Any other start, such as the null fit of a tied
        # y, leaves it to the perturbation to choose each row's side.
        is_on_fit &= count(is_on_fit) <= start.coef.size
    else:
        is_on_fit = _is_on_fit(sub, residual)
        start = start._replace(coef=sub.penalty.admissible(center))
    dual = jnp.where(is_on_fit, loss.clipped(start.dual), loss.side(residual))
    rows, inflation = _draw(sub, size, residual, lengths, radius, is_on_fit, n_tries)

    # Row 0 is the aggregate row. Its entries make the band's Xᵀθ equal that of all the rows at
    # `dual`.
    is_rest, weight = indices(size) == 0, sub.root_weight**2
    by_row = loss.by_row and Sides(
        jnp.where(is_rest, loss.tau - 1, pick(loss.left, rows)),
        jnp.where(is_rest, loss.tau, pick(loss.right, rows)),
    )
    weights = jnp.where(is_rest, weight, inflation * pick(loss.weights, rows))
    banded = loss._replace(weights=weights, by_row=by_row)
    sides = banded.side(jnp.where(is_rest, 1, pick(residual, rows)))
    own_dual = jnp.where(pick(is_on_fit, rows), inflation * pick(dual, rows), sides)

    block = (sub.rows or _columns(sub)).take_rows(rows)
    block = jnp.where((weights > 0) & (sub.norms > 0)[:, None], block, 0)
    correlation = _correlation(sub, known, dual)
    rest = (correlation - Block(block).rmatvec(own_dual)) / (loss.tau * weight)
    objective = total(loss.values(residual)) + total(sub.penalty.values(lam, center))
    height = dot(rest, center) + REST_SHARE * objective / (loss.tau * weight)
    band = sub._replace(
        operator=Block(jnp.where(is_rest, rest[:, None], block)),
        loss=banded._replace(y=jnp.where(is_rest, height, pick(loss.y, rows))),
        perturbation=pick(jnp.asarray(sub.perturbation), rows) if from_vertex else 0.0,
        sample=Sample(dual.size, jnp.where(is_rest, dual.size, inflation), own_dual, correlation),
        rows=None,
    )
    return Band(band, start._replace(dual=own_dual), center, rows, dual)


def shared_among_ties(
    sub: Subproblem, size: int, residual: ByRow, dual: ByRow, tol: Scalar
) -> ByRow:
    """Bring an inexact solver's θ back into its box, if more rows are on the fit than a band holds.

    Those rows' θ may lie anywhere in the box. A sampled one moves for all the rows that it stands
    for, and so leaves the box. Clip it, and restore Xᵀθ by moving all the rows on the fit a little.
    An exact solver needs none of this, since its perturbation of y breaks the ties.
    """
    loss, is_on_fit = sub.loss, _is_on_fit(sub, residual)
    is_sampled = count(is_on_fit) > _room_on_fit(sub, size)

    def share_out(state: tuple[Count, ByRow]) -> tuple[Count, ByRow]:
        n_done, boxed = state[0], loss.clipped(state[1])
        # At first even rows with no room may move, since newly tied rows all start on one side.
        least_room = _ROOM_DECAY ** n_done.astype(dual.dtype) * loss.weights
        mobility = jnp.where(is_on_fit, loss.room(boxed) + least_room, 0)
        excess = sub.operator.rmatvec(boxed - state[1])
        target = _EXCESS_LEFT * largest(divide(jnp.abs(excess), sub.norms)) * sub.norms
        shift = project(sub, excess, sub.norms > 0, mobility, target, _PROJECTION_STEPS).shift
        return n_done + 1, boxed - shift

    def goes_on(state: tuple[Count, ByRow]) -> Flag:
        is_outside = some(loss.room(state[1]) < -tol / 10 * loss.weights)
        return is_sampled & is_outside & (state[0] < _PROJECTIONS)

    return lax.while_loop(goes_on, share_out, (jnp.int32(0), dual))[1]


def _room_on_fit(sub: Subproblem, size: int) -> int:
    return sub.norms.size + int(_ON_FIT_SHARE * (size - sub.norms.size))


def _is_on_fit(sub: Subproblem, residual: ByRow) -> Bool[Array, "rows"]:
    return (jnp.abs(residual) <= _ON_FIT_RESIDUAL * sub.y_unit) & (sub.loss.weights > 0)


def _correlation(sub: Subproblem, known: Product, dual: ByRow) -> BySlot:
    """Return Xᵀθ, as accurately as the check will, since the solver makes its θ agree with it."""
    if sub.block is None:
        return known.correlation + sub.operator.rmatvec(dual - known.dual)
    if (rows := sub.rows) is None:
        return correlate(sub, dual)
    # Along a path θ changes in few rows. From one level to the next it changes in all.
    change = dual - known.dual
    return lax.cond(
        (count(change != 0) < change.size // 4) & (known.error < jnp.inf),
        lambda: known.correlation + rows.sparse_rmatvec(change),
        lambda: correlate(sub, dual),
    )


def _line_search(
    sub: Subproblem, lam: Scalar, previous: BySlot, latest: BySlot, residual: ByRow
) -> tuple[Scalar, BySlot, ByRow]:
    """Return the best step from `previous` towards `latest`, and the coefficients there.

    Also return the change in the residuals over a unit step. A short step damps the last band's
    overshoot, and a long one extrapolates the path to the next λ.
    """
    loss, steps = sub.loss, jnp.array(_STEPS, lam.dtype)
    change = sub.fitted(previous - latest)
    coefs = latest + (steps[:, None] - 1) * (latest - previous)
    at_latest = loss.values(residual)
    rises = totals(
        *(loss.values(residual + (step - 1) * change) - at_latest for step in _STEPS[1:])
    )
    costs = jnp.pad(jnp.stack(rises), (1, 0)) + total(sub.penalty.values(lam, coefs))
    best, _ = winner(-costs)
    # With tied rows a whole edge can be optimal. The solver then ends at one of its vertices, and
    # the band must follow it there, though the old centre is no worse.
    is_equal = costs[0] <= costs[1] + epsilon(lam.dtype) ** _EQUAL * sub.null_objective
    best = jnp.where((best == 1) & is_equal, 0, best)
    return entry(steps, best), entry(coefs, best), change


def _row_lengths(sub: Subproblem, moves: Bool[Array, "slots"]) -> ByRow:
    """Return each row's root mean square over the standardised columns in `moves`, at least 0.1.

    This measures how fast the row's residual changes with those coefficients.
    """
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
    is_on_fit: Bool[Array, "rows"],
    turn: Count,
) -> tuple[Int[Array, "band"], Float[Array, "band"]]:
    """Sample `size - 1` rows. Return their indices and their inverse sampling probabilities.

    The first index is n, which reserves row 0 for the aggregate row. Each `turn` uses other
    pseudo-random numbers. The rows on the fit are all taken, or if there are too many, a uniform
    sample of them.

    Beyond the `radius`, a row's probability falls with the fourth power of its distance from the
    fit. It grows with the row's length and its |θ|, since the few rows beyond an extreme quantile
    have as much influence as all the others.
    """
    n, single = residual.size, jnp.float32
    distances = jnp.fmax(jnp.abs(residual) / lengths, radius) / sub.y_unit
    distances = jnp.clip(distances.astype(single), _TINY, 1e15)
    influences = jnp.abs(sub.loss.side(residual)) * lengths
    influences = (influences * (n / totals(influences)[0])).astype(single)

    # The first n numbers have perturbed y. Drawn by those, tied rows would all lie to one side.
    uniforms = scramble(2 * n, single)[n:] + (_GOLDEN_RATIO * turn.astype(single)) % 1
    uniforms = jnp.where(uniforms > 1, uniforms - 1, uniforms)
    rarity = divide(uniforms, influences, otherwise=_HUGE)
    least_chance = _UNIFORM_SHARE * size / n
    scores = jnp.where(rarity < least_chance, 0, distances * jnp.sqrt(jnp.sqrt(rarity)))
    scores = jnp.where(influences > 0, jnp.minimum(scores, _HUGE / 2), _HUGE)
    chance_on_fit = jnp.minimum(_room_on_fit(sub, size) / count(is_on_fit).astype(single), 1)
    scores = jnp.where(is_on_fit, (uniforms > chance_on_fit) * single(_HUGE), scores)
    negated, rows = (highest if sub.on_cpu else lax.top_k)(-scores, size - 1)
    rows = jnp.pad(rows, (1, 0), constant_values=n)
    shares = jnp.maximum((negated.min() / pick(distances, rows)) ** 4, least_chance)
    chances = jnp.minimum(pick(influences, rows) * shares, 1)
    chances = jnp.where(pick(is_on_fit, rows), chance_on_fit, chances)
    return rows, divide(1.0, chances.astype(residual.dtype), otherwise=1.0)


def _columns(sub: Subproblem) -> Block | WithIntercept:
    return cast(Block | WithIntercept, sub.operator)
