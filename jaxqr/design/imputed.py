"""A dense X whose missing entries stand for given values, with no copy."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.array_types import as_leaf
from jaxqr.design.dense import COPY_BYTES, Converted, Dense
from jaxqr.design.matrix import Matrix
from jaxqr.primitives.numerics import cast


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Imputed(Converted):
    """An entry equal to `code`, or NaN if that is None, is read as its column's `means`."""

    means: Array = field()
    code: float | None = field(metadata={"static": True})
    can_pad: ClassVar[bool] = False

    @property
    def fills(self) -> Array:
        return self.means

    def filled_with(self, fills: Array) -> Matrix:
        return replace(self, means=fills)

    def float_arrays(self) -> list[Array]:
        return [self.means]

    def astype(self, dtype: np.dtype) -> Matrix:
        if not self._keeps_its_type(dtype):
            return Dense(self.converted(dtype))
        is_narrowed = self.values.dtype.kind == "f" and self.values.itemsize > dtype.itemsize
        values = cast(self.values, dtype) if is_narrowed else self.values
        return replace(self, values=values, means=cast(self.means, dtype), floats=dtype)

    def converted(self, dtype: np.dtype) -> Array:
        is_known = all(isinstance(leaf, np.ndarray) for leaf in (self.values, self.means))
        parts = self._is_missing(self.values), cast(self.means, dtype), cast(self.values, dtype)
        return as_leaf(np.where(*parts)) if is_known else jnp.where(*parts)

    def to_numpy(self) -> np.ndarray:
        return np.asarray(self.converted(np.dtype(float)))

    def _keeps_its_type(self, dtype: np.dtype) -> bool:
        # JAX may have no 64-bit integers, and would then wrap them around.
        is_safe = self.values.dtype.kind == "f" or self.values.itemsize < 4
        return is_safe and self.n_entries * dtype.itemsize > COPY_BYTES and self.shards == 1

    def _is_missing(self, block: Array) -> Array:
        return block != block if self.code is None else block == block.dtype.type(self.code)

    def _floats(self, block: Array, ids: Array | slice) -> Array:
        return jnp.where(self._is_missing(block), self.means[ids], block.astype(self.floats))
