"""Why standard errors may not be trusted: as a code, and in a direct call as a message."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.primitives.transfers import on_host
from jaxqr.primitives.warning import warn


class InferenceWarning(UserWarning):
    """The standard errors of a direct call may be far off. The message says why."""


class Status(IntEnum):
    """The values of `Inference.status`. Of several causes, it gives the highest.

    A direct call raises a `ValueError` where the results would all be NaN, and otherwise warns.
    """

    OK = 0
    """Nothing was found wrong."""
    CROSSING = 1
    """The two fits behind `"nid"` cross on over 2% of the rows, which then count for nothing."""
    LONE_ROW = 2
    """A single row decides some coefficient, so nothing shows its error."""
    FEW_CLUSTERS = 3
    """There are fewer than ten clusters, or no more than coefficients, or one or two of them
    decide a coefficient. With a single cluster, all is NaN."""
    EXTREME_TAU = 4
    """Fewer rows lie beyond the level than five, or than coefficients. With none, all is NaN."""
    NO_DENSITY = 5
    """y is tied near the fit, or too few rows are near it. The standard errors may be NaN."""
    NOT_CONVERGED = 6
    """A fit, or a tenth of the bootstrap's, did not converge."""
    TOO_MANY_CONTROLS = 7
    """`debiased` selected more controls than it has room for. That column's results are NaN."""
    RANK_DEFICIENT = 8
    """A column is a combination of others. The results are NaN."""
    FEW_ROWS = 9
    """There are fewer than 2m + 2 rows with weight, for m coefficients. The results are NaN."""
    INVALID_INPUT = 10
    """A traced argument had a value that a direct call rejects. The results are NaN."""


Faults = Mapping[Status, Array]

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
        "Too few clusters: {clusters}, for {size} coefficients. Clustered standard errors need "
        "at least ten, more than there are coefficients, and several behind each coefficient."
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
        "More than {room} controls were selected for column {column}, so the model is not sparse "
        "enough. Raise penalty_scale, or max_controls if there are rows to spare."
    ),
    Status.RANK_DEFICIENT: (
        "X is rank-deficient: column {column} is constant or a combination of other columns, "
        "to the precision of {dtype}. Drop it, or one of those."
    ),
    Status.FEW_ROWS: (
        "Too few rows: {rows} with any weight, for {size} coefficients. Standard errors need at "
        "least {least}. For a few coefficients among many controls, use debiased."
    ),
    Status.INVALID_INPUT: "X, y or sample_weight is too large to square in {dtype}. Rescale it.",
}
USE_BOOTSTRAP = 'Use method="bootstrap" of regress, or add a little uniform noise to a discrete y.'


def highest(*groups: Faults) -> Array:
    """Return the highest status among the faults that hold."""
    status = jnp.int32(Status.OK)
    for faults in groups:
        for code, holds in faults.items():
            status = jnp.maximum(status, jnp.where(holds, jnp.int32(code), 0))
    return status


def message(status: int, **facts: Any) -> str:
    return _MESSAGES[Status(status)].format(**facts)


def warn_of(statuses: Array, tau: Array, **facts: Any) -> None:
    """Give a direct call one warning for each cause, with the levels that it affects."""
    codes = on_host(statuses)
    if codes is None:
        return
    for code in np.unique(codes[codes != Status.OK]):
        affected = ", ".join(f"{level:g}" for level in np.asarray(tau)[codes == code])
        warn(message(code, tau=affected, **facts), InferenceWarning)
