"""The group lasso's norm, as the solvers, the rules and the certificate see it.

A group is in the dual set if the part of its pulls beyond the lasso's box lies within a ball.
"""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.penalties.base import Penalty
from jaxqr.primitives.numerics import divide, epsilon, pick
from jaxqr.primitives.reductions import largest
from jaxqr.primitives.segments import group_lengths, group_maxima, group_sums, relabelled

_MAX_NEWTON_STEPS = 100


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Groups(Penalty):
    """By column: its group's label and radius, and its own lasso factor and unit, if any."""

    labels: Array
    radii: Array
    factors: Array | None
    units: Array | None

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def is_separable(self) -> bool:
        return False

    @property
    def _factors(self) -> Array | float:
        return 0.0 if self.factors is None else self.factors

    def _times_units(self, values: Array) -> Array:
        return values if self.units is None else values * self.units

    def _per_unit(self, values: Array) -> Array:
        return values if self.units is None else divide(values, self.units)

    def pooled(self, values: Array) -> Array:
        return group_sums(values, self.labels)

    def values(self, lam: Array, coef: Array) -> Array:
        return coef * self.slopes(lam, coef)

    def slopes(self, lam: Array, coef: Array) -> Array:
        scaled = self._times_units(coef)
        direction = divide(scaled, group_lengths(scaled, self.labels))
        return lam * self._times_units(self._factors * jnp.sign(coef) + self.radii * direction)

    def curvatures(self, lam: Array, coef: Array) -> tuple[Array, Array]:
        scaled = self._times_units(coef)
        lengths = group_lengths(scaled, self.labels)
        diagonal = self._times_units(divide(self._times_units(lam * self.radii), lengths))
        return jnp.where(coef != 0, diagonal, 0), divide(scaled, lengths)

    def strengths(self, lam: Array | float) -> Array:
        return lam * self._times_units(self._factors + self.radii)

    def violations(self, lam: Array, pulls: Array) -> Array:
        own = self._per_unit(pulls) - lam * self._factors
        of_group = group_lengths(jnp.maximum(own, 0), self.labels) - lam * self.radii
        return self._times_units(jnp.minimum(own, of_group))

    def dual_norm(self, pulls: Array) -> Array:
        sizes, reaches = self._per_unit(jnp.maximum(pulls, 0)), self._factors + self.radii
        alone = divide(sizes, reaches, otherwise=jnp.where(sizes == 0, 0 * reaches, jnp.inf))
        if self.factors is None:
            together = divide(group_lengths(sizes, self.labels), self.radii)
        else:
            together = self._entry_penalties(jnp.where(self.radii > 0, sizes, 0))
        return largest(jnp.where(self.radii > 0, together, alone))

    def _entry_penalties(self, sizes: Array) -> Array:
        """Solve ‖(sizes - λ factors)₊‖ = λ radius. It is convex, so Newton's steps rise to λ."""

        def step(penalty: Groups, sizes: Array, lams: Array) -> Array:
            beyond = jnp.maximum(sizes - lams * penalty._factors, 0)
            lengths = group_lengths(beyond, penalty.labels)
            slopes = penalty.pooled(divide(beyond, lengths) * penalty._factors) + penalty.radii
            return lams + divide(lengths - lams * penalty.radii, slopes)

        def goes_on(state: tuple[Array, Array, Array]) -> Array:
            is_rising = state[1] > state[0] * (1 + 4 * epsilon(sizes.dtype))
            return jnp.any(is_rising) & (state[2] < _MAX_NEWTON_STEPS)

        fixed = lax.stop_gradient((self, sizes))
        first = group_maxima(divide(sizes, self._factors + self.radii), self.labels)
        _, lams, _ = lax.while_loop(
            goes_on,
            lambda state: (state[1], step(*fixed, state[1]), state[2] + 1),
            (0 * first, first, jnp.int32(0)),
        )
        # The last step carries the derivative.
        return step(self, sizes, lams)

    def limit_move(
        self, lam: Array, move: Array, start: Array | float = 0.0, scales: Array | None = None
    ) -> Array:
        point = self._per_unit(start + (move if scales is None else scales * move))
        boxed, radii = jnp.clip(point, -lam * self._factors, lam * self._factors), lam * self.radii
        squares = self.pooled(divide(point - boxed, radii) ** 2)
        is_allowed = (point == boxed) | ((radii > 0) & (squares <= 1))
        kept = divide(1.0, jnp.sqrt(squares))
        limited = self._times_units(boxed + kept * (point - boxed)) - start
        return jnp.where(is_allowed, move, limited if scales is None else divide(limited, scales))

    def evened(self, scales: Array) -> Array:
        is_on = scales > 0
        logs = self.pooled(jnp.log(jnp.where(is_on, self._per_unit(scales), 1)))
        means = jnp.exp(divide(logs, self.pooled(is_on.astype(scales.dtype))))
        # Without a ball, the columns are not tied.
        return jnp.where(is_on & (self.radii > 0), self._times_units(means), scales)

    def take(self, ids: Array) -> Self:
        p = self.labels.size
        part = jax.tree.map(lambda by_column: pick(by_column, ids), self)
        return replace(
            part,
            labels=relabelled(jnp.where(ids < p, part.labels, p), p),
            units=None if self.units is None else jnp.where(ids < p, part.units, 1),
        )
