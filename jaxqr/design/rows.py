"""Read a dense X by rows, as it is stored, when only some of its rows are needed.

Its loops take a few rows in each step, which suits only a CPU.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.primitives.numerics import entry, indices, pick, take
from jaxqr.primitives.selection import nonzeros

# A product adds this many rows together before it adds them to its running total.
_ROWS_AT_ONCE = 4


class Rows(NamedTuple):
    """The intercept's column, which is zero if there is none, and then `read(values)`.

    Unlike a working set, it does not zero the rows that have no weight.
    """

    values: Array
    read: Callable[[Array], Array]
    has_intercept: bool

    @staticmethod
    def n_terms(n_read: Array) -> Array:
        """The most additions that a term of `sparse_rmatvec` goes through, for so many rows."""
        return _ROWS_AT_ONCE + n_read // _ROWS_AT_ONCE

    def sparse_rmatvec(self, dual: Array) -> Array:
        """Return Xᵀθ, reading only the rows in which θ is not zero."""
        rows, n_read = nonzeros(dual)

        def add_some(step: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            # The last step fills its spare places with the last row, and gives them no weight.
            places = step * _ROWS_AT_ONCE + indices(_ROWS_AT_ONCE)
            some = take(rows, jnp.minimum(places, n_read - 1))
            factors = jnp.where(places < n_read, take(dual, some), 0)
            # Without this, XLA would look the rows up again for every column.
            some, factors = lax.optimization_barrier((some, factors))
            pairs = zip(factors, some, strict=True)
            products = sum(a * self.read(entry(self.values, i)) for a, i in pairs)
            return sums[0] + sum(factors), sums[1] + products

        zeros = jnp.zeros((), dual.dtype), jnp.zeros(self.values.shape[1], dual.dtype)
        n_steps = -(-n_read // _ROWS_AT_ONCE)
        total, products = lax.fori_loop(0 * n_steps, n_steps, add_some, zeros)
        return jnp.concatenate([self.has_intercept * total[None], products])

    def take_rows(self, rows: Array) -> Array:
        """Return these rows of each column, `[columns, rows]`. An index past the end gives 0."""
        # Copy whole rows first. Transposing as it copies, XLA would visit X once for each column.
        copied = lax.optimization_barrier(pick(self.values, rows))
        padded = jnp.pad(self.read(copied), ((0, 0), (1, 0)), constant_values=self.has_intercept)
        return jnp.where(rows < len(self.values), padded.T, 0)
