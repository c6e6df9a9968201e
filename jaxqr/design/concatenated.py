"""Matrices side by side, each in its own storage."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.array_types import as_leaf
from jaxqr.design.dense import COPY_BYTES, Dense
from jaxqr.design.matrix import Centering, Matrix
from jaxqr.design.normal import Piece, Shapes
from jaxqr.design.precise import Pair
from jaxqr.design.rows import Rows

# A block of fewer columns is not worth keeping in a narrow type beside others.
WIDE_BLOCK = 512


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Concatenated(Matrix):
    parts: tuple[Matrix, ...]
    center: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[0], sum(part.shape[1] for part in self.parts)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(part.dtype for part in self.parts))

    @property
    def n_entries(self) -> int:
        return sum(part.n_entries for part in self.parts)

    @property
    def is_explicit(self) -> bool:
        return all(part.is_explicit for part in self.parts)

    def n_bytes(self, dtype: np.dtype, on_cpu: bool) -> float:
        return sum(part.n_bytes(dtype, on_cpu) for part in self.parts)

    def matvec(self, coef: Array) -> Array:
        return reduce(jnp.add, (part.matvec(own) for part, own in self._split(coef)))

    def sparse_matvec(self, coef: Array) -> Array:
        return reduce(jnp.add, (part.sparse_matvec(own) for part, own in self._split(coef)))

    def rmatvec(self, dual: Array) -> Array:
        return jnp.concatenate([part.rmatvec(dual) for part in self.parts], axis=-1)

    def take(self, ids: Array) -> Array:
        return reduce(jnp.add, (part.take(own) for part, own in self._own_ids(ids)))

    def submatrix(self, ids: Array, rows: Array | None, *, repeats: bool = False) -> Array:
        blocks = (part.submatrix(own, rows, repeats=repeats) for part, own in self._own_ids(ids))
        return reduce(jnp.add, blocks)

    def squared_norms(self, weights: Array, scale: Array | float = 1.0) -> Array:
        return jnp.concatenate([part.squared_norms(weights, scale) for part in self.parts])

    def squared_row_norms(self, scales: Array) -> Array:
        return reduce(jnp.add, (part.squared_row_norms(own) for part, own in self._split(scales)))

    def shifted_losses(
        self, sign: Array | float, shifts: Array, residual: Array, weights: Array, tau: Array
    ) -> Array:
        rows = residual, weights, tau
        return jnp.concatenate([a.shifted_losses(sign, b, *rows) for a, b in self._split(shifts)])

    def precise_products(
        self, ones: Array, coef: Array, dual: Array, on_cpu: bool
    ) -> tuple[Pair, Pair]:
        # The column of ones goes with the first part.
        found = [
            part.precise_products(ones, jnp.append(coef[0] * (k == 0), own), dual, on_cpu)
            for k, (part, own) in enumerate(self._split(coef[1:]))
        ]
        fitted, products = zip(*found, strict=True)
        joined = jax.tree.map(lambda a, *b: jnp.concatenate([a, *(c[1:] for c in b)]), *products)
        return reduce(Pair.plus, fitted), joined

    def centered(self, how: Centering) -> Matrix:
        # A part's own block for the solvers would go unused.
        parts = tuple(part.centered(how._replace(for_solvers=False)) for part in self.parts)
        centers = [jnp.zeros(a.shape[1], a.dtype) if a.center is None else a.center for a in parts]
        return Concatenated(parts, jnp.concatenate(centers))

    def astype(self, dtype: np.dtype) -> Matrix:
        """Neighbours that are dense and small become one array, which is quicker to multiply."""

        def is_merged(part: Matrix) -> bool:
            is_small = part.n_entries * dtype.itemsize <= COPY_BYTES
            return isinstance(part, Dense) and (is_small or part.shape[1] < WIDE_BLOCK)

        parts: list[Matrix] = []
        for merges, run in groupby(self.parts, is_merged):
            if not merges:
                parts += [part.astype(dtype) for part in run]
                continue
            arrays = [cast(Dense, part).converted(dtype) for part in run]
            parts.append(Dense(arrays[0] if len(arrays) == 1 else _joined(arrays)))
        return side_by_side(parts)

    def float_arrays(self) -> list[Array]:
        return [array for part in self.parts for array in part.float_arrays()]

    @property
    def fills(self) -> Array | None:
        if all(part.fills is None for part in self.parts):
            return None
        nans = (np.full(part.shape[1], np.nan) for part in self.parts)
        pairs = zip(self.parts, nans, strict=True)
        return _joined([none if part.fills is None else part.fills for part, none in pairs])

    def filled_with(self, fills: Array) -> Matrix:
        return Concatenated(tuple(part.filled_with(own) for part, own in self._split(fills)))

    def by_rows(self, has_intercept: bool) -> Rows | None:
        stored = tuple(rows for part in self.parts if (rows := part.stored_rows()) is not None)
        gains = any(part.by_rows(has_intercept) is not None for part in self.parts)
        return Rows(stored, has_intercept) if gains and len(stored) == len(self.parts) else None

    @property
    def piece_shapes(self) -> Shapes:
        return [shape for part in self.parts for shape in part.piece_shapes]

    def pieces(self) -> list[Piece]:
        return [piece for part in self.parts for piece in part.pieces()]

    def to_numpy(self) -> np.ndarray:
        return np.hstack([part.to_numpy() for part in self.parts])

    def _spans(self) -> Iterator[tuple[Matrix, int, int]]:
        edges = np.cumsum([0, *(part.shape[1] for part in self.parts)]).tolist()
        return zip(self.parts, edges, edges[1:], strict=False)

    def _split(self, by_column: Array) -> Iterator[tuple[Matrix, Array]]:
        return ((part, by_column[..., start:end]) for part, start, end in self._spans())

    def _own_ids(self, ids: Array) -> Iterator[tuple[Matrix, Array]]:
        for part, start, end in self._spans():
            yield part, jnp.where((ids >= start) & (ids < end), ids, end) - start


def side_by_side(parts: Iterable[Matrix]) -> Matrix:
    flat = [each for a in parts for each in (a.parts if isinstance(a, Concatenated) else [a])]
    return flat[0] if len(flat) == 1 else Concatenated(tuple(flat))


def _joined(arrays: list) -> Array:
    """Concatenate along the last axis: on the host, if all are there."""
    is_known = all(isinstance(array, np.ndarray) for array in arrays)
    return as_leaf((np if is_known else jnp).concatenate(arrays, axis=-1))
