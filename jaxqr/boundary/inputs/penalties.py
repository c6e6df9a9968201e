"""Turn the arguments that describe a penalty into a `Penalty`, with its arrays by column."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.array_types import VectorLike, as_leaf
from jaxqr.boundary.inputs.arrays import as_array, check_unmasked
from jaxqr.boundary.inputs.checks import check_values, non_negative, numbers, one_for_each
from jaxqr.boundary.inputs.frames import Labels
from jaxqr.boundary.inputs.labels import by_column
from jaxqr.boundary.running.tracing import is_traced, on_host
from jaxqr.model.penalty import Penalty
from jaxqr.primitives.numerics import cast

# A label for each column: a tuple if they are known, and an array if they are traced.
GroupLabels = tuple[Hashable, ...] | Array
GroupWeights = Mapping[Hashable, float] | VectorLike | None


class PenaltyArgument(ABC):
    """What `penalty=` takes: a user's own numbers and labels, not yet checked."""

    @abstractmethod
    def checked(self, n_columns: int, dtype: np.dtype, factors: Array | None) -> Penalty | None:
        """Return the penalty before `factors` are applied, or None if it is just the lasso."""

    @property
    def _arguments(self) -> dict[str, Any]:
        """What would make this penalty again."""
        return dict(vars(self))

    def for_columns(self, labels: Labels) -> Self:
        """Put anything that was given by column name in the order of these `labels`."""
        return self


def by_name(labels: Labels, penalty: object, sign: object, factors: object) -> tuple:
    """Put whatever was given by column name in the order of X's columns."""
    return (
        penalty.for_columns(labels) if isinstance(penalty, PenaltyArgument) else penalty,
        by_column("sign", sign, labels, 0),
        by_column("penalty_factor", factors, labels, 1),
    )


def checked_penalty(
    argument: object, sign: object, factors: Array | None, p: int, dtype: np.dtype
) -> Penalty:
    factors, penalty = None if factors is None else cast(factors, dtype), None
    if isinstance(argument, PenaltyArgument):
        penalty = argument.checked(p, dtype, factors)
    elif argument is not None and not (isinstance(argument, str) and argument == "lasso"):
        raise ValueError(
            f"penalty must be an ElasticNet or a GroupLasso of jaxqr.penalties, not {argument!r}. "
            'For "adaptive", "scad" and "mcp", use selection.reweighted or an estimator.'
        )
    signs = one_for_each("column", p, "sign", as_array("sign", sign))
    check_values("sign", signs, lambda signs: np.isin(signs, (-1, 0, 1)), "+1, -1 or 0")
    if factors is None:
        penalty = penalty or Penalty(as_leaf(np.ones(p, dtype)))
    else:
        finite, left_out = _without_infinities(factors)
        penalty = Penalty(finite) if penalty is None else penalty.weighted(finite)
        penalty = replace(penalty, left_out=left_out)
    is_free = (known := on_host(signs)) is not None and not known.any()
    return penalty if is_free else replace(penalty, signs=cast(signs, dtype))


def _without_infinities(factors: Array) -> tuple[Array, Array | None]:
    """Replace infinite factors by one, and return a mask of them: those columns are left out.

    The mask is None if there are known to be none.
    """
    known, left_out = on_host(factors), None
    if known is None:
        left_out = factors == np.inf
        # A negative factor must stay invalid even where the penalty multiplies it by zero.
        factors = jnp.where(left_out, 1, jnp.where(factors < 0, jnp.nan, factors))
    elif (known == np.inf).any():
        factors, left_out = as_leaf(np.where(known == np.inf, 1, known)), known == np.inf
    return non_negative("penalty_factor", factors, factors.dtype, [1]), left_out


def checked_ratio(value: VectorLike, dtype: np.dtype) -> Array | None:
    """Return `l1_ratio`, or None if it is known to be one."""
    ratio = numbers("l1_ratio", value, dtype, [0])
    check_values("l1_ratio", ratio, lambda a: (a >= 0) & (a <= 1), "between 0 and 1")
    known = on_host(ratio)
    return ratio if known is None else None if known == 1 else as_leaf(known)


def as_labels(groups: Any) -> GroupLabels:
    check_unmasked("groups", groups)
    if not isinstance(groups, tuple | list) or is_traced(groups):
        groups = jnp.asarray(groups) if is_traced(groups) else np.asarray(groups)
        if groups.ndim != 1:
            raise ValueError(f"groups must have one label per column, not shape {groups.shape}.")
        if is_traced(groups):
            return groups
        groups = groups.tolist()
    if any(np.ndim(label) for label in groups if not isinstance(label, int | str | tuple)):
        raise ValueError("groups must have one label per column, not a list of columns per group.")
    labels = tuple(label.item() if hasattr(label, "item") else label for label in groups)
    # pandas' missing value is neither equal to itself nor unequal.
    if any(label is None or (label == label) is not True for label in labels):
        raise ValueError("groups has a missing label. Give a lone column a label of its own.")
    return labels


def group_arrays(
    groups: GroupLabels,
    l1_ratio: VectorLike,
    weights: GroupWeights,
    factors: Array | None,
    p: int,
    dtype: np.dtype,
) -> tuple[Array, Array, Array, bool] | None:
    """Return each column's `factors`, `labels` and `radii` for `GroupPenalty`, and `has_lasso`.

    Return None if the groups make no difference. A column that is left out does not count towards
    the size of its group.
    """
    if len(groups) != p:
        raise ValueError(f"groups has {len(groups)} labels, but X has {p} columns.")
    codes, scales = _codes_and_weights(groups, weights, dtype)
    if (ratio := checked_ratio(l1_ratio, dtype)) is None and weights is None:
        return None
    ratio = as_leaf(dtype.type(1)) if ratio is None else ratio
    has_lasso, known = (
        bool(on_host(ratio) != 0),
        np.ones(p) if factors is None else on_host(factors),
    )
    given: Any = factors if known is None else known
    is_counted = given != np.inf
    is_plain = (given == 1) | ~is_counted
    if not has_lasso and known is not None and not is_plain.all():
        raise ValueError(
            "penalty_factor scales only the lasso inside the groups, and l1_ratio is zero. "
            "To weight a group or leave it unpenalised, use GroupLasso(groups, weights=...)."
        )
    counted = is_counted.astype(dtype)
    is_known = not is_traced((codes, counted))
    sizes = np.bincount(codes, counted) if is_known else jnp.bincount(codes, counted, length=p)
    radii = (1 - ratio) * scales * as_leaf(sizes).clip(min=1)[codes].astype(dtype) ** 0.5
    if not has_lasso and is_traced(factors):
        # This gives the status INVALID_INPUT, in place of the error above.
        radii = jnp.where(is_plain, radii, jnp.nan)
    return ratio * scales, codes, radii, has_lasso


def _codes_and_weights(
    groups: GroupLabels, weights: GroupWeights, dtype: np.dtype
) -> tuple[Array, Array]:
    """Number the groups in the order of their labels, and give each column its group's weight."""
    ones = as_leaf(np.ones(len(groups), dtype))
    if not isinstance(groups, tuple):
        codes = jnp.unique(groups, size=len(groups), return_inverse=True)[1].astype(jnp.int32)
        if isinstance(weights, Mapping):
            raise ValueError("With traced groups, give the weights as an array.")
        if weights is None:
            return codes, ones
        values = jnp.asarray(non_negative("weights", weights, dtype, [1]))
        return codes, jnp.where(codes.max() + 1 == values.size, values[codes], jnp.nan)
    try:
        names = {name: code for code, name in enumerate(sorted(set(groups)))}  # type: ignore[type-var]
    except TypeError:
        raise ValueError("groups must have labels of one kind, such as all strings.") from None
    codes = as_leaf(np.array([names[label] for label in groups], np.int32))
    if weights is None:
        return codes, ones
    if isinstance(weights, Mapping):
        if unknown := set(weights) - set(names):
            raise ValueError(f"weights names {unknown.pop()!r}, which is not in groups.")
        weights = [weights.get(name, 1.0) for name in names]
    values = non_negative("weights", weights, dtype, [1])
    if values.size != len(names):
        raise ValueError(f"weights has {values.size} values, but there are {len(names)} groups.")
    return codes, (values if is_traced(values) else as_leaf(np.asarray(values)))[codes]
