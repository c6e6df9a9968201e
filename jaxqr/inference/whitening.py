"""An orthonormal basis for the weighted columns, in which no covariance is ill-conditioned."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqr.primitives.numerics import divide, dot, epsilon

# A column counts as dependent if its residual on the earlier columns, relative to its length, is at
# most eps to the power `_DEPENDENT` plus `_ROUNDINGS` rounding errors of the entries.
_DEPENDENT = 0.6
_ROUNDINGS = 8
# A column is part of a combination if its weight there, with all of unit length, exceeds this.
_LEAST_SHARE = 1e-3


class Basis(NamedTuple):
    """The QR factorisation of the weighted columns, with any intercept's column first.

    Attributes:
        rows: Q, whose columns are orthonormal, except that absent ones are zero.
        back: Maps coefficients on Q to coefficients on the user's columns.
        is_absent: Whether each column was dropped, or is zero after any centring.
        is_dependent: Whether each column is absent, or a combination of the earlier ones.
        is_partner: Whether each column is part of the first such combination.
    """

    rows: Array
    back: Array
    is_absent: Array
    is_dependent: Array
    is_partner: Array


def whiten(
    columns: Array,
    weights: Array,
    fit_intercept: bool,
    roundings: Array,
    dropped: Array | None = None,
) -> Basis:
    """Orthogonalise `[n, k]` columns in order, after any intercept. `weights` scales the rows.

    `roundings` has the machine epsilon of the dtype in which the user gave each column.
    """
    n, centers = len(columns), jnp.zeros_like(columns[0])
    sizes = _lengths(weights[:, None] * columns) * jnp.maximum(roundings, epsilon(columns.dtype))
    if fit_intercept:
        # Subtract a row of positive weight first, so that a constant column centres to exactly
        # zero.
        anchor = columns[jnp.argmax(weights)]
        centers = anchor + dot(weights**2, columns - anchor) / jnp.sum(weights**2)
        columns = jnp.column_stack([jnp.ones_like(weights), columns - centers])
        sizes = jnp.concatenate([jnp.zeros(1, sizes.dtype), sizes])
    columns = weights[:, None] * columns
    spreads = _lengths(columns)
    is_absent = spreads == 0 if dropped is None else (spreads == 0) | dropped
    scales = divide(1.0, jnp.where(is_absent, 0, spreads))
    # Give each absent column a one in an extra row. R stays invertible, and the others are
    # unaffected.
    stand_ins = jnp.diag(is_absent.astype(columns.dtype))
    q, r = jnp.linalg.qr(jnp.concatenate([columns * scales, stand_ins]))
    back = scales[:, None] * solve_triangular(r, jnp.eye(len(r), dtype=r.dtype))
    if fit_intercept:
        back = back.at[0].add(-dot(centers, back[1:]))

    eps, offsets = epsilon(r.dtype), sizes * scales
    # A column's residual also carries the rounding errors of the columns that it is regressed on.
    shares = jnp.abs(_combinations(lax.stop_gradient(r)))
    rounding = dot(offsets, shares)
    is_dependent = ~(jnp.abs(jnp.diagonal(r)) > eps**_DEPENDENT + _ROUNDINGS * rounding)
    is_dependent |= is_absent
    is_partner = (shares[:, is_dependent.argmax()] > _LEAST_SHARE) & ~is_dependent
    return Basis(jnp.where(is_absent, 0, q[:n]), back, is_absent, is_dependent, is_partner)


def _combinations(r: Array) -> Array:
    """Column j holds the weights on columns 0 to j that give j's residual on the earlier ones."""
    diagonal = jnp.diagonal(r)
    is_void = jnp.abs(diagonal) <= epsilon(r.dtype) ** _DEPENDENT
    unit_rows = jnp.where(is_void[:, None], 0, r / jnp.where(is_void, 1, diagonal)[:, None])
    return solve_triangular(unit_rows, jnp.eye(len(r), dtype=r.dtype), unit_diagonal=True)


def _lengths(columns: Array) -> Array:
    largest = lax.stop_gradient(jnp.abs(columns).max(axis=0))
    squares = jnp.sum(divide(columns, largest[None]) ** 2, axis=0)
    return largest * jnp.sqrt(jnp.where(largest > 0, squares, 1))


def inverse_hessian(basis: Basis, densities: Array) -> tuple[Array, Array]:
    """Return the inverse of Σ fᵢqᵢqᵢᵀ, and whether that is singular. If so, the inverse is NaN.

    fᵢ is row i's density, and qᵢ is its row of the basis.
    """
    hessian = dot(basis.rows.T * densities[None], basis.rows)
    hessian += jnp.diag(jnp.where(basis.is_absent, jnp.diagonal(hessian).max(), 0))
    values = jnp.linalg.eigvalsh(lax.stop_gradient(hessian))
    is_singular = ~(values[0] > 16 * epsilon(values.dtype) * values[-1])
    return jnp.where(is_singular, jnp.nan, jnp.linalg.inv(hessian)), is_singular
