"""Matrices side by side, as users put them together."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, Self

import jax
import numpy as np

from jaxqr.array_types import MatrixLike
from jaxqr.boundary.inputs.arrays import as_matrix
from jaxqr.boundary.inputs.frames import Assembled, as_frame, check_frame, column_labels, library_of
from jaxqr.boundary.inputs.labels import warn_of_other_orders
from jaxqr.design import side_by_side


@jax.tree_util.register_pytree_node_class
class Blocks(Assembled):
    """Matrices side by side, each in its own storage, to pass wherever an `X` is taken.

    Nothing large is copied or widened, so a few float covariates can stand beside
    [genotypes](genotypes.md) of one byte each, or beside a sparse matrix. It is a pytree, so it
    can be an argument of a jitted function, and `blocks[rows]` picks rows for scikit-learn.

    Args:
        *blocks: Arrays, which may be memory-mapped; frames; sparse matrices; or other `Blocks`.
            If any has column names, a column without one is called `x` and its position.
        missing: The value that marks a missing entry in these blocks, such as -127 or NaN. Nulls
            in a frame's columns of one byte then count too. Each stands for the mean of the rest
            of its column, over all the rows and without weights. `predict` uses the means of the
            fit. False says that every value is a true one. An inner `Blocks` keeps its own choice.

    Examples:
        >>> age, calls = [[30.0], [50.0], [40.0]], np.array([[0], [-127], [2]], np.int8)
        >>> np.asarray(Blocks(age, calls, missing=-127)).tolist()
        [[30.0, 0.0], [50.0, 1.0], [40.0, 2.0]]
    """

    _source: tuple[tuple, float | None] | None

    def __init__(self, *blocks: MatrixLike, missing: float | bool | None = None) -> None:
        is_code = isinstance(missing, Real) and missing is not True and not math.isinf(missing)
        if missing is not None and not is_code:
            raise ValueError(f"missing must be a number, NaN or False, not {missing!r}.")
        if not blocks:
            raise ValueError("Blocks needs at least one matrix.")
        named = {f"blocks[{k}]": as_frame(each) for k, each in enumerate(blocks)}
        warn_of_other_orders(**named)
        for name, each in named.items() if missing is None or missing is False else ():
            check_frame(name, each, reads_categories=True)
        frames = (a._indexed if isinstance(a, Blocks) else a for a in named.values())
        self._indexed = next((each for each in frames if library_of(each) == "pandas"), None)
        parts = [as_matrix(each, name=name, missing=missing) for name, each in named.items()]
        if len({part.shape[0] for part in parts}) > 1:
            shapes = ", ".join(str(part.shape) for part in parts)
            raise ValueError(f"The blocks must have the same rows, but their shapes are {shapes}.")
        labels: list = []
        for each, part in zip(named.values(), parts, strict=True):
            labels += column_labels(each) or [None] * part.shape[1]
        has_names = any(column_labels(each) for each in named.values())
        self._matrix, self._source = side_by_side(parts), (tuple(named.values()), missing)
        self._labels = (
            tuple(f"x{j}" if label is None else label for j, label in enumerate(labels))
            if has_names
            else None
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self._matrix.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> Blocks:
        """Return some rows. Their missing entries stand for the means of those rows alone."""
        if isinstance(rows, tuple) and rows[1:] not in ((...,), (slice(None),)):
            raise IndexError("Only the rows of Blocks can be picked. Pick columns in its blocks.")
        if self._source is None:
            raise IndexError("Pick the rows of Blocks before passing it through JAX.")
        (blocks, missing), rows = self._source, rows[0] if isinstance(rows, tuple) else rows
        ids = rows if isinstance(rows, slice) else np.atleast_1d(np.arange(len(self))[rows])
        return Blocks(*(_rows_of(each, ids) for each in blocks), missing=missing)

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._matrix.to_numpy(), dtype, copy=copy)

    def __repr__(self) -> str:
        return f"Blocks of shape {self.shape}"

    def tree_flatten(self) -> tuple[tuple, tuple | None]:
        return (self._matrix,), self._labels

    @classmethod
    def tree_unflatten(cls, labels: tuple | None, children: tuple) -> Self:
        result = object.__new__(cls)
        result._matrix, result._labels, result._source = children[0], labels, None
        return result


def _rows_of(block: Any, rows: np.ndarray | slice) -> MatrixLike:
    if library_of(block) == "pandas":
        return block.iloc[rows]
    if hasattr(block, "tocsr"):
        return block.tocsr()[rows]
    return np.asarray(block)[rows] if isinstance(block, list | tuple) else block[rows]
