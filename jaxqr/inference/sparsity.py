"""Two checks on double selection: that the target is identified, and that few controls matter."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxqr.inference.span import Columns, Span
from jaxqr.primitives.numerics import divide, dot, epsilon, indices, scramble

# The controls span a target if they leave less than its rounding to this power.
_SPANNED, _MAX_STEPS = 0.4, 1000
# No control counts for more than this t statistic: a few larger ones get the spare places.
_LARGEST_SCORE = 3.0
_N_PROBES, _MOST_DEVIATIONS = 128, 2.7


def is_spanned(columns: Columns, column: Array, rounding: Array) -> Array:
    """Regress the target on all the controls. With as many of them as rows, that shows nothing."""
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
    """Whether the other controls together still predict the target, though none does alone.

    Their t statistics are held against those for the same remainder with random signs.
    """
    rest, p = strong.remainder(columns.unit(column)), columns.lengths.size
    is_candidate = ~strong.is_member & (indices(p) != column)
    scales = divide(is_candidate, columns.lengths * strong.left)

    def energy(flips: Array) -> Array:
        probe = strong.remainder(jnp.where(flips, -rest, rest))
        squares = divide((scales * columns.products(probe)) ** 2, dot(probe, probe))
        return jnp.sum(jnp.minimum(squares * jnp.sum(columns.weights > 0), _LARGEST_SCORE**2))

    # By row, so that padding changes no sign.
    flips = scramble(rest.size * _N_PROBES, jnp.float32).reshape(-1, _N_PROBES).T < 0.5
    energies = lax.map(energy, flips.at[0].set(False))
    return energies[0] > jnp.mean(energies[1:]) + _MOST_DEVIATIONS * jnp.std(energies[1:])
