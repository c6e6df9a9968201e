"""The covariance of an unpenalised fit at one level, by a sandwich estimator or a bootstrap."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.inference import density
from jaxqr.inference.regression.bootstrap import Refits, with_intercept
from jaxqr.inference.regression.clusters import Clusters
from jaxqr.inference.status import Faults, Status
from jaxqr.inference.whitening import Basis, inverse_hessian
from jaxqr.model.fits import Fits
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import divide, dot, epsilon, indices

# If a larger share of the bootstrap's refits fails to converge, the result is flagged.
_MOST_FAILED_DRAWS = 0.1
# The largest downward bias of a cluster-robust variance that is corrected, as a share of it. A
# larger bias means that a few clusters determine the coefficient, which is then flagged.
_MOST_BIAS = 0.5


class Spread(NamedTuple):
    """A covariance matrix in factored form, as `Inference` holds it.

    Attributes:
        root: The covariance is `root @ root.T`, times τ(1 - τ) if `rank` is None.
        rank: The number of clusters or bootstrap draws behind `root`, less one. None with neither.
        faults: For each `Status` that was checked, whether it applies.
    """

    root: Array
    rank: Array | None
    faults: Faults


def dense(data: Data) -> Array:
    return data.X.take(indices(data.X.shape[1])).T


def unit_weights(data: Data) -> Array:
    """Return the sample weights, rescaled to a mean of one only if their mean is extreme.

    R's quantreg compares weighted residuals with an absolute threshold, so rescaling ordinary
    weights would make the results differ from R's.
    """
    weights = data.loss.weights
    mean = jnp.mean(weights, where=weights > 0)
    return jnp.where((mean < 1e-3) | (mean > 1e3), weights / mean, weights)


def sandwich(
    data: Data,
    basis: Basis,
    clusters: Clusters | None,
    fits: Fits,
    method: str,
    has_dummies: Array | None,
) -> Spread:
    """Return the sandwich estimate, which is cluster-robust if there are `clusters`.

    `fits` holds the fit at τ and then, for `"nid"`, those at τ − h and τ + h. If X `has_dummies`,
    the kernel is used whatever the method. That is None if the user has named one.
    """
    X, weights, tau = dense(data), unit_weights(data), data.tau
    terms = jnp.abs(data.y) + jnp.abs(fits.intercept[0]) + dot(jnp.abs(X), jnp.abs(fits.coef[0]))
    residuals = density.Residuals.of(
        weights * (data.y - fits.intercept[0] - dot(X, fits.coef[0])),
        weights * terms,
        weights > 0,
        jnp.asarray(len(basis.back), tau.dtype),
    )
    faults, level = {}, tau
    if has_dummies is not None:
        # Beyond one row in each dummy's group, a more extreme level gives the same fit and errors.
        edge = residuals.size / residuals.n
        level = jnp.where(has_dummies, jnp.clip(tau, edge, 1 - edge), tau)
    if method == "nid":
        rises = fits.intercept[2] - fits.intercept[1] + dot(X, fits.coef[2] - fits.coef[1])
        densities, faults[Status.CROSSING] = density.by_differences(weights * rises, residuals, tau)
    elif method == "ker":
        densities = density.by_kernel(residuals, level, skips_fit=has_dummies)
    else:
        densities, converged = density.by_spacings(residuals, data)
        faults[Status.NOT_CONVERGED] = ~converged
    inverse, is_singular = inverse_hessian(basis, densities)
    if method == "nid":
        # The fits at τ ± h can coincide on every row where a column is not zero, as for the dummy
        # of a group of two rows. All the standard errors would then be NaN, so use the kernel.
        kernel = density.by_kernel(residuals, level, skips_fit=has_dummies)
        is_wanted = jnp.bool_(False) if has_dummies is None else has_dummies
        densities = jnp.where(is_singular | is_wanted, kernel, densities)
        inverse, is_still_singular = inverse_hessian(basis, densities)
        is_singular = jnp.where(is_wanted, is_still_singular, is_singular)
        faults[Status.CROSSING] &= ~is_wanted
    faults[Status.NO_DENSITY] = is_singular | density.is_tied(data.y, residuals, tau)
    bread = dot(basis.back, inverse)
    if clusters is None:
        return Spread(bread * jnp.sqrt(level * (1 - level) / (tau * (1 - tau))), None, faults)
    scores = _scores(data, basis, clusters, fits.dual[0])
    root = dot(bread, scores.T)
    if has_dummies is not None:
        # A cluster's own dummy absorbs much of its score, so in a tail these errors are too small.
        # Raise them to those of independent rows.
        lengths = [jnp.sum(_unit_rows(each) * each, axis=1) for each in (bread, root)]
        ratios = divide(jnp.sqrt(level * (1 - level)) * lengths[0], lengths[1])
        root *= jnp.where(has_dummies, jnp.maximum(ratios, 1), 1)[:, None]
    return Spread(root, clusters.count(weights) - 1, faults)


def _scores(data: Data, basis: Basis, clusters: Clusters, dual: Array) -> Array:
    """Return each cluster's score, Σ qᵢψᵢ over its rows qᵢ of the orthonormal basis.

    ψ comes from the dual solution, not from the residuals' signs. That gives the rows with a zero
    residual the subgradients at which the scores sum to zero.
    """
    return clusters.sums(basis.rows * data.loss.slopes(dual)[:, None])


def row_shares(basis: Basis) -> Array:
    """Return each row's share of each coefficient's variance under least squares, `[n, m]`."""
    return dot(basis.rows, _unit_rows(basis.back).T) ** 2


def within_clusters(data: Data, clusters: Clusters, fit: Fits) -> Array:
    """Return the intra-cluster correlation of the residuals' ranks, for each way of clustering."""
    is_used = data.loss.weights > 0
    residuals = jnp.where(is_used, data.y - dot(dense(data), fit.coef), jnp.inf)
    ranks = jnp.argsort(jnp.argsort(lax.stop_gradient(residuals))).astype(data.y.dtype)
    ranks = is_used * (ranks - jnp.mean(ranks, where=is_used)) / jnp.std(ranks, where=is_used)
    sizes = clusters.by_way(is_used.astype(ranks.dtype))
    products = jnp.sum(clusters.by_way(ranks) ** 2 - clusters.by_way(ranks**2), axis=1)
    return divide(products, jnp.sum(sizes * (sizes - 1), axis=1), otherwise=1.0).clip(max=1)


def hidden_shares(basis: Basis, clusters: Clusters) -> Array:
    """Return the relative downward bias of each coefficient's cluster-robust variance.

    Fitting makes the clusters' scores too small. The bias is that of least squares with independent
    errors, and is one over the number of clusters if they are all alike.
    """

    def hidden(direction: Array) -> Array:
        return jnp.sum(clusters.sums(basis.rows * dot(basis.rows, direction)[:, None]) ** 2)

    return lax.map(hidden, _unit_rows(basis.back))


def for_few_clusters(
    spread: Spread, data: Data, basis: Basis, clusters: Clusters, fit: Fits, hidden: Array
) -> tuple[Spread, Array]:
    """Correct the bias from `hidden_shares`. Also return Satterthwaite's degrees of freedom."""
    parts = _unit_rows(dot(_unit_rows(basis.back), _scores(data, basis, clusters, fit.dual).T))
    most = clusters.count(data.loss.weights) - 1
    df = lax.stop_gradient(jnp.clip(divide(1.0, jnp.sum(parts**4, axis=1)), 1, most))
    root = spread.root / jnp.sqrt(1 - jnp.minimum(hidden, _MOST_BIAS))[:, None]
    faults = {**spread.faults, Status.FEW_CLUSTERS: hidden > _MOST_BIAS}
    return Spread(root, spread.rank, faults), df


def _unit_rows(matrix: Array) -> Array:
    scaled = divide(matrix, jnp.abs(matrix).max(axis=1, keepdims=True))
    return divide(scaled, jnp.linalg.norm(scaled, axis=1, keepdims=True))


def resampled(data: Data, clusters: Clusters | None, fit: Fits, refits: Refits) -> Spread:
    """Return the covariance of the bootstrap's refits that have converged."""
    draws, converged = refits
    count = jnp.sum(converged, dtype=draws.dtype)
    estimate = with_intercept(fit.intercept, fit.coef, data.fit_intercept)
    moves = jnp.where(converged[:, None], draws - estimate[None], 0)
    moves = jnp.where(converged[:, None], moves - moves.sum(axis=0, keepdims=True) / count, 0)

    # If y is discrete, every draw can give the same fit up to rounding. Flag that zero variance.
    sizes = jnp.abs(dense(data)).max(axis=0)
    sizes = with_intercept(jnp.ones_like(count), sizes, data.fit_intercept)
    noise = 8 * epsilon(draws.dtype) * dot(sizes, jnp.abs(estimate))
    faults = {
        Status.NO_DENSITY: jnp.any(sizes * jnp.abs(moves).max(axis=0) <= noise),
        Status.NOT_CONVERGED: count < (1 - _MOST_FAILED_DRAWS) * len(draws),
    }
    # With two-way clustering, a row's bootstrap weight is the mean of its two clusters' weights.
    # The two variances should add, as for the weights' sum, so double the deviations.
    moves *= 1 if clusters is None else len(clusters.numbers)
    rank = count if clusters is None else jnp.minimum(count, clusters.count(data.loss.weights))
    return Spread(moves.T * jnp.sqrt(divide(1.0, count - 1, otherwise=jnp.nan)), rank - 1, faults)
