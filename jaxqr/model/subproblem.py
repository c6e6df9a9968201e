"""A problem restricted to some of its columns: all that a solver sees."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.design.dense import Dense
from jaxqr.design.operators import Block, Chosen, Masked, Operator, WithIntercept
from jaxqr.design.sparse import Sparse
from jaxqr.design.stacked import Stacked
from jaxqr.model.loss import Loss
from jaxqr.model.problem import Problem
from jaxqr.penalties.base import Penalty
from jaxqr.primitives.numerics import divide, indices, pick, spread

_DENSE_RATIO = 4


class Fit(NamedTuple):
    """Coefficients for all of X, an intercept and a dual point."""

    coef: Array
    intercept: Array
    dual: Array


class Subproblem(NamedTuple):
    """Columns in fixed slots. Slot 0 is the intercept's, and is zero if none is fitted.

    `ids` holds each slot's column of X, or p for slot 0 and for empty slots. The fields from
    `loss` on are those of the whole problem.
    """

    operator: Operator
    ids: Array
    norms: Array
    centers: Array
    penalty: Penalty
    loss: Loss
    root_weight: Array
    y_unit: Array
    null_intercept: Array
    null_objective: Array
    # In a band, how many rows' weight each row has been given.
    inflation: Array | float = 1.0

    @property
    def columns(self) -> Array:
        """The columns of a dense working set, as rows."""
        assert isinstance(self.operator, Block)
        return self.operator.values

    @property
    def raw_norms(self) -> Array:
        """About the columns' norms before centring, which set how finely they were rounded."""
        return self.norms + self.root_weight * jnp.abs(self.centers)

    def fence(self, coef: Array | float) -> Penalty:
        """Return the norm into whose dual set a θ is brought, if it is to certify `coef`."""
        plausible = self.y_unit * divide(self.root_weight, self.norms)
        return self.penalty.fence(2 * jnp.abs(coef) + plausible)

    def residual(self, coef: Array, y: Array) -> Array:
        operator = self.operator
        fitted = (operator.sparse_matvec if isinstance(operator, Block) else operator.matvec)(coef)
        return jnp.where(self.loss.weights > 0, y - fitted, 0)

    def gather(self, coef: Array, intercept: Array) -> Array:
        return jnp.where(indices(self.ids.size) == 0, intercept, pick(coef, self.ids))

    def scatter(self, values: Array, p: int) -> Array:
        return spread(values, self.ids, p)


def restricted(problem: Problem, operator: Operator, ids: Array) -> Subproblem:
    """Describe the columns that `operator` multiplies by; `ids` includes slot 0."""
    norms, centers = (pick(values, ids) for values in (problem.norms, problem.centers))
    return _described(problem, operator, ids, norms, centers)


def _described(
    problem: Problem, operator: Operator, ids: Array, norms: Array, centers: Array
) -> Subproblem:
    return Subproblem(
        operator=operator,
        ids=ids,
        norms=jnp.where(indices(ids.size) == 0, problem.root_weight * problem.fit_intercept, norms),
        centers=centers,
        penalty=problem.penalty.take(ids),
        loss=problem.loss,
        root_weight=problem.root_weight,
        y_unit=problem.y_unit,
        null_intercept=problem.null.intercept,
        null_objective=problem.null.objective,
    )


def intercept_column(problem: Problem) -> Array:
    return ((problem.loss.weights > 0) & problem.fit_intercept).astype(problem.loss.y.dtype)


def take_columns(problem: Problem, ids: Array) -> Array:
    """Copy columns out of X, with zeros in rows of zero weight: those may hold anything."""
    return jnp.where(problem.loss.weights > 0, problem.design.take(ids), 0)


def working_set(problem: Problem, ids: Array) -> Subproblem:
    """Copy the columns `ids` into a dense block."""
    block = jnp.concatenate([intercept_column(problem)[None], take_columns(problem, ids)])
    return restricted(problem, Block(block), _behind_intercept(problem, ids))


def all_columns(problem: Problem) -> Subproblem:
    """Use the block that a tall X has been copied into."""
    assert isinstance(problem.design, Dense)
    assert problem.design.block is not None
    ids = _behind_intercept(problem, indices(problem.norms.size))
    return restricted(problem, problem.design.block, ids)


def stays_sparse(problem: Problem, n_columns: int) -> bool:
    """Dense columns are faster, as long as they take about as much memory as X's entries."""
    design, n = problem.design, problem.loss.y.size
    if isinstance(design, Stacked):
        return True
    return isinstance(design, Sparse) and n * n_columns > _DENSE_RATIO * design.entries.values.size


def sparse_working_set(problem: Problem, ids: Array) -> Subproblem:
    """Use the columns `ids` of a sparse or a stacked X where they are."""
    operator = WithIntercept(intercept_column(problem), Chosen(problem.design, ids))
    return restricted(problem, operator, _behind_intercept(problem, ids))


def kept_columns(problem: Problem, keep: Array | None, *, pack: bool) -> Subproblem:
    """Use every column in the mask, or all. If `pack`, the others cost nothing, through a copy."""
    design, (_, p), ones = problem.design, problem.design.shape, intercept_column(problem)
    if pack and keep is not None:
        packed, ids = design.restrict(keep)
        return restricted(problem, WithIntercept(ones, packed), _behind_intercept(problem, ids))
    operator: Operator = design if keep is None else Masked(design, keep)
    ids, norms, centers = indices(p), problem.norms, problem.centers
    if keep is not None:
        ids, norms = jnp.where(keep, ids, p), jnp.where(keep, norms, 0)
    padded = (jnp.pad(values, (1, 0)) for values in (norms, centers))
    return _described(
        problem, WithIntercept(ones, operator), _behind_intercept(problem, ids), *padded
    )


def _behind_intercept(problem: Problem, ids: Array) -> Array:
    return jnp.pad(ids, (1, 0), constant_values=problem.design.shape[1])
