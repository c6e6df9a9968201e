"""Pictures of fits. Each function draws on given axes, or on a new figure, and returns them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxqr.boundary.reports.text import one_line
from jaxqr.boundary.running.optional import require
from jaxqr.boundary.solution import Solution
from jaxqr.inference import Inference, Summary
from jaxqr.model.fits import Status
from jaxqr.selection import CrossValidation

require("plot", "matplotlib")

from matplotlib.axes import Axes  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402
from matplotlib.ticker import ScalarFormatter  # noqa: E402

if TYPE_CHECKING:
    from jaxqr.estimators import QuantileLasso, QuantileLassoCV

__all__ = [
    "coefficient_bands",
    "coefficient_path",
    "coefficients_by_quantile",
    "cross_validation",
    "screening",
]

_GREY = "0.75"
_PANELS_IN_A_ROW = 4
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def coefficient_path(
    fits: Solution | QuantileLassoCV,
    *,
    quantile: float | None = None,
    feature_names: Sequence[str] | None = None,
    n_labelled: int = 8,
    ax: Axes | None = None,
) -> Axes:
    """Draw each coefficient against the penalty.

    Args:
        fits: The `Solution` of `path`, or a fitted `QuantileLassoCV`, whose choice is marked.
        quantile: The level to draw, if `fits` has several.
        feature_names: Labels for the legend. A fit to a data frame knows its own.
        n_labelled: How many features to colour and name: the largest in an estimator's chosen
            model, or those that matter early in a path.
        ax: The axes to draw on.
    """
    if isinstance(fits, Solution):
        tau, penalties, coef = _path_fields(fits, quantile, fits.coef)
        label, chosen = "λ", None
        # Rank the features on the half of the path with the larger λ. At small λ the fit nearly
        # interpolates, and its largest coefficients mean little.
        sizes = np.abs(coef[np.argsort(-penalties)[: max(1, len(coef) // 2)]]).sum(axis=0)
    else:
        names = "coef_path_", "alpha_", "coef_"
        tau, penalties, coef, chosen, selected = _cv_fields(fits, quantile, *names)
        label, sizes, n_labelled = (
            "alpha",
            np.abs(selected),
            min(n_labelled, int(np.count_nonzero(selected))),
        )
    ax = _penalty_axes(ax, penalties, label, "coefficient", tau)
    order = np.argsort(-penalties)
    penalties, coef = penalties[order], coef[order]
    ranking = np.argsort(-sizes, kind="stable")
    _draw_features(ax, penalties, coef, ranking, _names(fits, feature_names, coef), n_labelled)
    if chosen is not None:
        ax.axvline(float(chosen), color="black", linestyle=":")
    return ax


def coefficients_by_quantile(
    fits: Solution | QuantileLasso | QuantileLassoCV,
    *,
    feature_names: Sequence[str] | None = None,
    n_labelled: int = 8,
    ax: Axes | None = None,
) -> Axes:
    """Draw each coefficient against the quantile level.

    Args:
        fits: The `Solution` of `solve` with an array `tau`, or an estimator fitted to a list.
        feature_names: Labels for the legend. A fit to a data frame knows its own.
        n_labelled: How many of the largest coefficients to colour and name.
        ax: The axes to draw on.
    """
    fields = (
        (fits.tau, fits.coef) if isinstance(fits, Solution) else _fitted(fits, "quantile_", "coef_")
    )
    tau, coef = map(np.asarray, fields)
    if tau.ndim != 1 or np.ptp(tau) == 0:
        raise ValueError("fits must hold one fit for each of several quantile levels.")
    ax, order = ax or _new_axes(), np.argsort(tau)
    ranking, names = np.argsort(-np.abs(coef).sum(axis=0)), _names(fits, feature_names, coef)
    _draw_features(
        ax, tau[order], coef[order], ranking, names, n_labelled, marker="o", markersize=3
    )
    ax.set(xlabel="quantile level τ", ylabel="coefficient")
    return ax


def coefficient_bands(
    result: Summary | Inference,
    *,
    columns: Sequence[str | int] | None = None,
    level: float | None = None,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw each coefficient against the quantile level, with its intervals, in a panel of its own.

    The band joins each level's own interval; it does not hold for all levels at once.
    A cross marks an interval that is in doubt.

    Args:
        result: What `inference.summary`, `regress` or `debiased` returns for several levels.
        columns: The coefficients to draw, by name or by position in `estimate`; all by default.
        level: The intervals' level. The default is the summary's, or 0.95.
        axes: The axes to draw on, one for each coefficient.
    """
    if not isinstance(result, Summary | Inference):
        raise ValueError(
            f"A {type(result).__name__} has no standard errors. Pass what jaxqr.inference returns."
        )
    found = result.inference if isinstance(result, Summary) else result
    tau, estimate = np.asarray(found.tau), np.asarray(found.estimate)
    if tau.ndim != 1 or np.ptp(tau) == 0:
        raise ValueError("result must hold several quantile levels.")
    positions = range(estimate.shape[1])
    names = getattr(result, "names", None) or [f"estimate[{j}]" for j in positions]
    columns = [columns] if isinstance(columns, str | int) else columns
    known: dict[str | int, int] = dict(zip([*names, *positions], [*positions] * 2, strict=True))
    if columns is not None and (unknown := [each for each in columns if each not in known]):
        raise ValueError(f"columns holds {unknown[0]!r}, but the coefficients are {names}.")
    chosen = positions if columns is None else [known[column] for column in columns]
    panels = _new_panels(len(chosen)) if axes is None else list(np.ravel(np.array(axes, object)))
    if len(panels) != len(chosen):
        raise ValueError(f"There are {len(panels)} axes for {len(chosen)} coefficients.")

    order, level = np.argsort(tau), getattr(result, "level", 0.95) if level is None else level
    lower, upper = (np.asarray(end)[order] for end in found.interval(level))
    for ax, j in zip(panels, chosen, strict=True):
        ax.fill_between(tau[order], lower[:, j], upper[:, j], alpha=0.2)
        ax.plot(tau[order], estimate[order, j], marker="o", markersize=3, label=names[j])
        if (doubted := np.asarray(found.in_doubt)[:, j]).any():
            ax.plot(tau[doubted], estimate[doubted, j], "x", color="C3")
        # Zero is marked, but a band far from it is not squeezed to show it.
        ax.set(ylim=ax.get_ylim(), xlabel="quantile level τ")
        ax.set_title(one_line(names[j]), **_AS_TEXT)
        ax.axhline(0, color="black", linewidth=0.5)
    return panels


def cross_validation(
    result: CrossValidation | QuantileLassoCV,
    *,
    quantile: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the held-out loss against the penalty, with a band of one standard error.

    Args:
        result: What `selection.cross_validate` returns, or a fitted `QuantileLassoCV`.
        quantile: The level to draw, if `result` has several.
        ax: The axes to draw on.
    """
    if isinstance(result, CrossValidation):
        fields = result.lam, result.loss, result.standard_error, result.best_lam()
        tau, penalties, loss, error, chosen = _at_level(quantile, result.tau, *fields)
    else:
        names = "cv_loss_", "cv_standard_error_", "alpha_"
        tau, penalties, loss, error, chosen = _cv_fields(result, quantile, *names)
    label = "λ" if isinstance(result, CrossValidation) else "alpha"
    ax = _penalty_axes(ax, penalties, label, "held-out pinball loss", tau)
    penalties, loss, error = (values[np.argsort(penalties)] for values in (penalties, loss, error))
    ax.plot(penalties, loss, label="mean")
    ax.fill_between(penalties, loss - error, loss + error, alpha=0.2, label="± 1 standard error")
    ax.axvline(float(chosen), color="black", linestyle=":", label="chosen")
    ax.legend(frameon=False)
    return ax


def screening(fits: Solution, *, quantile: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw how many columns the safe rule kept, and how many are non-zero, against λ.

    Args:
        fits: The `Solution` of `path`.
        quantile: The level to draw, if `fits` has several.
        ax: The axes to draw on.
    """
    if not isinstance(fits, Solution):
        raise ValueError(f"fits must be the Solution of a path, not a {type(fits).__name__}.")
    active = np.count_nonzero(np.asarray(fits.coef), axis=-1)
    tau, lams, kept, active = _path_fields(fits, quantile, fits.n_kept, active)
    ax, order, p = (
        _penalty_axes(ax, lams, "λ", "columns", tau),
        np.argsort(lams),
        fits.coef.shape[-1],
    )
    ax.axhline(p, color=_GREY, linestyle="--", label="all")
    ax.plot(lams[order], kept[order], label="kept by the safe rule")
    ax.plot(lams[order], active[order], label="non-zero")
    ax.set_yscale("symlog", linthresh=1, linscale=0.3)
    ax.yaxis.set_major_formatter(ScalarFormatter())
    ax.set_ylim(0, 2 * p)
    ax.legend(frameon=False, fontsize="small", loc="lower right")
    return ax


def _new_figure(size: tuple[float, float] | None = None) -> Figure:
    # Imported here, since pyplot selects a GUI back end, which a caller's own axes do not need.
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained", figsize=size)


def _new_axes() -> Axes:
    return _new_figure().add_subplot()


def _new_panels(count: int) -> list[Axes]:
    n_rows = max(1, -(-count // _PANELS_IN_A_ROW))
    n_columns = max(1, -(-count // n_rows))
    figure = _new_figure(size=(3 * n_columns, 2.4 * n_rows))
    return [figure.add_subplot(n_rows, n_columns, k + 1) for k in range(count)]


def _penalty_axes(ax: Axes | None, penalties: np.ndarray, x: str, y: str, tau: np.ndarray) -> Axes:
    """The penalty falls from left to right, so that the model grows."""
    ax = ax or _new_axes()
    if penalties.min() > 0:
        ax.set_xscale("log")
    elif penalties.max() > 0:
        ax.set_xscale("symlog", linthresh=penalties[penalties > 0].min())
    ax.xaxis.set_inverted(True)
    ax.set(xlabel=x, ylabel=y, title=f"τ = {tau:g}")
    return ax


def _draw_features(
    ax: Axes,
    x: np.ndarray,
    coef: np.ndarray,
    ranking: np.ndarray,
    names: Sequence[str],
    n_labelled: int,
    **style: Any,
) -> None:
    used = ranking[np.count_nonzero(coef, axis=0)[ranking] > 0]
    ax.axhline(0, color="black", linewidth=0.5)
    if used[n_labelled:].size:
        ax.plot(x, coef[:, used[n_labelled:]], color=_GREY, linewidth=0.7)
    lines = [ax.plot(x, coef[:, j], label=names[j], **style)[0] for j in used[:n_labelled]]
    if lines:
        # Set afterwards, since a legend skips a label that starts with an underscore.
        legend = ax.legend(
            lines,
            [" "] * len(lines),
            frameon=False,
            fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
        for text, j in zip(legend.get_texts(), used, strict=False):
            text.set(text=one_line(names[j]), **_AS_TEXT)


def _names(fits: object, given: Sequence[str] | None, coef: np.ndarray) -> list[str]:
    own = "feature_names" if isinstance(fits, Solution) else "feature_names_in_"
    names = getattr(fits, own, None) if given is None else given
    if names is not None and len(names) != coef.shape[-1]:
        raise ValueError(f"feature_names has {len(names)} entries for {coef.shape[-1]} features.")
    return [f"x{j}" for j in range(coef.shape[-1])] if names is None else list(map(str, names))


def _fitted(model: object, *names: str) -> list[np.ndarray]:
    if missing := [name for name in names if not hasattr(model, name)]:
        raise ValueError(f"This {type(model).__name__} has no {missing[0]} to draw. Is it fitted?")
    return [getattr(model, name) for name in names]


def _cv_fields(model: object, quantile: float | None, *names: str) -> list[np.ndarray]:
    if hasattr(model, "coef_") and not hasattr(model, "alphas_"):
        raise ValueError(f"A {type(model).__name__} has one penalty. Fit a QuantileLassoCV.")
    return _at_level(quantile, *_fitted(model, "quantile_", "alphas_", *names))


def _path_fields(fits: Solution, quantile: float | None, *fields: ArrayLike) -> list[np.ndarray]:
    tau = np.asarray(fits.tau)
    if tau.ndim not in (1, 2) or np.ptp(tau, axis=-1).any():
        raise ValueError("fits must be the Solution of a path.")
    level, status, *by_lam = _at_level(quantile, tau[..., 0], fits.status, fits.lam, *fields)
    return [level, *(field[status != Status.CAPPED] for field in by_lam)]


def _at_level(quantile: float | None, tau: ArrayLike, *fields: ArrayLike) -> list[np.ndarray]:
    """Return the level and the fields, without their axis of levels."""
    arrays = [
        np.asarray(field) if np.ndim(tau) else np.asarray(field)[None] for field in (tau, *fields)
    ]
    matches = np.ones(len(arrays[0]), bool) if quantile is None else np.isclose(arrays[0], quantile)
    if not matches.any() or (quantile is None and matches.size > 1):
        raise ValueError(
            f"quantile must be one of the fitted levels, {arrays[0].round(6).tolist()}."
        )
    return [array[matches.argmax()] for array in arrays]
