"""Read a fit and its dual point off a tableau."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import epsilon, indices, pick
from jaxqr.primitives.reductions import largest
from jaxqr.solvers.basis import Basis, Scales
from jaxqr.solvers.simplex import Walk
from jaxqr.solvers.tableau import Tableau

# A basic coefficient below eps to this power is one that ties have put at zero.
_ZERO_COEF = 0.88


def locations(basis: Basis, n_variables: int) -> Array:
    """Return each variable's column of the tableau; or, after the columns, its row."""
    variables = jnp.concatenate([basis.basic, basis.nonbasic])
    nowhere = jnp.full(n_variables, variables.size, jnp.int32).at[variables]
    return nowhere.set(
        indices(variables.size), mode="promise_in_bounds", wrap_negative_indices=False
    )


def read_vertex(
    sub: Subproblem,
    scales: Scales,
    tableau: Tableau,
    walk: Walk,
    products: Callable[[Array], Array],
) -> tuple[Array, Array]:
    """Return the coefficients for the unperturbed y, and the dual point.

    Each is refined once against the columns themselves, which removes the tableau's drift.
    """
    n, basis, prices, slopes = sub.loss.y.size, walk.basis, walk.prices, walk.slopes
    where = locations(basis, n + sub.ids.size)
    values = pick(basis.values, where)
    defect = (
        scales.rows * (sub.loss.y - sub.operator.matvec(values[n:] * scales.slots)) - values[:n]
    )
    correction = pick(defect, basis.basic) + tableau.rmatvec(pick(defect, basis.nonbasic))
    values = pick(basis.values + correction, where[n:])
    noise = epsilon(values.dtype) ** _ZERO_COEF * (sub.y_unit + largest(jnp.abs(values)))
    coef = jnp.where(jnp.abs(values) > noise, values * scales.slots, 0)

    def dual_at(prices: Array) -> Array:
        return (
            scales.root_mean**2 * scales.rows * pick(jnp.concatenate([slopes, prices]), where[:n])
        )

    # A residual's slope is its dual value by definition, so only a coefficient's can be off.
    actual = pick(
        products(dual_at(prices)) / scales.root_mean**2 * scales.slots, jnp.abs(basis.basic - n)
    )
    misfit = jnp.where(basis.basic < n, 0, slopes - actual)
    return coef, dual_at(prices + tableau.matvec(misfit))
