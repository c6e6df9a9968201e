"""The group lasso, with or without a lasso inside the groups."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.inputs.arrays import VectorLike
from jaxqr.inputs.groups import as_labels, group_codes, weights_by_column
from jaxqr.penalties.family import Choice, checked_ratio
from jaxqr.penalties.group_norm import Groups
from jaxqr.primitives.numerics import pick
from jaxqr.primitives.segments import relabelled
from jaxqr.primitives.transfers import is_traced, on_host


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class GroupLasso(Choice):
    r"""Select whole groups of columns, such as a factor's dummies or a spline's basis.

    $$\lambda \sum_g v_g \left( a \sum_{j \in g} w_j |\beta_j|
    + (1 - a) \sqrt{|g|}\, \lVert \beta_g \rVert_2 \right)$$

    Args:
        groups: A label of any kind for each column. A group's columns need not be adjacent.
        l1_ratio: The $a$. Above zero, columns can also drop out within a group. It may be traced.
        weights: The $v_g \ge 0$, one by default; zero leaves a group unpenalised. Either a dict
            by label, or an array in the order of the sorted labels.

    Examples:
        >>> import jaxqr
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 5))
        >>> y = 3 * X[:, 0] + rng.standard_t(3, 60)
        >>> fit = jaxqr.solve(X, y, 0.5, 8.0, penalty=GroupLasso(["a", "b", "a", "c", "c"]))
        >>> np.flatnonzero(fit.coef).tolist()
        [0, 2]
    """

    groups: Any
    l1_ratio: VectorLike = 0.0
    _: KW_ONLY
    weights: Mapping[Any, VectorLike] | VectorLike | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "groups", as_labels(self.groups))

    def tree_flatten(self) -> tuple[tuple[Any, ...], Any]:
        """Known labels are static, so that they may be strings, and `grad` passes them over."""
        known, traced = (
            (self.groups, None) if isinstance(self.groups, tuple) else (None, self.groups)
        )
        return (traced, self.l1_ratio, self.weights), known

    @classmethod
    def tree_unflatten(cls, known: Any, leaves: tuple[Any, ...]) -> Self:
        result = object.__new__(cls)
        groups = leaves[0] if known is None else known
        vars(result).update(groups=groups, l1_ratio=leaves[1], weights=leaves[2])
        return result

    def checked(self, n_columns: int, dtype: np.dtype, factors: Array | None) -> "Grouping | None":
        codes, ratio = group_codes(self.groups, n_columns), checked_ratio(self.l1_ratio, dtype)
        weights = weights_by_column(self.weights, self.groups, codes, dtype)
        is_pure = bool(on_host(ratio) == 0)
        if is_pure and factors is not None and not np.all(on_host(factors) == 1):
            raise ValueError(
                "penalty_factor scales only the lasso inside the groups, and l1_ratio is zero. "
                "To weight a group or leave it unpenalised, use GroupLasso(groups, weights=...)."
            )
        if on_host(ratio) == 1 and weights is None:
            return None
        xp: Any = jnp if is_traced(codes) else np
        sizes = jnp.bincount(codes, length=n_columns) if xp is jnp else np.bincount(codes)
        return Grouping(
            codes, xp.sqrt(sizes[codes].astype(dtype)), weights, None if is_pure else ratio
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grouping:
    """By column. An `l1_ratio` of None is zero, for which the dual norm has a closed form."""

    labels: Array
    radii: Array
    weights: Array | None
    l1_ratio: Array | None

    @property
    def is_valid(self) -> Array:
        ratio = 0.0 if self.l1_ratio is None else self.l1_ratio
        weights = self.radii if self.weights is None else self.weights
        return jnp.all(jnp.isfinite(weights) & (weights >= 0)) & (ratio >= 0) & (ratio <= 1)

    @property
    def is_separable(self) -> bool:
        return False

    @property
    def can_select(self) -> bool:
        return True

    def penalty(self, factors: Array, units: Array | None) -> "Groups":
        weights, ratio = 1.0 if self.weights is None else self.weights, self.l1_ratio
        if ratio is None:
            return Groups(self.labels, weights * self.radii, None, units)
        return Groups(
            self.labels, (1 - ratio) * weights * self.radii, ratio * weights * factors, units
        )

    def like_lasso(self, factors: np.ndarray) -> np.ndarray:
        p, ratio = factors.size, 0.0 if self.l1_ratio is None else float(self.l1_ratio)
        sizes, weights = (
            np.asarray(self.radii)[:p] ** 2,
            1 if self.weights is None else np.asarray(self.weights)[:p],
        )
        # The largest of p standard normals, over the largest root mean square in a group of them.
        gains = np.sqrt(2 * np.log(max(p, 2))) / (
            1 + np.sqrt(2 * np.log(np.maximum(p / sizes, 1)) / sizes)
        )
        return weights * (ratio * factors + (1 - ratio) * gains)

    def padded(self, n_columns: int) -> Self:
        added = np.arange(self.labels.size, n_columns, dtype=np.int32)

        def extended(values: Any, more: Any) -> Any:
            return None if values is None else np.append(values, more).astype(values.dtype)

        radii, weights = (
            extended(each, np.ones(added.size)) for each in (self.radii, self.weights)
        )
        return replace(self, labels=extended(self.labels, added), radii=radii, weights=weights)

    def arranged(self, ids: Array, copies: Array, scales: Array) -> Self:
        p = self.labels.size
        n_keys = p * (ids.size // p + 1)
        keys = jnp.where(ids < p, pick(self.labels, ids) + p * copies, n_keys)
        return replace(
            self,
            labels=relabelled(keys, n_keys),
            radii=scales * pick(self.radii, ids),
            weights=None if self.weights is None else pick(self.weights, ids),
        )
