"""A band of rows that stands in for all of them, near one fit.

A row whose residual keeps its sign adds only a linear term. So the band holds every row near the
fit, and one more row for the linear term of the rest. It also holds a thinning sample of the
farther rows, weighted up. With those, a fit that has far to go still goes to about the right spot.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.design.operators import Block, WithIntercept
from jaxqr.model.loss import Sides
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import argmax, divide, dot, indices, pick, scramble
from jaxqr.primitives.reductions import count, some, total, totals

# This share of a band is drawn without regard to distance.
_BLIND_SHARE = 1 / 12
# A fit is expected to miss its mark by this share of its move.
_MISS_SHARE = 0.25
# The linear term may lower the objective by this share, and no more. So every band is bounded.
REST_SHARE = 0.2
# The next centre is the best of these steps towards a band's fit.
_STEPS = (1.0, 0.5, 0.2, 0.05, 0.0)
_MOST_MISSES = 16
_GOLDEN_RATIO = 0.6180339887
_TINY, _HUGE = 1e-30, 1e30


class Center(NamedTuple):
    """The fit around which a band is drawn. The optimum is thought to lie within `doubt` of it.

    `suspects` are rows that earlier bands have missed. Each `turn` has a sample of its own.
    The last `n_misses` bands have all missed some.
    """

    coef: Array
    residual: Array
    doubt: Array
    suspects: Array
    turn: Array
    n_misses: Array

    @classmethod
    def at(cls, sub: Subproblem, coef: Array, residual: Array) -> "Center":
        doubt = jnp.where(some(coef[1:] != 0), 0, sub.y_unit)
        return cls(
            coef, residual, doubt, jnp.zeros(residual.size, bool), jnp.int32(0), jnp.int32(0)
        )

    @property
    def is_stuck(self) -> Array:
        """So it goes when a fit passes through more rows than a band holds, as with tied y."""
        return self.n_misses >= _MOST_MISSES

    def towards(
        self, sub: Subproblem, lam: Array, coef: Array, residual: Array, missed: Array, size: int
    ) -> "Center":
        """Move to the fit of a band of this size, or part of the way if it has missed rows."""
        move, turn, n_missed = residual - self.residual, self.turn + 1, count(missed)
        steps = jnp.array(_STEPS, lam.dtype)
        before = sub.loss.values(self.residual)
        *losses, distance = totals(
            *(sub.loss.values(self.residual + step * move) - before for step in _STEPS),
            sub.loss.weights * jnp.abs(move),
        )
        coefs = self.coef + steps[:, None] * (coef - self.coef)
        gains = -jnp.stack(losses) - total(sub.penalty.values(lam, coefs))
        best = jnp.where(n_missed > 0, argmax(gains), 0)
        return Center(
            coef=jnp.where(best == 0, coef, coefs[best]),
            residual=jnp.where(best == 0, residual, self.residual + steps[best] * move),
            doubt=_MISS_SHARE * steps[best] ** 0.5 * distance / sub.root_weight**2,
            suspects=(self.suspects | missed) & (n_missed > 0) & (n_missed < size // 16),
            turn=turn,
            n_misses=jnp.where(n_missed > 0, self.n_misses + 1, 0),
        )

    def side_duals(self, sub: Subproblem) -> Array:
        return jnp.where(self.residual > 0, sub.loss.upper, sub.loss.lower)


class Draw(NamedTuple):
    """A row's chance falls with the fourth power of its `span`, and grows with its `size`."""

    spans: Array
    sizes: Array
    luck: Array
    least_share: float

    @classmethod
    def of(
        cls, sub: Subproblem, center: Center, reach: Array, distances: Array, n_rows: int
    ) -> "Draw":
        spans = jnp.fmax(distances / reach, center.doubt) / sub.y_unit
        spans = jnp.clip(jnp.where(center.suspects, 0, spans).astype(jnp.float32), _TINY, 1e15)
        # The few rows beyond an extreme quantile pull as hard as all the others.
        sizes = jnp.abs(center.side_duals(sub)) * reach
        sizes = (sizes * (sizes.size / total(sizes))).astype(jnp.float32)
        luck = scramble(sizes.size, jnp.float32)
        luck += (_GOLDEN_RATIO * center.turn.astype(jnp.float32)) % 1
        luck = jnp.where(luck > 1, luck - 1, luck)
        return cls(spans, sizes, luck, _BLIND_SHARE * n_rows / sizes.size)

    @property
    def scores(self) -> Array:
        """The band is the rows with the lowest of these."""
        rarity = divide(self.luck, self.sizes, otherwise=_HUGE)
        scores = jnp.where(rarity < self.least_share, 0, self.spans * jnp.sqrt(jnp.sqrt(rarity)))
        return jnp.where(self.sizes > 0, jnp.minimum(scores, _HUGE / 2), _HUGE)

    def chances(self, cutoff: Array) -> Array:
        """Return the chance that each row had of a score up to `cutoff`."""
        shares = jnp.maximum((cutoff / self.spans) ** 4, self.least_share)
        return jnp.where(self.sizes > 0, jnp.minimum(self.sizes * shares, 1), 1)


def row_reach(sub: Subproblem) -> Array:
    """Return how far each row moves with the coefficients, relative to the average row."""
    squares = _columns(sub).squared_row_norms(divide(sub.root_weight, sub.norms))
    squares = jnp.where(sub.loss.weights > 0, squares, 0)
    return jnp.sqrt(0.01 + divide(squares, count(sub.norms > 0).astype(squares.dtype)))


def banded(
    sub: Subproblem,
    lam: Array,
    center: Center,
    rows: Array,
    chances: Array,
    dual: Array,
    pull: Array,
) -> Subproblem:
    """Restrict to `rows`, drawn with these `chances` of all. An index past the last row is none.

    The first must be none, and is made the linear term. At `dual`, whose products with the
    columns are `pull`, both problems then have the same slope.
    """
    loss, weight, is_rest = sub.loss, sub.root_weight**2, indices(rows.size) == 0
    inflation = divide(1.0, pick(chances, rows).astype(lam.dtype), otherwise=1.0)
    weights, slopes = (inflation * pick(values, rows) for values in (loss.weights, dual))
    block = jnp.where((weights > 0) & (sub.norms > 0)[:, None], _columns(sub).take_rows(rows), 0)
    rest = (pull - Block(block).rmatvec(slopes)) / (loss.tau * weight)
    objective = total(loss.values(center.residual)) + total(sub.penalty.values(lam, center.coef))
    height = dot(rest, center.coef) + REST_SHARE * objective / (loss.tau * weight)
    by_row = loss.by_row and Sides(
        jnp.where(is_rest, loss.tau - 1, pick(loss.left, rows)),
        jnp.where(is_rest, loss.tau, pick(loss.right, rows)),
    )
    return sub._replace(
        operator=Block(jnp.where(is_rest, rest[:, None], block)),
        loss=loss._replace(
            y=jnp.where(is_rest, height, pick(loss.y, rows)),
            weights=jnp.where(is_rest, weight, weights),
            by_row=by_row,
        ),
        inflation=jnp.where(is_rest, _HUGE, inflation),
    )


def _columns(sub: Subproblem) -> Block | WithIntercept:
    assert isinstance(sub.operator, Block | WithIntercept)
    return sub.operator
