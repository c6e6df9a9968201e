"""A problem restricted to some of its columns: all that a solver sees."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design.operators import Block, Masked, Operator, WithIntercept
from jaxqr.model.loss import Loss
from jaxqr.model.problem import Problem
from jaxqr.primitives.numerics import indices


class Columns(NamedTuple):
    """What a certificate needs to know about each column."""

    norms: Array
    factors: Array
    centers: Array


class Fit(NamedTuple):
    """Coefficients for all of X, the intercept of the centred problem, and a dual point."""

    coef: Array
    intercept: Array
    dual: Array


class Subproblem(NamedTuple):
    """Columns in fixed slots. Slot 0 is the intercept's, and is zero if none is fitted.

    `ids` holds each slot's column of X, or p for slot 0 and for empty slots.
    """

    operator: Operator
    ids: Array
    norms: Array
    factors: Array
    centers: Array
    loss: Loss
    y_unit: Array
    null_intercept: Array
    null_objective: Array

    @property
    def described(self) -> Columns:
        return Columns(self.norms, self.factors, self.centers)

    @property
    def columns(self) -> Array:
        """The columns of a dense working set, as rows."""
        assert isinstance(self.operator, Block)
        return self.operator.values

    @property
    def raw_norms(self) -> Array:
        """About the columns' norms before centring, which set how finely they were rounded."""
        return self.norms + self.norms[0] * jnp.abs(self.centers)

    def gather(self, coef: Array, intercept: Array) -> Array:
        values = coef.at[self.ids].get(mode="fill", fill_value=0)
        return jnp.where(indices(values.size) == 0, intercept, values)

    def scatter(self, values: Array, p: int) -> Array:
        return jnp.zeros(p, values.dtype).at[self.ids].add(values, mode="drop")


def restricted(problem: Problem, operator: Operator, ids: Array) -> Subproblem:
    """Describe the columns that `operator` multiplies by; `ids` includes slot 0."""
    intercept_norm = jnp.sqrt(jnp.sum(lax.stop_gradient(problem.loss.weights)))
    is_intercept = indices(ids.size) == 0
    norms, factors, centers = (
        values.at[ids].get(mode="fill", fill_value=0) for values in all_columns(problem)
    )
    norms = jnp.where(is_intercept, intercept_norm * problem.fit_intercept, norms)
    null = problem.null.intercept, problem.null.objective
    return Subproblem(operator, ids, norms, factors, centers, problem.loss, problem.y_unit, *null)


def all_columns(problem: Problem) -> Columns:
    norms, center = problem.norms, problem.design.center
    return Columns(norms, problem.factors, jnp.zeros_like(norms) if center is None else center)


def intercept_column(problem: Problem) -> Array:
    return ((problem.loss.weights > 0) & problem.fit_intercept).astype(problem.loss.y.dtype)


def take_columns(problem: Problem, ids: Array) -> Array:
    """Copy columns out of X, with zeros in rows of zero weight: those may hold anything."""
    return jnp.where(problem.loss.weights > 0, problem.design.take(ids), 0)


def working_set(problem: Problem, ids: Array) -> Subproblem:
    """Copy the columns `ids` into a dense block."""
    block = jnp.concatenate([intercept_column(problem)[None], take_columns(problem, ids)])
    return restricted(problem, Block(block), _behind_intercept(problem, ids))


def kept_columns(problem: Problem, keep: Array, *, pack: bool) -> Subproblem:
    """Use every column in the mask; if `pack`, through a copy in which the others cost nothing."""
    design = problem.design
    if pack:
        operator, ids = design.restrict(keep)
    else:
        operator, ids = Masked(design, keep), jnp.where(keep, indices(keep.size), keep.size)
    operator = WithIntercept(intercept_column(problem), operator)
    return restricted(problem, operator, _behind_intercept(problem, ids))


def _behind_intercept(problem: Problem, ids: Array) -> Array:
    return jnp.pad(ids, (1, 0), constant_values=problem.design.shape[1])
