"""The design matrix X, dense, sparse or stacked, behind the few operations that use it."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxqr.design.dense import Dense
from jaxqr.design.sparse import Coo, Sparse
from jaxqr.design.stacked import Stacked
from jaxqr.primitives.numerics import root, when
from jaxqr.primitives.reductions import some, total

Matrix = Array | Coo
Design = Dense | Sparse | Stacked


def centered(
    X: Matrix | Stacked,
    weights: Array,
    *,
    fit_intercept: bool,
    on_cpu: bool,
    may_copy: bool = True,
    by_column: bool = False,
    all_rows: bool = False,
) -> Design:
    """View X with its columns' offsets removed, which changes nothing but the intercept.

    Rows of zero weight may hold anything in the view, unless `all_rows` are needed.
    """
    if isinstance(X, Stacked):
        return X.merged()
    if isinstance(X, Coo):
        return Sparse.build(X, weights, center=fit_intercept, on_cpu=on_cpu, all_rows=all_rows)
    return Dense.build(
        X,
        weights,
        center=fit_intercept,
        on_cpu=on_cpu,
        may_copy=may_copy,
        by_column=by_column and not all_rows,
    )


def uncentered(X: Matrix | Stacked, dtype: DTypeLike) -> Design:
    """View X as it is, in `dtype`. Products are linear in X, so they also serve its tangents."""
    if isinstance(X, Stacked):
        return X
    if isinstance(X, Coo):
        return Sparse(X, None)
    if jnp.issubdtype(X.dtype, jnp.floating):
        return Dense(X, None, blocked=False)
    return Dense(X, jnp.zeros(X.shape[1], dtype), blocked=True)


def column_norms(design: Design, weights: Array) -> Array:
    """Return the columns' weighted lengths, even if their squares underflow."""
    kind = jnp.finfo(weights.dtype)
    shares, root_total = weights / total(weights), jnp.sqrt(total(weights))
    smallest, magnifier = float(kind.tiny) ** 0.5 / float(kind.eps), 2.0 ** (kind.maxexp * 5 // 8)

    squares = design.squared_norms(shares)
    sizes = root(squares)
    # If any squares may have underflowed, compute them again from scaled-up columns.
    fixed, fixed_shares, fixed_sizes = lax.stop_gradient((design, shares, sizes))
    magnified = when(
        some(fixed_sizes < smallest),
        lambda _: jnp.sqrt(fixed.squared_norms(fixed_shares, magnifier)) / magnifier,
        fixed_sizes,
    )
    return root_total * jnp.where((sizes < smallest) & (magnified < jnp.inf), magnified, sizes)
