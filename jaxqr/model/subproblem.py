"""A problem restricted to some of its columns, and perhaps of its rows: all that a solver sees."""

from dataclasses import replace
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxqr.design import Matrix
from jaxqr.design.normal import Piece
from jaxqr.design.operators import Block, Chosen, Masked, Operator, WithIntercept
from jaxqr.design.rows import Rows
from jaxqr.model.loss import Loss
from jaxqr.model.penalty import Penalty
from jaxqr.model.problem import Problem
from jaxqr.primitives.numerics import (
    divide,
    entry,
    epsilon,
    indices,
    pick,
    scramble,
    spread,
    with_entry,
)
from jaxqr.primitives.selection import nonzeros
from jaxqr.primitives.shapes import ByRow, BySlot, Coefficients, Scalar

# A sign constraint is an exact (big-M) penalty. Its slope is this multiple of a bound on |X_jᵀθ|
# over the dual box, so the forbidden sign never pays.
_BIG_M = 4.0
# Ties are broken by perturbing y by eps to this power, relative to its size: 1e-10 in float64.
_PERTURBATION = 0.64


class Sample(NamedTuple):
    """How a band, which is a weighted sample of the rows, relates to the whole problem.

    Attributes:
        n_all_rows: The number of rows in the whole problem.
        inflation: How many rows each row of the band stands for: its inverse sampling probability.
        dual: The band's θ when it was drawn.
        correlation: Xᵀθ at that time, summed over all the rows.
    """

    n_all_rows: int
    inflation: ByRow
    dual: ByRow
    correlation: BySlot

    def change(self, dual: ByRow) -> ByRow:
        """Return `dual` minus the sample's own θ, with differences of mere rounding set to zero.

        A heavily weighted row has a large rounding error, which would violate the equalities.
        """
        change = dual - self.dual
        return jnp.where(jnp.abs(change) > 2 * epsilon(dual.dtype) * jnp.abs(dual), change, 0)


class Subproblem(NamedTuple):
    """Some columns of X in a fixed number of slots, with all that a solver needs to fit them.

    Slot 0 holds the intercept's column, which is zero if no intercept is fitted.

    Attributes:
        ids: Each slot's column of X, or p for slot 0 and for empty slots.
        norms: The columns' weighted norms after centring. A solver leaves a zero one's slot alone.
        centers: What centring has subtracted from each column.
        root_weight: The square root of the sum of all the rows' weights.
        y_unit: The typical size of y.
        null_intercept: The intercept of the fit with no slopes, already subtracted from `loss.y`.
        null_objective: The loss of that fit.
        is_whole: Whether slot j + 1 holds column j, for every column of X.
        perturbation: What an exact solver adds to y, to break ties.
        sample: How the rows were sampled, if they are a band.
        rows: The same matrix as `operator`, by rows. Only a large, dense X on a CPU has it, and
            only if the subproblem has all its columns and rows.
    """

    operator: Operator
    ids: Int[Array, "slots"]
    norms: BySlot
    centers: BySlot
    penalty: Penalty
    loss: Loss
    root_weight: Scalar
    y_unit: Scalar
    null_intercept: Scalar
    null_objective: Scalar
    is_whole: bool
    on_cpu: bool
    perturbation: ByRow | float = 0.0
    sample: Sample | None = None
    rows: Rows | None = None

    @property
    def block(self) -> Block | None:
        """The operator, if it is a dense working set."""
        return self.operator if isinstance(self.operator, Block) else None

    @property
    def columns(self) -> Float[Array, "slots rows"]:
        """The columns of a dense working set, as rows."""
        assert self.block is not None
        return self.block.values

    def pieces(self) -> list[Piece]:
        """Return the pieces of a `whole` subproblem that is not dense."""
        ones, design = cast(WithIntercept, self.operator)
        return [Piece(1, ones[:, None]), *cast(Matrix, design).pieces()]

    @property
    def inflation(self) -> ByRow | float:
        return 1.0 if self.sample is None else self.sample.inflation

    @property
    def n_all_rows(self) -> int:
        return self.loss.y.size if self.sample is None else self.sample.n_all_rows

    @property
    def raw_norms(self) -> BySlot:
        """Bounds on the columns' norms before centring, which set the size of their rounding."""
        return self.norms + self.root_weight * jnp.abs(self.centers)

    def lipschitz_norm(self, coef: BySlot | float) -> Penalty:
        """Return the norm into whose dual set θ must be shrunk, to certify `coef`.

        That is the penalty itself, if it is a norm. For the elastic net it is a lasso as steep as
        the net is at twice `coef` plus a coefficient of plausible size.
        """
        plausible = self.y_unit * divide(self.root_weight, self.norms)
        return self.penalty.lipschitz_norm(2 * jnp.abs(coef) + plausible)

    def perturbed(self, share: Scalar | float = 1.0) -> "Subproblem":
        """Add a tiny pseudo-random perturbation, since ties in y can make pivoting cycle."""
        y = self.loss.y
        size = share * epsilon(y.dtype) ** _PERTURBATION * (self.y_unit + jnp.abs(y))
        return self._replace(perturbation=size * (scramble(y.size, y.dtype) - 0.5))

    def without(self, is_out: Bool[Array, "columns"]) -> "Subproblem":
        """Hold these columns' coefficients at zero. The subproblem must have every column.

        The operator stays as it is, so that λ with different masks can share its factorisation.
        """
        left_out = self.penalty.left_out
        left_out = jnp.pad(is_out, (1, 0)) | (False if left_out is None else left_out)
        return self._replace(penalty=replace(self.penalty, left_out=left_out))

    def column_slopes(self, lam: Scalar) -> tuple[BySlot, BySlot]:
        """Return how fast a linear penalty rises to the left of zero, and to the right."""
        strengths, signs = self.penalty.strengths(lam), self.penalty.signs
        if signs is None:
            return strengths, strengths
        big_m = _BIG_M * self.norms * self.root_weight
        return strengths + big_m * (signs > 0), strengths + big_m * (signs < 0)

    def fitted(self, coef: BySlot) -> ByRow:
        fitted = cast(Block | WithIntercept, self.operator).sparse_matvec(coef)
        return jnp.where(self.loss.weights > 0, fitted, 0)

    def residual(self, coef: BySlot) -> ByRow:
        return jnp.where(self.loss.weights > 0, self.loss.y - self.fitted(coef), 0)

    def correlation(self, dual: ByRow) -> BySlot:
        """Return Xᵀθ.

        On a band, update the product over all the rows by the change in θ. Summing afresh would
        lose digits, since the large terms of the heavily weighted rows cancel.
        """
        if self.sample is None:
            return Block(self.columns).bounded_rmatvec(dual)
        return self.sample.correlation + self.operator.rmatvec(self.sample.change(dual))

    def gather(self, coef: Coefficients) -> BySlot:
        return coef if self.is_whole else pick(coef, self._positions)

    def scatter(self, coef: BySlot, p: int) -> Coefficients:
        return coef if self.is_whole else spread(coef, self._positions, p + 1)

    def written(self, values: BySlot, others: Coefficients) -> Coefficients:
        """Return `others`, with the entries of this subproblem's columns replaced by `values`."""
        return others.at[self._positions].set(values, mode="drop", wrap_negative_indices=False)

    @property
    def _positions(self) -> Int[Array, "slots"]:
        return jnp.where(indices(self.ids.size) == 0, 0, self.ids + 1)


def whole(problem: Problem) -> Subproblem:
    """Use every column of X, without copying it."""
    design = problem.design
    return _restricted(
        problem, design.block or WithIntercept(intercept_column(problem), design), None
    )


class HeldColumns(NamedTuple):
    """The `ids` and the `columns` of an earlier working set of the same size."""

    ids: Int[Array, "slots"]
    columns: Float[Array, "slots rows"]

    @classmethod
    def empty(cls, problem: Problem, size: int) -> "HeldColumns":
        ids = jnp.full(size + 1, problem.norms.size, jnp.int32)
        return cls(ids, jnp.pad(intercept_column(problem)[None], ((0, size), (0, 0))))


def working_set(
    problem: Problem, ids: Int[Array, "chosen"] | None, held: HeldColumns | None = None
) -> Subproblem:
    """Copy the columns `ids`, or all, into a dense block, unless X is already stored as one."""
    if ids is None and problem.design.block:
        return whole(problem)
    if ids is not None and held is not None:
        held = _refilled(problem, ids, held)
        return _restricted(problem, Block(held.columns), held.ids[1:])
    columns = take_columns(problem, indices(problem.norms.size) if ids is None else ids)
    block = jnp.concatenate([intercept_column(problem)[None], columns])
    return _restricted(problem, Block(block), ids)


def sparse_working_set(problem: Problem, ids: Int[Array, "chosen"]) -> Subproblem:
    """Use the columns `ids` of an X that is not explicit, without copying them."""
    operator = WithIntercept(intercept_column(problem), Chosen(problem.design, ids))
    return _restricted(problem, operator, ids)


def kept_columns(problem: Problem, keep: Bool[Array, "columns"], *, pack: bool) -> Subproblem:
    """Use the columns in `keep`. With `pack` they are copied, so that products skip the others."""
    design, p = problem.design, keep.size
    operator, ids = (
        design.restrict(keep) if pack else (Masked(design, keep), jnp.where(keep, indices(p), p))
    )
    return _restricted(problem, WithIntercept(intercept_column(problem), operator), ids)


def intercept_column(problem: Problem) -> ByRow:
    return ((problem.loss.weights > 0) & problem.fit_intercept).astype(problem.loss.y.dtype)


def take_columns(problem: Problem, ids: Int[Array, "chosen"]) -> Float[Array, "chosen rows"]:
    """Copy columns out of X, with zeros in rows of zero weight: those may hold anything."""
    return jnp.where(problem.loss.weights > 0, problem.design.take(ids), 0)


def _refilled(problem: Problem, ids: Int[Array, "chosen"], held: HeldColumns) -> HeldColumns:
    """Read the columns `ids` that are not `held`, each into the place of one that is not wanted."""
    p = problem.norms.size
    is_wanted, is_held = (spread(jnp.ones_like(each), each, p) for each in (ids, held.ids))
    missing, n_missing = nonzeros((pick(is_held, ids) == 0) & (ids < p))
    free, _ = nonzeros(pick(is_wanted, held.ids[1:]) == 0)

    def copy(k: Array, held: HeldColumns) -> HeldColumns:
        column, slot = entry(ids, entry(missing, k)), entry(free, k) + 1
        values = take_columns(problem, column[None])[0]
        return HeldColumns(
            with_entry(held.ids, slot, column), with_entry(held.columns, slot, values)
        )

    return lax.fori_loop(0 * n_missing, n_missing, copy, held)


def _restricted(problem: Problem, operator: Operator, ids: Array | None) -> Subproblem:
    p, is_whole = problem.norms.size, ids is None
    slots = jnp.pad(indices(p) if ids is None else ids, (1, 0), constant_values=p)
    norms, centers = (
        jnp.pad(values, (1, 0)) if is_whole else pick(values, slots)
        for values in (problem.norms, problem.centers)
    )
    own_norm = problem.root_weight * problem.fit_intercept
    return Subproblem(
        operator=operator,
        ids=slots,
        norms=jnp.where(indices(slots.size) == 0, own_norm, norms),
        centers=centers,
        penalty=problem.penalty.take(slots),
        loss=problem.loss,
        root_weight=problem.root_weight,
        y_unit=problem.y_unit,
        null_intercept=problem.null.intercept,
        null_objective=problem.null.objective,
        is_whole=is_whole,
        on_cpu=problem.on_cpu,
        rows=problem.design.by_rows(problem.fit_intercept) if is_whole else None,
    )
