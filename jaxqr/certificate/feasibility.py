"""How far a dual point must shrink to be feasible, given what rounding does to its products."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.model.loss import Loss
from jaxqr.penalties.base import Penalty
from jaxqr.primitives.numerics import divide, epsilon, usual_rounding, worst_rounding
from jaxqr.primitives.reductions import least, totals


class Errors(NamedTuple):
    """What rounding does to a column's product with some θ, per unit of the column's norm.

    Attributes:
        worst: The most that the computed product is off.
        usual: What a solver can be expected to reach. It proves nothing.
        of_entries: How far the true product moves when the column's entries are rounded.
    """

    worst: Array
    usual: Array
    of_entries: Array

    @classmethod
    def of(cls, loss: Loss, dual: Array, root_weight: Array) -> "Errors":
        # Clipped, so that a wild dual point cannot buy itself a wide allowance.
        slopes, shares = loss.slopes(dual), loss.weights * (1 / root_weight) ** 2
        squares = totals(shares * slopes**2, (shares * slopes) ** 2)
        length, per_row = (root_weight * jnp.sqrt(each) for each in squares)
        kind = dual.dtype, dual.size
        return cls(
            worst_rounding(*kind) * length,
            usual_rounding(*kind) * length,
            epsilon(dual.dtype) * per_row,
        )


def into_box(loss: Loss, dual: Array, errors: Errors) -> tuple[Array, Array]:
    """Shrink `dual` into its box, which keeps its equalities. Also return the factor."""
    if loss.by_row is not None:
        # No shrinking brings a barrier's multiplier back across zero.
        dual = jnp.where(loss.right == 0, jnp.minimum(dual, 0), dual)
    # A row of next to no weight may be off by a rounding of the others, and is clipped.
    reaches = loss.sides(dual) + errors.of_entries * jnp.sqrt(loss.weights)
    sizes = jnp.abs(dual) * (loss.weights > 0)
    shrink = least(jnp.where(sizes <= reaches, 1, reaches / sizes))
    return jnp.where(shrink > 0, jnp.clip(shrink * dual, loss.lower, loss.upper), 0), shrink


def into_dual_set(penalty: Penalty, lam: Array, pulls: Array) -> Array:
    """Return the factor that brings these pulls into the penalty's dual set."""
    needed = penalty.dual_norm(pulls)
    return jnp.where(needed <= lam, 1, divide(lam, needed))


def spread_imbalance(loss: Loss, imbalance: Array, root_weight: Array) -> tuple[Array, Array]:
    """Return what it costs to meet the intercept's equality by spreading Σθ over the rows.

    That is the move of each product per unit of norm, and the `spill` out of the box.
    """
    move = jnp.abs(imbalance) * (1 / root_weight)
    return move, move * (1 / (root_weight * jnp.minimum(loss.tau, 1 - loss.tau)))
