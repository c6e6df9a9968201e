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


class StoredRows(NamedTuple):
    """Rows as they are stored, and the function that turns any of them into a matrix's own."""

    values: Array
    read: Callable[[Array], Array]


class Rows(NamedTuple):
    """The intercept's column, which is zero if there is none, and then the `parts` side by side.

    Unlike a working set, it does not zero the rows that have no weight.
    """

    parts: tuple[StoredRows, ...]
    has_intercept: bool

    @staticmethod
    def n_terms(n_read: Array) -> Array:
        """The most additions that a term of `sparse_rmatvec` goes through, for so many rows."""
        return _ROWS_AT_ONCE + n_read // _ROWS_AT_ONCE

    def sparse_rmatvec(self, dual: Array) -> Array:
        """Return Xᵀθ, reading only the rows in which θ is not zero."""
        rows, n_read = nonzeros(dual)

        def add_some(step: Array, sums: list[Array]) -> list[Array]:
            # The last step fills its spare places with the last row, and gives them no weight.
            places = step * _ROWS_AT_ONCE + indices(_ROWS_AT_ONCE)
            some = take(rows, jnp.minimum(places, n_read - 1))
            factors = jnp.where(places < n_read, take(dual, some), 0)
            # Without this, XLA would look the rows up again for every column.
            some, factors = lax.optimization_barrier((some, factors))
            products = [
                sum(a * read(entry(values, i)) for a, i in zip(factors, some, strict=True))
                for values, read in self.parts
            ]
            return [a + b for a, b in zip(sums, [sum(factors), *products], strict=True)]

        shapes = (), *(part.values.shape[1] for part in self.parts)
        n_steps, zeros = -(-n_read // _ROWS_AT_ONCE), [jnp.zeros(a, dual.dtype) for a in shapes]
        total, *products = lax.fori_loop(0 * n_steps, n_steps, add_some, zeros)
        return jnp.concatenate([self.has_intercept * total[None], *products])

    def take_rows(self, rows: Array) -> Array:
        """Return these rows of each column, `[columns, rows]`. An index past the end gives 0."""
        # Copy whole rows first. Transposing as it copies, XLA would visit X once for each column.
        parts = [read(lax.optimization_barrier(pick(values, rows))) for values, read in self.parts]
        padded = jnp.pad(jnp.hstack(parts), ((0, 0), (1, 0)), constant_values=self.has_intercept)
        return jnp.where(rows < len(self.parts[0].values), padded.T, 0)
