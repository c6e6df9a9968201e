"""Choose the workers for a problem, from its shape, its dtype and the back end.

Shapes are static, so capacity comes in tiers: a worker whose buffers fill up leaves the
rest of the path to a larger one. The last worker of a plan has no limit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxqr.design import Coo
from jaxqr.design.dense import COPY_BYTES
from jaxqr.design.sharding import shard_count
from jaxqr.inputs.memory import available_bytes
from jaxqr.model.problem import Data
from jaxqr.primitives.transfers import is_traced
from jaxqr.solvers import admm, padmm, simplex
from jaxqr.solvers.iteration import Solver
from jaxqr.workers.contract import Limits, Worker
from jaxqr.workers.iterating import Iterating
from jaxqr.workers.pivoting import Pace, Pivoting
from jaxqr.workers.rows import RowScreening

SOLVERS = ("auto", "simplex", "admm", "padmm")
SCREENINGS = ("auto", "sphere", "box", "none")

# By solver: in float64, in float32.
_TOLERANCES = {"simplex": (1e-9, 1e-4), "admm": (1e-6, 1e-4), "padmm": (1e-3, 1e-3)}
_MAX_ITER = 100_000
_MAX_REFUTATIONS = 8
# At the default tolerance, the rounding of a float64 fit's own numbers may add this to its gap.
_ROUNDING_TOL = 1e-6
# `python -m experiments.scale crossover` finds ADMM overtaking a cold start of pivoting at about
# 300·√20 columns with 20 entries per row, and never on a dense X. The square root comes from
# counting operations. Paths keep pivoting, since each λ needs only a few pivots.
_SPARSE_CROSSOVER = 300
# A dense block is taken to cost ADMM as much as a sparse X with this share of its entries.
_SPARSE_SHARE = 1 / 32
# No dense working set has more entries than this, unless the simplex solver is asked for.
_MAX_BLOCK_ENTRIES = 2**27
# A working set this small is not worth a lower tier's compilation.
_SMALL_BLOCK_ENTRIES = 2**19
# The simplex worker holds about this many arrays the size of its working set.
_BLOCKS_HELD = 5
_TIERS = (128, 320, 800, 3200)
_LEAST_CAPACITY = 64
# Rows are screened if the band holds at most this share of them.
_MAX_BAND_SHARE = 1 / 3
_MIN_SCREENED_ROWS = 4000
# A tableau with more rows than this no longer fits a core's cache.
_CACHED_ROWS = 256
# With this many columns per row, a pass over X costs far more than the pivots between two.
_VERY_WIDE = 100
# Pivoting is brief with a tableau of so many entries, and so many of X read over the whole path.
_BRIEF_TABLEAU, _BRIEF_CHECKS = 2**16, 2**29


@dataclass(frozen=True)
class Plan:
    workers: tuple[Worker, ...]
    solver: str
    rule: str
    default_tol: np.floating
    # Whether `vmap` should loop over a batch. Members in lockstep all wait for the slowest.
    is_sequential: bool
    uses_rough: bool
    # Whether the first worker's sweep is sure to take no more than moments.
    is_brief: bool
    # Whether the λ are given as shares of λ_max.
    lams_are_shares: bool = False

    @property
    def can_refit(self) -> bool:
        return len(self.workers) > 1 or self.workers[0].can_tighten

    def next_worker(
        self, last: Any, n_refuted: Any, out_of_room: Any, refuted: Any, gave_up: Any
    ) -> Any:
        """Return the next worker's index, given why λ are still open; past the last if none."""
        xp: Any = jnp if is_traced(gave_up) else np
        end, pivots = len(self.workers), [isinstance(each, Pivoting) for each in self.workers]

        def first(is_able: Callable[[int, int], bool]) -> Any:
            found = [next((k for k in range(j, end) if is_able(j, k)), end) for j in range(end)]
            return xp.asarray(found, np.int32)[last]

        # More room does not help a basis that rounding has stalled; another solver may.
        successor = first(lambda j, k: k > j and not (pivots[j] and pivots[k]))
        # Where no worker can aim higher, the same one starts afresh, once.
        tightener = first(lambda j, k: self.workers[k].can_tighten)
        tightener = xp.where((tightener == end) & (n_refuted == 0), last, tightener)
        chosen = xp.where(refuted & (n_refuted < _MAX_REFUTATIONS), tightener, end)
        chosen = xp.where(gave_up & (successor < end), successor, chosen)
        return xp.where(out_of_room, last + 1, chosen).astype(np.int32)

    @property
    def default_limits(self) -> Limits:
        tol = self.default_tol
        rounding_tol = tol.dtype.type(_ROUNDING_TOL if tol.dtype == np.float64 else 0)
        limits: Any = tol, np.int32(_MAX_ITER), rounding_tol
        return Limits(*limits)


def make_plan(data: Data, solver: str, screening: str) -> Plan:
    on_cpu, is_double = data.on_cpu, data.y.dtype == np.float64
    pivots = solver == "simplex" or (solver == "auto" and on_cpu and data.smoothing is None)
    name = "simplex" if pivots else "padmm" if solver == "padmm" else "admm"
    solve: Solver = {"simplex": simplex.solve, "admm": admm.solve, "padmm": padmm.solve}[name]

    n, p = data.X.shape
    workers: list[Worker] = []
    if screening == "auto" and data.smoothing is None and name != "padmm":
        workers += _row_workers(data, solve)
    if not pivots:
        workers += _iterating_workers(data, solve, screening, least_capacity=0)
    else:
        tiers = _pivoting_workers(data, is_capped=solver == "auto")
        workers += tiers
        reached = tiers[-1].capacity if tiers else 0
        if solver == "auto" and reached < min(p, n + _pace(data).slack):
            workers += _iterating_workers(data, admm.solve, screening, least_capacity=reached)
        elif solver == "auto" and not is_double:
            # A float32 basis can be too ill-conditioned to certify; ADMM then finishes that λ.
            workers += _iterating_workers(data, admm.solve, screening, least_capacity=reached)[:1]
    rule = "sphere" if screening == "auto" else screening
    tol = data.y.dtype.type(_TOLERANCES[name][not is_double])
    # Pivoting checks against X so often that a float32 copy pays, while it stays small.
    is_small = n * p * data.y.dtype.itemsize <= COPY_BYTES
    uses_rough = pivots and is_double and p > n and is_small and data.lams.shape[-1] > 1
    is_brief = (
        pivots and n * min(n, p) <= _BRIEF_TABLEAU and n * p * data.lams.shape[-1] <= _BRIEF_CHECKS
    )
    return Plan(
        tuple(workers),
        name,
        rule,
        tol,
        is_sequential=on_cpu or pivots,
        uses_rough=uses_rough,
        is_brief=is_brief,
    )


def _tiers(n: int, largest: int) -> list[int]:
    is_small = n * largest <= _SMALL_BLOCK_ENTRIES
    return [*(size for size in _TIERS if 2 * size <= largest and not is_small), largest]


def _pace(data: Data) -> Pace:
    """Balance pivots against passes over X."""
    n, p = data.X.shape
    if isinstance(data.X, Coo):
        # Taking any columns costs a pass over all entries, so take them all at once.
        return Pace(slack=32, intake=32, batch=32, stride=32, group=4)
    if p > _VERY_WIDE * n:
        return Pace(slack=160, intake=96, batch=16, stride=64, group=4)
    if n > _CACHED_ROWS:
        return Pace(slack=64, intake=64, batch=32, stride=64, group=1)
    return Pace(slack=64, intake=24, batch=8, stride=24, group=4)


def _pivoting_workers(data: Data, *, is_capped: bool) -> list[Pivoting]:
    (n, p), pace = data.X.shape, _pace(data)
    if is_capped:
        limit = _MAX_BLOCK_ENTRIES / n
        if isinstance(data.X, Coo) and data.lams.shape[-1] == 1:
            limit = min(limit, _SPARSE_CROSSOVER * max(1, data.X.values.size / n) ** 0.5)
    else:
        limit = available_bytes(data.platform) / (_BLOCKS_HELD * n * data.y.dtype.itemsize)
        if limit < min(p, _LEAST_CAPACITY):
            raise MemoryError(
                f'solver="simplex" cannot hold {n} rows in memory. Use solver="auto".'
            )
    if limit < min(p, _LEAST_CAPACITY):
        return []
    return [Pivoting(size, pace) for size in _tiers(n, int(min(p, n + pace.slack, limit)))]


def _iterating_workers(
    data: Data, solve: Solver, screening: str, *, least_capacity: int
) -> list[Iterating]:
    (n, p), is_sparse = data.X.shape, isinstance(data.X, Coo)
    if screening != "auto":
        return [Iterating(solve, None, pack=is_sparse or n * p <= _MAX_BLOCK_ENTRIES)]
    entries: float = _MAX_BLOCK_ENTRIES
    if isinstance(data.X, Coo):
        entries = min(entries, max(_SMALL_BLOCK_ENTRIES, data.X.values.size / _SPARSE_SHARE))
    tiers = _tiers(n, min(p, n + max(64, n // 2)))
    capacities = [capacity for capacity in tiers if least_capacity <= capacity <= entries / n]
    workers = [Iterating(solve, capacity) for capacity in capacities]
    return workers if p in capacities else [*workers, Iterating(solve, None, pack=is_sparse)]


def _row_workers(data: Data, solve: Solver) -> list[RowScreening]:
    n, p = data.X.shape
    # A pilot on m rows leaves about n·√(p/m) rows in doubt; this m balances the two.
    band = int(0.7 * (p + 1) ** 0.5 * n ** (2 / 3))
    is_sharded = not isinstance(data.X, Coo) and shard_count(data.X) > 1
    fits = band <= _MAX_BAND_SHARE * n and band * p <= _MAX_BLOCK_ENTRIES and not is_sharded
    return (
        [RowScreening(solve, band, can_tighten=solve is not simplex.solve)]
        if fits and n >= _MIN_SCREENED_ROWS
        else []
    )
