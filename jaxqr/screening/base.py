"""The interface of a safe screening rule, and what the rules share.

If |X_jᵀθ*| is below a column's penalty, its coefficient is zero in every solution (Shang & Kong,
Theorem 3.2). A rule bounds |X_jᵀθ*| from above, without knowing the dual solution θ*.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxqr.model.problem import Problem, entry_penalty
from jaxqr.primitives.numerics import divide, epsilon, long_dot, worst_rounding
from jaxqr.primitives.reductions import total
from jaxqr.primitives.shapes import ByColumn, ByRow, Coefficients, Scalar


class DualPoint(NamedTuple):
    """The dual objective, `linear - quadratic`, of a θ that is feasible for every λ ≥ `lam`.

    `linear` is θᵀy, less any conjugate of the penalty. `quadratic` is the smoothing's term.
    """

    lam: Scalar
    linear: Scalar
    quadratic: Scalar

    @classmethod
    def of(cls, problem: Problem, dual: ByRow, lam: Scalar) -> "DualPoint":
        return cls(lam, long_dot(dual, problem.loss.y), total(problem.loss.conjugates(dual)))

    def value(self, lam: Scalar) -> Scalar:
        """Return a lower bound on the optimum, by shrinking θ to be feasible at `lam`."""
        shrink = jnp.minimum(divide(lam, self.lam, otherwise=1.0), 1)
        return shrink * self.linear - shrink**2 * self.quadratic


class Reference(NamedTuple):
    """What a rule may start from: a lower bound on the optimum, and any fit, however poor.

    `coef` starts with the centred intercept.
    """

    lower_bound: Scalar
    coef: Coefficients
    dual: ByRow

    @classmethod
    def null(cls, problem: Problem, point: DualPoint, lam: Scalar) -> "Reference":
        return cls(
            point.value(lam), jnp.zeros(problem.norms.size + 1, lam.dtype), problem.null.dual
        )


@runtime_checkable
class Rule(Protocol):
    """A safe screening rule. It is a pure function, so it can be mapped over λ."""

    def __call__(self, problem: Problem, lam: Scalar, reference: Reference) -> ByColumn:
        """Bound |X_jᵀθ*|, or sign_j X_jᵀθ* where a sign is fixed, for every dual solution."""


def kept(
    problem: Problem, lams: Float[Array, "*lams"], bounds: Float[Array, "*lams columns"]
) -> Bool[Array, "*lams columns"]:
    """Return which columns the bounds fail to discard. A bound of NaN keeps its column."""
    keep, left_out = (
        ~(problem.penalty.violations(lams[..., None], bounds) < 0),
        problem.penalty.left_out,
    )
    # At λ = 0 no bound discards anything, but a column that is left out is still zero.
    return keep if left_out is None else keep & ~(left_out & problem.valid)


def fit_point(problem: Problem, dual: ByRow, lam: Scalar) -> DualPoint:
    """Return the dual objective of a converged fit's θ.

    The elastic net lets θ lie outside the dual set, so the penalty's conjugate is subtracted.
    """
    point, penalty = DualPoint.of(problem, dual, lam), problem.penalty
    if penalty.is_linear:
        return point
    error = safety_margin(problem) * problem.root_weight * problem.norms
    conjugates = penalty.conjugates(lam, penalty.magnitudes(problem.design.rmatvec(dual)) + error)
    return point._replace(linear=point.linear - jnp.sum(conjugates))


def null_point(problem: Problem, unpenalised_dual: ByRow | None) -> DualPoint:
    """Return the dual point at λ_max: the unpenalised columns' θ if given, else the null fit's."""
    if unpenalised_dual is not None:
        lam = entry_penalty(problem.design.rmatvec(unpenalised_dual), problem.penalty)
        return DualPoint.of(problem, unpenalised_dual, lam)
    # If θ violates an unpenalised column's X_jᵀθ = 0, its λ is infinite, so it shrinks to zero.
    magnitudes = problem.penalty.magnitudes(problem.null.correlation)
    return DualPoint.of(problem, problem.null.dual, problem.penalty.dual_norm(magnitudes))


def tight_lambda_max(problem: Problem, unpenalised_dual: ByRow | None) -> Scalar:
    """Return the least λ at which the θ of `null_point` is feasible: no penalised column enters."""
    lam = null_point(problem, unpenalised_dual).lam
    if unpenalised_dual is not None:
        # This θ comes from a solver and is less accurate than the null fit's, so round λ_max up.
        lam *= 1 + jnp.any(~problem.penalty.is_penalised) * epsilon(lam.dtype) ** 0.7
    return jnp.where(problem.valid, lam, jnp.nan)


def over_directions(signs: Array | None, upwards: Array, downwards: Array) -> Array:
    """Return the bound on a column's magnitude, from those on X_jᵀθ and on -X_jᵀθ."""
    either = jnp.maximum(upwards, downwards)
    return (
        either
        if signs is None
        else jnp.select([signs > 0, signs < 0], [upwards, downwards], either)
    )


def safety_margin(problem: Problem) -> float:
    """Return a relative margin for rounding, since a bound can equal its threshold, as at λ_max."""
    y = problem.loss.y
    return 4 * worst_rounding(y.dtype, y.size)
