"""Derivatives of a fit, from its optimality conditions; the solver plays no part in them.

θ is the dual point, r a row's residual and s its weight. The *box* is s(τ - 1) ≤ θ ≤ sτ.
On the support S the columns satisfy X_Sᵀθ = the penalty's slope. A *free* row, whose θ lies
inside its box, satisfies r = h θ / s, where the smoothing h is zero for the exact loss.
Every other row has θ fixed at a side of the box.

A fit that has not converged does not meet these conditions. The caller chooses whether its
derivatives are NaN, or zero, or *kept*: worked out as if its support and free rows were optimal.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqr.array_types import as_leaf
from jaxqr.derivatives.curved_system import solve_with_curvature
from jaxqr.derivatives.linear_system import solve_on_support
from jaxqr.design import Matrix
from jaxqr.model.fits import Fits, Status, is_failure
from jaxqr.model.loss import Loss
from jaxqr.model.penalty import Penalty
from jaxqr.model.problem import Data, Problem, make_view, prepare
from jaxqr.primitives.numerics import divide, dot, epsilon, numpy_promotion

Extra = TypeVar("Extra")

UNCONVERGED = ("nan", "zero", "keep")

# A residual below eps to this power, in units of y, counts as zero.
_ZERO_RESIDUAL = 0.7


def differentiable(
    fit: Callable[[Data, Extra], Fits],
    unconverged: str,
    *,
    has_cap: bool = False,
    instead: Callable[[Data, Extra], Fits] | None = None,
) -> Callable[[Data, Extra], Fits]:
    """Give `fit(data, hints)` its derivative in `data`. `unconverged` is one of `UNCONVERGED`.

    If a derivative is taken, the fit comes from the function to use `instead`, if there is one.
    """
    wrapped = jax.custom_jvp(fit)
    at_primals = (
        wrapped if instead is None else differentiable(instead, unconverged, has_cap=has_cap)
    )

    def jvp(primals: tuple[Data, Extra], tangents: tuple[Data, Extra]) -> tuple[Fits, Fits]:
        solution = at_primals(*primals)
        return solution, _tangent(primals[0], solution, tangents[0], unconverged, has_cap)

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


class _RowStates(NamedTuple):
    """Each row's residual and slope θ / s, and whether it is free; by λ, then by row."""

    residual: Array
    slope: Array
    is_free: Array


class _Moves(NamedTuple):
    """The tangents of the inputs, and their effects with the coefficients and θ held fixed.

    The first three are the same at every λ, and the others have an axis for it.
    """

    level: Array
    smoothing: Array
    weights: Array
    residual: Array
    penalty: Array
    # The change in each column's optimality condition: the penalty's slope less X_jᵀθ.
    imbalance: Array


class _Changes(NamedTuple):
    """The tangents of those fields of a `Solution` that depend on the fit."""

    coef: Array
    intercept: Array
    dual: Array
    objective: Array


@numpy_promotion()
def _tangent(data: Data, solution: Fits, change: Data, unconverged: str, has_cap: bool) -> Fits:
    # The solvers' copy of X has zeros in rows of zero weight. The derivative in those weights
    # needs the true rows.
    problem = prepare(data, make_view(data, all_rows=True))
    changes = {"nan": _or_nan, "zero": _or_zero, "keep": _as_it_stands}[unconverged]
    if has_cap and unconverged == "nan":
        changes = _or_nan_within_cap
    no_tangent = as_leaf(np.zeros(data.lams.shape, jax.dtypes.float0))
    return Fits(
        **changes(problem, data, solution, change)._asdict(),
        lam=_dense(change.lams, data.lams),
        tau=jnp.broadcast_to(_dense(change.tau, data.tau), data.lams.shape),
        gap=jnp.zeros_like(solution.gap),
        status=no_tangent,
        n_iter=no_tangent,
        n_kept=no_tangent,
    )


def _or_nan(problem: Problem, data: Data, solution: Fits, change: Data) -> _Changes:
    found = _changes(problem, solution, _rows(problem, solution), _moves(data, solution, change))
    return _nan_unless(solution.converged, found)


def _or_nan_within_cap(problem: Problem, data: Data, solution: Fits, change: Data) -> _Changes:
    """A λ beyond the cap has not failed, so it must not spread NaN through a gradient."""
    return _nan_unless(~is_failure(solution.status), _or_zero(problem, data, solution, change))


def _or_zero(problem: Problem, data: Data, solution: Fits, change: Data) -> _Changes:
    """Mask what goes into the linear system, as well as what comes out.

    Reverse mode runs from the outputs to the inputs, and a failed fit's system can turn a zero
    into NaN on the way.
    """
    is_sound = solution.converged

    def masked(values: Array) -> Array:
        return jnp.where(is_sound.reshape(-1, *[1] * (values.ndim - 1)), values, 0)

    def if_any_is_sound(tangent: Array | SymbolicZero) -> Array | SymbolicZero:
        is_zero = isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0
        return tangent if is_zero else jnp.where(is_sound.any(), tangent, 0)  # type: ignore[arg-type]

    solution = replace(solution, coef=masked(solution.coef), dual=masked(solution.dual))
    # X's tangent meets only `coef` and `dual`, which are masked already. Masking it too would make
    # a copy of it for each member of a `vmap`.
    moves = _moves(data, solution, replace(jax.tree.map(if_any_is_sound, change), X=change.X))
    shared = (jnp.atleast_1d(move)[None] for move in moves[:3])
    moves = _Moves(*map(masked, (*shared, *moves[3:])))
    return jax.tree.map(masked, _changes(problem, solution, _rows(problem, solution), moves))


def _as_it_stands(problem: Problem, data: Data, solution: Fits, change: Data) -> _Changes:
    """Differentiate unconverged fits too.

    Their θ was scaled down to make it feasible, so it is rebuilt from the signs of the residuals.
    """
    rows, loss, is_sound = _rows(problem, solution), problem.loss, solution.converged[:, None]
    # A vertex passes through no more rows than it has non-zero coefficients, with the intercept.
    n_used = jnp.sum(solution.coef != 0, axis=1, keepdims=True) + problem.fit_intercept
    distances = jnp.where(rows.is_free, jnp.abs(lax.stop_gradient(rows.residual)), jnp.inf)
    is_nearest = jnp.argsort(jnp.argsort(distances, axis=1), axis=1) < n_used
    is_free = rows.is_free & (is_nearest | is_sound | (_smoothing(loss) > 0))
    slope = jnp.where(is_free, rows.slope, _sides(loss, rows.residual))
    solution = replace(solution, dual=jnp.where(is_sound, solution.dual, loss.weights * slope))
    rows, moves = _RowStates(rows.residual, slope, is_free), _moves(data, solution, change)
    found = _changes(problem, solution, rows, moves, must_be_finite=True)

    # Away from the optimum, the coefficients' own change moves the objective too.
    given, duals = data.X, solution.dual
    gradient = problem.penalty.slopes(solution.lam[:, None], solution.coef) - given.rmatvec(duals)
    drift = jnp.sum(gradient * found.coef, axis=1) - jnp.sum(duals, axis=1) * found.intercept
    found = found._replace(objective=found.objective + ~solution.converged * drift)
    return _nan_unless(solution.status != int(Status.INVALID_INPUT), found)


def _nan_unless(is_sound: Array, changes: _Changes) -> _Changes:
    # A product passes the NaN on in reverse mode too, where a selection would not.
    trust = jnp.where(is_sound, jnp.ones((), changes.objective.dtype), jnp.nan)
    return jax.tree.map(lambda a: trust.reshape(-1, *[1] * (a.ndim - 1)) * a, changes)


def _changes(
    problem: Problem,
    solution: Fits,
    rows: _RowStates,
    moves: _Moves,
    must_be_finite: bool = False,
) -> _Changes:
    """Return the tangents that keep the fit optimal when its inputs make these `moves`.

    If there are none, the result is NaN, or an approximation if it `must_be_finite`.
    """
    weights = problem.loss.weights
    forced = moves.weights * rows.slope + jnp.where(rows.is_free, 0, weights * moves.level)
    imbalances = (
        -jnp.sum(forced, axis=1, keepdims=True),
        moves.imbalance - problem.design.rmatvec(forced),
    )
    solve = partial(solve_on_support, problem)
    if not problem.penalty.is_linear:
        solve = partial(solve_with_curvature, problem, solution.lam)
    d_fit, d_free = solve(
        solution.coef,
        jnp.where(rows.is_free, weights, 0),
        moves.residual - moves.smoothing * rows.slope,
        jnp.concatenate(imbalances, axis=1),
        must_be_finite=must_be_finite,
    )
    return _Changes(
        coef=d_fit[:, 1:],
        intercept=d_fit[:, 0] - dot(d_fit[:, 1:], problem.centers),
        dual=forced + d_free,
        objective=_objective_tangent(problem.loss, solution.dual, rows, moves),
    )


def _moves(data: Data, solution: Fits, change: Data) -> _Moves:
    def penalty_terms(lams: Array, penalty: Penalty) -> tuple[Array, Array]:
        fit = lams[:, None], solution.coef
        return penalty.values(*fit), penalty.slopes(*fit)

    given = data.lams, data.penalty
    changes = jax.tree.map(_dense, (change.lams, change.penalty), given)
    penalties, imbalance = jax.jvp(penalty_terms, given, changes)[1]
    residual = jnp.broadcast_to(_dense(change.y, data.y), solution.dual.shape)
    if (moved := _products_tangent(data.X, change.X, solution)) is not None:
        residual, imbalance = residual - moved[0], imbalance - moved[1]
    return _Moves(
        level=_dense(change.tau if change.sides is None else change.sides.right, data.loss.right),
        smoothing=_dense(change.smoothing, data.tau),
        weights=_dense(change.sample_weight, data.y),
        residual=residual,
        penalty=jnp.sum(penalties, axis=1),
        imbalance=imbalance,
    )


def _objective_tangent(loss: Loss, dual: Array, rows: _RowStates, moves: _Moves) -> Array:
    """By the envelope theorem, the solution's own change has no first-order effect."""
    (residual, slope, _), h = rows, _smoothing(loss)
    by_row = dual * moves.residual + moves.weights * slope * (residual - h * slope / 2)
    by_row += loss.weights * (moves.level * (residual - h * slope) - moves.smoothing * slope**2 / 2)
    return jnp.sum(by_row, axis=1) + moves.penalty


def _rows(problem: Problem, solution: Fits) -> _RowStates:
    """A row of zero weight gets a slope too, for the derivative in its weight."""
    loss, dual, h = problem.loss, solution.dual, _smoothing(problem.loss)
    intercept = jax.vmap(problem.centered)(solution.intercept, solution.coef)[:, 0]
    intercept += problem.null.intercept
    residual = problem.y_given - intercept[:, None] - problem.design.matvec(solution.coef)
    # At the optimum, either a row's residual is zero or its θ is at a side of the box. For an
    # inexact fit, go by whichever is nearer to being true.
    room = divide(loss.room(dual), loss.weights) + epsilon(dual.dtype) ** _ZERO_RESIDUAL
    on_fit = (jnp.abs(residual) <= room * problem.y_unit) & (loss.weights > 0)
    side, scaled = _sides(loss, residual), divide(residual, h)
    is_free = jnp.where(h > 0, (loss.tau - 1 < scaled) & (scaled < loss.tau), on_fit)
    slope = jnp.where(is_free, jnp.where(h > 0, scaled, divide(dual, loss.weights)), side)
    return _RowStates(residual, slope, is_free)


def _sides(loss: Loss, residual: Array) -> Array:
    return jnp.where(residual > 0, loss.right, loss.left)


def _smoothing(loss: Loss) -> Array:
    return jnp.zeros_like(loss.tau) if loss.smoothing is None else loss.smoothing


def _dense(tangent: Array | SymbolicZero | None, like: Array) -> Array:
    if not jnp.issubdtype(like.dtype, jnp.floating):
        return as_leaf(np.zeros(like.shape, jax.dtypes.float0))
    return jnp.zeros_like(like) if tangent is None or isinstance(tangent, SymbolicZero) else tangent


def _products_tangent(X: Matrix, tangent: Matrix, fits: Fits) -> tuple[Array, Array] | None:
    """Return the changes in X times the coefficients and in Xᵀθ, or None if X does not move."""
    leaves, structure = jax.tree.flatten(X)
    changes = {
        k: each
        for k, each in enumerate(jax.tree.leaves(tangent))
        if not isinstance(each, SymbolicZero) and each.dtype != jax.dtypes.float0
    }

    def products(moved: dict[int, Array]) -> tuple[Array, Array]:
        X = jax.tree.unflatten(structure, [moved.get(k, leaf) for k, leaf in enumerate(leaves)])
        return X.matvec(fits.coef), X.rmatvec(fits.dual)

    return jax.jvp(products, ({k: leaves[k] for k in changes},), (changes,))[1] if changes else None
