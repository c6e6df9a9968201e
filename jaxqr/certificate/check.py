"""The quick check: the duality gap in the fit's own precision, plus an allowance for rounding.

If that allowance alone exceeds the tolerance, the audit computes the gap more precisely.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxqr.certificate.feasibility import Errors, into_dual_set
from jaxqr.certificate.gap import SOLVING_UNITS, Certificate, Evidence, measure_gap
from jaxqr.certificate.products import fresh_rounding
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide, indices, worst_rounding
from jaxqr.primitives.reductions import some
from jaxqr.primitives.shapes import ByRow, BySlot, Scalar

# A column is treated as unpenalised if the error in its X_jᵀθ exceeds this share of its penalty.
_UNPENALISED_SHARE = 1e-10


class Findings(NamedTuple):
    """The result of the quick check.

    Attributes:
        certificate: The gap, with the full allowance for rounding.
        shrink: The factor that makes θ feasible. It is zero if θ is outside its box.
        best_case: The gap if every rounding error is in the fit's favour. It proves nothing, but
            tells whether an audit could succeed.
    """

    certificate: Certificate
    shrink: Scalar
    best_case: Scalar


def check(
    whole: Subproblem,
    lam: Scalar,
    coef: BySlot,
    residual: ByRow,
    dual: ByRow,
    correlation: BySlot,
    drift: BySlot | float = 0.0,
) -> Findings:
    """Bound the relative error of `coef`, given a θ and its `correlation` from `correlate`.

    If that came from `updated` instead, pass its `drift`.
    """
    loss, penalty, norms, n = whole.loss, whole.lipschitz_norm(coef), whole.norms, dual.size
    errors, drifts = Errors.of(loss, dual, whole.root_weight), drift * norms
    # The intercept needs Σθ = 0. Subtracting Σθ from the rows, in proportion to their weights,
    # would change each X_jᵀθ by up to `move` per unit of column norm. It could also push θ out of
    # its box, and shrinking it back would add up to `spill` to the gap.
    move = (jnp.abs(correlation[0]) + drifts[0]) * (1 / whole.root_weight)
    spill = move * (1 / (whole.root_weight * jnp.minimum(loss.tau, 1 - loss.tau)))
    share = fresh_rounding(whole) / worst_rounding(dual.dtype, n)
    margins = jnp.maximum(share * errors.worst * norms, drifts) + move * norms
    sizes = penalty.magnitudes(correlation)

    # `most` and `least` are the pessimistic and the optimistic values of |Xᵀθ|.
    most = jnp.where(indices(coef.size) == 0, 0, sizes + margins)
    if dual.dtype == jnp.float64:
        # Shrinking cannot repair an unpenalised column's equality X_jᵀθ = 0. In float64 it counts
        # as met if it holds to within a few roundings of the column's entries.
        is_weak = margins > _UNPENALISED_SHARE * penalty.strengths(lam)
        is_met = (
            penalty.violations(lam, sizes + drifts) <= SOLVING_UNITS * errors.of_entries * norms
        )
        most = jnp.where(penalty.throughout(is_weak & is_met | (norms == 0)), 0, most)
    is_in_box = ~some(dual != loss.clipped(dual))
    least = sizes - jnp.maximum(margins, errors.usual * norms)
    factors = into_dual_set(penalty, lam, most, least)
    shrink, best_shrink = (jnp.where(is_in_box, factor, 0) for factor in factors)

    # The error in each residual, in roundings of its terms.
    units = 1 + min(coef.size, n) ** 0.5 / 8
    evidence = Evidence(residual, dual, correlation, shrink, spill, units, margins)
    certificate = measure_gap(whole, lam, coef, evidence)
    least_spill = spill * divide(jnp.maximum(move - errors.worst, 0), move)
    return Findings(certificate, shrink, certificate.best_case + (1 - best_shrink) + least_spill)
