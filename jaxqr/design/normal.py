"""Solve the normal equations (XᵀWX + diag(ridge)) x = b, for an X made of dense and sparse pieces.

A *factor* is a piece with one entry in each row, so its own block of XᵀWX is diagonal. The widest
is *absorbed*: eliminated, which leaves the other columns demeaned within its levels. Only their
*reduced* system is factorised. Its sparse part is a sum over the pairs of entries within each row.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr.design.operators import block_entries
from jaxqr.primitives.factorisation import positive_inverse
from jaxqr.primitives.numerics import divide, dot, indices, pick, spread

# The most columns in the reduced system, and the most pairs of one with an absorbed level.
MOST_REDUCED, MOST_PAIRS = 4200, 2**27
_LEAST_ROWS = 256
# By the dtype's bytes: how much more ridge than usual keeps collinear dummies from drifting apart.
_RIDGE_FACTOR = {4: 1, 8: 16}

Sums = TypeVar("Sums")
_Part = Callable[..., Array]
# For each piece its width, and its entries in a row, or None if it is dense.
Shapes = list[tuple[int, int | None]]


class Piece(NamedTuple):
    """Dense `values`, `[rows, width]`. Or sparse ones with their `columns`, `[entries, rows]`."""

    width: int
    values: Array
    columns: Array | None = None


def sizes(shapes: Shapes) -> tuple[int, int]:
    """Return the number of absorbed columns, and of the others."""
    absorbed = max((width for width, per_row in shapes if per_row == 1), default=0)
    return absorbed, sum(width for width, _ in shapes) - absorbed


def is_solvable(shapes: Shapes) -> bool:
    absorbed, reduced = sizes(shapes)
    return reduced <= MOST_REDUCED and absorbed * reduced <= MOST_PAIRS


class Normal(NamedTuple):
    """X with its columns in the order absorbed, dense, sparse. `order` gives their places in X."""

    absorbed: Piece
    dense: Array
    sparse: Piece | None
    order: np.ndarray

    @classmethod
    def of(cls, pieces: list[Piece]) -> "Normal":
        """At least one piece must be dense."""
        ends = np.cumsum([piece.width for piece in pieces])
        spans = [np.arange(end - a.width, end) for a, end in zip(pieces, ends, strict=True)]
        dense = [k for k, piece in enumerate(pieces) if piece.columns is None]
        others = sorted(set(range(len(pieces))) - set(dense), key=lambda k: -pieces[k].width)
        first = [k for k in others if len(pieces[k].values) == 1][:1]
        others = [k for k in others if k not in first]
        values = jnp.hstack([pieces[k].values for k in dense])
        nothing = Piece(0, jnp.zeros_like(values[None, :, 0]), jnp.zeros((1, len(values)), int))
        order = np.concatenate([spans[k] for k in first + dense + others]).astype(np.int32)
        sparse = _joined([pieces[k] for k in others]) if others else None
        return cls(pieces[first[0]] if first else nothing, values, sparse, order)

    def inverse(
        self, weights: Array, ridge: Array, is_on: Array, on_cpu: bool
    ) -> tuple[Callable[[Array], Array], Array]:
        """Return the solver and the diagonal of XᵀWX. A column that is not on gets zero."""
        (m, (entries,), codes), d = self.absorbed, self.dense.shape[1]
        assert codes is not None
        ridge, is_on, loads = ridge[self.order], is_on[self.order], weights * entries
        totals, q = spread(loads * entries, codes[0], m), self.sparse.width if self.sparse else 0
        inverses = jnp.where(is_on[:m], divide(1.0, totals + ridge[:m]), 0)

        def add_sums(sums: Array, part: _Part, own: Array) -> Array:
            return sums.at[part(codes[0])].add((own * part(entries))[:, None] * part(self.dense))

        def add_squares(both: tuple[Array, Array], part: _Part, own: Array) -> tuple[Array, Array]:
            # Demeaning first keeps the digits that subtracting the absorbed part later would lose.
            centers = part(entries)[:, None] * pick(means, part(codes[0])) if m else 0
            within, side = jnp.sqrt(own)[:, None] * (part(self.dense) - centers), both[1]
            if self.sparse is not None and self.sparse.columns is not None:
                terms = (jnp.sqrt(own) * part(self.sparse.values, axis=1))[..., None] * within
                side = side.at[part(self.sparse.columns, axis=1)].add(terms)
            return both[0] + dot(within.T, within), side

        over_rows = partial(_over_rows, weights, max(_LEAST_ROWS, block_entries(on_cpu) // 2 // d))
        zeros = partial(jnp.zeros, dtype=weights.dtype)
        means = inverses[:, None] * over_rows(add_sums, zeros((m, d))) if m else zeros((0, d))
        gram, side = over_rows(add_squares, (zeros((d, d)), zeros((q, d))))
        gram += dot(means.T * ridge[:m], means)
        diagonal = jnp.diagonal(gram) + dot(totals, means**2)
        if self.sparse is not None:
            _, values, columns = self.sparse
            assert columns is not None
            cross = zeros((max(m, 1), q)).at[codes, columns].add(loads * values)
            own = zeros((q, q)).at[columns[:, None], columns[None]]
            square = own.add(weights * values[:, None] * values[None])
            shares, diagonal = inverses[:, None] * cross[:m], jnp.append(diagonal, jnp.diag(square))
            gram = jnp.block([[gram, side.T], [side, square - dot(cross[:m].T, shares)]])
            means = jnp.hstack([means, shares])
        gram = jnp.where(is_on[m:] & is_on[m:, None], gram, 0) + jnp.diag(ridge[m:])
        reduced = positive_inverse(gram, on_cpu, diagonal * _RIDGE_FACTOR[gram.dtype.itemsize])

        def solve(right: Array) -> Array:
            right = right[self.order]
            rest = is_on[m:] * reduced(is_on[m:] * (right[m:] - dot(right[:m], means)))
            return jnp.append(inverses * right[:m] - dot(means, rest), rest)[back]

        back = np.argsort(self.order).astype(np.int32)
        return solve, jnp.append(totals, diagonal)[back]


def _over_rows(
    weights: Array, size: int, add: Callable[[Sums, _Part, Array], Sums], sums: Sums
) -> Sums:
    """Give `add` each block of rows: a function that slices it out, and its weights."""
    n, size = weights.size, min(size, weights.size)

    def add_block(index: Array, sums: Sums) -> Sums:
        # The last block overlaps the one before it, whose rows then get no weight.
        first = jnp.minimum(index * size, n - size)
        part = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=size)
        return add(sums, part, jnp.where(first + indices(size) >= index * size, part(weights), 0))

    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-n // size)), add_block, sums)


def _joined(pieces: list[Piece]) -> Piece:
    width, first, columns = sum(piece.width for piece in pieces), 0, []
    for own_width, _, own in pieces:
        assert own is not None
        columns.append(jnp.where(own < own_width, first + own, width))
        first += own_width
    return Piece(width, jnp.vstack([piece.values for piece in pieces]), jnp.vstack(columns))
