"""Size the workers for a problem's shape.

Shapes are static, so capacity comes in tiers: a worker whose buffers fill up leaves the rest of
the path to a larger one. The last worker has no limit, and holds all rows.
"""

from jaxqr.design import Coo, Stacked
from jaxqr.design.sharding import shard_count
from jaxqr.inputs.memory import available_bytes
from jaxqr.model.problem import Data
from jaxqr.primitives.transfers import is_traced
from jaxqr.solvers.iteration import Solver
from jaxqr.workers.all_rows import AllRows
from jaxqr.workers.banded_rows import BandedRows
from jaxqr.workers.iterating import Iterating
from jaxqr.workers.pivoting import Pivoting
from jaxqr.workers.swaps import Pace

# `python -m experiments.scale crossover` finds ADMM nearing a cold start of pivoting at about
# 400·√20 columns with 20 entries per row, and never on a dense X. The square root comes from
# counting operations. Paths keep pivoting, since each λ needs only a few pivots.
_SPARSE_CROSSOVER = 400
# A dense block is taken to cost ADMM as much as a sparse X with this share of its entries.
_SPARSE_SHARE = 1 / 32
# No dense working set has more entries than this, unless the simplex solver is asked for.
_MAX_BLOCK_ENTRIES = 2**27
# Where each level has its own slopes, a dense block is mostly zeros, and pays only while small.
_PAIRED_BLOCK_ENTRIES = 2**24
# A working set this small is not worth a lower tier's compilation; an X this small, no turnover.
_SMALL_BLOCK_ENTRIES, _WHOLE_ENTRIES = 2**19, 2**15
# The simplex worker holds about this many arrays the size of its working set.
_BLOCKS_HELD = 5
_TIERS = (128, 448, 1280, 3200)
# Sparse columns cost little outside the working set and much inside it, so theirs starts smaller.
_SPARSE_TIER = 48
_LEAST_CAPACITY, _LEAST_PER_LEVEL = 64, 64
# Under a curved penalty, ADMM's working sets have so many columns per row.
_CURVED_WIDTHS = (2, 6)
# A band has so many rows per column held, and per √n.
_BAND_PER_COLUMN, _BAND_PER_ROOT = 1.5, 6.0
# Sparse rows differ more, and need more: in the lowest tier, and above it.
_SPARSE_BAND_PER_ROOT = (22.0, 40.0)
# ADMM's rounds are dearer, so its band is wider.
_ADMM_BAND = 2
_MAX_BAND_SHARE, _MIN_BANDED_ROWS = 0.6, 1500
# One step along a path can take this share of the rows across the fit.
_LEAST_BAND_SHARE = 1 / 60
# An interior point leads a lone λ with at most so many columns, and at least so many rows.
_MAX_GUIDED_COLUMNS, _MIN_GUIDED_ROWS = 128, 600
_GUIDED_STRIDE = 40
# A tableau with more rows than this no longer fits a core's cache.
_CACHED_ROWS = 256
# With this many columns per row, a pass over X costs far more than the pivots between two.
_VERY_WIDE = 100
# The most pivots in a round: with all columns at hand, and on a band with only some.
_UNCHECKED_PIVOTS, _BANDED_PIVOTS = 2000, 1000


def pivoting_workers(data: Data, *, is_capped: bool) -> list[Pivoting]:
    (n, p), slack = data.X.shape, _pace(data)[0].slack
    if is_capped:
        limit = (_PAIRED_BLOCK_ENTRIES if _has_pairs(data) else _MAX_BLOCK_ENTRIES) / n
        if isinstance(data.X, Stacked) and data.X.n_pairs and not data.X.is_wide and limit < p:
            return []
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
    # Holding a few more columns than any support needs is cheaper than turning them over.
    needed = p if n * p <= _WHOLE_ENTRIES and p <= 2 * (n + slack) else min(p, n + slack)
    tiers = _tiers(n, int(min(needed, limit)))
    if isinstance(data.X, Stacked):
        tiers = _stacked_tiers(data.X, tiers, slack)
    is_sparse_path = isinstance(data.X, Coo) and data.lams.shape[-1] > 1
    if is_sparse_path and len(tiers) > 1 and n >= _MIN_BANDED_ROWS:
        tiers = [_SPARSE_TIER, *tiers]
    workers = [_pivoting(data, capacity, _band_size(data, capacity)) for capacity in tiers]
    if isinstance(workers[-1].rows, BandedRows):
        workers.append(_pivoting(data, tiers[-1], None))
    return workers


def holds_any_support(data: Data, worker: Pivoting) -> bool:
    n, p = data.X.shape
    return worker.capacity >= min(p, n + worker.pace.slack)


def iterating_workers(
    data: Data, solve: Solver, screening: str, *, least_capacity: int, has_band: bool
) -> list[Iterating]:
    (n, p), is_sparse = data.X.shape, isinstance(data.X, Coo)
    if screening != "auto":
        return [Iterating(solve, None, pack=is_sparse or n * p <= _MAX_BLOCK_ENTRIES)]
    entries: float = _MAX_BLOCK_ENTRIES
    if isinstance(data.X, Coo):
        entries = min(entries, max(_SMALL_BLOCK_ENTRIES, data.X.values.size / _SPARSE_SHARE))
    if _has_pairs(data):
        entries = _PAIRED_BLOCK_ENTRIES / 4
    tiers = _tiers(n, min(p, n + max(64, n // 2)))
    if data.family is not None:
        # Here a support can have more columns than X has rows.
        narrow, wide = (min(p, width * n + _LEAST_CAPACITY) for width in _CURVED_WIDTHS)
        tiers = sorted({*_tiers(n, narrow), wide, p})
    workers = [
        Iterating(solve, capacity, _band_size(data, capacity, _ADMM_BAND) if has_band else None)
        for capacity in tiers
        if least_capacity <= capacity <= entries / n
    ]
    if not workers or workers[-1].capacity != p:
        return [*workers, Iterating(solve, None, pack=is_sparse)]
    return workers if workers[-1].n_rows is None else [*workers, Iterating(solve, p)]


def _tiers(n: int, largest: int) -> list[int]:
    is_small = n * largest <= _SMALL_BLOCK_ENTRIES
    return [*(size for size in _TIERS if 2 * size <= largest and not is_small), largest]


def _has_pairs(data: Data) -> bool:
    return isinstance(data.X, Stacked) and data.X.n_pairs > 0


def _stacked_tiers(X: Stacked, tiers: list[int], slack: int) -> list[int]:
    """Every level needs columns of its own, and seldom more of them than it has rows."""
    likely = X.n_levels * X.X.shape[0] + slack
    lower = [size for size in tiers[:-1] if _LEAST_PER_LEVEL * (1 + X.n_pairs) <= size < likely / 2]
    has_room = tiers[-1] > 1.5 * likely and X.shape[0] * tiers[-1] > _SMALL_BLOCK_ENTRIES
    return [*lower, *[likely] * has_room, tiers[-1]]


def _band_size(data: Data, capacity: int, width: int = 1) -> int | None:
    n, is_sparse = data.y.size, isinstance(data.X, Coo)
    per_root = _SPARSE_BAND_PER_ROOT[capacity > _SPARSE_TIER] if is_sparse else _BAND_PER_ROOT
    size = int(
        width * (_BAND_PER_COLUMN * capacity + max(per_root * n**0.5, _LEAST_BAND_SHARE * n))
    )
    is_sharded = not isinstance(data.X, Coo) and shard_count(data.X) > 1
    if _has_pairs(data):
        # Spread over the levels, a band is too thin to lead the fit.
        return None
    return None if n < _MIN_BANDED_ROWS or size > _MAX_BAND_SHARE * n or is_sharded else size


def _pace(data: Data) -> tuple[Pace, int, int]:
    """Balance pivots against passes over X: also return the pivots, and the fits, to a pass."""
    n, p = data.X.shape
    if isinstance(data.X, Coo):
        # Taking any columns costs a pass over all entries, so take them seldom and all at once.
        return Pace(slack=32, intake=32, batch=32, is_lazy=True), 32, 1
    if p > _VERY_WIDE * n:
        return Pace(slack=160, intake=96, batch=16, is_lazy=False), 64, 4
    if n > _CACHED_ROWS:
        return Pace(slack=64, intake=64, batch=32, is_lazy=n >= _MIN_BANDED_ROWS), 64, 1
    return Pace(slack=64, intake=24, batch=8, is_lazy=False), 24, 4


def _pivoting(data: Data, capacity: int, band: int | None) -> Pivoting:
    (n, p), (pace, stride, group) = data.X.shape, _pace(data)
    is_whole, is_lone = capacity == p, data.lams.shape[-1] == 1
    is_guided = (
        is_whole and is_lone and p <= _MAX_GUIDED_COLUMNS and n >= max(_MIN_GUIDED_ROWS, 10 * p)
    )
    # It adds a second to the compilation, which one direct fit would not win back.
    is_guided &= data.tau.size > 1 or is_traced(data)
    # It needs the two sides of each kink to be of like steepness.
    is_guided &= data.signs is None and data.sides is None
    # After many pivots a working set is stale, and further work likely wasted.
    enough = 2 * stride // 3
    if is_whole and n > _CACHED_ROWS:
        # A buffer longer than this costs more to read than it saves.
        stride = min(stride, max(8, capacity // 4))
    if is_guided:
        # One pivot for each slot, and a few more.
        stride = min(_GUIDED_STRIDE, capacity + 6)
    if band is None:
        lone_pivots = (_UNCHECKED_PIVOTS if is_whole else 2 * stride) if is_lone else None
        return Pivoting(
            capacity, AllRows(stride, lone_pivots, is_guided), pace, 2 * stride // 3, 16, group
        )
    if is_whole:
        rows = BandedRows(band, stride, _UNCHECKED_PIVOTS, is_guided)
        return Pivoting(capacity, rows, pace, _UNCHECKED_PIVOTS, lookahead=8, group=8)
    rows = BandedRows(band, min(64, capacity // 4), _BANDED_PIVOTS, is_guided=False)
    return Pivoting(capacity, rows, pace, enough, lookahead=16, group=1)
