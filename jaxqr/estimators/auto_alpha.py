"""The penalty that `alpha="auto"` stands for."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.array_types import as_leaf
from jaxqr.boundary.call import Call
from jaxqr.boundary.inputs.checks import warn_unless_counts
from jaxqr.boundary.programs.options import program
from jaxqr.design import Centering
from jaxqr.model.loss import effective_rows
from jaxqr.model.problem import Data, Spreads

# Columns are of one scale if they are within this factor of a central one.
_ALIKE = 2.0
# The penalty suits columns this far up from the smallest, counting rare ones for little.
_LOW_SHARE = 0.2
# But no more larger columns than this share of the rows may be left with too little penalty.
_MOST_LARGER = 0.25


def auto_alphas(call: Call, *, standardize: bool) -> np.ndarray:
    """Return, for each level, half of the α that keeps noise out of the ordinary columns."""
    if call.given.is_ridge:
        raise ValueError('alpha="auto" keeps noise out, which a ridge cannot. Pass a number.')
    data, p, tau = call.data, call.given.p, np.asarray(call.data.tau)
    spreads, factors = np.asarray(_deviations(data))[:p], data.penalty.like_lasso(p)
    can_enter = (factors > 0) & (spreads > 0)
    if data.penalty.left_out is not None:
        can_enter &= ~np.asarray(data.penalty.left_out)[:p]
    if not can_enter.any():
        return np.zeros_like(tau)
    warn_unless_counts(data.sample_weight, 'alpha="auto"')
    rows = float(effective_rows(as_leaf(np.asarray(data.sample_weight))))
    scales = (1 if standardize else spreads[can_enter]) / factors[can_enter]
    central = np.median(scales)
    if scales.max() > _ALIKE * scales.min():
        # This is about the share of the rows on which a column is not at its usual value.
        density = (np.asarray(_mean_deviations(data))[:p][can_enter] / spreads[can_enter]) ** 2
        low = np.quantile(scales, _LOW_SHARE, weights=density**2, method="inverted_cdf")
        central = max(low, np.sort(scales)[-min(scales.size, 1 + int(_MOST_LARGER * rows))])
    rivals = scales[scales >= central / _ALIKE]
    typical = np.median(rivals[rivals <= central * _ALIKE])
    return typical * np.sqrt(tau * (1 - tau) * np.log(rivals.size) / (2 * rows))


@program
def _deviations(data: Data) -> Array:
    return Spreads.of(data).deviations


@program
def _mean_deviations(data: Data) -> Array:
    shares = data.loss.weights / jnp.sum(data.loss.weights)
    design, half = data.X.centered(Centering(shares, True, data.on_cpu)), jnp.asarray(0.5)
    means, ones = design.rmatvec(shares), jnp.ones_like(shares)
    up, down = (design.shifted_losses(1.0, abs(means), a, shares, half) for a in (ones, -ones))
    return 2 * jnp.where(means < 0, up, down)
