"""A known dual point, from which the safe rules bound the optimal value from below."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.model.problem import Problem, entry_penalty
from jaxqr.primitives.numerics import divide, long_dot, worst_rounding


class Anchor(NamedTuple):
    """A dual point that is feasible for every penalty from `lam` up."""

    lam: Array
    linear: Array
    quadratic: Array

    def dual_value(self, lam: Array) -> Array:
        """Return the value of the point, shrunk to be feasible at `lam`."""
        shrink = jnp.minimum(divide(lam, self.lam, otherwise=1.0), 1)
        return shrink * self.linear - shrink**2 * self.quadratic


def anchor_at(problem: Problem, dual: Array, lam: Array) -> Anchor:
    return Anchor(lam, long_dot(dual, problem.loss.y), jnp.sum(problem.loss.conjugates(dual)))


def null_anchor(problem: Problem, unpenalised_dual: Array | None) -> Anchor:
    """Anchor at the fit of the unpenalised columns if it is given, else at the null fit."""
    if unpenalised_dual is not None:
        correlation = problem.design.rmatvec(unpenalised_dual)
        return anchor_at(problem, unpenalised_dual, entry_penalty(correlation, problem.factors))
    correlation = problem.null.correlation
    lam = entry_penalty(correlation, problem.factors)
    # No shrinking repairs an unpenalised column's equality, short of shrinking to zero.
    violated = jnp.any((problem.factors == 0) & (correlation != 0))
    return anchor_at(problem, problem.null.dual, jnp.where(violated, jnp.inf, lam))


def safety_margin(problem: Problem) -> float:
    """A relative margin for rounding. A bound can equal its threshold, as at λ_max."""
    y = problem.loss.y
    return 4 * worst_rounding(y.dtype, y.size)
