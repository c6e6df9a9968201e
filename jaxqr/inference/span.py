"""The span of the columns selected so far, grown one column at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design import Design, centered, column_norms
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import divide, dot, usual_rounding

# What is left of a column is found by subtraction, so a smaller share of its square is noise.
_LEAST_LEFT = 1e-4


class Columns(NamedTuple):
    """X with any intercept taken out, and each row times the root of its sample weight.

    `weights` holds those roots. Least squares on these rows is the projection that the weighted
    refit makes.
    """

    design: Design
    weights: Array
    means: Array
    lengths: Array

    @classmethod
    def of(cls, data: Data) -> "Columns":
        weights = jnp.sqrt(data.loss.weights)
        shares = weights**2 / jnp.sum(weights**2)
        design = centered(data.X, shares, fit_intercept=data.fit_intercept, on_cpu=data.on_cpu)
        # A sparse column keeps its mean in the design.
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
        """Return the spread of each column's product with independent noise of these sizes."""
        variances = (self.weights * deviations) ** 2
        sizes = column_norms(self.design, variances)
        # Squares of ratios cannot underflow, as those of sizes can.
        mean, moment = divide(self.means, sizes), divide(self.design.rmatvec(variances), sizes)
        varying = 1 - 2 * mean * moment + mean**2 * jnp.sum(variances)
        varies = varying > 4 * usual_rounding(sizes.dtype, variances.size)
        return sizes * jnp.sqrt(jnp.where(varies, varying, 0))


class Span(NamedTuple):
    """`basis` has an orthonormal row for each member, while there is room, and zeros after.

    `explained` is the share of each column's square that lies in the span.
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
        # The second pass removes the first one's rounding.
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
