"""Cross-validation, with folds as sample weights so that one compilation serves them all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr.array_types import ByColumnLike, LabelsLike, MatrixLike, VectorLike
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.call import ALL_CAPPED, GRID_SIZE, Call
from jaxqr.boundary.inputs.arrays import as_array
from jaxqr.boundary.inputs.checks import check_choice, check_count, check_values
from jaxqr.boundary.inputs.clusters import are_fold_labels, held_out_by_label
from jaxqr.boundary.inputs.labels import warn_of_other_orders
from jaxqr.boundary.programs.options import program
from jaxqr.boundary.programs.store import stored
from jaxqr.boundary.running.memory import check_memory
from jaxqr.boundary.running.meshes import composable
from jaxqr.boundary.running.tracing import host_or_jax, map_fits, raise_if
from jaxqr.boundary.running.warning import one_warning
from jaxqr.engine.state import Start
from jaxqr.model.fits import Fits, Status
from jaxqr.model.problem import Data
from jaxqr.penalties import ElasticNet, GroupLasso
from jaxqr.primitives.numerics import cast, divide, dot, pinball
from jaxqr.primitives.reductions import count
from jaxqr.selection.reweighting import Reweighting, convex_part
from jaxqr.selection.searching import Scores, run_length, search

RULES = ("min", "1se")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CrossValidation:
    """Held-out losses along a path, as a pytree. An array `tau` adds an axis before λ's.

    Attributes:
        lam: The penalties, on the scale of a fit to all rows, `[..., L]`.
        tau: The quantile level, `[...]`.
        fold_loss: Each fold's mean held-out pinball loss, `[K, ..., L]`.
        fold_weight: Each fold's held-out weight, `[K]`.
        converged: Whether every fold's fit converged, `[..., L]`.
    """

    lam: Array
    tau: Array
    fold_loss: Array
    fold_weight: Array
    converged: Array

    @property
    def loss(self) -> Array:
        """The mean held-out loss, `[..., L]`."""
        return _moments(self)[0]

    @property
    def standard_error(self) -> Array:
        """The standard error of `loss` across folds; zero if there is only one."""
        return _moments(self)[1]

    def best_index(self, *, rule: str = "min") -> Array:
        """Return the index of the chosen λ, for each level.

        Only a λ at which every fold converged is chosen, unless there is none.

        Args:
            rule: `"min"` takes the least loss, and `"1se"` the largest λ whose loss is
                within one standard error of that.
        """
        check_choice("rule", rule, RULES)
        return _best_index(self, rule)

    def best_lam(self, *, rule: str = "min") -> Array:
        """Return the λ at `best_index`, or NaN if no λ converged with a finite loss."""
        lam = jnp.take_along_axis(self.lam, self.best_index(rule=rule)[..., None], axis=-1)
        return jnp.where(
            (self.converged & jnp.isfinite(self.loss)).any(axis=-1), lam[..., 0], jnp.nan
        )


@stored
def _moments(result: CrossValidation) -> tuple[Array, Array]:
    shares = result.fold_weight / jnp.sum(result.fold_weight)
    losses = jnp.moveaxis(result.fold_loss, 0, -1)
    mean = dot(losses, shares)
    variance = dot((losses - mean[..., None]) ** 2, shares)
    return mean, jnp.sqrt(divide(variance, jnp.sum(jnp.sign(shares)) - 1))


@partial(stored, static_argnums=(1,))
def _best_index(result: CrossValidation, rule: str) -> Array:
    loss, error = _moments(result)
    is_sound = result.converged & jnp.isfinite(loss)
    loss = jnp.where(is_sound | ~is_sound.any(axis=-1, keepdims=True), loss, jnp.nan)
    least = jnp.nanargmin(loss, axis=-1, keepdims=True)
    allowed = jnp.take_along_axis(loss + error if rule == "1se" else loss, least, axis=-1)
    return jnp.argmax(jnp.where(loss <= allowed, result.lam, -1), axis=-1)


@composable
def cross_validate(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    lams: VectorLike | None = None,
    *,
    folds: int | LabelsLike | tuple[MatrixLike, MatrixLike] = 5,
    penalty: str | ElasticNet | GroupLasso | None = "lasso",
    sign: ByColumnLike = 0,
    concavity: float | None = None,
    standardize: bool = False,
    fit_intercept: bool = True,
    penalty_factor: ByColumnLike | None = None,
    sample_weight: VectorLike | None = None,
    smoothing: VectorLike = 0.0,
    solver: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    max_size: int | None = None,
) -> CrossValidation:
    """Fit a path on each fold's training rows, and measure its loss on the held-out ones.

    In each fold, λ is multiplied by the training rows' share of the total weight, since it weighs
    against a sum of losses. `standardize` uses only the training rows. Arguments not listed here
    are those of `path` and `reweighted`.

    Args:
        lams: The penalties, which are all fitted. By default the search goes down the grid of
            `path` [as far as is useful](selection.md#where-cross-validation-stops).
        folds: A number of folds, into which the rows are dealt in a fixed random order.
            Or a fold's label for each row, where -1 is never held out.
            Or a pair of `[K, n]` masks: the training rows, and the held-out rows.
        penalty: A name that `reweighted` takes, or one of `jaxqr.penalties`. None is the lasso,
            as in `path`.
        smoothing: Smooths the fits' loss. The held-out loss is never smoothed, so that different
            widths can be compared.
        max_size: As in `path`, for each fold. The default grid ends before the first λ that is
            capped in any. In `lams`, such a λ has an infinite loss and has not `converged`.

    Examples:
        >>> import numpy as np, jaxqr
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 7))
        >>> y = 3 * X[:, 2] + rng.standard_t(3, 60)
        >>> result = cross_validate(X, y, 0.5)
        >>> bool(result.best_lam(rule="1se") >= result.best_lam())
        True
    """
    penalty = "lasso" if penalty is None else penalty
    call = check_call(
        X, y, tau, np.zeros(GRID_SIZE) if lams is None else lams, lam_name="lams", lam_ndims=(1,),
        penalty=convex_part(penalty), sign=sign, solver=solver, tol=tol, max_iter=max_iter,
        fit_intercept=fit_intercept, penalty_factor=penalty_factor, sample_weight=sample_weight,
        smoothing=smoothing, max_size=max_size,
    ).placed()  # fmt: skip
    warn_of_other_orders(X=X, folds=folds)
    masks = _masks(folds, call.data)
    scheme = Reweighting.checked(call, penalty, concavity, None, standardize)
    scheme = scheme._replace(skips_repeats=lams is None)

    def fit_folds(lams: Array, starts: Start | None) -> tuple[Scores, Start]:
        def fit_fold(train: Array, test: Array, start: Start | None) -> tuple[Scores, Start]:
            return score_fold(replace(call, start=start), scheme, lams, train, test)[:2]

        return map_fits(fit_fold, call.data, *masks, starts)

    with one_warning():
        if lams is None:
            grid = scheme.first_fit(call).default_grid(run=run_length(call.data, GRID_SIZE))
            tried, scores, _ = search(fit_folds, call.data, grid, len(masks[0]))
        else:
            tried, scores = call.data.lams, fit_folds(call.data.lams, None)[0]
    if max_size is not None:
        raise_if(scores.is_capped.any(axis=0).all(axis=-1).any(), ALL_CAPPED)
    return summarise(call.data.tau, tried, scores)


def _masks(folds: Any, data: Data) -> tuple[Array, Array]:
    n = data.y.size
    if are_fold_labels(folds):
        held_out = held_out_by_label("folds", folds, n)
        folds = ~held_out, held_out
    elif hasattr(folds, "split"):
        raise ValueError(
            "folds takes a number, labels or masks. For a splitter use QuantileLassoCV."
        )
    elif not isinstance(folds, tuple | list):
        if check_count("folds", folds, least=2) > n:
            raise ValueError(f"folds is {folds}, but X has only {n} rows.")
        check_memory(18 * folds * n, "Cross-validation", "Take fewer folds.")
        held_out = np.random.default_rng(0).permutation(n) % folds == np.arange(folds)[:, None]
        folds = ~held_out, held_out
    masks = [cast(as_array("folds", mask), data.y.dtype) for mask in folds]
    shapes = [mask.shape for mask in masks]
    if len(masks) != 2 or shapes[0] != shapes[1] or shapes[0][1:] != (n,) or 0 in shapes[0]:
        raise ValueError(
            f"folds must be a number, {n} labels, or two masks of shape (K, {n}), not {shapes}."
        )
    for mask in masks:
        check_values("folds", mask, lambda values: values >= 0, "non-negative")
    return masks[0], masks[1]


def score_fold(
    call: Call, scheme: Reweighting, lams: Array, train: Array, test: Array
) -> tuple[Scores, Start, Fits]:
    """Return a fold's scores, its last lasso as a start for smaller λ, and all its fits."""
    weights, lams, is_empty = _training_part(replace(call.data, lams=lams), train)
    raise_if(is_empty, "One of the folds has no training row with a positive sample_weight.")
    lasso, fits = scheme.lasso_and_fit(call.with_data(sample_weight=weights, lams=lams))
    return *_held_out(call.data, lasso, fits, test), fits


@program
def _training_part(data: Data, train: Array) -> tuple[Array, Array, Array]:
    weights = data.loss.weights * train
    return weights, data.lams * jnp.sum(weights) / jnp.sum(data.loss.weights), ~jnp.any(weights)


@partial(program, static_argnums=(4,))
def _scores(
    data: Data, lasso: Fits, fits: Fits, test: Array, needs_derivative: bool
) -> tuple[Scores, Start]:
    weights, is_capped = data.loss.weights * test, fits.status == int(Status.CAPPED)
    product = data.X.matvec if needs_derivative else data.X.sparse_matvec
    fitted = product(fits.coef.reshape(-1, data.X.shape[1])).reshape(*fits.lam.shape, -1)
    losses = pinball(data.y - (fitted + fits.intercept[..., None]), fits.tau[..., None])
    weight = jnp.sum(weights)
    loss = jnp.where(is_capped & (weight > 0), jnp.inf, divide(dot(losses, weights), weight))
    scores = Scores(loss, weight, fits.converged, count(fits.coef != 0), is_capped)
    return scores, lax.stop_gradient(Start.of(lasso[..., -1]))


_held_out = host_or_jax(lambda *a: _scores(*a, False), lambda *a: _scores(*a, True))


@stored
def summarise(tau: Array, lams: Array, scores: Scores) -> CrossValidation:
    lams = jnp.broadcast_to(lams, scores.loss.shape[1:])
    return CrossValidation(lams, tau, scores.loss, scores.weight, scores.converged.all(axis=0))
