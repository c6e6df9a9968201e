"""ADMM's preconditioning: a scale for each variable, and the map N of `admm.py`.

Let A be the design with its rows and columns scaled. N projects onto the orthogonal complement of
the subspace {(Av, v)}, which takes a factorisation. If the design is sparse or too large for one,
a multiple of [I, -A]ᵀ[I, -A] replaces N. This linearised ADMM converges too, but more slowly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqr.design.dense import dense_columns
from jaxqr.design.operators import squared_norm
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.factorisation import orthonormal_basis
from jaxqr.primitives.numerics import divide, dot, epsilon
from jaxqr.primitives.reductions import count, length, total
from jaxqr.primitives.shapes import ByRow, BySlot, Scalar

# A design is factorised only if its shorter side is at most this.
MAX_FACTOR_SIZE = 4200
# Without a factorisation, the columns are scaled so that ‖A‖² is about this.
_COLUMN_SHARE = 4.0
# A column's scale is at least eps to this power times its root mean square. With less, rounding
# errors would drive the coefficients of two identical columns apart.
_LEAST_SCALE = 0.35
# A standardised column's squared scale is at most this multiple of its penalty per unit of weight.
_PENALTY_SCALE = 30.0


class Metric(NamedTuple):
    """The geometry in which ADMM works.

    Attributes:
        scales: One for each row, then one for each slot. A zero switches its variable off.
        basis: An orthonormal basis, `[variables, size]`, if N is a projection.
    """

    scales: Array
    basis: Array | None = None

    def is_wide(self, sub: Subproblem) -> bool:
        """Whether the basis spans the multipliers' subspace, and not that of the fits.

        It spans the smaller one, so this holds if there are at least as many slots as rows.
        """
        return self.basis is not None and self.basis.shape[1] == sub.loss.y.size

    def normal(self, sub: Subproblem, vector: Array) -> Array:
        """Apply N. Without a basis it is [I, -A]ᵀ[I, -A] / (1 + ‖A‖²)."""
        if self.basis is not None:
            projected = dot(self.basis, dot(vector, self.basis))
            return projected if self.is_wide(sub) else vector - projected
        n, operator = sub.loss.y.size, sub.operator
        by_row, per_column = self.scales[:n], divide(1.0, self.scales[n:])
        violation = vector[:n] - by_row * operator.matvec(per_column * vector[n:])
        dual = violation / (1 + _COLUMN_SHARE)
        return jnp.concatenate([dual, -per_column * operator.rmatvec(by_row * dual)])

    def dual_length(self, sub: Subproblem, move: Array) -> Array:
        """Return the norm of a move of the multipliers, in the metric that goes with N."""
        if self.basis is not None:
            return length(move)
        return length(move[: sub.loss.y.size]) * (1 + _COLUMN_SHARE) ** 0.5


def build_metric(sub: Subproblem, lam: Scalar) -> Metric:
    n, columns = sub.loss.y.size, dense_columns(sub.operator)
    by_row = jnp.sqrt(sub.loss.weights / total(sub.loss.weights))
    spreads = sub.norms / sub.root_weight
    if columns is None or min(columns.shape) > MAX_FACTOR_SIZE:
        return _diagonal(sub, by_row, sub.penalty.evened(spreads))
    # This factor on the squared scales makes the rows of A about one long. Without it, many
    # columns would outweigh the identity in [I, -A].
    n_rows, n_columns = (count(sizes > 0).astype(lam.dtype) for sizes in (by_row, spreads))
    share = jnp.maximum(n_columns, 1) / n_rows
    if len(columns) >= n:
        return _by_rows(columns, by_row, sub.penalty.evened(spreads) * jnp.sqrt(share))
    # A column with little penalty gets a small scale. The projection then fits its coefficient
    # almost by least squares, so that collinearity among such columns does not slow ADMM.
    strengths = divide(sub.lipschitz_norm(0.0).strengths(lam) / total(sub.loss.weights), spreads)
    if sub.penalty.signs is not None:
        # A sign constraint acts like an infinite penalty, for all of a group, which has one scale.
        strengths = jnp.where(sub.penalty.throughout(sub.penalty.signs == 0), strengths, jnp.inf)
    least = epsilon(lam.dtype) ** (2 * _LEAST_SCALE)
    shares = jnp.maximum(jnp.minimum(share, _PENALTY_SCALE * strengths), least)
    roots = jnp.sqrt(shares)
    if not sub.penalty.is_separable:
        roots = divide(sub.penalty.evened(spreads * roots), spreads, otherwise=roots)
    return _by_columns(columns, by_row, spreads, roots, sub.on_cpu)


def _by_columns(
    columns: Array, by_row: ByRow, spreads: BySlot, roots: BySlot, on_cpu: bool
) -> Metric:
    """For a tall design, find a basis of the fits by QR.

    Projecting with an orthonormal basis keeps the rounding from growing with the number of rows.
    """
    scaled = columns * divide(1.0, spreads)[:, None] * by_row
    basis = orthonormal_basis(jnp.concatenate([scaled, jnp.diag(roots)], axis=1), on_cpu=on_cpu)
    return Metric(jnp.concatenate([by_row, spreads * roots]), basis)


def _by_rows(columns: Array, by_row: ByRow, by_column: BySlot) -> Metric:
    """For a wide design, find a basis of the multipliers by a Cholesky factor of I + AAᵀ."""
    scaled = columns * divide(1.0, by_column)[:, None] * by_row
    # The transpose is made first, since XLA would fold it into a slower kind of product.
    gram = dot(lax.optimization_barrier(scaled.T), scaled)
    identity = jnp.eye(by_row.size, dtype=by_row.dtype)
    # The ridge covers the rounding of AAᵀ. If N had an eigenvalue above one, ADMM would diverge.
    ridge = 1 + 4 * epsilon(gram.dtype) * jnp.trace(gram)
    root = solve_triangular(jnp.linalg.cholesky(gram + ridge * identity), identity, lower=True).T
    basis = jnp.concatenate([root, -dot(scaled, root)])
    return Metric(jnp.concatenate([by_row, by_column]), basis)


def _diagonal(sub: Subproblem, by_row: ByRow, spreads: BySlot) -> Metric:
    """Scale the columns for the linearised N, which needs only products with X."""
    operator, inverses = sub.operator, divide(1.0, spreads)
    largest = squared_norm(
        lambda v: by_row * operator.matvec(inverses * (inverses * operator.rmatvec(by_row * v))),
        by_row,
    )
    return Metric(jnp.concatenate([by_row, spreads * jnp.sqrt(largest / _COLUMN_SHARE)]))
