"""The penalty that `alpha="auto"` stands for."""

import numpy as np

from jaxqr.array_types import as_leaf
from jaxqr.boundary.call import Call
from jaxqr.boundary.checks import warn_unless_counts
from jaxqr.boundary.host_problem import HostProblem
from jaxqr.model.loss import effective_rows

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
    problem, p, tau = HostProblem.of(call.data), call.given.p, np.asarray(call.data.tau)
    spreads, factors = problem.spreads()[:p], problem.penalty.like_lasso(p)
    can_enter = (factors > 0) & (spreads > 0)
    if problem.penalty.left_out is not None:
        can_enter &= ~np.asarray(problem.penalty.left_out)[:p]
    if not can_enter.any():
        return np.zeros_like(tau)
    warn_unless_counts(as_leaf(problem.weights), 'alpha="auto"')
    rows = float(effective_rows(as_leaf(problem.weights)))
    scales = (1 if standardize else spreads[can_enter]) / factors[can_enter]
    central = np.median(scales)
    if scales.max() > _ALIKE * scales.min():
        # This is about the share of the rows on which a column is not at its usual value.
        density = (problem.spreads(power=1)[:p][can_enter] / spreads[can_enter]) ** 2
        low = np.quantile(scales, _LOW_SHARE, weights=density**2, method="inverted_cdf")
        central = max(low, np.sort(scales)[-min(scales.size, 1 + int(_MOST_LARGER * rows))])
    rivals = scales[scales >= central / _ALIKE]
    typical = np.median(rivals[rivals <= central * _ALIKE])
    return typical * np.sqrt(tau * (1 - tau) * np.log(rivals.size) / (2 * rows))
