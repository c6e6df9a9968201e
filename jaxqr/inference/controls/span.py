"""The span of the columns selected so far, grown one column at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design import Centering, Matrix
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import divide, dot

# The share of a column's squared length outside the span is found by subtraction, so values below
# this are noise. A new column adds no direction if less than this share of its length is outside.
_LEAST_LEFT = 1e-4


class Columns(NamedTuple):
    """The columns of X, centred if there is an intercept, and scaled for weighted least squares.

    Attributes:
        design: X, which may not be fully centred.
        weights: The square roots of the sample weights, which multiply the rows.
        means: The weighted means that remain in `design`, and that the methods subtract.
        lengths: The norms of the centred, weighted columns.
    """

    design: Matrix
    weights: Array
    means: Array
    lengths: Array

    @classmethod
    def of(cls, data: Data) -> "Columns":
        weights = jnp.sqrt(data.loss.weights)
        shares = weights**2 / jnp.sum(weights**2)
        design = data.X.centered(Centering(shares, data.fit_intercept, data.on_cpu))
        # A sparse design does not centre every column, so find the means that remain.
        means = design.rmatvec(shares) * data.fit_intercept
        columns = cls(design, weights, means, means)
        return columns._replace(lengths=columns.spreads(jnp.ones_like(weights)))

    def unit(self, column: Array) -> Array:
        values = self.design.take(column[None])[0] - self.means[column]
        return divide(jnp.where(self.weights > 0, self.weights * values, 0), self.lengths[column])

    def products(self, vector: Array) -> Array:
        vector *= self.weights
        return self.design.rmatvec(vector) - self.means * jnp.sum(vector)

    def combination(self, coef: Array) -> Array:
        fitted = self.design.matvec(coef) - dot(self.means, coef)
        return jnp.where(self.weights > 0, self.weights * fitted, 0)

    def spreads(self, deviations: Array) -> Array:
        """Return the standard deviation of each column's product with independent noise.

        `deviations` holds the standard deviation of the noise in each row.
        """
        return self.design.norms_about(self.means, (self.weights * deviations) ** 2)


class Span(NamedTuple):
    """The span of the selected columns, its *members*.

    `basis` has an orthonormal row for each member, as far as its fixed size allows. The row of a
    dependent member is zero, as are unused ones. `explained` is the share of each column's squared
    length that lies in the span.
    """

    basis: Array
    is_member: Array
    explained: Array

    @classmethod
    def empty(cls, columns: Columns, room: int) -> "Span":
        basis = jnp.zeros((room, columns.weights.size), columns.weights.dtype)
        return cls(basis, jnp.zeros(columns.lengths.size, bool), jnp.zeros_like(columns.lengths))

    @property
    def size(self) -> Array:
        return jnp.sum(self.is_member, dtype=jnp.int32)

    @property
    def left(self) -> Array:
        """The share of each column's length that lies outside the span."""
        return jnp.sqrt(jnp.maximum(1 - self.explained, _LEAST_LEFT))

    def remainder(self, vector: Array) -> Array:
        """Return the residual of `vector` after projection onto the span."""
        # Gram-Schmidt is done twice, since the second pass removes the first one's rounding error.
        for _ in range(2):
            vector -= dot(dot(self.basis, vector), self.basis)
        return vector

    def with_column(self, columns: Columns, column: Array) -> "Span":
        rest = self.remainder(columns.unit(column))
        square = dot(rest, rest)
        direction = jnp.where(square > _LEAST_LEFT**2, divide(rest, jnp.sqrt(square)), 0)
        return Span(
            self.basis.at[self.size].set(direction, mode="drop"),
            self.is_member.at[column].set(True),
            self.explained + divide(columns.products(direction), columns.lengths) ** 2,
        )

    def with_columns(self, columns: Columns, is_wanted: Array) -> "Span":
        span = lax.while_loop(
            lambda span: jnp.any(is_wanted & ~span.is_member) & (span.size < len(span.basis)),
            lambda span: span.with_column(columns, jnp.argmax(is_wanted & ~span.is_member)),
            self,
        )
        return span._replace(is_member=span.is_member | is_wanted)
