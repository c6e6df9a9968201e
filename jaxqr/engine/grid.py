"""The default grid of λ. It starts at λ_max, and reaches as far down as the columns need.

A column's *noise level* is the λ that one standard deviation of its X_jᵀθ would reach if it had no
effect. On columns of one scale these are alike, and the grid is just shares of λ_max.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.model.loss import effective_rows
from jaxqr.model.problem import Data, Problem, over_levels, prepare
from jaxqr.primitives.numerics import divide, indices, is_constant
from jaxqr.primitives.reductions import least, total
from jaxqr.primitives.shapes import ByLam, ByRow, Scalar
from jaxqr.screening.base import tight_lambda_max

# At λ_max itself, fits with and without the first feature tie, and a solver may return either. So
# with unpenalised columns the grid starts higher: for a curved penalty, and for a linear one.
_CLEAR_OF_TIE = 1.01, 1.001
# The grid serves this many of the largest columns, or one for every two rows. Smaller ones would
# enter only a fit that is crowded already.
_MOST_SERVED = 500
# A column gets the depth that it would have if λ_max were this many octaves above its noise level.
_OCTAVES_TO_TOP = 6
# Columns are of unlike scales if their noise levels differ by more than this factor.
_UNLIKE = 2
# Columns more octaves than this below λ_max are out of a float's reach.
_DEEPEST = 100


class Grid(NamedTuple):
    """Falling penalties. Above `needed`, large columns may yet hide the effects of small ones."""

    lams: Array
    needed: Array


def default_grid(problem: Problem, unpenalised_dual: ByRow | None, shares: ByLam) -> Grid:
    """Stretch geometric `shares` of λ_max, and skip any range between columns of unlike scales."""
    top = _top(problem, unpenalised_dual)
    levels, n = _noise_levels(lax.stop_gradient(problem), lax.stop_gradient(top))
    # Whole octaves are constant near almost any data, so the grid's derivative is that of λ_max.
    octaves, depth = jnp.floor(jnp.log2(levels)), jnp.log2(shares[-1])
    # By the Cauchy-Schwarz inequality, a column cannot enter above √n times its noise level.
    starts = octaves + 1 + jnp.ceil(jnp.log2(n) / 2)
    # Below half of its noise level, a column is hardly shrunk any more.
    gap_tops = jnp.minimum(octaves[:-1] - 1, 0)
    gaps = jnp.maximum(gap_tops - starts[1:], 0)
    stretch = 1 + divide(-least(jnp.minimum(octaves + _OCTAVES_TO_TOP, 0)) - total(gaps), -depth)
    stretched = shares**stretch
    is_past = jnp.log2(stretched)[:, None] < gap_tops + jnp.cumsum(gaps) - gaps
    skipped = total(jnp.where(is_past, gaps, 0))
    needed = jnp.where(levels[0] > _UNLIKE * levels[-1], levels[-1], jnp.inf)
    return Grid(top * stretched * jnp.exp2(-skipped), lax.stop_gradient(top) * needed)


def grid_of(data: Data, unpenalised_dual: Array | None, shares: Array) -> Grid:
    """Return the default grid, with a row for each level."""
    return over_levels(
        lambda data, dual: default_grid(prepare(data), dual, shares), data, unpenalised_dual
    )


def _top(problem: Problem, unpenalised_dual: ByRow | None) -> Scalar:
    """Return the grid's largest λ. If λ_max = 0, every λ gives the same fit, so return one."""
    top, penalty = tight_lambda_max(problem, unpenalised_dual), problem.penalty
    if unpenalised_dual is not None:
        top = jnp.where(jnp.all(penalty.is_penalised), top, _CLEAR_OF_TIE[penalty.is_linear] * top)
    return jnp.where(top == 0, 1, top)


def _noise_levels(problem: Problem, top: Scalar) -> tuple[Array, Scalar]:
    """Return the served columns' noise levels as falling shares of `top`, and the number of rows.

    If there are too few such columns, the last is repeated.
    """
    tau, n = problem.loss.tau, effective_rows(problem.loss.weights)
    varies = ~is_constant(problem.norms / problem.root_weight, problem.centers)
    deviation = problem.root_weight * jnp.sqrt(tau * (1 - tau) / n) / top
    noise = jnp.where(varies & problem.penalty.is_penalised, problem.norms * deviation, 0)
    # Only single precision has a fast top_k on a CPU.
    levels = problem.penalty.entry_lams(noise).astype(jnp.float32)
    levels, _ = lax.top_k(jnp.minimum(levels, 2.0**_DEEPEST), min(levels.size, _MOST_SERVED))
    is_served = (indices(levels.size) < n / 2) & (levels > 2.0**-_DEEPEST)
    lowest = least(jnp.where(is_served, levels, 2.0**_DEEPEST))
    return jnp.where(is_served, levels, lowest).astype(top.dtype), n
