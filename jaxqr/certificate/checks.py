"""Two quick looks at a fit, in the dtype's own precision.

`estimate` takes computed products at their word, and tells a solver when to stop. `certify`
charges for all that rounding may hide in them. Where that is too much, the audit looks closer.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.certificate.feasibility import Errors, into_box, into_dual_set, spread_imbalance
from jaxqr.certificate.gap import SOLVING_UNITS, Certificate, Evidence, measure_gap
from jaxqr.design.operators import Block
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import computed_once, divide, indices, worst_rounding
from jaxqr.primitives.reductions import largest

# A penalty that rounding could exceed by more than this share is as good as none.
_NARROW_SHARE = 1e-10


class Products(NamedTuple):
    """A dual point in the box with its rounding and its products with the slots."""

    errors: Errors
    dual: Array
    correlation: Array


class Outside(NamedTuple):
    """The pulls of all of X's columns, or bounds on them.

    `scales` has the inverse norms of the columns outside a subproblem, and zero for the others.
    """

    pulls: Array
    scales: Array

    def worst(self, problem: Problem, lam: Array) -> Array:
        """Return the largest violation per unit of norm."""
        violations = problem.penalty.violations(lam, self.pulls) * self.scales
        return largest(jnp.where(self.scales > 0, violations, -jnp.inf))

    def overshoot(self, problem: Problem, lam: Array, worst: Array, error: Array) -> Array:
        """Return the share of θ that must go for these columns' sake."""
        penalty, beyond = problem.penalty, worst + error
        if penalty.is_separable:
            return jnp.where(beyond <= 0, 0, divide(beyond * problem.reach, lam, otherwise=jnp.inf))
        is_inside = penalty.throughout(self.scales == 0)
        pulls = jnp.where(is_inside, 0, self.pulls + error * problem.norms)
        return 1 - into_dual_set(penalty, lam, pulls)


class Findings(NamedTuple):
    """The dual point is feasible if multiplied by `shrink`.

    `hope` is the gap if all rounding turns out for the best. `lacks_columns` says that a column
    outside the subproblem is violated beyond doubt.
    """

    certificate: Certificate
    shrink: Array
    hope: Array
    lacks_columns: Array


def boxed(sub: Subproblem, dual: Array) -> tuple[Errors, Array, Array]:
    errors = Errors.of(sub.loss, dual, sub.root_weight)
    return errors, *into_box(sub.loss, dual, errors)


def slot_products(sub: Subproblem, dual: Array) -> Array:
    """Multiply one θ or a stack in the way that `certify` assumes."""
    operator = sub.operator
    return (operator.bounded_rmatvec if isinstance(operator, Block) else operator.rmatvec)(dual)


def estimate(sub: Subproblem, lam: Array, coef: Array, dual: Array) -> Certificate:
    """Shrink `dual` until it looks feasible for `sub`, and measure its gap to `coef`."""
    errors, dual, _ = boxed(sub, dual)
    correlation, residual = sub.operator.rmatvec(dual), sub.loss.y - sub.operator.matvec(coef)
    pulls = sub.penalty.pulls(correlation) - errors.usual * sub.norms
    shrink = into_dual_set(sub.fence(coef), lam, pulls)
    return measure_gap(sub, lam, coef, Evidence(residual, dual, correlation, shrink))


def certify(
    problem: Problem, sub: Subproblem, lam: Array, coef: Array, products: Products, others: Outside
) -> Findings:
    """Bound the error of `coef` on the whole problem."""
    loss, penalty, outside = sub.loss, sub.fence(coef), others.worst(problem, lam)
    (errors, dual, correlation), residual = products, sub.residual(coef, loss.y)
    move, spill = spread_imbalance(loss, correlation[0], sub.root_weight)
    n_terms = sub.operator.n_terms if isinstance(sub.operator, Block) else dual.size
    share = worst_rounding(dual.dtype, n_terms) / worst_rounding(dual.dtype, dual.size)
    error, sizes = share * errors.worst + move, penalty.pulls(correlation)

    most = jnp.where(indices(coef.size) == 0, 0, sizes + error * sub.norms)
    overshoot = others.overshoot(problem, lam, outside, errors.worst + move)
    if dual.dtype == jnp.float64:
        # No shrinking repairs an equality. In float64 one holds if it does to the rounding of X.
        allowed = SOLVING_UNITS * errors.of_entries
        is_narrow = error * sub.norms > _NARROW_SHARE * penalty.strengths(lam)
        holds = is_narrow & (penalty.violations(lam, sizes) <= allowed * sub.norms)
        most = jnp.where(penalty.throughout(holds | (sub.norms == 0)), 0, most)
        overshoot = jnp.where(
            outside <= allowed, jnp.minimum(overshoot, 2 * _NARROW_SHARE), overshoot
        )
    shrink, mildest = into_dual_set(penalty, lam, jnp.stack([most, sizes - error * sub.norms]))
    shrink = jnp.minimum(shrink, jnp.fmax(1 - overshoot, 0))
    shrink, mildest, spill = computed_once(shrink, mildest, spill)

    units = 1 + min(coef.size, dual.size) ** 0.5 / 8
    evidence = Evidence(residual, dual, correlation, shrink, spill, units, error * sub.norms)
    certificate = measure_gap(sub, lam, coef, evidence)
    hope = certificate.best_case + (1 - mildest) + jnp.maximum(spill - 1, 0)
    return Findings(certificate, shrink, hope, outside > errors.usual)
