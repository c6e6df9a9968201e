"""Matrices side by side, each in its own storage."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.design.matrix import Centering, Matrix
from jaxqr.design.precise import Pair
from jaxqr.design.sparse import Sparse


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
        return Concatenated(tuple(part.astype(dtype) for part in self.parts))

    def tangent(self, changes: Matrix) -> Matrix:
        assert isinstance(changes, Concatenated)
        pairs = zip(self.parts, changes.parts, strict=True)
        return Concatenated(tuple(a.tangent(b) or Sparse.zeros(a.shape, a.dtype) for a, b in pairs))

    def _spans(self) -> Iterator[tuple[Matrix, int, int]]:
        edges = np.cumsum([0, *(part.shape[1] for part in self.parts)]).tolist()
        return zip(self.parts, edges, edges[1:], strict=False)

    def _split(self, by_column: Array) -> Iterator[tuple[Matrix, Array]]:
        return ((part, by_column[..., start:end]) for part, start, end in self._spans())

    def _own_ids(self, ids: Array) -> Iterator[tuple[Matrix, Array]]:
        for part, start, end in self._spans():
            yield part, jnp.where((ids >= start) & (ids < end), ids, end) - start
