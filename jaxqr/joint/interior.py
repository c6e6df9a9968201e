"""The non-crossing fit of many rows and few columns, by an interior-point method.

The simplex method needs many pivots when every level must move a little. An interior-point step
moves all levels at once. It is cheap here, because the constraints link only adjacent levels, so
the normal equations are block tridiagonal.

A *constraint row* is a row of the stacked problem that keeps two levels in order at one point. It
has no loss where they are in order, and a steep linear one (an exact penalty) where they cross.
"""

from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxqr.design import Matrix, Stacked
from jaxqr.model.problem import Data, Problem
from jaxqr.model.subproblem import whole
from jaxqr.primitives.numerics import divide, dot, epsilon, indices
from jaxqr.solvers.interior import NormalEquations, PrimalDual, follow_path

# The method is used if X has at most this many columns and this many entries, and the stacked
# problem has at least about this many rows.
_MAX_COLUMNS, _MAX_ENTRIES, _LEAST_ROWS = 1000, 2**26, 1500
_MAX_STEPS = 200
# A constraint row's weight on the central path, where other variables have one. At full weight,
# the many constraint rows would push the levels far apart.
_CONSTRAINT_PATH_WEIGHT = 0.1
# The slack with which each constraint starts, in units of y.
_FIRST_SLACK = 1.0
# A step goes this share of the way to the boundary. With so many variables, longer steps would
# leave some stuck next to it.
_TO_BOUNDARY = 0.9
# The steps end once the mean complementarity product is eps to this power.
_FINAL_GAP = 0.8
# The diagonal is raised by so many roundings, so that the Cholesky factorisation succeeds.
_RIDGE_UNITS = 2


def suits(data: Data, n_points: int) -> bool:
    """Whether to use this method on `data`, not yet stacked, with constraints at `n_points`."""
    n, p = data.X.shape
    is_small = p <= min(n, _MAX_COLUMNS) and max(n, n_points) * p <= _MAX_ENTRIES
    is_quadratic = data.penalty.is_separable
    return is_quadratic and is_small and (n + n_points) * data.tau.size >= _LEAST_ROWS


def approach(
    problem: Problem, lam: Array, start: Array, max_steps: Array
) -> tuple[Array, Array, Array]:
    """Return nearly optimal coefficients for a stacked problem, a θ, and the number of steps.

    The constraint rows are treated as hard constraints: whatever their slopes in `problem`, their
    multipliers may be as large as the sum of all the weights.
    """
    design, loss, size = cast(Stacked, problem.design), problem.loss, problem.loss.y.size
    mean_weight, scales = problem.root_weight**2 / size, divide(problem.root_weight, problem.norms)
    left, right = (each[1:] for each in whole(problem).column_slopes(lam))
    lower = jnp.where(loss.right == 0, -(problem.root_weight**2) * (loss.weights > 0), loss.lower)
    # Each column's penalty becomes one more row, whose residual is the coefficient.
    lower, upper = (
        jnp.append(lower, -left) / mean_weight,
        jnp.append(loss.upper, right) / mean_weight,
    )
    # A dual value is `near + widths * a`, for a in [0, 1]. It is measured from the side nearer to
    # zero, which keeps its digits when the other side is very far.
    near = jnp.where(-lower > upper, upper, lower)
    widths = jnp.where(-lower > upper, lower - upper, upper - lower)
    unit, ridges = problem.y_unit, problem.penalty.curvatures(lam, 1 + 0 * start)[0] / mean_weight
    scaled_ridges = ridges * scales * unit * scales

    def times(coef: Array) -> Array:
        return jnp.append(design.matvec(scales * coef), -scales * coef)

    def transposed(dual: Array) -> Array:
        return scales * (design.rmatvec(dual[:size]) - dual[size:])

    def solver(weights: Array) -> Callable[[Array], Array]:
        weights *= widths**2
        diagonal = weights[size:] * scales**2 + scaled_ridges
        solve = _tridiagonal_solver(design, scales, weights[:size], diagonal)

        def refined(right: Array) -> Array:
            """Solve, with one step of iterative refinement."""
            found = solve(right)
            return found + solve(right - transposed(weights * times(found)) - scaled_ridges * found)

        return refined

    residual = jnp.append(loss.y - design.matvec(start), start)
    values = widths * residual / unit
    # Constraint rows and sign constraints start as if they had slack, even if `start` breaks them.
    is_one_sided = jnp.append(loss.right == 0, left != right)
    guess = jnp.where(is_one_sided, -_FIRST_SLACK * jnp.abs(widths), values)
    path_weights = jnp.where(
        jnp.pad(loss.right == 0, (0, start.size)), _CONSTRAINT_PATH_WEIGHT, 1 + 0 * values
    )
    target = ridges * scales * start - transposed(near)
    system = NormalEquations.of(
        lambda coef: widths * times(coef), lambda dual: transposed(widths * dual), target, solver
    )._replace(
        path_weights=path_weights / jnp.mean(path_weights),
        to_boundary=_TO_BOUNDARY,
        ridge=None if problem.penalty.is_linear else scaled_ridges,
    )
    aim, most = epsilon(unit.dtype) ** _FINAL_GAP, jnp.minimum(max_steps, _MAX_STEPS)
    first = PrimalDual.around(guess, jnp.zeros_like(target), system.path_weights)
    end, n_steps = follow_path(system, values, first, lambda _, gap: gap > aim, most)
    coef = start + unit * scales * end.move

    # The last steps are too ill-conditioned to keep θ on its equalities. So project it back onto
    # them, with each entry weighted by its distance from the sides of its box.
    rooms, dual = jnp.minimum(end.below, end.above) * jnp.abs(widths), near + widths * end.below
    mobility = jnp.minimum(rooms, 1)
    correction = mobility * times(
        solver(divide(mobility, widths**2))(transposed(dual) - ridges * scales * coef)
    )
    # Collinear columns with no penalty can make the factorisation NaN despite its raised diagonal.
    # Skip the projection then: if the audit rejects this fit, the next solver starts from its θ.
    dual -= jnp.where(jnp.isfinite(correction).all(), correction, 0)
    dual = jnp.minimum(mean_weight * dual[:size], loss.upper)

    # By complementary slackness, either a coefficient tends to zero or its dual value tends to a
    # side of its box. Set the coefficient to zero if, in like units, it is the nearer to its limit.
    coef = problem.penalty.admissible(coef)
    is_zero = jnp.abs(coef) * jnp.sqrt(size / design.n_levels) < rooms[size:] * unit * scales**2
    return jnp.where(is_zero, 0, coef), dual, n_steps


def _tridiagonal_solver(
    design: Stacked, scales: Array, weights: Array, ridges: Array
) -> Callable[[Array], Array]:
    """Return a function that solves with the scaled columns' weighted Gram matrix plus `ridges`.

    The matrix has a diagonal block for each level, and a link between each two adjacent levels.
    Block elimination factorises it one level at a time.
    """

    def by_level(values: Array) -> Array:
        return jnp.column_stack(design.split_columns(values))

    # Each column of X is scaled before it is squared, so that nothing overflows or underflows.
    units = jnp.max(by_level(scales), axis=0)
    shares = divide(by_level(scales), units)

    def grams(X: Matrix, weights: Array) -> Array:
        columns = jnp.pad(X.take(indices(X.shape[1])), ((1, 0), (0, 0)), constant_values=1)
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

    blocks += extras[:, None] * identity
    factors, carried = lax.scan(eliminate, identity, (blocks, links))[1]

    def forwards(earlier: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        reduced = level[0] - dot(earlier, level[1])
        return reduced, reduced

    def backwards(from_above: Array, level: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        found = cho_solve((level[1], True), level[0]) - from_above
        return dot(level[2], found), found

    def solve(right: Array) -> Array:
        reduced = lax.scan(forwards, 0 * units, (by_level(right), carried))[1]
        found = lax.scan(backwards, 0 * units, (reduced, factors, carried), reverse=True)[1]
        return jnp.append(found[:, 0], found[:, 1:])

    return solve
