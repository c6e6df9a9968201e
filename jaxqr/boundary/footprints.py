"""Estimates of the memory that each public function adds to a process at its peak.

Each multiplier is about the number of arrays of that size that are alive at once, as calibrated on
a CPU. `python -m experiments.benchmarks.memory` compares the estimates with new measurements. The
working set is left out, since its size is known only once the fit is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxqr.boundary.memory import SMALL_BYTES, check_memory
from jaxqr.boundary.padding import is_small
from jaxqr.boundary.threads import n_threads
from jaxqr.design import Coo, Matrix
from jaxqr.design.dense import LARGEST_BLOCK, is_centered_in_blocks, keeps_its_integers

# Compiling a fit takes about so much of the host's memory.
_COMPILER_BYTES = 2.5e8
# A solver holds about so many vectors as long as a row, and so many as long as a column.
_VECTORS = 16
# A sparse X takes about so many numbers and so many bytes of indices for each entry.
_ENTRY_NUMBERS, _ENTRY_INDEX_BYTES = 3, 24
_FEWER_FITS = "The results are dense: take fewer penalties or quantile levels at a time."


class Footprint(NamedTuple):
    """Memory in array elements: `of_X` for X and its copies, and `rest` for everything else.

    `advice` tells the user how to reduce `rest`.
    """

    of_X: float
    rest: float = 0
    advice: str = _FEWER_FITS

    @property
    def total(self) -> float:
        return self.of_X + self.rest


class Job(NamedTuple):
    """`X` is as it was given, before its conversion to `dtype`.

    ADMM `packs_columns` if it has no working set: it copies all that the rule keeps.
    """

    X: Matrix
    dtype: np.dtype
    n_levels: int
    n_lams: int
    platform: str
    packs_columns: bool = False
    is_direct: bool = True

    @property
    def n_entries(self) -> float:
        """The size of one copy of X, in numbers."""
        if isinstance(self.X, Coo):
            return self.X.values.size * (1 + 8 / self.dtype.itemsize)
        return self.X.shape[0] * self.X.shape[1]

    @property
    def n_results(self) -> float:
        return self.n_levels * self.n_lams * sum(self.X.shape)

    @property
    def n_vectors(self) -> float:
        return _VECTORS * sum(self.X.shape)

    @property
    def n_converted(self) -> float:
        """The copies that bring X to the dtype and to the device."""
        X = self.X
        if isinstance(X, Coo):
            return X.values.size * (_ENTRY_NUMBERS + _ENTRY_INDEX_BYTES / self.dtype.itemsize)
        is_moved = isinstance(X, np.ndarray)
        if keeps_its_integers(X, self.dtype):
            return is_moved * self.n_entries / self.dtype.itemsize
        # For an accelerator, the host makes the conversion.
        is_cast = X.dtype != self.dtype and (self.platform == "cpu" or not is_moved)
        return (is_moved + is_cast) * self.n_entries

    @property
    def n_centered(self) -> float:
        if isinstance(self.X, Coo):
            return 0
        in_blocks = is_centered_in_blocks(self.X.shape, self.dtype, self.platform == "cpu")
        return 0 if in_blocks else self.n_entries


Estimate = Callable[[Job], Footprint]


def check_job(job: Job, estimate: Estimate, n_shards: int) -> None:
    """Raise a `MemoryError` if one shard's even share of the job exceeds the free memory."""
    footprint = estimate(job)
    if job.platform == "cpu":
        # The CPU devices of one host share its memory.
        n_shards = min(n_shards, jax.process_count())
    needed = footprint.total * job.dtype.itemsize / n_shards
    if needed < SMALL_BYTES:
        return
    if footprint.rest > footprint.of_X:
        advice = footprint.advice
    elif not isinstance(job.X, Coo):
        advice = "Use fewer rows or columns, or a sparse matrix if X is mostly zeros."
    elif job.n_vectors > job.n_converted:
        advice = "Drop the empty rows and columns of X."
    else:
        advice = "Use fewer rows or columns."
    needed += _COMPILER_BYTES * (job.platform == "cpu")
    check_memory(needed, f"With X of shape {job.X.shape}, this call", advice, job.platform)


def of_one_pass(job: Job) -> Footprint:
    """The footprint of centring X and multiplying by it, as `lambda_max` does."""
    return Footprint(job.n_converted + job.n_centered, job.n_levels * job.n_vectors / 4)


def of_fits(job: Job) -> Footprint:
    # A CPU fits the levels one by one, stacks them on the host, and copies that back.
    copies = 3 if job.n_levels > 1 and job.platform == "cpu" else 1
    # A small sparse X is padded, and trimming the results copies them.
    copies = max(copies, 1 + (isinstance(job.X, Coo) and is_small(job.X)))
    is_packed = job.packs_columns and not isinstance(job.X, Coo) and job.n_entries <= LARGEST_BLOCK
    of_X = job.n_converted + job.n_centered + job.n_vectors + 5 * job.n_entries * is_packed
    return Footprint(of_X, copies * job.n_results)


def of_reweighting(job: Job) -> Footprint:
    """The lasso's fits, the refits and their merger are held together."""
    return of_fits(job)._replace(rest=3 * job.n_results)


def of_folds(job: Job, n_folds: int, fit: Estimate = of_fits) -> Footprint:
    """Each fold in flight has its own centred X and fits, and predicts every row at every λ."""
    alone, n = fit(job), job.X.shape[0]
    threads = n_threads(n_folds, job.X, job.platform)
    of_X = job.n_converted + threads * (alone.of_X - job.n_converted)
    rest = threads * (alone.rest + job.n_levels * job.n_lams * n) + 2 * n_folds * n
    return Footprint(of_X, rest, "Take fewer folds, penalties or quantile levels at a time.")


def of_screening(job: Job, rule: str, *, as_mask: bool) -> Footprint:
    is_tighter = rule in ("box", "gap")
    # The sphere's bounds are compared as they are made, so a mask takes a byte for each.
    copies = 2 if is_tighter else 1 / job.dtype.itemsize if as_mask else 1
    bounds = job.n_levels * job.n_lams * job.X.shape[1]
    of_X = job.n_converted + job.n_centered * (1 + 2 * is_tighter) + job.n_vectors / 4
    return Footprint(of_X, copies * bounds)


def of_predictions(job: Job) -> Footprint:
    rest = job.n_levels * job.n_lams * job.X.shape[0]
    return Footprint(job.n_converted, rest, "Take fewer fits or rows at a time.")


def of_simulation(job: Job, n_draws: int) -> Footprint:
    one_pass = of_one_pass(job)
    rest = one_pass.rest + 4 * job.n_levels * n_draws
    return Footprint(one_pass.of_X, rest, "Use fewer draws, or fewer levels at a time.")


def of_descent(job: Job, n_steps: int) -> Footprint:
    """The derivative centres X again, and every step's coefficients are kept."""
    alone = of_fits(job)
    return Footprint(
        alone.of_X + job.n_entries + 2 * job.n_centered,
        n_steps * job.X.shape[1],
        "Take fewer steps.",
    )


def of_joint_fit(job: Job, *, at: Matrix | None = None, shares_slopes: bool = False) -> Footprint:
    """The stacked problem has n rows for each level.

    Unless the slopes are shared, it also has a constraint for each point and each adjacent pair.
    """
    (n, p), size = job.X.shape, job.n_levels
    n_points = n if at is None else at.shape[0]
    n_rows = size * n + (0 if shares_slopes else (size - 1) * n_points)
    n_columns = p if shares_slopes else size * p
    rest = 1.5 * _VECTORS * (n_rows + n_columns)
    return Footprint(job.n_converted + 3 * job.n_entries, rest, "Fit fewer levels at a time.")


def of_standard_errors(job: Job, method: str, n_draws: int, n_clusters: int | None) -> Footprint:
    """X is made dense and orthogonalised. Each level keeps a root of its covariance."""
    n, p = job.X.shape
    fits = of_fits(job._replace(n_levels=job.n_levels * (3 if method == "nid" else 1)))
    root = n_draws if method == "bootstrap" else n_clusters or p
    # A direct call refuses a wide X with an error of its own, which says more.
    is_fitted = p < n or not job.is_direct
    dense = 3 * (n + p) * p * is_fitted
    if dense > fits.of_X and isinstance(job.X, Coo):
        advice = "Standard errors need X dense. For a few columns among many, use debiased."
        return Footprint(fits.of_X, dense + fits.rest, advice)
    rest = fits.rest + job.n_levels * p * root * is_fitted
    advice = "Take fewer draws or levels." if method == "bootstrap" else "Take fewer levels."
    return Footprint(fits.of_X + dense, rest, advice)


def of_double_selection(job: Job, n_targets: int, room: int) -> Footprint:
    """The selected controls are held as several dense blocks, each with `room` columns."""
    n, alone = job.X.shape[0], of_fits(job._replace(n_levels=1))
    rest = (8 * room + 3 * job.n_levels * n_targets) * n
    return Footprint(
        alone.of_X + job.n_entries, rest, "Lower max_controls, or ask for fewer columns."
    )
