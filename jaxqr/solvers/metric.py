"""The linear algebra of ADMM: its steps, and the matrix M that it inverts.

With a step per row (R) and per column (C), M = R + A C Aᵀ makes an iteration an exact
projection onto "fit = A·coef". Any larger M also converges, more slowly.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqr.design.dense import Chunks
from jaxqr.design.operators import Block, Operator, WithIntercept
from jaxqr.numerics import count, divide, dot, epsilon
from jaxqr.solvers.iteration import squared_norm
from jaxqr.subproblem import Subproblem

# The largest matrix that is factorised.
MAX_FACTOR_SIZE = 4200
_LEAST_WEIGHT = 1e-3
# Without a factorisation, the columns' share of M relative to the rows'.
_COLUMN_SHARE = 4.0


class Metric(NamedTuple):
    row_steps: Array
    column_steps: Array
    solve: Callable[[Array], Array]
    squared_length: Callable[[Array], Array]


def build_metric(sub: Subproblem) -> Metric:
    weights = sub.loss.weights
    row_steps = 1 / jnp.maximum(weights, _LEAST_WEIGHT * jnp.mean(weights))
    column_steps = divide(1.0, sub.norms) ** 2
    columns = _dense_columns(sub.operator)
    if columns is None or min(columns.shape) > MAX_FACTOR_SIZE:
        return _diagonal(sub, row_steps, column_steps)
    # Many columns share the weight of n, or they would drown the rows.
    column_steps *= weights.size / jnp.maximum(count(sub.norms > 0), 1).astype(weights.dtype)
    return _factorised(sub, columns, row_steps, column_steps)


def _dense_columns(operator: Operator) -> Array | None:
    if isinstance(operator, Block):
        return operator.values
    if isinstance(operator, WithIntercept) and isinstance(operator.operator, Chunks):
        return jnp.concatenate([operator.ones[None], *operator.operator.chunks])
    return None


def _factorised(sub: Subproblem, columns: Array, row_steps: Array, column_steps: Array) -> Metric:
    """Invert on the smaller side, by Woodbury's identity if that is the columns'."""
    operator = sub.operator
    by_row = jnp.where(sub.loss.weights > 0, row_steps**-0.5, 0)
    by_column = jnp.sqrt(column_steps)
    scaled = columns * by_column[:, None] * by_row
    wide = len(columns) >= row_steps.size
    inverse = _inverse_plus_identity(dot(scaled.T, scaled) if wide else dot(scaled, scaled.T))

    def solve(vector: Array) -> Array:
        if wide:
            return by_row * dot(inverse, by_row * vector)
        inner = dot(inverse, by_column * operator.rmatvec(by_row**2 * vector))
        return by_row**2 * (vector - operator.matvec(by_column * inner))

    def squared_length(dual: Array) -> Array:
        return dot(row_steps, dual**2) + jnp.sum((by_column * operator.rmatvec(dual)) ** 2)

    return Metric(row_steps, column_steps, solve, squared_length)


def _inverse_plus_identity(gram: Array) -> Array:
    """An explicit inverse, since a product is far faster in a loop than two triangular solves."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    # Rounding must not leave M below the true matrix, or the iteration diverges.
    ridge = 1 + 4 * epsilon(gram.dtype) * jnp.trace(gram)
    root = solve_triangular(jnp.linalg.cholesky(gram + ridge * identity), identity, lower=True)
    return dot(root.T, root)


def _diagonal(sub: Subproblem, row_steps: Array, column_steps: Array) -> Metric:
    operator = sub.operator
    by_row = jnp.where(sub.loss.weights > 0, row_steps**-0.5, 0)
    largest = squared_norm(
        lambda v: by_row * operator.matvec(column_steps * operator.rmatvec(by_row * v)), by_row
    )
    return Metric(
        row_steps,
        column_steps * divide(_COLUMN_SHARE, largest),
        solve=lambda vector: by_row**2 * vector / (1 + _COLUMN_SHARE),
        squared_length=lambda dual: dot(row_steps, dual**2) * (1 + _COLUMN_SHARE),
    )
