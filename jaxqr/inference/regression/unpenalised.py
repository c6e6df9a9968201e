"""Quantile regression without a penalty, with standard errors."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqr.array_types import LabelsLike, MatrixLike, VectorLike
from jaxqr.boundary.arguments import check_call, check_options
from jaxqr.boundary.inputs.checks import as_key, check_choice, check_count
from jaxqr.boundary.inputs.clusters import Numbered, as_ways, number_clusters, without_nested
from jaxqr.boundary.inputs.frames import as_frame, check_frame, column_epsilons, listed
from jaxqr.boundary.inputs.labels import warn_of_other_orders
from jaxqr.boundary.programs.options import program
from jaxqr.boundary.running.memory import check_memory
from jaxqr.boundary.running.meshes import composable
from jaxqr.boundary.running.tracing import (
    if_known,
    is_known_false,
    is_known_true,
    on_device,
    raise_if,
)
from jaxqr.inference.density import bandwidth
from jaxqr.inference.limits import (
    effective_count,
    few_clusters_beyond,
    few_rows_beyond,
    least_rows,
    many_dummies,
    shortages,
)
from jaxqr.inference.regression import covariance
from jaxqr.inference.regression.bootstrap import N_DRAWS, Refits, refits, with_intercept
from jaxqr.inference.regression.clusters import Clusters
from jaxqr.inference.result import Inference, from_root
from jaxqr.inference.status import USE_BOOTSTRAP, Status, column_name, highest, message, warn_of
from jaxqr.inference.whitening import Basis, whiten
from jaxqr.model.fits import Fits
from jaxqr.model.fits import Status as FitStatus
from jaxqr.model.problem import Data, first_columns
from jaxqr.primitives.numerics import extended

METHODS = ("nid", "ker", "iid", "bootstrap")
# A row with a leverage above the first number is fitted exactly, whatever its error. Such rows make
# up some share of each coefficient's variance. A coefficient is in doubt if its share is at least
# the second number times the largest share.
_LONE_LEVERAGE, _LONE_SHARE = 0.9999, 0.05


def regress(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    *,
    method: str = "auto",
    clusters: LabelsLike | None = None,
    fit_intercept: bool = True,
    sample_weight: VectorLike | None = None,
    n_draws: int | None = None,
    key: Array | int | None = None,
) -> Inference:
    r"""Fit quantile regression without a penalty, and estimate its errors.

    All methods but the bootstrap estimate each row's density $f_i$ at its quantile, and return

    $$V = \tau (1 - \tau)\, H^{-1} X^\top X H^{-1}, \qquad H = \sum_i f_i x_i x_i^\top.$$

    The function is pure, and works under `jit` and `vmap`.

    Args:
        X: As in `solve`, with no column that depends on the others. A sparse X is made dense.
        y: The response, `[n]`.
        tau: A quantile level, or a 1-D array of them, which adds a leading axis.
        method: `"nid"`, `"ker"` or `"iid"`, as in R's quantreg, or `"bootstrap"`.
            `"auto"` is `"nid"`, except [beside many dummies](inference.md#many-dummies).
            [The guide](inference.md#methods) compares them.
        clusters: A label of any kind for each row. Rows with the same label may be dependent.
            Two columns of labels [cluster in two ways](inference.md#clusters).
        fit_intercept: Whether to fit an intercept, which then comes first in the result.
        sample_weight: Survey or precision weights, as in R: their scale does not matter, so they
            do not count repeated rows. Zero leaves a row out.
        n_draws: The bootstrap's number of refits; 200 by default.
        key: The bootstrap's JAX random key, or a seed. The default is fixed, so results repeat.

    Raises:
        ValueError: If an argument is invalid, X is rank-deficient, or there are too few rows or
            clusters for any result. A traced call gives a `Status` and NaN instead.

    Warns:
        InferenceWarning: If a direct call's standard errors are in doubt.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((300, 2))
        >>> result = regress(X, 1 + 2 * X[:, 0] + rng.standard_t(3, 300), 0.5)
        >>> (result.p_value < 0.01).tolist()
        [True, True, False]
    """
    return infer(X, y, tau, method, clusters, fit_intercept, sample_weight, n_draws, key)[0]


@composable
def infer(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    method: str,
    clusters: LabelsLike | Numbered | None,
    fit_intercept: bool,
    sample_weight: VectorLike | None,
    n_draws: int | None,
    key: Array | int | None,
) -> tuple[Inference, Array | None]:
    """Return the result of `regress`, and for "auto" whether it has found many dummies."""
    n_draws, key = checked_method(method, n_draws, key)
    X = as_frame(X)
    for way in as_ways(clusters):
        warn_of_other_orders(X=X, clusters=way)
    check_frame("X", X)
    check_frame("y", y)
    call = check_call(
        X, y, tau, fit_intercept=fit_intercept, sample_weight=sample_weight, prefers_host=True
    )
    (n, p, n_rows, labels, *_), size = call.given, call.given.p + call.data.fit_intercept
    facts = {"rows": n_rows, "size": size, "least": least_rows(size), "dtype": call.data.y.dtype}
    # Refused here, before a wide X is made dense.
    raise_if(n_rows < least_rows(size), message(Status.FEW_ROWS, **facts), call.data)
    if not call.data.on_cpu:
        # The density estimates need the interpolated rows' residuals to be exactly zero. ADMM
        # leaves them only near zero, so use the simplex method on an accelerator too.
        call = replace(call, options=check_options(call.data, "simplex"))
    numbered = number_clusters(clusters, n)
    n_drawn = 0 if key is None else 2 * call.data.tau.size * n_draws * size
    check_memory(8 * n_drawn, "The bootstrap", "Take fewer draws or levels.")
    call = call.padded(numbered, key)
    data, groups = call.data, on_device(_clusters(numbered, call.data.y.size))
    names = ["the intercept"] * data.fit_intercept + [column_name(j, labels) for j in range(p)]

    def raise_if_void(tau: Array, fatal: Array, dependence: tuple, count: Array | None) -> None:
        facts["clusters"] = None if count is None else int(count)
        if fatal.any():
            (is_dependent, is_partner), level = dependence, f"{tau.ravel()[fatal.argmax()]:g}"
            partners = listed([names[j] for j in np.flatnonzero(is_partner)])
            culprits = {
                "column": names[is_dependent.argmax()],
                "partners": partners and f" ({partners})",
            }
            raise ValueError(message(int(fatal.max()), tau=level, **culprits, **facts))

    def warn_of_doubts(tau: Array, statuses: np.ndarray, of_fits: np.ndarray) -> None:
        # A fit that has not converged has had its own warning.
        is_told = of_fits.reshape(*tau.shape, -1).any(axis=-1, keepdims=True)
        remedy = "Add a little uniform noise to y." if key is not None else USE_BOOTSTRAP
        warn_of(statuses * ~is_told, tau, names, remedy=remedy, **facts)

    design = _examine(data, groups, column_epsilons(X, p).astype(data.y.dtype), method)
    dependence = design.basis.is_dependent, design.basis.is_partner
    if_known(raise_if_void, data.tau, design.fatal, dependence, design.n_clusters)
    levels, method = design.levels, method.replace("auto", "nid")
    if is_known_true(design.has_dummies):
        levels, method = data.tau.ravel(), "ker"
    fits = call.with_data(tau=levels).fit()
    draws = None if key is None else refits(data, p, groups, key, n_draws)
    needed = design._replace(has_dummies=None) if is_known_false(design.has_dummies) else design
    result = _infer(data, needed, groups, fits, draws, method)
    if_known(warn_of_doubts, data.tau, result._statuses, fits.status)
    return result, design.has_dummies


def checked_method(
    method: str, n_draws: int | None, key: Array | int | None
) -> tuple[int, Array | None]:
    """Return the bootstrap's number of draws and its key, which is None for any other method."""
    check_choice("method", method, ("auto", *METHODS))
    if method != "bootstrap" and (n_draws is not None or key is not None):
        raise ValueError(f'n_draws and key belong to method="bootstrap", not {method!r}.')
    n_draws = N_DRAWS if n_draws is None else check_count("n_draws", n_draws, least=2)
    return n_draws, as_key(key) if method == "bootstrap" else None


def _clusters(numbered: Numbered | None, n: int) -> Clusters | None:
    """Extend the clusters to n rows. Those that padding adds have no weight, and may join any."""
    if numbered is None:
        return None
    numbers, room = without_nested(numbered)
    numbers = numbers if n == numbers.shape[1] else extended(numbers, n)
    return Clusters(numbers, numbered.is_valid, min(n, room))


class _BeforeFitting(NamedTuple):
    """What X, the weights and the clusters show before anything is fitted.

    Attributes:
        levels: The levels to fit. For "nid" each τ is followed by τ − h and τ + h.
        clusters_behind: How many clusters each coefficient effectively rests on, in each way.
        has_dummies: For "auto", whether there are many dummies.
        fatal: For each τ, the status that leaves no result, if any.
        doubtful: For each τ and coefficient, the status that puts it in doubt, if any.
    """

    basis: Basis
    levels: Array
    df: Array
    n_clusters: Array | None
    clusters_behind: Array | None
    has_dummies: Array | None
    fatal: Array
    doubtful: Array


@partial(program, static_argnums=(3,))
def _examine(
    data: Data, clusters: Clusters | None, roundings: Array, method: str
) -> _BeforeFitting:
    """Check the design before any fit. `roundings` has each given column's machine epsilon."""
    data = first_columns(data, roundings.size)
    weights, tau = covariance.unit_weights(data), data.tau
    basis = whiten(covariance.dense(data), weights, data.fit_intercept, roundings)
    n, size = jnp.sum(weights > 0, dtype=tau.dtype), len(basis.back)
    n_clusters = None if clusters is None else clusters.count(weights)
    n_dummies = many_dummies(covariance.dense(data), weights > 0) if method == "auto" else 0
    has_dummies = n_dummies > 0
    fatal, doubts = shortages(n, size, tau, n_clusters, n_dummies)
    others = {Status.RANK_DEFICIENT: basis.is_dependent.any()}
    if clusters is not None:
        others[Status.INVALID_INPUT] = ~clusters.is_valid
    shares = covariance.row_shares(basis)
    # The threshold is this close to one because a far-out row has a high leverage too, and
    # yet its error shows in the residuals.
    is_lone = jnp.sum(basis.rows**2, axis=1, keepdims=True) > _LONE_LEVERAGE
    of_lone = jnp.sum(is_lone * shares, axis=0)
    own = {
        Status.LONE_ROW: is_lone.any() & (of_lone >= _LONE_SHARE * of_lone.max()),
        Status.FEW_BEYOND: few_rows_beyond(
            effective_count(shares), n, tau[..., None], method, has_dummies
        ),
    }
    if method == "iid":
        own[Status.UNEQUAL_WEIGHTS] = jnp.any((weights > 0) & (weights < weights.max()))
    behind = None if clusters is None else jax.vmap(effective_count)(clusters.by_way(shares))
    h = bandwidth(tau, n)
    levels = jnp.stack([tau, tau - h, tau + h], axis=-1) if method in ("auto", "nid") else tau
    statuses = highest(fatal, others), highest(highest(doubts)[..., None], own)
    found = jnp.asarray(has_dummies) if method == "auto" else None
    return _BeforeFitting(basis, levels.ravel(), n - size, n_clusters, behind, found, *statuses)


@partial(program, static_argnums=(5,))
def _infer(
    data: Data,
    design: _BeforeFitting,
    clusters: Clusters | None,
    fits: Fits,
    draws: Refits | None,
    method: str,
) -> Inference:
    p = len(design.basis.back) - data.fit_intercept
    data, fits = first_columns(data, p), replace(fits, coef=fits.coef[..., :p])
    hidden = None if clusters is None else covariance.hidden_shares(design.basis, clusters)

    def at_level(arguments: tuple[Array, Array, Array, Fits, Refits | None]) -> Inference:
        tau, fatal, doubtful, fits, draws = arguments
        level, fit = replace(data, tau=tau), fits[0]
        if draws is not None:
            spread = covariance.resampled(level, clusters, fit, draws)
        else:
            spread = covariance.sandwich(
                level, design.basis, clusters, fits, method, design.has_dummies
            )
        df = design.df
        if clusters is not None and hidden is not None and design.clusters_behind is not None:
            alike = covariance.within_clusters(level, clusters, fit)
            is_few = few_clusters_beyond(design.clusters_behind, tau, alike)
            doubtful = highest(doubtful, {Status.FEW_BEYOND: is_few})
            spread, df = covariance.for_few_clusters(
                spread, level, design.basis, clusters, fit, hidden
            )
        is_invalid = fit.status == int(FitStatus.INVALID_INPUT)
        fatal = jnp.maximum(fatal, highest({Status.INVALID_INPUT: is_invalid}))
        found = highest(spread.faults, {Status.NOT_CONVERGED: ~fits.converged.all()})
        return from_root(
            with_intercept(fit.intercept, fit.coef, data.fit_intercept),
            spread.root,
            df,
            tau,
            jnp.where(fatal > 0, fatal, highest(doubtful, found)),
            is_void=fatal > 0,
            rank=spread.rank,
            has_intercept=data.fit_intercept,
        )

    # Drop the axis of λ, and group the fits by the τ that they serve.
    fits = jax.tree.map(lambda a: a.reshape(*data.tau.shape, -1, *a.shape[2:]), fits)
    arguments = data.tau, design.fatal, design.doubtful, fits, draws
    return lax.map(at_level, arguments) if data.tau.ndim else at_level(arguments)
