"""Write a joint fit as one problem of the usual kind, in which each row has its own loss.

The intercepts become unpenalised columns. The constraint that two levels are in order at a point
becomes one more row, whose loss is zero if they are and steep if they cross: an exact penalty.
"""

from dataclasses import replace
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design import Matrix, Stacked
from jaxqr.design.stacked import exact_center
from jaxqr.model.loss import Sides
from jaxqr.model.problem import Data, weighted_quantile
from jaxqr.primitives.numerics import dot, indices

# The penalty on crossing starts at this many mean weights, times √n.
_FIRST_STEEPNESS = 1.0


class Stack(NamedTuple):
    """A stacked problem, whose levels are the user's `tau[order]`, in rising order.

    `centers` has been subtracted from X's columns, and `y_center` from y.
    """

    data: Data
    order: Array
    centers: Array
    y_center: Array

    @property
    def design(self) -> Stacked:
        return cast(Stacked, self.data.X)


def stack(data: Data, at: Matrix | None, shares_slopes: bool) -> Stack:
    """`data.lams` has one λ for each level, unless the slopes are shared."""
    X, (y, at) = data.X, lax.optimization_barrier((data.y, at))
    (n, p), size, weights = X.shape, data.tau.size, data.loss.weights
    order, counts = jnp.argsort(data.tau).astype(jnp.int32), weights > 0
    median = weighted_quantile(data.loss._replace(tau=jnp.asarray(0.5, y.dtype)))
    y_center = exact_center(median, jnp.where(counts, y, median))
    design, centers = Stacked.of(X, at, weights, size, shares_slopes)

    m = design.shape[0] - size * n
    fixed = lax.stop_gradient(weights)
    n_rows = jnp.sum(counts, dtype=y.dtype)
    in_pairs = jnp.tile(counts, design.n_pairs) if at is None else jnp.ones(m, bool)
    levels, steepness = jnp.repeat(data.tau[order], n), _FIRST_STEEPNESS * jnp.sqrt(n_rows)
    lams = data.lams.ravel() if shares_slopes else data.lams.ravel()[order]
    ids = jnp.concatenate([jnp.full(size, p, jnp.int32), jnp.tile(indices(p), lams.size)])
    copies = jnp.pad(jnp.repeat(indices(lams.size), p), (size, 0))
    scales = jnp.pad(jnp.repeat(lams, p), (size, 0))

    # The stacked problem's own τ is one half. Make it NaN if a level or a λ is invalid.
    is_valid = jnp.all((data.tau > 0) & (data.tau < 1)) & jnp.all(lams >= 0)
    stacked = replace(
        data,
        X=design,
        y=jnp.pad(jnp.tile(y - y_center, size), (0, m)),
        tau=jnp.where(is_valid, jnp.asarray(0.5, y.dtype), jnp.nan),
        lams=jnp.ones(1, y.dtype),
        penalty=data.penalty.stacked(ids, copies, scales),
        sample_weight=jnp.concatenate(
            [jnp.tile(weights, size), in_pairs * jnp.sum(fixed) / n_rows]
        ),
        fit_intercept=False,
        sides=Sides(jnp.append(levels - 1, jnp.full(m, -steepness)), jnp.pad(levels, (0, m))),
    )
    return Stack(stacked, order, centers, y_center)


def stacked_coef(stack: Stack, intercepts: Array, slopes: Array) -> Array:
    """Return the stacked problem's coefficients, from fits whose levels are in rising order."""
    return jnp.append(intercepts - stack.y_center + dot(slopes, stack.centers), slopes)


def constants(data: Data) -> Array:
    """Return each level's fit with no slopes."""
    return jax.vmap(lambda tau: weighted_quantile(data.loss._replace(tau=tau)))(data.tau)
