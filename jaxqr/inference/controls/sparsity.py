"""Two checks on double selection: that the target is identified, and that few controls matter."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxqr.inference.controls.span import Columns, Span
from jaxqr.primitives.numerics import divide, dot, epsilon, indices, scramble

# The target counts as a combination of the controls if its relative residual is below the data's
# machine epsilon to this power. The second number limits the steps of conjugate gradients.
_SPANNED, _MAX_STEPS = 0.4, 1000
# The t statistics are capped at this, since a few larger ones would be selected as controls anyway.
_LARGEST_SCORE = 3.0
# The number of sign patterns in the test, and its threshold in standard deviations.
_N_PROBES, _MOST_DEVIATIONS = 128, 2.7


def is_spanned(columns: Columns, column: Array, rounding: Array) -> Array:
    """Whether the target column is a linear combination of all the controls.

    With about as many controls as rows, every column is one, so the answer is then False.
    """
    target, p = columns.unit(column), columns.lengths.size
    if p + 1 >= target.size:
        return jnp.bool_(False)
    scales, eps = divide(indices(p) != column, columns.lengths), epsilon(target.dtype)
    has_rows = p + 1 < jnp.sum(columns.weights > 0)

    def normal(coef: Array) -> Array:
        return scales * columns.products(columns.combination(scales * coef))

    right = has_rows * scales * columns.products(target)
    coef, _ = cg(normal, right, tol=eps**0.6, maxiter=min(2 * p + 10, _MAX_STEPS))
    rest = target - columns.combination(scales * coef)
    return jnp.sqrt(dot(rest, rest)) < jnp.maximum(rounding, eps) ** _SPANNED


def is_dense(columns: Columns, column: Array, strong: Span) -> Array:
    """Whether the controls outside `strong` together predict the target, though none does alone.

    The statistic is the sum of their squared t statistics for the target's residual. It is compared
    with its distribution when the signs of that residual are flipped at random.
    """
    rest, p = strong.remainder(columns.unit(column)), columns.lengths.size
    is_candidate = ~strong.is_member & (indices(p) != column)
    scales = divide(is_candidate, columns.lengths * strong.left)

    def statistic(flips: Array) -> Array:
        probe = strong.remainder(jnp.where(flips, -rest, rest))
        squares = divide((scales * columns.products(probe)) ** 2, dot(probe, probe))
        return jnp.sum(jnp.minimum(squares * jnp.sum(columns.weights > 0), _LARGEST_SCORE**2))

    # Generated row by row, so that padding the data with more rows changes no existing row's signs.
    flips = scramble(rest.size * _N_PROBES, jnp.float32).reshape(-1, _N_PROBES).T < 0.5
    sums = lax.map(statistic, flips.at[0].set(False))
    return sums[0] > jnp.mean(sums[1:]) + _MOST_DEVIATIONS * jnp.std(sums[1:])
