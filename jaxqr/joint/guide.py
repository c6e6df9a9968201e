"""A start for the non-crossing fit of many rows and few columns, by an interior-point method.

Pivots creep when every level must move a little. An interior step moves them all at once, and is
cheap here: only adjacent levels meet, so its matrix is block tridiagonal.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxqr.design import Coo, Stacked, uncentered
from jaxqr.model.problem import Data, prepare
from jaxqr.model.subproblem import kept_columns
from jaxqr.primitives.numerics import divide, dot, epsilon, indices
from jaxqr.solvers.basis import column_slopes
from jaxqr.solvers.interior import System, follow_path

_MAX_COLUMNS, _MAX_ENTRIES, _LEAST_ROWS = 1000, 2**26, 1500
_MAX_STEPS = 80
# The steps end once the gap is eps to this power.
_FINAL_GAP = 0.7
_RIDGE_UNITS = 16


def suits(data: Data, n_points: int) -> bool:
    """`data` is not yet stacked, and each two levels are to be ordered at `n_points`."""
    n, p = data.X.shape
    is_small = p <= min(n, _MAX_COLUMNS) and max(n, n_points) * p <= _MAX_ENTRIES
    return data.is_linear and is_small and (n + n_points) * data.tau.size >= _LEAST_ROWS


def approach(data: Data, start: Array) -> tuple[Array, Array]:
    """Return nearly optimal coefficients and a dual point for a stacked problem."""
    problem = prepare(data)
    design, loss, size = problem.design, problem.loss, problem.loss.y.size
    assert isinstance(design, Stacked)
    left, right = (
        each[1:] for each in column_slopes(kept_columns(problem, None, pack=False), data.lams[0])
    )
    # Each column's penalty is one more row. In these units a box is [0, 1], and an entry about one.
    mean_weight, scales = (
        problem.root_weight**2 / size,
        divide(1.0, problem.norms) * problem.root_weight,
    )
    lower = jnp.append(loss.lower, -left) / mean_weight
    widths = jnp.append(loss.upper - loss.lower, left + right) / mean_weight

    def times(coef: Array) -> Array:
        return jnp.append(design.matvec(scales * coef), -scales * coef)

    def transposed(dual: Array) -> Array:
        return scales * (design.rmatvec(dual[:size]) - dual[size:])

    def solver(weights: Array) -> Callable[[Array], Array]:
        weights *= widths**2
        return _tridiagonal_solver(design, scales, weights[:size], weights[size:] * scales**2)

    system = System(
        lambda coef: widths * times(coef), lambda dual: transposed(widths * dual), solver
    )
    residual = jnp.append(loss.y - design.matvec(start), start)
    unit = jnp.sum(loss.values(residual[:size])) / problem.root_weight**2
    aim = epsilon(unit.dtype) ** _FINAL_GAP
    end = follow_path(system, widths * divide(residual, unit), -transposed(lower), aim, _MAX_STEPS)
    # Of a variable's value and its dual's room in the box, one ends far nearer to zero.
    is_zero = (jnp.minimum(end.below, end.above) > end.deficit + end.excess)[size:] & (
        widths[size:] > 0
    )
    coef = jnp.where(is_zero, 0, start + unit * scales * end.move)
    return coef, (mean_weight * (lower + widths * end.below))[:size]


def _tridiagonal_solver(
    design: Stacked, scales: Array, weights: Array, ridges: Array
) -> Callable[[Array], Array]:
    """Return the inverse of the scaled columns' weighted Gram matrix, plus `ridges`."""

    def by_level(values: Array) -> Array:
        return jnp.column_stack(design.split_columns(values))

    # One scale for each column of X keeps the squares in range.
    units = jnp.max(by_level(scales), axis=0)
    shares = divide(by_level(scales), units)

    def grams(X: Array | Coo, weights: Array) -> Array:
        columns = jnp.pad(
            uncentered(X).take(indices(X.shape[1])), ((1, 0), (0, 0)), constant_values=1
        )
        columns *= units[:, None]
        return lax.map(lambda each: dot(columns * each, columns.T), weights)

    own, paired = map(grams, (design.X, design.pair_rows), design.split_rows(weights))
    before, after = (jnp.pad(paired, (ends, (0, 0), (0, 0))) for ends in ((1, 0), (0, 1)))
    blocks = shares[:, :, None] * (own + before + after) * shares[:, None]
    links = -jnp.roll(shares, 1, axis=0)[:, :, None] * before * shares[:, None]
    identity = jnp.eye(units.size, dtype=units.dtype)
    diagonals = jnp.diagonal(blocks, axis1=1, axis2=2)
    extras = by_level(ridges) + _RIDGE_UNITS * epsilon(units.dtype) * diagonals + (diagonals == 0)

    def eliminate(earlier: Array, level: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        block, link = level
        carried = cho_solve((earlier, True), link)
        factor = jnp.linalg.cholesky(block - dot(link.T, carried))
        return factor, (factor, carried)

    factors, carried = lax.scan(eliminate, identity, (blocks + extras[:, None] * identity, links))[
        1
    ]

    def forwards(earlier: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        reduced = level[0] - dot(earlier, level[1])
        return reduced, reduced

    def backwards(owed: Array, level: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        found = cho_solve((level[1], True), level[0]) - owed
        return dot(level[2], found), found

    def solve(right: Array) -> Array:
        reduced = lax.scan(forwards, 0 * units, (by_level(right), carried))[1]
        found = lax.scan(backwards, 0 * units, (reduced, factors, carried), reverse=True)[1]
        return jnp.append(found[:, 0], found[:, 1:])

    return solve
