"""All that the certificate, the solvers, the rules and the derivatives know about a penalty."""

from typing import Protocol, Self

from jax import Array


class Penalty(Protocol):
    """A pytree. Coefficients and correlations (Xᵀθ) have one entry per column.

    The *dual set* at λ holds the correlations that a feasible θ may have. `values`, `strengths`
    and `limit_move` must also work on NumPy arrays, for the checks that a direct call makes.
    """

    def values(self, lam: Array, coef: Array) -> Array:
        """Return each column's part of the penalty."""

    def slopes(self, lam: Array, coef: Array) -> Array:
        """Return the gradient on the support, and zero elsewhere."""

    def strengths(self, lam: Array | float) -> Array:
        """Return how far the dual set reaches along each column: zero for an unpenalised one."""

    def dual_norm(self, correlation: Array) -> Array:
        """Return the least λ whose dual set holds `correlation`, which may be infinite."""

    def violations(self, lam: Array, correlation: Array) -> Array:
        """Return how far each column is outside the dual set. If negative, its optimum is zero."""

    def limit_move(
        self, lam: Array, move: Array, start: Array | float = 0.0, scales: Array | None = None
    ) -> Array:
        """Return the nearest move for which `start + scales * move` is in the dual set.

        By Moreau's identity, what this takes off a move is the proximal map. A move that is
        allowed comes back exactly as it is.
        """

    def take(self, ids: Array) -> Self:
        """Return the penalty of some columns. An index past the last gives an unpenalised one."""
