"""What a package's turn gives back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from experiments.measuring import timed
from experiments.workloads import Workload

TIME_LIMIT = 100.0
# A package with no warm start is timed on this many penalties, and its time is scaled up.
SAMPLE_SIZE = 4


class Run(NamedTuple):
    """Some `members` of a workload's fits, and the time for all of them."""

    seconds: float
    members: np.ndarray
    coef: np.ndarray
    intercept: np.ndarray | None
    megabytes: float | None = None
    optimal_values: np.ndarray | None = None


class Unavailable(Exception):
    """The package is absent, or cannot do this workload."""


def sampled(work: Workload, fit: Callable[[float], tuple[np.ndarray, float]]) -> Run:
    size = len(work.lams)
    members = np.unique(((np.arange(SAMPLE_SIZE) + 0.5) * size / SAMPLE_SIZE).astype(int))
    seconds, fits = timed(lambda: [fit(work.lams[member]) for member in members])
    coef, intercept = map(np.array, zip(*fits, strict=True))
    return Run(seconds * size / len(members), members, coef, intercept)
