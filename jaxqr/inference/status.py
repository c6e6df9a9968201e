"""Why standard errors may not be trusted: as a code, and in a direct call as a message."""

from collections.abc import Mapping
from enum import IntEnum
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.boundary.inputs.frames import Labels, listed
from jaxqr.boundary.running.warning import warn


class InferenceWarning(UserWarning):
    """The standard errors of a direct call may be far off. The message says why."""


class InferenceStatus(IntEnum):
    """The values of `Inference.status`.

    If several apply, the highest of 1 to 10 is given. Those above 10 are milder, and are given only
    if none of the others applies.

    A direct call raises a `ValueError` where the results would all be NaN, and otherwise warns.
    """

    OK = 0
    """Nothing was found wrong."""
    CROSSING = 1
    """The two fits behind `"nid"` cross on over 2% of the rows, which get a density of zero."""
    LONE_ROW = 2
    """A single row determines some coefficient, so its error cannot be estimated."""
    FEW_CLUSTERS = 3
    """There are fewer than ten clusters, or no more than coefficients, or one or two of them
    decide a coefficient. With a single cluster, all is NaN."""
    EXTREME_TAU = 4
    """The rows expected in the tail, n·min(τ, 1 - τ), are fewer than five or than the coefficients.
    If they are fewer than one, all is NaN."""
    NO_DENSITY = 5
    """y is tied near the fit, or too few rows are near it. The standard errors may be NaN.
    If `"nid"` cannot give any, those of `"ker"` are given."""
    NOT_CONVERGED = 6
    """A fit did not converge, or over a tenth of the bootstrap's refits did not."""
    TOO_MANY_CONTROLS = 7
    """`debiased` selected more controls than `max_controls`. That column's results are NaN."""
    RANK_DEFICIENT = 8
    """A column is a combination of others. The results are NaN."""
    FEW_ROWS = 9
    """There are fewer than 2m + 2 rows with weight, for m coefficients. The results are NaN."""
    INVALID_INPUT = 10
    """A traced argument had a value that a direct call rejects. The results are NaN."""
    FEW_BEYOND = 11
    """Of the rows or clusters on which a coefficient rests, [too few](inference.md#in-doubt) lie
    beyond the level."""
    NOT_SPARSE = 12
    """Many controls each predict a target of `debiased` too weakly to be selected."""
    UNEQUAL_WEIGHTS = 13
    """`"iid"` was given unequal weights. It is valid only if each row's noise is inversely
    proportional to its weight."""
    SHORT_PANEL = 14
    """Most persons have under four rows, so the [bias](panels.md#intervals) cannot be estimated."""


# The public name, under which it is also pickled by earlier releases.
Status = InferenceStatus
Faults = Mapping[Status, Array]
Codes = TypeVar("Codes", Array, np.ndarray)

_MESSAGES = {
    Status.CROSSING: (
        'At tau = {tau} the fits just above and below cross on over 2% of the rows, which "nid" '
        'then leaves out. Compare with method="ker" or method="bootstrap".'
    ),
    Status.LONE_ROW: (
        "A single row decides some coefficient, as when a dummy marks one row. "
        "That coefficient's standard error means nothing."
    ),
    Status.FEW_CLUSTERS: (
        "Too few clusters: {clusters}, for {which}. Clustered standard errors need at least ten, "
        "and several behind each coefficient, which a cluster's own dummy lacks. They also need "
        "more clusters than there are other coefficients."
    ),
    Status.EXTREME_TAU: (
        "tau = {tau} is too extreme for {rows} rows: too few of them lie beyond it to show "
        "the error. Use a level nearer to 0.5."
    ),
    Status.NO_DENSITY: (
        "At tau = {tau} the residuals have no density that can be estimated: y is tied or "
        "discrete there, or too few rows lie near the fit. The standard errors are unreliable, "
        "or NaN. {remedy}"
    ),
    Status.NOT_CONVERGED: (
        "At tau = {tau} some of the fits behind the standard errors did not converge. "
        "Centre X and y, drop nearly collinear columns, or use float64."
    ),
    Status.TOO_MANY_CONTROLS: (
        "More than {room} controls were selected for {column}, so the model is not sparse "
        "enough. Raise penalty_scale, or max_controls if there are rows to spare."
    ),
    Status.RANK_DEFICIENT: (
        "X is rank-deficient: {column} is constant or a combination of other columns{partners}, "
        "to the precision of its numbers. Drop it, or one of those."
    ),
    Status.FEW_ROWS: (
        "Too few rows: {rows} with any weight, for {size} coefficients. Standard errors need at "
        "least {least}. For a few coefficients among many controls, use debiased."
    ),
    Status.INVALID_INPUT: "X, y or sample_weight is too large to square in {dtype}. Rescale it.",
    Status.FEW_BEYOND: (
        "At tau = {tau} too few of the rows or clusters behind {which} lie beyond the level, so "
        "the interval may be far too short. Merge rare categories, trim extreme weights, or use "
        "a level nearer to 0.5."
    ),
    Status.NOT_SPARSE: (
        "Many controls each predict {which} a little, so the model is not sparse enough for "
        "double selection, and the estimate may be biased. Combine them, or use regress."
    ),
    Status.SHORT_PANEL: (
        "At tau = {tau} the slopes may be biased towards the median's. Most levels of the fixed "
        "effect have under four rows, which is too few to tell by how much."
    ),
    Status.UNEQUAL_WEIGHTS: (
        'With unequal weights, method="iid" holds only if the noise of each row is inversely '
        'proportional to its weight. For survey weights use "nid" or "bootstrap".'
    ),
}
USE_BOOTSTRAP = 'Use method="bootstrap" of regress, or add a little uniform noise to a discrete y.'


def worst(codes: Codes, axis: int | None = None) -> Codes:
    """Return the most serious status. Those above 10 rank below all other faults."""
    is_grave = (codes > 0) & (codes <= int(Status.INVALID_INPUT))
    return (codes + len(Status) * is_grave).max(axis).astype(codes.dtype) % len(Status)


def highest(*groups: Faults | Array) -> Array:
    """Return the most serious of these statuses, and of the faults that hold. They broadcast."""
    codes = [jnp.int32(Status.OK)]
    for each in groups:
        faults = each.items() if isinstance(each, Mapping) else [(each, True)]
        codes += [jnp.where(holds, jnp.int32(code), 0) for code, holds in faults]
    return worst(jnp.stack(jnp.broadcast_arrays(*codes)), 0)


def message(status: int, **facts: object) -> str:
    return _MESSAGES[Status(status)].format(**{"partners": "", "which": "this fit"} | facts)


def warn_of(statuses: np.ndarray, tau: Array, names: list[str], **facts: object) -> None:
    """Give one warning for each status that is the worst at some level.

    `statuses` has an entry for each level and coefficient.
    """
    codes = worst(statuses, -1)
    for code in np.unique(codes[codes != Status.OK]):
        affected = ", ".join(f"{level:g}" for level in np.asarray(tau)[codes == code])
        is_hit = (statuses == code).reshape(-1, len(names)).any(axis=0)
        which = listed([names[j] for j in np.flatnonzero(is_hit)])
        warn(message(code, tau=affected, which=which, **facts), InferenceWarning)


def column_name(position: int, labels: Labels) -> str:
    return f"column {position}" if labels is None else f"column {labels[position]!r}"
