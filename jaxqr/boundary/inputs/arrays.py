"""Turn whatever a user passes into arrays, without touching the original."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxqr.array_types import MatrixLike, VectorLike, as_leaf
from jaxqr.boundary.inputs.frames import Labels, as_column, as_frame
from jaxqr.boundary.programs.store import stored
from jaxqr.boundary.running.memory import check_memory
from jaxqr.boundary.running.tracing import is_traced
from jaxqr.boundary.running.warning import warn
from jaxqr.design import Dense, Matrix, Sparse

# Warn if a column's range is below this share of its values' size. float32 then keeps only about
# three digits of its variation.
_MIN_RELATIVE_SPREAD = 1e-4


def check_unmasked(name: str, value: object) -> None:
    """Converting a masked array, or a list of masked rows, would expose what the mask hides."""
    parts = value if isinstance(value, list | tuple) else [value]
    if any(np.ma.is_masked(part) for part in parts if isinstance(part, np.ma.MaskedArray)):
        raise ValueError(f"{name} has masked entries. Drop or fill them.")


def as_array(name: str, value: object) -> Array:
    """Return a real array. Host data stays in NumPy: each eager JAX operation would compile."""
    if isinstance(value, jax.Array):
        array: Any = value
    elif is_traced(value):
        array = jnp.asarray(value)
    else:
        check_unmasked(name, value)
        try:
            array = np.asarray(value)
            if array.dtype == object and value is not None:
                array = array.astype(float)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")
    return array


def as_vector(name: str, value: object) -> Array:
    return as_array(name, as_column(value))


def as_matrix(X: Any, *, allow_empty: bool = False, name: str = "X") -> Matrix:
    if isinstance(X, Matrix):
        return X
    # A sparse argument implies that its module is loaded, so neither is imported here.
    scipy_sparse = sys.modules.get("scipy.sparse")
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    from_scipy = scipy_sparse is not None and scipy_sparse.issparse(X)
    from_jax = jax_sparse is not None and isinstance(X, jax_sparse.JAXSparse)
    if not (from_scipy or from_jax):
        X = as_array(name, as_frame(X))
    if len(X.shape) != 2:
        raise ValueError(
            f"{name} must have shape (rows, columns), not {X.shape}. "
            "For one feature, pass x[:, None]; for one row, x[None]."
        )
    if 0 in X.shape and not allow_empty:
        raise ValueError(f"{name} must have at least one row and one column, not shape {X.shape}.")
    if from_scipy:
        return _from_scipy(X)
    return _from_bcoo(X) if from_jax else Dense(X)


def _from_scipy(X: Any) -> Sparse:
    if max(X.shape) >= np.iinfo(np.int32).max:
        raise ValueError(f"X has shape {X.shape}, more than 32-bit indices can address.")
    # Sorting by row holds the entries twice, and an index for each row.
    needed = 32 * X.nnz + 4 * X.shape[0]
    advice = "Drop its empty rows." if X.shape[0] > X.nnz else "Use fewer rows or columns."
    check_memory(needed, f"Converting X of shape {X.shape}", advice)
    # Widen small integers before repeated entries are summed, or they could overflow.
    widen = jnp.issubdtype(X.dtype, jnp.integer)
    rows = (X.astype(np.int64) if widen else X).tocsr(copy=True)
    rows.sum_duplicates()
    entries = rows.tocoo(copy=False)
    indices = entries.row.astype(np.int32), entries.col.astype(np.int32)
    return _sparse(entries.data, *indices, X.shape, True)


def _from_bcoo(X: Any) -> Sparse:
    if type(X).__name__ != "BCOO" or X.n_batch or X.n_dense:
        raise ValueError("A JAX sparse X must be a BCOO without batch or dense dimensions.")
    indices = X.indices if is_traced(X.indices) else np.asarray(X.indices)
    rows, cols = indices.astype(np.int32).T
    return _sparse(X.data, rows, cols, X.shape, X.unique_indices)


def _sparse(values: Any, rows: Array, cols: Array, shape: tuple[int, int], unique: bool) -> Sparse:
    values = as_array("X", values)
    return (
        Sparse(values, rows, cols, shape, unique)
        if values.size
        else Sparse.zeros(shape, values.dtype)
    )


def column_positions(columns: object, p: int, labels: Labels) -> Array:
    """Integers are positions, from the end if negative, and strings are a frame's labels."""
    if not is_traced(columns):
        given, names = np.atleast_1d(np.asarray(columns, object)).tolist(), labels or []
        if unknown := [c for c in given if isinstance(c, str) and c not in names]:
            raise ValueError(f"X has no column named {unknown[0]!r}.")
        ids = as_leaf(np.array([names.index(c) if isinstance(c, str) else c for c in given]))
    else:
        ids = jnp.atleast_1d(jnp.asarray(columns))
    if ids.ndim != 1 or ids.size == 0 or ids.dtype.kind not in "iu":
        raise ValueError(f"columns must be one or more positions or names, not {columns!r}.")
    if not is_traced(ids) and (outside := (ids < -p) | (ids >= p)).any():
        raise ValueError(f"columns holds {ids[outside][0]}, but X has {p} columns.")
    return ids.astype(np.int32) + np.int32(p) * (ids < 0)


def working_dtype(X: MatrixLike, y: VectorLike, arrays: tuple[Matrix, Array]) -> np.dtype:
    """Return the widest float type among X and y, as far as JAX's float64 mode allows.

    Lists, integers and booleans have no say. If X and y are both such, use JAX's default float.
    """
    floats = [
        dtype.itemsize
        for given, dtype in ((X, arrays[0].dtype), (y, arrays[1].dtype))
        if jnp.issubdtype(dtype, jnp.floating) and not isinstance(given, list | tuple)
    ]
    return jax.dtypes.canonicalize_dtype(np.float32 if max(floats, default=8) <= 4 else np.float64)


def warn_if_rounded_away(name: str, arrays: object, dtype: DTypeLike) -> None:
    """Warn if narrowing to float32, as JAX does without x64, erases a column's variation."""

    def is_spoilt(array: Array) -> bool:
        if not isinstance(array, np.ndarray) or np.can_cast(array.dtype, dtype):
            return False
        low, high = array.min(axis=0).astype(float), array.max(axis=0).astype(float)
        return bool(np.any((high > low) & (high - low < _MIN_RELATIVE_SPREAD * np.abs(high))))

    if dtype == np.float32 and any(map(is_spoilt, jax.tree.leaves(arrays))):
        warn(
            f"{name} varies too little about its offset for float32. Subtract the offset, "
            'or use float64 data with jax.config.update("jax_enable_x64", True).',
            RuntimeWarning,
        )


@stored
def _all_finite(array: Array) -> Array:
    # A sum over rows needs no mask the size of X, and is finite only if every term is.
    return jnp.isfinite(jnp.sum(array, axis=0)).all()


def check_finite(name: str, arrays: object) -> None:
    for values in jax.tree.leaves(arrays):
        if not is_traced(values) and values.dtype.kind == "f" and not _is_finite(values):
            raise ValueError(
                f"{name} contains NaN or infinity, or a value too large for {values.dtype}."
            )


def _is_finite(values: Array) -> bool:
    if not isinstance(values, np.ndarray) and [d.platform for d in values.devices()] != ["cpu"]:
        with jax.ensure_compile_time_eval():
            return bool(_all_finite(values))
    host = np.asarray(values)
    # A finite sum shows that every value is finite. If it has overflowed, look at the extremes.
    with np.errstate(all="ignore"):
        return bool(np.isfinite(host.sum()) or np.isfinite([host.min(), host.max()]).all())
