"""Tune the penalty by gradient descent on a validation loss."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.array_types import ByColumnLike, MatrixLike, VectorLike
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.call import Call
from jaxqr.boundary.inputs.arrays import as_matrix, as_vector, check_fills, check_finite
from jaxqr.boundary.inputs.checks import check_count, check_flag, levels, positive
from jaxqr.boundary.inputs.labels import by_column, in_order_of_fit, warn_of_other_orders
from jaxqr.boundary.inputs.penalties import checked_penalty
from jaxqr.boundary.programs.store import stored
from jaxqr.boundary.running.meshes import composable
from jaxqr.boundary.solution import Solution
from jaxqr.design import Matrix
from jaxqr.engine.batches import fit_one
from jaxqr.engine.plan import Options
from jaxqr.engine.state import Start
from jaxqr.model.fits import Fits, residuals_of
from jaxqr.model.penalty import Penalty
from jaxqr.model.problem import Data, prepare
from jaxqr.penalties import ElasticNet, GroupLasso
from jaxqr.penalties.group_lasso import GroupPenalty
from jaxqr.primitives.numerics import cast, pinball, select

if TYPE_CHECKING:
    import optax

# The default smoothing, as a share of y's typical distance from its own quantile.
_SMOOTHING_SHARE = 0.25


class Tuned(NamedTuple):
    """The best step of a descent.

    Attributes:
        lam: Its penalty.
        penalty_factor: Its penalty factors, `[p]`, as `solve` takes them.
        fit: Its smoothed fit to the training rows.
        losses: The mean validation loss at every step, `[n_steps]`; NaN where a fit failed.
    """

    lam: Array
    penalty_factor: Array
    fit: Solution
    losses: Array


class _Schedule(NamedTuple):
    """The static arguments of `_descend`.

    optax's version is among them, so that a program stored before an upgrade is not reused.
    """

    optimizer: optax.GradientTransformation | None
    per_feature: bool
    n_steps: int
    optax_version: str


class _Descent(NamedTuple):
    logs: Array
    optimizer_state: optax.OptState
    fit: Fits
    best: tuple[Array, Array, Fits]


@composable
def tune(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    lam: VectorLike,
    X_val: MatrixLike,
    y_val: VectorLike,
    *,
    per_feature: bool = False,
    optimizer: optax.GradientTransformation | None = None,
    n_steps: int = 100,
    penalty: ElasticNet | GroupLasso | None = None,
    sign: ByColumnLike = 0,
    smoothing: VectorLike | None = None,
    fit_intercept: bool = True,
    penalty_factor: ByColumnLike | None = None,
    sample_weight: VectorLike | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Tuned:
    """Descend the pinball loss on validation rows, in one compiled loop of warm-started fits.

    The steps are taken in log λ, or in the logarithms of the penalty factors, and find only a
    local minimum. Arguments not listed here are those of `solve`, for the training rows.

    Args:
        tau: One quantile level.
        lam: The penalty to start from. Above `lambda_max` the gradient is zero.
        X_val: The validation rows' features.
        y_val: Their response.
        per_feature: Tune each penalty factor instead of λ. Zero and infinity stay as they are.
            A `GroupLasso` then needs an `l1_ratio` above zero, since they scale only its lasso.
        optimizer: Any optax optimiser; `optax.adam(0.1)` by default. Each new one compiles anew.
        n_steps: The number of fits.
        smoothing: Must be positive, or the gradient would be zero. The default is a quarter
            of y's typical distance from its τ-quantile.

    Examples:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((120, 7))
        >>> y = 3 * X[:, 2] + rng.standard_t(3, 120)
        >>> tuned = tune(X[:60], y[:60], 0.5, 15.0, X[60:], y[60:], n_steps=20)
        >>> bool(tuned.losses.min() < tuned.losses[0])
        True
    """
    per_feature, n_steps = check_flag("per_feature", per_feature), check_count("n_steps", n_steps)
    call = check_call(
        X, y, tau, lam, penalty=penalty, sign=sign, tol=tol, max_iter=max_iter,
        fit_intercept=fit_intercept, penalty_factor=penalty_factor, sample_weight=sample_weight,
        prefers_host=True,
    )  # fmt: skip
    dtype, p = call.data.y.dtype, call.given.p
    levels("tau", tau, dtype, [0])
    positive("lam", lam, dtype)
    if per_feature and isinstance(own := call.data.penalty, GroupPenalty) and not own.has_lasso:
        raise ValueError(
            "per_feature tunes penalty_factor, which scales only the lasso inside the groups, and "
            "l1_ratio is zero. Raise l1_ratio, or tune λ alone."
        )
    # A width of zero asks `_descend` for the default.
    width = dtype.type(0) if smoothing is None else positive("smoothing", smoothing, dtype)
    warn_of_other_orders(X_val=X_val, y_val=y_val)
    rows = as_matrix(in_order_of_fit("X_val", X_val, call.given.names), name="X_val")
    if rows.shape[1] == p and rows.fills is not None:
        check_fills("X_val", rows, call.given.fills)
        rows = rows if call.given.fills is None else rows.filled_with(call.given.fills)
    validation = rows.astype(dtype), cast(as_vector("y_val", y_val), dtype)
    if validation[0].shape != (*validation[1].shape, p):
        raise ValueError(
            f"X_val and y_val must have shapes (m, {p}) and (m,), "
            f"not {validation[0].shape} and {validation[1].shape}."
        )
    check_finite("X_val", validation[0])
    check_finite("y_val", validation[1])
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError(f"optimizer must be like optax.adam(0.1), not {optimizer!r}.")
    schedule = _Schedule(optimizer, per_feature, n_steps, version("optax"))
    data, lasso = call.with_data(smoothing=width).data, _lasso(call, penalty_factor)
    tuned, fits, changes = _descend(data, call.options, schedule, validation, lasso)
    call = call.with_data(**changes)
    call.report(fits)
    return tuned._replace(fit=call.named(call.rechecked(tuned.fit)))


def _lasso(call: Call, penalty_factor: ByColumnLike | None) -> Penalty:
    """Return the lasso with the user's own factors. Other penalties mix them with `l1_ratio`."""
    given = by_column("penalty_factor", penalty_factor, call.given.labels, 1)
    factors = None if given is None else as_vector("penalty_factor", given)
    return checked_penalty(None, 0, factors, call.given.p, call.data.y.dtype)


@partial(stored, static_argnums=(2,))
def _descend(
    data: Data,
    options: Options,
    schedule: _Schedule,
    validation: tuple[Matrix, Array],
    lasso: Penalty,
) -> tuple[Tuned, Fits, dict[str, object]]:
    """Return the best step, each step's fit without its θ, and the best one's changes to `data`."""
    import optax  # Imported here to keep `import jaxqr` quick.

    given, per_feature, n_steps, _ = schedule
    optimizer = optax.with_extra_args_support(given or optax.adam(0.1))
    assert data.smoothing is not None
    default = _SMOOTHING_SHARE * prepare(data).y_unit
    smoothing = jnp.where(data.smoothing == 0, default, data.smoothing)
    data = replace(data, smoothing=smoothing)

    def problem_at(logs: Array) -> Data:
        if per_feature:
            return replace(data, penalty=data.penalty.weighted(jnp.exp(logs)))
        return replace(data, lams=data.lams * jnp.exp(logs))

    def evaluate(logs: Array, init: Start | None) -> tuple[Array, Fits]:
        fit = fit_one(problem_at(logs), options, init)
        loss = jnp.mean(pinball(residuals_of(fit, *validation), data.tau))
        return jnp.where(fit.converged, loss, jnp.nan), fit

    def step(state: _Descent, _: None) -> tuple[_Descent, tuple[Array, Fits]]:
        (loss, fit), gradient = jax.value_and_grad(evaluate, has_aux=True)(
            state.logs, Start.of(state.fit)
        )
        updates, optimizer_state = optimizer.update(
            gradient, state.optimizer_state, state.logs,
            value=loss, grad=gradient, value_fn=lambda logs: evaluate(logs, Start.of(fit))[0],
        )  # fmt: skip
        # If the fit has failed, take no step. The next fit then continues from where it stopped.
        moved = optax.apply_updates(state.logs, updates), optimizer_state
        logs, optimizer_state = select(jnp.isfinite(loss + gradient.sum()), moved, state[:2])
        is_best = (loss < state.best[0]) | jnp.isnan(state.best[0])
        best = select(is_best, (loss, state.logs, fit), state.best)
        return _Descent(logs, optimizer_state, fit, best), (loss, replace(fit, dual=fit.dual[:0]))

    logs = jnp.zeros_like(data.penalty.factors if per_feature else data.lams)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, logs, None)[1])
    start = _Descent(logs, optimizer.init(logs), blank, (jnp.nan * data.tau, logs, blank))
    end, (losses, fits) = lax.scan(step, start, length=n_steps)
    _, logs, fit = end.best
    factors = lasso.factors * jnp.exp(logs) if per_feature else lasso.factors
    left_out = False if lasso.left_out is None else lasso.left_out
    tuned = Tuned(fit.lam, jnp.where(left_out, jnp.inf, factors), Solution._of(fit, None), losses)
    return tuned, fits, {"smoothing": smoothing, "penalty": problem_at(logs).penalty}
