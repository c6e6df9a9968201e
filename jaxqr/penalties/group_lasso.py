"""The group lasso, with or without a lasso inside the groups.

To test whether a group is in the dual set, soft-threshold its correlations by the lasso's penalty.
What is left must lie within a ball, whose radius is the group's own penalty.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr.array_types import LabelsLike, VectorLike, as_leaf
from jaxqr.boundary.inputs.frames import Labels
from jaxqr.boundary.inputs.labels import Named
from jaxqr.boundary.inputs.penalties import GroupLabels, PenaltyArgument, as_labels, group_arrays
from jaxqr.model.penalty import Penalty
from jaxqr.primitives.numerics import divide, epsilon, pick
from jaxqr.primitives.segments import group_lengths, group_maxima, group_sums, relabelled

_MAX_NEWTON_STEPS = 100


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class GroupLasso(PenaltyArgument):
    r"""Select whole groups of columns, such as a factor's dummies or a spline's basis.

    $$\lambda \sum_g v_g \left( a \sum_{j \in g} w_j |\beta_j|
    + (1 - a) \sqrt{|g|}\, \lVert \beta_g \rVert_2 \right)$$

    Args:
        groups: A label of any kind for each column, in order or by a frame's column names.
            A group's columns need not be adjacent.
        l1_ratio: The $a$. Above zero, columns can also drop out within a group. It may be traced.
        weights: The $v_g \ge 0$, one by default; zero leaves a group unpenalised. Either a dict
            or a series by label, or an array in the order of the sorted labels.

    Examples:
        >>> import jaxqr
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 5))
        >>> y = 3 * X[:, 0] + rng.standard_t(3, 60)
        >>> fit = jaxqr.solve(X, y, 0.5, 8.0, penalty=GroupLasso(["a", "b", "a", "c", "c"]))
        >>> np.flatnonzero(fit.coef).tolist()
        [0, 2]
    """

    groups: LabelsLike | Mapping[Hashable, Hashable]
    l1_ratio: VectorLike = 0.0
    _: KW_ONLY
    weights: Mapping[Hashable, float] | VectorLike | None = None
    _named: Named | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        named = Named.of(self.groups)
        groups = as_labels(self.groups if named is None else named.values)
        vars(self).update(groups=groups, _named=named and named._replace(values=tuple(groups)))
        if (weights := Named.of(self.weights)) is not None and weights.is_series:
            by_label = dict(zip(weights.names, weights.values, strict=True))
            vars(self)["weights"] = np.array(weights.values) if weights.only_counts else by_label

    @property
    def _arguments(self) -> dict[str, Any]:
        groups, named = self.groups, self._named
        if named is not None and not named.only_counts:
            groups = dict(zip(named.names, named.values, strict=True))
        return {"groups": groups, "l1_ratio": self.l1_ratio, "weights": self.weights}

    def for_columns(self, labels: Labels) -> Self:
        if self._named is None:
            return self
        return replace(self, groups=self._named.in_order("groups", labels))

    def tree_flatten(self) -> tuple[tuple, tuple]:
        """Known labels are static, so that they may be strings, and `grad` passes them over."""
        known, traced = (
            (self.groups, None) if isinstance(self.groups, tuple) else (None, self.groups)
        )
        return (traced, self.l1_ratio, self.weights), (known, self._named)

    @classmethod
    def tree_unflatten(cls, static: tuple, leaves: tuple) -> Self:
        result, (known, named) = object.__new__(cls), static
        groups = leaves[0] if known is None else known
        vars(result).update(groups=groups, l1_ratio=leaves[1], weights=leaves[2], _named=named)
        return result

    def checked(self, n_columns: int, dtype: np.dtype, factors: Array | None) -> Penalty | None:
        arrays = group_arrays(
            cast(GroupLabels, self.groups), self.l1_ratio, self.weights, factors, n_columns, dtype
        )
        return None if arrays is None else GroupPenalty(*arrays)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupPenalty(Penalty):
    """The group lasso, with all arrays by column. `factors` is for the lasso within the groups.

    Attributes:
        labels: The number of the column's group.
        radii: The factor on that group's length, v_g (1 - a) √|g|.
        has_lasso: False if the factors are known to be zero. The dual norm is then explicit.
        units: What each coefficient is multiplied by before it is penalised.
    """

    labels: Array
    radii: Array
    has_lasso: bool = field(metadata={"static": True})
    units: Array | None = None

    is_linear: ClassVar[bool] = False
    is_separable: ClassVar[bool] = False

    @property
    def _factors(self) -> Array | float:
        return self.factors if self.has_lasso else 0.0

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

    def violations(self, lam: Array, magnitudes: Array) -> Array:
        own = self._per_unit(magnitudes) - lam * self._factors
        of_group = group_lengths(jnp.maximum(own, 0), self.labels) - lam * self.radii
        return self._times_units(jnp.minimum(own, of_group))

    def entry_lams(self, magnitudes: Array) -> Array:
        sizes, strengths = self._per_unit(jnp.maximum(magnitudes, 0)), self._factors + self.radii
        alone = divide(sizes, strengths, otherwise=jnp.where(sizes == 0, 0 * strengths, jnp.inf))
        if not self.has_lasso:
            together = divide(group_lengths(sizes, self.labels), self.radii)
        else:
            together = self._entry_penalties(jnp.where(self.radii > 0, sizes, 0))
        return jnp.where(self.radii > 0, together, alone)

    def _entry_penalties(self, sizes: Array) -> Array:
        """Solve ‖(sizes - λ factors)₊‖ = λ radius for each group's λ, by Newton's method.

        The equation is convex in λ, so steps from below rise to the root without overshooting.
        """

        def step(penalty: GroupPenalty, sizes: Array, lams: Array) -> Array:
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
        # The loop has no derivative. One more Newton step at the root gives the implicit one.
        return step(self, sizes, lams)

    def _limit_move(
        self, lam: Array, move: Array, start: Array | float, scales: Array | None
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
        # A group of radius zero does not couple its columns, so they keep their own scales.
        return jnp.where(is_on & (self.radii > 0), self._times_units(means), scales)

    def in_units(self, units: Array) -> Self:
        return replace(self, units=units)

    def take(self, ids: Array) -> Self:
        p, part = self.labels.size, super().take(ids)
        return replace(
            part,
            labels=relabelled(jnp.where(ids < p, part.labels, p), p),
            units=None if part.units is None else jnp.where(ids < p, part.units, 1),
        )

    def stacked(self, ids: Array, copies: Array, scales: Array) -> Self:
        p, part = self.labels.size, super().stacked(ids, copies, scales)
        n_keys = p * (ids.size // p + 1)
        keys = jnp.where(ids < p, pick(self.labels, ids) + p * copies, n_keys)
        return replace(part, labels=relabelled(keys, n_keys), radii=scales * part.radii)

    def padded(self, n_columns: int) -> Self:
        labels = np.append(self.labels, np.arange(self.labels.size, n_columns, dtype=np.int32))
        return replace(super().padded(n_columns), labels=as_leaf(labels))

    def like_lasso(self, n_columns: int) -> np.ndarray:
        p, own = n_columns, jax.tree.map(lambda a: np.asarray(a)[:n_columns], self)
        sizes = np.bincount(own.labels)[own.labels]
        # Noise exceeds a group's penalty less easily than a single column's. The ratio is about the
        # largest of p standard normals, over the largest root mean square in a group of them.
        gains = np.sqrt(2 * np.log(max(p, 2))) / (1 + np.sqrt(2 * np.log(p / sizes) / sizes))
        return own.factors + own.radii / np.sqrt(sizes) * gains
