"""Choose the solver and the sizes of the rounds, from a problem's shape, dtype and device.

Shapes are static, so a path starts in rounds of the smallest size, and moves on to the next size
when it has outgrown one. The last size holds all the rows, and as many columns as any fit can need,
unless memory limits `solver="simplex"`.
"""

import math
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax import Array

from jaxqr.array_types import as_leaf
from jaxqr.certificate.gap import Limits
from jaxqr.design import Matrix, normal
from jaxqr.design.dense import COPY_BYTES, LARGEST_BLOCK
from jaxqr.model.problem import Data
from jaxqr.solvers import FACTORISING, ITERATIVE, PIVOTING, SOLVERS
from jaxqr.solvers.base import Solver
from jaxqr.solvers.metric import MAX_FACTOR_SIZE

SCREENINGS = ("auto", "sphere", "box", "none")

DEFAULT_MAX_ITER = 100_000
# At the default tolerance, rounding a float64 fit's own numbers may add this much to its gap.
_ROUNDING_TOL = 1e-6
# The numbers of columns that working sets come in.
_WIDTHS = (48, 200, 640, 2000, 4500)
# A lasso path on a dense X skips the narrow working sets if it has a band, or no more columns than
# the first of these in its widest. They would save a fifth of its time, and double its compiling.
# In a working set of more entries than the second, they would save half.
_ONE_WIDTH, _ONE_WIDTH_ENTRIES = 700, 2**23
# A working set is outgrown when this share of its columns have non-zero coefficients.
FULL_SHARE = 0.8
# If the widest working set has at most this many entries, summed over the levels, then narrower
# ones would save less time than they take to compile.
_SMALL_BLOCK = 2**19
# The most entries in a non-crossing fit's dense working set. It is mostly zeros, since each level
# has its own slopes, so a larger one is slower than products with X itself.
_LARGEST_PAIRED_BLOCK = 2**24
# The simplex solver holds about this many arrays the size of its working set.
_BLOCKS_HELD = 5
# For ADMM, an entry of a dense block costs about this share of an entry of a sparse X.
_SPARSE_SHARE = 1 / 32
# For one λ on a sparse X with k entries per row, ADMM beats pivoting beyond this many times √k
# columns, as `python -m experiments.benchmarks.scale crossover` shows. On a dense X it never does.
_SPARSE_CROSSOVER = 400
# The rows in a band: this many per column, plus this many per √n. A sparse X needs more, since its
# rows differ more from one another.
_BAND_PER_COLUMN, _BAND_PER_ROOT, _SPARSE_BAND_PER_ROOT = 1.0, 5, 40
# With ties, pivoting takes many more rounds in a small band. So it gets this many rows per √n, up
# to the second number.
_PIVOTED_PER_ROOT, _PIVOTED_ROWS = 7, 450.0
# There is no band if X has fewer rows than the first, or the band would hold more than this share.
_MIN_BANDED_ROWS, _MAX_BAND_SHARE = 1500, 0.6
# Pivoting starts from an interior point only with at most these columns, and at least these rows.
_INTERIOR_COLUMNS, _INTERIOR_ROWS = 128, 600
# Outside lockstep, ADMM has an interior start only if X has at most this many rows per column.
_TALLEST_FOR_INTERIOR = 5
# With this many λ, each fit is taken to be near the last.
_LEAST_PATH = 16
# Each fit in lockstep is allowed this many matrices of min(n, p) × (n + p) numbers, and this many
# vectors of n + p. `make accelerators` prints what the compilers need.
_LOCKSTEP_MATRICES, _LOCKSTEP_VECTORS = 2, 100
# Together they may take this share of the device's memory, or of this many bytes if it is unknown.
_LOCKSTEP_SHARE, _USUAL_DEVICE_BYTES = 0.5, 16e9
# With fewer multiplications than this in one interior step of all its fits, a job takes a CPU only
# a few seconds, which is less than an accelerator's program takes to compile.
_LEAST_LOCKSTEP_WORK = 1e12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Options:
    """A user's options, already checked. None asks for the default.

    `screening` is one of `SCREENINGS`, or "mask". `memory` is the device's capacity in bytes. It
    limits the working set of `solver="simplex"`, and the number of fits in lockstep.
    """

    solver: str = field(default="auto", metadata={"static": True})
    screening: str = field(default="auto", metadata={"static": True})
    tol: Array | np.ndarray | None = None
    max_iter: Array | np.integer | None = None
    memory: float = field(default=math.inf, metadata={"static": True})
    unconverged: str = field(default="nan", metadata={"static": True})
    max_size: Array | np.integer | None = None


@dataclass(frozen=True)
class Size:
    """A round's solver, and the most columns, rows and λ that it is given. None is no limit.

    With no limit on the columns, the solver gets all that the safe rule keeps. It reads them in
    X itself, or from a `packed` copy.

    In lockstep, the λ are solved side by side and not one from another. Each has all the columns,
    under its own mask.
    """

    solver: Solver
    columns: int | None
    rows: int | None = None
    lams: int = 1
    packed: bool = False
    is_lockstep: bool = False

    @property
    def is_conclusive(self) -> bool:
        """Whether a try ends at the optimum for its columns, on all the rows."""
        return not self.solver.stops_at_tol and self.rows is None


Sizes = tuple[Size, ...]


@dataclass(frozen=True)
class Plan:
    """All that is decided about a fit before it is traced.

    Attributes:
        sizes: The sizes of round, from the smallest up.
        rule: The safe rule's name, "none", or "mask" for a user's own.
        is_sequential: Whether `vmap` loops over a batch. Otherwise the members are fitted side by
            side, and all wait for the slowest.
        n_levels_at_once: How many levels are fitted side by side, if not all fit in memory.
        checks_in_float32: Whether columns outside the working set are checked in a float32 copy.
        shares_starts: Whether a member of a batch may start from the fit of the one before.
        unconverged: What the derivatives of a fit are if it has not converged.
        lams_are_shares: Whether the λ are the shares of λ_max from which to make the default grid.
        sizes_for_derivatives: The sizes to use instead, if the fit is to be differentiated.
        fits_first_only: Whether the other λ serve only to give the shape of another fit's programs.
    """

    sizes: Sizes
    rule: str
    is_sequential: bool
    n_levels_at_once: int | None
    checks_in_float32: bool
    shares_starts: bool
    unconverged: str
    lams_are_shares: bool = False
    fits_first_only: bool = False
    sizes_for_derivatives: Sizes | None = None

    def n_in_lockstep(self, n_levels: int) -> int | None:
        """Return how many fits run side by side, or None if they take turns."""
        size = self.sizes[0]
        return size.lams * (self.n_levels_at_once or n_levels) if size.is_lockstep else None

    def for_one_level(self) -> "Plan":
        """Clear what the rounds do not read. The plan is static, so each value compiles anew."""
        return replace(self, shares_starts=False, n_levels_at_once=None, unconverged="nan")


def n_steps(sizes: Sizes) -> int:
    """There is a step for each size, and one for the audit."""
    return len(sizes) + 1


def solver_for(data: Data, options: Options) -> Solver:
    return SOLVERS.get(options.solver, PIVOTING if data.on_cpu and data.is_linear else ITERATIVE)


def limits_for(data: Data, options: Options) -> Limits:
    """A `tol` that the user gave is strict: it makes no allowance for rounding."""
    dtype, (tol, max_iter) = data.y.dtype, (options.tol, options.max_iter)
    default_tol = dtype.type(solver_for(data, options).tolerances[dtype != np.float64])
    return Limits(
        tol=default_tol if tol is None else as_leaf(tol),
        max_iter=as_leaf(np.int32(DEFAULT_MAX_ITER) if max_iter is None else max_iter),
        rounding_tol=dtype.type(_ROUNDING_TOL * (dtype == np.float64 and tol is None)),
        max_size=None if options.max_size is None else as_leaf(options.max_size),
    )


def make_plan(data: Data, options: Options, *, compiles_on_demand: bool = False) -> Plan:
    """If the caller `compiles_on_demand`, then a size that is seldom reached costs nothing."""
    plan = _plan(data, options, compiles_on_demand, uses_factorising=True)
    if options.solver != "auto" or not any(size.solver.is_one_shot for size in plan.sizes):
        return plan
    others = _plan(data, options, False, uses_factorising=False).sizes
    return replace(plan, sizes_for_derivatives=others, shares_starts=False)


def _plan(
    data: Data, options: Options, compiles_on_demand: bool, *, uses_factorising: bool
) -> Plan:
    solver, screening = solver_for(data, options), options.screening
    is_auto, n_at_once = options.solver == "auto", _n_in_lockstep(data, solver, options.memory)
    n_levels = data.tau.size if n_at_once is None else _even_part(data.tau.size, n_at_once or 1)
    if n_at_once:
        n_lams = _even_part(data.lams.shape[-1], n_at_once // n_levels)
        sizes = [
            Size(
                replace(solver, interior_start=data.is_linear),
                data.X.shape[1],
                lams=n_lams,
                is_lockstep=True,
            )
        ]
    elif solver.is_one_shot:
        sizes = [_one_shot_size(data, solver)]
    elif is_auto and uses_factorising and _suits_factorising(data):
        # Along a path, pivoting is quicker while few columns are selected.
        narrow = _dense_sizes(data, solver, options)[:1] if data.lams.shape[-1] > 1 else []
        sizes = [*(a for a in narrow if (a.columns or 0) <= _WIDTHS[0]), Size(FACTORISING, None)]
        if compiles_on_demand:
            sizes += _iterative_sizes(data, ITERATIVE, screening, min(data.X.shape))[-1:]
    elif not solver.needs_dense_columns:
        is_inside = solver.can_start_inside and screening == "auto" and _suits_interior_start(data)
        is_path = data.lams.shape[-1] >= _LEAST_PATH
        solver = replace(solver, interior_start=is_inside, follows_path=is_path)
        sizes = _iterative_sizes(data, solver, screening)
    else:
        sizes = _dense_sizes(data, solver, options)
        # A basis has at most min(n, p) columns. If pivoting stops short of that, ADMM takes over.
        needed, reached = min(data.X.shape), (sizes[-1].columns or 0) if sizes else 0
        others = _iterative_sizes(data, ITERATIVE, screening, min(reached, needed))
        if is_auto and reached < needed:
            sizes += others
        elif is_auto and data.y.dtype == np.float32 and compiles_on_demand:
            # A float32 basis can be too ill-conditioned to certify. ADMM then finishes that λ.
            sizes += others[:1]
    return Plan(
        sizes=tuple(sizes),
        rule="sphere" if screening == "auto" else screening,
        is_sequential=data.on_cpu or solver.gives_vertices,
        n_levels_at_once=n_levels if n_levels < data.tau.size else None,
        checks_in_float32=sizes[0].lams > 1 and _suits_float32_checks(data),
        # With few iterations allowed, a fit's status would depend on the others in its batch.
        shares_starts=options.max_iter is None and solver.takes_neighbours,
        unconverged=options.unconverged,
    )


def for_a_batch(plan: Plan, data: Data) -> Plan:
    """Start pivoting from an interior point, if many fits will repay its compilation."""
    n, p = data.X.shape
    suits = data.lams.shape[-1] == 1 and p <= _INTERIOR_COLUMNS and n >= max(_INTERIOR_ROWS, 10 * p)
    # Constraints are modelled by very steep slopes, which would spoil the interior point's scaling.
    if not suits or data.penalty.signs is not None or data.sides is not None:
        return plan
    first, *others = plan.sizes
    if first.solver.gives_vertices and first.solver.can_start_inside:
        first = replace(first, solver=replace(first.solver, interior_start=True))
    return replace(plan, sizes=(first, *others))


def gains_from_lockstep(X: Matrix, n_fits: int, solver: str) -> bool:
    """Whether this many fits are worth sending from the host to an accelerator."""
    (n, p), side = X.shape, min(X.shape)
    is_suited = SOLVERS.get(solver, ITERATIVE).runs_in_lockstep and X.is_explicit
    return is_suited and side < MAX_FACTOR_SIZE and n_fits * n * p * side >= _LEAST_LOCKSTEP_WORK


def _n_in_lockstep(data: Data, solver: Solver, memory: float) -> int | None:
    """Return how many fits an accelerator has room for side by side, if lockstep suits them."""
    (n, p), side = data.X.shape, min(data.X.shape[0], data.X.shape[1] + 1)
    is_whole = data.X.is_explicit and data.X.shards == 1
    if data.on_cpu or not solver.runs_in_lockstep or not is_whole or side > MAX_FACTOR_SIZE:
        return None
    each = (_LOCKSTEP_MATRICES * side + _LOCKSTEP_VECTORS) * (n + p) * data.y.dtype.itemsize
    return int(_LOCKSTEP_SHARE * (memory if memory < math.inf else _USUAL_DEVICE_BYTES) // each)


def _even_part(total: int, most: int) -> int:
    """Split `total` evenly into the fewest parts that are within `most`, and return their size."""
    return math.ceil(total / math.ceil(total / most))


def _suits_factorising(data: Data) -> bool:
    """Whether X is mostly sparse pieces, whose normal equations take few steps for each entry."""
    shapes = data.X.piece_shapes
    n_dense, reduced = sum(width for width, k in shapes if k is None), normal.sizes(shapes)[1]
    is_cheap = 2 * n_dense < data.X.shape[1] and normal.is_solvable(shapes)
    return data.on_cpu and data.is_linear and is_cheap and reduced <= data.y.size


def _one_shot_size(data: Data, solver: Solver) -> Size:
    (n, p), X = data.X.shape, data.X
    absorbed, reduced = normal.sizes(X.piece_shapes)
    if not (
        min(n, p) <= normal.MOST_REDUCED if X.is_explicit else normal.is_solvable(X.piece_shapes)
    ):
        raise ValueError(
            f'solver="{solver.name}" takes at most {normal.MOST_REDUCED} columns beside its main '
            f"factor, and {normal.MOST_PAIRS} for the product of the two sizes. This X has "
            f'{reduced} beside {absorbed}. Use solver="auto".'
        )
    return Size(solver, p if X.is_explicit else None)


def _suits_interior_start(data: Data) -> bool:
    """Outside lockstep a path has warm starts, and on a very tall X a cold ADMM is quick enough."""
    (n, p), is_lone = data.X.shape, data.lams.shape[-1] == 1
    is_factorised = n <= min(_TALLEST_FOR_INTERIOR * p, MAX_FACTOR_SIZE)
    return is_lone and data.is_linear and data.X.is_explicit and is_factorised


def _is_sparse(X: Matrix) -> bool:
    """Whether rows differ in which columns they touch, other than by their level."""
    return not X.is_explicit and X.levels[0] == 1


def _suits_float32_checks(data: Data) -> bool:
    """The copy must be small. It bounds only |Xᵀθ|, which is too little for a fixed sign."""
    (n, p), is_local = data.X.shape, data.on_cpu and data.X.shards == 1
    is_small = data.y.dtype == np.float64 and 8 * n * p <= COPY_BYTES
    is_wide = data.X.is_explicit and _widest(data) < p
    return is_wide and is_small and is_local and data.penalty.signs is None


def _widest(data: Data) -> int:
    """A basis has at most n columns, so a working set with some to spare is never full."""
    n, p = data.X.shape
    needed = n + max(64, int(p**0.5), n // 3)
    # If X has few more columns than that, holding them all is cheaper than choosing among them.
    return p if p <= 2 * needed and n * p <= _SMALL_BLOCK / 16 else min(p, needed)


def _dense_sizes(data: Data, solver: Solver, options: Options) -> list[Size]:
    """Under "auto", stop at the width from which ADMM is faster. Else only memory limits it."""
    (n, p), X, n_lams = data.X.shape, data.X, data.lams.shape[-1]
    is_capped, (_, n_pairs, (height, width)) = options.solver == "auto", X.levels
    if is_capped:
        limit = (_LARGEST_PAIRED_BLOCK if n_pairs else LARGEST_BLOCK) / n
        if n_pairs and width <= height and limit < p:
            return []
        if _is_sparse(X) and n_lams == 1:
            limit = min(limit, _SPARSE_CROSSOVER * max(1, X.n_entries / n) ** 0.5)
    else:
        limit = options.memory / (_BLOCKS_HELD * n * data.y.dtype.itemsize)
    if limit < min(p, _WIDTHS[0]):
        if is_capped:
            return []
        raise MemoryError(
            f'solver="{solver.name}" cannot hold {n} rows in memory. Use solver="auto".'
        )
    # The box rule needs the fit at one λ before it can screen the next.
    lams = min(n_lams, solver.most_lams) if options.screening != "box" else 1
    widths = _widths(data, int(min(_widest(data), limit)))
    least = min(_PIVOTED_PER_ROOT * n**0.5, _PIVOTED_ROWS)
    bands = (_band(data, width, least) if solver.takes_bands else None for width in widths)
    return _ending_with_all_rows(
        [Size(solver, *each, lams) for each in zip(widths, bands, strict=True)]
    )


def _iterative_sizes(data: Data, solver: Solver, screening: str, least: int = 0) -> list[Size]:
    """Return the sizes for a solver that needs no dense copy. None is narrower than `least`."""
    (n, p), is_sparse = data.X.shape, _is_sparse(data.X)
    if screening != "auto":
        return [Size(solver, None, packed=is_sparse or n * p <= LARGEST_BLOCK)]
    entries: float = _LARGEST_PAIRED_BLOCK / 4 if _has_pairs(data) else LARGEST_BLOCK
    if is_sparse:
        entries = min(entries, max(_SMALL_BLOCK, data.X.n_entries / _SPARSE_SHARE))
    # Each round then takes some twenty interior steps, so fewer and wider rounds are cheaper.
    starts_inside = solver.interior_start
    widths = _widths(data, min(p, n + max(64, 3 * n if starts_inside else n // 2)))
    if not data.penalty.is_linear:
        # With a curved penalty, the support can have more columns than X has rows.
        widths = sorted({*_widths(data, min(p, 2 * n + 64)), min(p, 6 * n + 64), p})
    has_band = solver.takes_bands and data.smoothing is None and not least and not starts_inside
    sizes = [
        Size(solver, width, _band(data, width) if has_band else None)
        for width in widths
        if least <= width <= entries / n
    ]
    if sizes and sizes[-1].columns == p:
        return _ending_with_all_rows(sizes)
    return [*sizes, Size(replace(solver, interior_start=False), None, packed=is_sparse)]


def _ending_with_all_rows(sizes: list[Size]) -> list[Size]:
    return sizes if sizes[-1].rows is None else [*sizes, replace(sizes[-1], rows=None)]


def _widths(data: Data, widest: int) -> list[int]:
    X, n = data.X, data.y.size
    if n * widest * data.tau.size <= _SMALL_BLOCK:
        return [widest]
    # A sparse column becomes dense in the working set, so a sparse X starts with a narrower one.
    least = _WIDTHS[not _is_sparse(X)]
    n_levels, n_pairs, (height, _) = X.levels
    if n_levels > 1:
        # Every level needs columns of its own, and seldom more of them than it has rows.
        least, likely = 64 * (1 + n_pairs), n_levels * height + 64
        if 1.5 * likely < widest:
            return [*(width for width in _WIDTHS if least <= width < likely / 2), likely, widest]
    is_cheap = widest <= _ONE_WIDTH or _band(data, _WIDTHS[2]) is not None
    is_cheap &= n * min(widest, _WIDTHS[2]) <= _ONE_WIDTH_ENTRIES
    if data.lams.shape[-1] > 1 and X.is_explicit and data.is_linear and is_cheap:
        least = _WIDTHS[2]
    return [*(width for width in _WIDTHS if least <= width <= 0.6 * widest), widest]


def _band(data: Data, width: int, least: float = 0.0) -> int | None:
    n, is_sparse = data.y.size, _is_sparse(data.X)
    per_root = _SPARSE_BAND_PER_ROOT if is_sparse else _BAND_PER_ROOT
    # One step along a path can take a sixtieth of the rows across the fit.
    rows = int(_BAND_PER_COLUMN * width + max(per_root * n**0.5, n / 60, least))
    # A non-crossing fit would have too few of the band's rows at each level.
    is_unfit = _has_pairs(data) or (not is_sparse and data.X.shards > 1)
    return None if is_unfit or n < _MIN_BANDED_ROWS or rows > _MAX_BAND_SHARE * n else rows


def _has_pairs(data: Data) -> bool:
    """Whether this is a non-crossing fit, with constraints on pairs of levels."""
    return data.X.levels[1] > 0
