"""Intervals for chosen coefficients among more controls than rows."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr.array_types import LabelsLike, MatrixLike, VectorLike
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.inputs.arrays import column_positions
from jaxqr.boundary.inputs.checks import check_count, check_flag, positive
from jaxqr.boundary.inputs.frames import as_frame, check_frame, column_epsilons
from jaxqr.boundary.programs.options import program
from jaxqr.boundary.running.meshes import composable
from jaxqr.boundary.running.tracing import if_known, on_device
from jaxqr.design import Dense
from jaxqr.engine.batches import fit_one
from jaxqr.engine.plan import Options
from jaxqr.inference import density
from jaxqr.inference.controls import choice, sparsity
from jaxqr.inference.controls.span import Columns
from jaxqr.inference.limits import effective_count, few_rows_beyond, least_rows, shortages
from jaxqr.inference.result import Inference, from_root
from jaxqr.inference.status import Status, column_name, highest, message, warn_of
from jaxqr.inference.whitening import inverse_hessian, whiten
from jaxqr.model.fits import Status as FitStatus
from jaxqr.model.penalty import Penalty
from jaxqr.model.problem import Data, first_columns, weighted_quantile
from jaxqr.primitives.numerics import dot, indices, pick

# The default `max_controls` is the first number times √n, and at least the second.
_ROOM_PER_ROOT, _LEAST_ROOM = 4, 100
# The refit passes through one row for each coefficient. Counted in full, those zero residuals would
# overstate the density, so they get this weight.
_ON_FIT_SHARE = 0.5
# R's kernel is so wide that it overstates the density in a tail, and understates it at the mode.
# So this share of its width is used.
_WIDTH_SHARE = 0.5


@composable
def debiased(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    columns: int | str | LabelsLike,
    *,
    fit_intercept: bool = True,
    sample_weight: VectorLike | None = None,
    penalty_scale: VectorLike = 1.0,
    max_controls: int | None = None,
) -> Inference:
    """Estimate chosen coefficients and their errors, with all other columns as controls.

    This is double selection. For each chosen column it keeps the controls that predict the column,
    and those that a lasso finds to predict y, and refits on them without a penalty. It assumes
    independent rows, and that few controls matter to either.
    [The guide](inference.md#many-controls) has the details and the measured coverage.

    The function is pure, and works under `jit` and `vmap`.

    Args:
        X: As in `solve`. It may have more columns than rows, and their units do not matter.
        y: The response, `[n]`.
        tau: A quantile level, or a 1-D array of them, which adds a leading axis.
        columns: The position of a column, or several; of a data frame, names too. The result
            holds only these, in this order. Each is estimated separately from the others.
        fit_intercept: Whether the model has an intercept.
        sample_weight: As in `regress`.
        penalty_scale: Multiplies the lasso's penalty and the t statistic that a control needs.
            Above one, fewer controls are selected, and confounders may be missed.
        max_controls: The most controls to select for a column. The default is 4√n, and at least
            100. It is lowered if need be, so that the refit has two rows per coefficient.

    Raises:
        ValueError: If an argument is invalid, a chosen column is a combination of its controls,
            or too many are selected. A traced call gives a `Status` and NaN instead.

    Warns:
        InferenceWarning: If a direct call's standard errors are in doubt.
    """
    X = as_frame(X)
    check_frame("X", X)
    check_frame("y", y)
    call = check_call(
        X, y, tau, fit_intercept=fit_intercept, sample_weight=sample_weight, prefers_host=True
    )
    (n, p, n_rows, labels, *_), dtype, size = (
        call.given,
        call.data.y.dtype,
        1 + call.data.fit_intercept,
    )
    ids, room = column_positions(columns, p, labels), _room(n, p, max_controls, fit_intercept)
    tuning = choice.Tuning(scale=positive("penalty_scale", penalty_scale, dtype))
    data, roundings = call.padded(ids, tuning).data, column_epsilons(X, p).astype(dtype)
    result, fatal = select_and_refit(data, on_device(ids), roundings, tuning, room)

    def report(tau: Array, ids: np.ndarray, fatal: np.ndarray, statuses: np.ndarray) -> None:
        facts = {"rows": n_rows, "size": size, "least": least_rows(size), "dtype": dtype}
        names = [column_name(j, labels) for j in ids.tolist()]
        if fatal.any():
            level, index = divmod(int(fatal.argmax()), ids.size)
            facts |= {"tau": f"{tau.ravel()[level]:g}", "room": room, "column": names[index]}
            raise ValueError(message(fatal.max(), **facts))
        warn_of(statuses, tau, names, remedy="Add a little uniform noise to y.", **facts)

    if_known(report, data.tau, ids, fatal, result._statuses)
    if data.y.size > n:
        result = replace(result, _root=jax.device_put(np.asarray(result._root)[..., :n]))
    return result


def _room(n: int, p: int, max_controls: int | None, fit_intercept: bool) -> int:
    """Return the most controls that may be selected for one column."""
    room = max(_LEAST_ROOM, int(_ROOM_PER_ROOT * n**0.5))
    room = room if max_controls is None else check_count("max_controls", max_controls)
    size = 1 + check_flag("fit_intercept", fit_intercept)
    return max(1, min(room, p - 1, (n - least_rows(size)) // 2))


class Refit(NamedTuple):
    """A target's estimate, and each row's influence on it.

    `fatal` is the status that rules out a result, and `doubtful` the one that puts it in doubt.
    """

    estimate: Array
    influence: Array
    df: Array
    fatal: Array
    doubtful: Array


def refit(data: Data, column: Array, is_selected: Array, roundings: Array, room: int) -> Refit:
    """Regress y on the target and the selected controls, with no penalty and kernel errors."""
    weights, is_selected = data.loss.weights, is_selected.at[column].set(False)
    ids = jnp.nonzero(is_selected, size=room, fill_value=is_selected.size)[0].astype(jnp.int32)
    ids = jnp.append(ids, column)
    block = data.X.take(ids).T
    given = data.fit_intercept, pick(roundings, ids)
    # Controls may repeat each other. The target comes last, so that it never displaces one.
    is_dependent = whiten(*lax.stop_gradient((block, weights)), *given).is_dependent
    basis = whiten(block, weights, *given, is_dependent)
    y = weights * (data.y - weighted_quantile(data.loss) if data.fit_intercept else data.y)
    is_used, size = weights > 0, jnp.sum(~basis.is_absent, dtype=y.dtype)
    whitened = replace(
        data, X=Dense(basis.rows), y=y, penalty=Penalty(jnp.ones(len(basis.back), y.dtype)),
        sample_weight=is_used.astype(y.dtype), fit_intercept=False,
    )  # fmt: skip
    fit = fit_one(whitened, Options("simplex"))

    terms = jnp.abs(y) + dot(jnp.abs(basis.rows), jnp.abs(fit.coef))
    residuals = density.Residuals.of(y - dot(basis.rows, fit.coef), terms, is_used, size)
    shares = jnp.where(indices(y.size) < size, _ON_FIT_SHARE, 1).astype(y.dtype)
    densities = density.by_kernel(residuals, data.tau, _WIDTH_SHARE)
    inverse, is_singular = inverse_hessian(basis, densities.at[residuals.by_size].multiply(shares))
    fatal, doubts = shortages(residuals.n, 1 + data.fit_intercept, data.tau)
    fatal_here = {
        Status.RANK_DEFICIENT: is_dependent[-1],
        Status.TOO_MANY_CONTROLS: (jnp.sum(is_selected) > room) | (2 * size > residuals.n),
    }
    n_behind = effective_count(basis.rows[:, -1] ** 2)
    n_beyond = residuals.n * jnp.minimum(data.tau, 1 - data.tau)
    is_thin = few_rows_beyond(n_behind, residuals.n, data.tau, "debiased")
    doubts_here = {
        Status.FEW_BEYOND: is_thin | (n_beyond < size),
        Status.LONE_ROW: jnp.max(basis.rows[:, -1] ** 2) > 0.9,
        Status.NO_DENSITY: is_singular | density.is_tied(data.y, residuals, data.tau),
        Status.NOT_CONVERGED: ~fit.converged,
    }
    return Refit(
        estimate=dot(basis.back[-1], fit.coef),
        influence=dot(basis.rows, dot(inverse, basis.back[-1])),
        df=residuals.n - size,
        fatal=jnp.where(highest(fatal) > 0, highest(fatal), highest(fatal_here)),
        doubtful=highest(doubts, doubts_here),
    )


@partial(program, static_argnums=(4,))
def select_and_refit(
    data: Data, ids: Array, roundings: Array, tuning: choice.Tuning, room: int
) -> tuple[Inference, Array]:
    """Return the result, and for each level and column any status that makes it NaN."""
    # Drop the columns of padding: the threshold for selecting a control grows with p.
    data = first_columns(data, roundings.size)
    is_valid = (data.loss.weights >= 0).all() & (tuning.scale > 0) & jnp.isfinite(tuning.scale)
    if data.sample_weight is not None:
        weights = data.sample_weight
        data = replace(data, sample_weight=weights / jnp.mean(weights, where=weights > 0))
    fixed, tuning = lax.stop_gradient((data, tuning))
    columns, taus = Columns.of(fixed), jnp.atleast_1d(data.tau)

    def of_column(column: Array) -> Refit:
        strong, span = choice.for_target(columns, column, tuning, room)
        span = span.with_column(columns, column)
        void = {Status.RANK_DEFICIENT: sparsity.is_spanned(columns, column, roundings.max())}
        dense = {Status.NOT_SPARSE: sparsity.is_dense(columns, column, strong)}

        def at_level(tau: Array) -> Refit:
            level = replace(fixed, tau=lax.stop_gradient(tau))
            selected, status = choice.for_response(level, columns, span, tuning)
            found = refit(replace(data, tau=tau), column, selected.is_member, roundings, room)
            is_invalid = ~is_valid | (column < 0) | (column >= data.X.shape[1])
            is_invalid |= status == int(FitStatus.INVALID_INPUT)
            failed = highest({Status.NOT_CONVERGED: status != int(FitStatus.CONVERGED)})
            return found._replace(
                fatal=highest(found.fatal, void, {Status.INVALID_INPUT: is_invalid}),
                doubtful=highest(found.doubtful, failed, dense),
            )

        return lax.map(at_level, taus)

    def gathered(found: Refit, tau: Array) -> tuple[Inference, Array]:
        status = jnp.where(found.fatal > 0, found.fatal, found.doubtful)
        result = from_root(
            found.estimate, found.influence, found.df, tau, status,
            is_void=found.fatal > 0, rank=None, has_intercept=False,
        )  # fmt: skip
        return result, found.fatal

    results = jax.vmap(gathered, (1, 0))(lax.map(of_column, ids), taus)
    return results if data.tau.ndim else jax.tree.map(lambda field: field[0], results)
