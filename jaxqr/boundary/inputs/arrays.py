"""Turn whatever a user passes into arrays, without touching the original."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxqr.array_types import MatrixLike, VectorLike, as_leaf
from jaxqr.boundary.inputs.calls import check_codes, check_new_codes, imputed
from jaxqr.boundary.inputs.frames import (
    Assembled,
    Labels,
    as_bytes,
    as_column,
    as_floats,
    as_frame,
    byte_runs,
    check_frame,
    columns_at,
    has_plain_dtypes,
    library_of,
    null_columns,
)
from jaxqr.boundary.programs.store import stored
from jaxqr.boundary.running.memory import check_memory
from jaxqr.boundary.running.tracing import is_traced
from jaxqr.boundary.running.warning import warn
from jaxqr.design import Dense, Matrix, Sparse, side_by_side
from jaxqr.design.factors import as_factors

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


def as_matrix(
    X: Any, *, allow_empty: bool = False, name: str = "X", missing: float | None = None
) -> Matrix:
    """`missing` is as in `Blocks`."""
    if isinstance(X, Matrix | Assembled):
        return X if isinstance(X, Matrix) else X._matrix
    has_code = missing is not None and missing is not False
    if library_of(X := as_frame(X)) and len(X) and (runs := byte_runs(X, always=has_code)):
        parts = (_run(name, columns_at(X, slice(a, b)), byte, missing) for a, b, byte in runs)
        return side_by_side(parts)
    # A sparse argument implies that its module is loaded, so neither is imported here.
    scipy_sparse = sys.modules.get("scipy.sparse")
    jax_sparse = sys.modules.get("jax.experimental.sparse")
    from_scipy = scipy_sparse is not None and scipy_sparse.issparse(X)
    from_jax = jax_sparse is not None and isinstance(X, jax_sparse.JAXSparse)
    if not (from_scipy or from_jax):
        X = as_array(name, X)
    if len(X.shape) != 2:
        raise ValueError(
            f"{name} must have shape (rows, columns), not {X.shape}. "
            "For one feature, pass x[:, None]; for one row, x[None]."
        )
    if 0 in X.shape and not allow_empty:
        raise ValueError(f"{name} must have at least one row and one column, not shape {X.shape}.")
    if from_scipy or from_jax:
        entries = has_code and (X if from_jax else X.tocoo()).data
        if has_code and not is_traced(entries) and np.any(entries == missing):
            raise ValueError(f"{name} is sparse, so its {missing:g} cannot stand for a mean.")
        return _from_scipy(X) if from_scipy else _from_bcoo(X)
    if missing is not False:
        check_codes(name, X, missing)
    return Dense(X) if missing is None or missing is False else imputed(name, X, missing)


def _run(name: str, frame: Any, byte: type | None, missing: float | None) -> Matrix:
    """Convert neighbouring columns of a frame. Given a code for missing calls, nulls count too."""
    if byte is None:
        advice = " If they are missing calls, wrap them in Blocks(calls, missing=np.nan)."
        check_frame(name, frame, advice, reads_categories=True, allows_gaps=missing != missing)
        values = as_array(name, frame) if has_plain_dtypes(frame) else as_floats(name, frame)
        return as_matrix(values, name=name, missing=missing)
    if null_columns(frame).any():
        if missing is None or missing is False or byte is np.bool_:
            check_frame(name, frame)
        else:
            limits: np.iinfo = np.iinfo(byte)
            missing = missing if limits.min <= missing <= limits.max else limits.min or limits.max
    return as_matrix(as_bytes(frame, byte, missing), name=name, missing=missing)


def _from_scipy(X: Any) -> Matrix:
    if max(X.shape) >= np.iinfo(np.int32).max:
        raise ValueError(f"X has shape {X.shape}, more than 32-bit indices can address.")
    # Sorting by row holds the entries twice, and an index for each row.
    needed = 32 * X.nnz + 4 * X.shape[0]
    advice = "Drop its empty rows." if X.shape[0] > X.nnz else "Use fewer rows or columns."
    check_memory(needed, f"Converting X of shape {X.shape}", advice)
    # Widen small integers before repeated entries are summed, or they could overflow.
    widen = jnp.issubdtype(X.dtype, jnp.integer)
    rows = (X.astype(np.int64) if widen else X).tocsr()
    if not rows.has_canonical_format:
        rows = rows.copy()
        rows.sum_duplicates()
    if rows.dtype.kind in "biuf" and (factors := as_factors(rows)) is not None:
        return factors
    entries = rows.tocoo(copy=True)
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


def check_fills(name: str, X: Matrix, fills: Array | None) -> None:
    """New rows may have missing entries only where the fit has a mean for them."""
    if is_traced((X.fills, fills)):
        return
    if X.fills is None:
        if fills is not None and not is_traced(X):
            check_new_codes(name, X, np.asarray(fills)[(0,) * (fills.ndim - 1)])
    elif fills is None or np.any((fills != fills) & (X.fills == X.fills)):
        raise ValueError(
            f"{name} declares missing values in columns where the fit did not, so the fit has no "
            "means for them. Give the fitted X the same `missing`."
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


def check_finite(name: str, given: Matrix | Array) -> None:
    for values in given.float_arrays() if isinstance(given, Matrix) else [given]:
        if not is_traced(values) and values.dtype.kind == "f" and not _is_finite(values):
            raise ValueError(
                f"{name} contains NaN or infinity, or a value too large for {values.dtype}."
                + " For missing calls, see jaxqr.Blocks." * (values.ndim == 2)
            )


def _is_finite(values: Array) -> bool:
    if not isinstance(values, np.ndarray) and [d.platform for d in values.devices()] != ["cpu"]:
        with jax.ensure_compile_time_eval():
            return bool(_all_finite(values))
    host = np.asarray(values)
    # A finite sum shows that every value is finite. If it has overflowed, look at the extremes.
    with np.errstate(all="ignore"):
        return bool(np.isfinite(host.sum()) or np.isfinite([host.min(), host.max()]).all())
