"""Xᵀθ on all the columns, for the quick check. On large data this is most of a check's work.

`correlate` computes it afresh, and `updated` from the last one. `Float32Copy` only bounds it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide, dot, epsilon, indices, when, worst_rounding
from jaxqr.primitives.reductions import length, some, totals
from jaxqr.primitives.shapes import ByRow, BySlot, Scalar

# The error of an updated product is harmless while it adds at most this share of `tol` to the gap.
_HARMLESS_SHARE = 1 / 16
# A harmful error may still grow to this many times that of a fresh product.
_MOST_GROWTH = 2


class Product(NamedTuple):
    """A θ and its Xᵀθ.

    `error` bounds the rounding error in X_jᵀθ, per unit of the column's norm. It is infinite if
    nothing is known, and the product then cannot be updated.
    """

    dual: ByRow
    correlation: BySlot
    error: Scalar

    @classmethod
    def unbounded(cls, dual: ByRow, correlation: BySlot) -> "Product":
        return cls(dual, correlation, jnp.full((), jnp.inf, dual.dtype))


def correlate(sub: Subproblem, dual: ByRow) -> BySlot:
    """Return Xᵀθ, to within `fresh_rounding`."""
    if sub.block:
        return sub.block.bounded_rmatvec(dual)
    # A product by rows centres X as it reads it, where the operator would copy it block by block.
    return sub.operator.rmatvec(dual) if sub.rows is None else sub.rows.sparse_rmatvec(dual)


def fresh_rounding(whole: Subproblem) -> float:
    """Return the error of `correlate`, relative to the weighted norms of θ and of the column."""
    y = whole.loss.y
    n_terms = whole.block.n_terms if whole.block else y.size
    return worst_rounding(y.dtype, n_terms)


def updated(
    whole: Subproblem, working_set: Subproblem, last: Product, dual: ByRow, lam: Scalar, tol: Scalar
) -> tuple[Product, BySlot]:
    """Add to the `last` product the rows in which θ has changed: few, between nearby vertices.

    Each update adds to the error, so the product is made afresh before that matters. Also return
    each column's *drift*: the product's `error`, or zero where the entry is fresh.
    """
    assert whole.rows is not None
    rows, inverses, change = whole.rows, divide(1.0, whole.loss.weights), dual - last.dual
    n_changed, *squares = totals(
        (change != 0).astype(dual.dtype), inverses * change**2, inverses * dual**2
    )
    # This is a worst-case bound, by the Cauchy-Schwarz inequality. Besides its additions, a term is
    # rounded in `change`, in centring and in the product. The last addition rounds X_jᵀθ itself.
    of_change, of_dual = map(jnp.sqrt, squares)
    n_roundings = rows.n_terms(n_changed) + 3
    error = last.error + epsilon(dual.dtype) / 2 * (n_roundings * of_change + of_dual)

    # An unpenalised column tolerates no drift, since shrinking θ cannot repair its equality. Such
    # a column is in the working set, so only that is multiplied afresh for it.
    harmless = _HARMLESS_SHARE * tol * whole.penalty.strengths(lam)
    is_harmful = some((indices(harmless.size) > 0) & (error * whole.norms > harmless))
    least = fresh_rounding(whole) * of_dual
    may_grow = (not working_set.is_whole) & (error <= _MOST_GROWTH * least)
    is_updated = (~is_harmful | may_grow) & (error < jnp.inf) & (2 * n_changed <= dual.size)
    correlation = lax.cond(
        is_updated,
        lambda: last.correlation + rows.sparse_rmatvec(change),
        lambda: correlate(whole, dual),
    )
    drift = jnp.full_like(correlation, jnp.where(is_updated, error, 0))

    def refresh(both: tuple[BySlot, BySlot]) -> tuple[BySlot, BySlot]:
        fresh = correlate(working_set, dual)
        return working_set.written(fresh, both[0]), working_set.written(0 * fresh, both[1])

    if not working_set.is_whole:
        correlation, drift = when(is_harmful, refresh, (correlation, drift))
    return Product(dual, correlation, jnp.where(is_updated, error, least)), drift


class Float32Copy(NamedTuple):
    """A float32 copy of a wide X, whose products take half the memory traffic.

    The columns and θ are scaled to unit length. So their products are cosines, which cannot
    overflow and have a known error bound.
    """

    values: Float[Array, "slots rows"]

    @classmethod
    def of(cls, whole: Subproblem) -> "Float32Copy":
        scaled = whole.columns * jnp.sqrt(whole.loss.weights) * divide(1.0, whole.norms)[:, None]
        return cls(scaled.astype(jnp.float32))

    def cosines(self, whole: Subproblem, duals: Float[Array, "k rows"]) -> Float[Array, "slots k"]:
        scaled = divide(duals, jnp.sqrt(whole.loss.weights))
        return dot(self.values, divide(scaled, length(scaled)[:, None]).astype(jnp.float32).T)

    @staticmethod
    def bounds(whole: Subproblem, dual: ByRow, cosines: BySlot) -> BySlot:
        """Return upper bounds on |Xᵀθ|, which can only make a check stricter."""
        # Add twice the worst-case error of a float32 sum of this length, in any order.
        sizes = jnp.abs(cosines).astype(dual.dtype) + (dual.size + 4) * epsilon(jnp.float32)
        return sizes * length(divide(dual, jnp.sqrt(whole.loss.weights))) * whole.norms
