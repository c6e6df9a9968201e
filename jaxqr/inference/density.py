"""Three estimates of each row's density at its quantile, as in R's quantreg.

Residuals are multiplied by their weights, and a row without weight counts for nothing.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri
from jax.scipy.stats import norm

from jaxqr.design import Dense
from jaxqr.engine.batches import fit_one
from jaxqr.engine.plan import Options
from jaxqr.model.penalty import Penalty
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import divide, epsilon, indices, pick

# quantreg treats a residual below the first number as zero. For data on a tiny scale that would be
# all of them, so the margin is capped at the second number times the mean |residual|.
_MARGIN, _MARGIN_PER_RESIDUAL = 2.0**-26, 2.0**-16
# A residual that should be zero may be off by this many rounding errors of its terms.
_ROUNDINGS = 8
# An upper bound on Hall and Sheather's bandwidth times n^(1/3), which is greatest at the median.
_WIDEST = 0.98
# y counts as discrete if the rows near the fit, on average, tie with over this share of the data.
TIED_SHARE = 0.05
# "nid" is flagged if its two fits cross on more than this share of the rows.
_MOST_CROSSED = 0.02


class Residuals(NamedTuple):
    """Weighted residuals. `noise` bounds their rounding errors, and `size` counts coefficients."""

    values: Array
    noise: Array
    is_used: Array
    size: Array

    @classmethod
    def of(cls, values: Array, terms: Array, is_used: Array, size: Array) -> "Residuals":
        """`terms` is the sum of the absolute values of the terms in each residual."""
        terms += jnp.where(is_used, jnp.nanmedian(jnp.where(is_used, terms, jnp.nan)), 0)
        return cls(values, _ROUNDINGS * epsilon(values.dtype) * terms, is_used, size)

    @property
    def n(self) -> Array:
        return jnp.sum(self.is_used, dtype=self.values.dtype)

    @property
    def margin(self) -> Array:
        typical = jnp.sum(jnp.abs(self.values)) / self.n
        return lax.stop_gradient(jnp.minimum(_MARGIN, _MARGIN_PER_RESIDUAL * typical))

    @property
    def n_on_fit(self) -> Array:
        """The number of zero residuals: one for each coefficient, or more with ties."""
        # In float32 the noise would also cover rows that are merely close.
        noise = self.noise if self.values.dtype == jnp.float64 else 0
        is_zero = self.is_used & (jnp.abs(self.values) <= jnp.maximum(self.margin, noise))
        return jnp.maximum(jnp.sum(is_zero, dtype=self.values.dtype), self.size)

    @property
    def by_size(self) -> Array:
        return jnp.argsort(jnp.where(self.is_used, jnp.abs(self.values), jnp.inf))


def hall_sheather(tau: Array, n: Array) -> Array:
    z = ndtri(tau)
    return (1.959963984540054**2 * 1.5 * norm.pdf(z) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3)


def bandwidth(tau: Array, n: Array) -> Array:
    """Return Hall and Sheather's bandwidth h, halved until τ ± h lies between 0 and 1."""
    h = hall_sheather(tau, n)
    room = jnp.minimum(tau, 1 - tau) * (1 - 1e-4)
    return h / 2 ** lax.stop_gradient(jnp.maximum(jnp.ceil(jnp.log2(h / room)), 0))


def unit_width(tau: Array, n: Array) -> Array:
    """Return the kernel's width for residuals whose standard deviation is one."""
    h = bandwidth(tau, n)
    return ndtri(tau + h) - ndtri(tau - h)


def by_differences(rises: Array, residuals: Residuals, tau: Array) -> tuple[Array, Array]:
    """Return the `"nid"` densities 2h / rise, and whether the two fits cross on too many rows.

    A row's rise is its fitted value at τ + h less that at τ − h. Without a rise its density is
    zero.
    """
    excess = jnp.where(rises > residuals.noise, rises - residuals.margin, 0)
    n_crossed = jnp.sum(rises < -jnp.maximum(residuals.noise, residuals.margin))
    return divide(2 * bandwidth(tau, residuals.n), excess), n_crossed > _MOST_CROSSED * residuals.n


def by_kernel(
    residuals: Residuals, tau: Array, width_share: float = 1.0, *, skips_fit: Array | None = None
) -> Array:
    """Return Powell's estimate, with a Gaussian kernel of this share of R's width.

    If it `skips_fit`, the width ignores the rows that the fit passes through. With a dummy for
    every few rows, their zeros would make the noise seem much smaller than it is.
    """
    counts = residuals.is_used
    if skips_fit is not None:
        counts &= ~skips_fit | (jnp.argsort(residuals.by_size) >= residuals.size)
    values = jnp.where(counts, residuals.values, jnp.nan)
    low, high = jnp.nanquantile(values, jnp.array([0.25, 0.75], values.dtype))
    # Measured in units of the interquartile range, so that no square overflows or underflows.
    deviation = jnp.std(divide(residuals.values, high - low), ddof=1, where=counts)
    width = unit_width(tau, residuals.n) * (high - low) * deviation.clip(max=1 / 1.34)
    width *= width_share
    return divide(norm.pdf(divide(residuals.values, width)), width)


def by_spacings(residuals: Residuals, data: Data) -> tuple[Array, Array]:
    """Return one density for all rows, and whether the fit behind it converged.

    Its inverse is the slope of a median regression of the smallest residuals on their ranks.
    """
    n, rows = residuals.n, residuals.values.size
    room = max(data.X.shape[1] + 2, math.ceil(_WIDEST * rows ** (2 / 3))) + 1
    count = jnp.maximum(residuals.size + 1, jnp.ceil(n * hall_sheather(data.tau, n))) + 1
    ranks = residuals.n_on_fit + indices(room).astype(n.dtype)
    is_taken = (indices(room) < count) & (ranks < n)
    nearest = pick(residuals.values[residuals.by_size], ranks.astype(jnp.int32))
    line = replace(
        data,
        X=Dense(((ranks + 1) / (n - residuals.size))[:, None]),
        y=jnp.where(is_taken, jnp.sort(jnp.where(is_taken, nearest, jnp.inf)), 0),
        tau=jnp.full_like(n, 0.5),
        penalty=Penalty(jnp.ones(1, n.dtype)),
        sample_weight=is_taken.astype(n.dtype),
        fit_intercept=True,
    )
    fit = fit_one(line, Options("simplex"))
    sparsity = jnp.where(jnp.sum(is_taken) > 1, fit.coef[0], 0)
    return jnp.full(rows, divide(1.0, sparsity)), fit.converged | (sparsity == 0)


def is_tied(y: Array, residuals: Residuals, tau: Array) -> Array:
    """Whether y has atoms near the fit, or the fit passes through a good part of the rows."""
    n, h = residuals.n, bandwidth(tau, residuals.n)
    ordered = jnp.sort(jnp.where(residuals.is_used, y, jnp.inf))
    nearest = y[residuals.by_size]
    twins = jnp.searchsorted(ordered, nearest, "right") - jnp.searchsorted(ordered, nearest) - 1
    is_near = indices(y.size) < residuals.size + 2 * h * n
    has_atoms = jnp.mean(twins.astype(n.dtype), where=is_near) > TIED_SHARE * n
    is_flat = residuals.n_on_fit - residuals.size > jnp.minimum(TIED_SHARE, h / 2) * n + 1
    return has_atoms | is_flat
