"""What a safe rule is, and what the rules share.

If |X_jᵀθ*| is below a column's penalty, its coefficient is zero in every solution (Shang & Kong,
Theorem 3.2). A rule bounds the left side from above.
"""

from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxqr.model.problem import Problem, entry_penalty
from jaxqr.primitives.numerics import divide, epsilon, long_dot, worst_rounding
from jaxqr.primitives.reductions import total
from jaxqr.primitives.shapes import ByColumn, ByRow, Coefficients, Scalar

# At λ_max itself, fits with and without the first feature tie, and ADMM may return either.
_CLEAR_OF_TIE = 1.01


class DualPoint(NamedTuple):
    """The value of a θ that is feasible for every penalty from `lam` up."""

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
    """What a rule may start from: a lower bound on the optimum, and any fit, however poor."""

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
    """A pure function, which can be mapped over λ."""

    def __call__(self, problem: Problem, lam: Scalar, reference: Reference) -> ByColumn:
        """Bound |X_jᵀθ*|, or sign_j X_jᵀθ* where a sign is fixed, for every dual solution."""


def kept(
    problem: Problem, lams: Float[Array, "*lams"], bounds: Float[Array, "*lams columns"]
) -> Bool[Array, "*lams columns"]:
    """A bound of NaN keeps its column."""
    return ~(problem.penalty.violations(lams[..., None], bounds) < 0)


def fit_point(problem: Problem, dual: ByRow, lam: Scalar) -> DualPoint:
    """Take the θ of a fit that has converged, which may lie outside the dual set."""
    point, penalty = DualPoint.of(problem, dual, lam), problem.penalty
    if penalty.is_linear:
        return point
    error = safety_margin(problem) * problem.root_weight * problem.norms
    prices = penalty.conjugates(lam, penalty.magnitudes(problem.design.rmatvec(dual)) + error)
    return point._replace(linear=point.linear - jnp.sum(prices))


def null_point(problem: Problem, unpenalised_dual: ByRow | None) -> DualPoint:
    """Take the θ of the unpenalised columns' fit if it is given, else that of the null fit."""
    if unpenalised_dual is not None:
        lam = entry_penalty(problem.design.rmatvec(unpenalised_dual), problem.penalty)
        return DualPoint.of(problem, unpenalised_dual, lam)
    # No shrinking repairs an unpenalised column's equality, short of shrinking to zero.
    magnitudes = problem.penalty.magnitudes(problem.null.correlation)
    return DualPoint.of(problem, problem.null.dual, problem.penalty.dual_norm(magnitudes))


def tight_lambda_max(problem: Problem, unpenalised_dual: ByRow | None) -> Scalar:
    lam = null_point(problem, unpenalised_dual).lam
    if unpenalised_dual is not None:
        # A solved θ₀ is less exact than the null fit's, and λ_max must not fall short.
        lam *= 1 + jnp.any(~problem.penalty.is_penalised) * epsilon(lam.dtype) ** 0.7
    return jnp.where(problem.valid, lam, jnp.nan)


def grid_top(problem: Problem, unpenalised_dual: ByRow | None) -> Scalar:
    """With λ_max = 0 every penalty gives the same fit, and the grid starts at one."""
    top, penalty = tight_lambda_max(problem, unpenalised_dual), problem.penalty
    if not penalty.is_linear:
        top = jnp.where(jnp.all(penalty.is_penalised), top, _CLEAR_OF_TIE * top)
    return jnp.where(top == 0, 1, top)


def over_directions(signs: Array | None, upwards: Array, downwards: Array) -> Array:
    """Return the bound on a column's magnitude, from those on X_jᵀθ and on -X_jᵀθ."""
    either = jnp.maximum(upwards, downwards)
    return (
        either
        if signs is None
        else jnp.select([signs > 0, signs < 0], [upwards, downwards], either)
    )


def safety_margin(problem: Problem) -> float:
    """A relative margin for rounding. A bound can equal its threshold, as at λ_max."""
    y = problem.loss.y
    return 4 * worst_rounding(y.dtype, y.size)
