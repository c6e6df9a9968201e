"""Two quick looks at a fit, in the dtype's own precision.

`estimate` takes computed products at their word, and tells a solver when to stop. `certify`
charges for all that rounding may hide in them. Where that is too much, the audit looks closer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.certificate.feasibility import Errors, into_box, into_dual_set, spread_imbalance
from jaxqr.certificate.gap import SOLVING_UNITS, Certificate, Evidence, measure_gap
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide, indices

# A penalty that rounding could exceed by more than this share is as good as none.
_NARROW_SHARE = 1e-10


class Findings(NamedTuple):
    """`dual` is in the box, and feasible if multiplied by `shrink`.

    `hope` is the gap if all rounding turns out for the best. `lacks_columns` says that a column
    outside the subproblem is violated beyond doubt.
    """

    certificate: Certificate
    dual: Array
    shrink: Array
    hope: Array
    lacks_columns: Array


def estimate(sub: Subproblem, lam: Array, coef: Array, dual: Array) -> Certificate:
    """Shrink `dual` until it looks feasible for `sub`, and measure its gap to `coef`."""
    errors = Errors.of(sub.loss, dual, sub.root_weight)
    dual, _ = into_box(sub.loss, dual, errors)
    correlation, residual = sub.operator.rmatvec(dual), sub.loss.y - sub.operator.matvec(coef)
    shrink = into_dual_set(sub.penalty, lam, jnp.abs(correlation) - errors.usual * sub.norms)
    return measure_gap(sub, lam, coef, Evidence(residual, dual, correlation, shrink))


def certify(
    problem: Problem, sub: Subproblem, lam: Array, coef: Array, dual: Array, outside: Array
) -> Findings:
    """Bound the error of `coef` on the whole problem.

    `outside` is the largest violation by `dual`, per unit of norm, of a column not in `sub`.
    """
    loss, penalty = sub.loss, sub.penalty
    errors = Errors.of(loss, dual, sub.root_weight)
    dual, _ = into_box(loss, dual, errors)
    correlation, residual = sub.operator.rmatvec(dual), loss.y - sub.operator.matvec(coef)
    move, spill = spread_imbalance(loss, correlation[0], sub.root_weight)
    error, sizes = errors.worst + move, jnp.abs(correlation)

    most = jnp.where(indices(coef.size) == 0, 0, sizes + error * sub.norms)
    overshoot = jnp.where(
        outside + error <= 0, 0, divide((outside + error) * problem.reach, lam, otherwise=jnp.inf)
    )
    if dual.dtype == jnp.float64:
        # No shrinking repairs an equality. In float64 one holds if it does to the rounding of X.
        allowed = SOLVING_UNITS * errors.of_entries
        is_narrow = error * sub.norms > _NARROW_SHARE * penalty.strengths(lam)
        most = jnp.where(
            is_narrow & (penalty.violations(lam, sizes) <= allowed * sub.norms), 0, most
        )
        overshoot = jnp.where(
            outside <= allowed, jnp.minimum(overshoot, 2 * _NARROW_SHARE), overshoot
        )
    shrink, mildest = into_dual_set(penalty, lam, jnp.stack([most, sizes - error * sub.norms]))
    shrink = jnp.minimum(shrink, jnp.fmax(1 - overshoot, 0))

    units = 1 + min(coef.size, dual.size) ** 0.5 / 8
    evidence = Evidence(residual, dual, correlation, shrink, spill, units)
    certificate = measure_gap(sub, lam, coef, evidence)
    hope = certificate.best_case + (1 - mildest) + jnp.maximum(spill - 1, 0)
    return Findings(certificate, dual, shrink, hope, outside > errors.usual)
