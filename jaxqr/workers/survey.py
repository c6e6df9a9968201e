"""What a band's pivoting knows of all the rows, and how it draws the next band from them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.model.band import Center, Draw, banded, row_reach
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import epsilon, indices, pick, when
from jaxqr.primitives.reductions import count, largest

# The residuals' last change is carried forward by at most this multiple.
_MAX_EXTRAPOLATION = 3.0
# A band serves another λ if it holds all rows within this many doubts of where the fit is heading.
_SAFE_DOUBTS = 4.0


class Band(NamedTuple):
    """`variables` are a tableau's, the basic ones first. `sub` has a row for each.

    `dual` is what their rows had when the band was drawn, and `pull` was then Xᵀθ.
    """

    sub: Subproblem
    variables: Array
    is_certain: Array
    dual: Array
    pull: Array

    def products(self, dual: Array) -> Array:
        """Return Xᵀθ over all rows, if only those certain to be drawn have changed their θ.

        The band's own product would lose digits, since its weighted-up rows cancel.
        """
        changes = jnp.where(self.sub.inflation == 1, dual - self.dual, 0)
        return self.pull + self.sub.operator.rmatvec(changes)


class Survey(NamedTuple):
    """All rows, with ties in `y` separated. `earlier` has the residuals at the first of `lams`.

    `pull` has the products of `dual` with the slots, unless it `is_stale`.
    """

    y: Array
    reach: Array
    center: Center
    earlier: Array
    lams: Array
    dual: Array
    pull: Array
    is_stale: Array

    @classmethod
    def at(cls, sub: Subproblem, y: Array, coef: Array, residual: Array) -> "Survey":
        center, lams = Center.at(sub, coef, residual), jnp.full(2, jnp.nan, y.dtype)
        dual = center.side_duals(sub)
        return cls(y, row_reach(sub), center, residual, lams, dual, 0 * coef, jnp.bool_(True))

    def draw(self, sub: Subproblem, lam: Array, nonbasic: Array, size: int) -> Band:
        """Return a band of `size` basic variables: the linear term, the slots, and rows."""
        n_slots = sub.ids.size
        draw = Draw.of(sub, self.center, self.reach, self._distances(lam), size - n_slots)
        scores = jnp.pad(draw.scores, (0, n_slots), constant_values=-1)
        scores = scores.at[nonbasic].set(jnp.inf, mode="drop", wrap_negative_indices=False)
        negated, basic = lax.top_k(-scores, size - 1)
        chances = draw.chances(largest(-negated))
        chances = chances.at[nonbasic].set(1, mode="drop", wrap_negative_indices=False)
        variables = jnp.concatenate([jnp.full(1, scores.size, jnp.int32), basic, nonbasic])
        pull = when(self.is_stale, lambda _: sub.operator.rmatvec(self.dual), self.pull)
        part = banded(sub, lam, self.center, variables, chances, self.dual, pull)
        return Band(part, variables, chances >= 1, pick(self.dual, variables), pull)

    def after(
        self, sub: Subproblem, band: Band, lam: Array, coef: Array, dual: Array
    ) -> tuple["Survey", Array]:
        """Take a band's fit to all rows. Also return its dual point there."""
        residual, noise = sub.residual(coef, self.y), epsilon(lam.dtype) ** 0.5
        sides = jnp.where(residual > 0, sub.loss.upper, sub.loss.lower).at[band.variables]
        duals = sides.set(dual / band.sub.inflation, mode="drop", wrap_negative_indices=False)
        missed = ~band.is_certain & (jnp.abs(duals - self.dual) > noise * sub.loss.weights)
        # If the linear term has met its limit, the fit is not the whole problem's either.
        missed |= (indices(missed.size) == 0) & (dual[0] < (1 - noise) * band.sub.loss.upper[0])
        center = self.center.towards(sub, lam, coef, residual, missed, band.variables.size)
        has_missed, is_new = center.n_misses > 0, lam != self.lams[1]
        survey = self._replace(
            center=center,
            earlier=jnp.where(is_new, self.center.residual, self.earlier),
            lams=jnp.where(is_new, jnp.stack([self.lams[1], lam]), self.lams),
            dual=jnp.where(has_missed, center.side_duals(sub), duals),
            pull=band.products(dual),
            is_stale=has_missed,
        )
        return survey, duals

    def is_served_by(self, band: Band, lam: Array) -> Array:
        is_near = self._distances(lam) <= _SAFE_DOUBTS * self.center.doubt * self.reach
        return ~self.is_stale & (count(is_near & ~band.is_certain) == 0)

    def _distances(self, lam: Array) -> Array:
        """Return each row's distance from the fit's likely way to its place at `lam`."""
        (before, last), now = self.lams, self.center.residual
        share = jnp.clip(jnp.nan_to_num((lam - last) / (last - before)), -1, _MAX_EXTRAPOLATION)
        ahead = now + share * (now - self.earlier)
        return jnp.where((ahead > 0) == (now > 0), jnp.minimum(jnp.abs(now), jnp.abs(ahead)), 0)
