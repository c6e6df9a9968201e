"""Choose the solver and its workers for a problem, from its shape, dtype and device."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxqr.design.dense import COPY_BYTES
from jaxqr.driver.sizing import holds_any_support, iterating_workers, pivoting_workers
from jaxqr.model.problem import Data
from jaxqr.primitives.transfers import is_traced
from jaxqr.solvers import admm, padmm
from jaxqr.solvers.iteration import Solver
from jaxqr.workers.all_rows import AllRows
from jaxqr.workers.contract import Limits, Worker
from jaxqr.workers.pivoting import Pivoting

SOLVERS = ("auto", "simplex", "admm", "padmm")
SCREENINGS = ("auto", "sphere", "box", "none")

# By solver: in float64, in float32.
_TOLERANCES = {"simplex": (1e-9, 1e-4), "admm": (1e-6, 1e-4), "padmm": (1e-3, 1e-3)}
_MAX_ITER = 100_000
_MAX_REFUTATIONS = 8
# At the default tolerance, the rounding of a float64 fit's own numbers may add this to its gap.
_ROUNDING_TOL = 1e-6
# Pivoting is brief with a tableau of so many entries, and so many of X read over the whole path.
_BRIEF_TABLEAU, _BRIEF_CHECKS = 2**16, 2**29
# So is a single λ on so few columns, and so many entries.
_BRIEF_COLUMNS, _BRIEF_ENTRIES = 64, 2**23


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
    # Whether a member of a batch may start from the one before.
    shares_starts: bool = False

    @property
    def can_refit(self) -> bool:
        return len(self.workers) > 1 or self.workers[0].can_tighten

    @property
    def can_resume(self) -> bool:
        """Whether the first worker's tableau serves any τ and λ of the same data."""
        first = self.workers[0]
        return (
            isinstance(first, Pivoting)
            and isinstance(first.rows, AllRows)
            and not first.rows.is_guided
        )

    def next_worker(
        self, last: Any, n_refuted: Any, out_of_room: Any, refuted: Any, gave_up: Any
    ) -> Any:
        """Return the next worker's index, given why λ are still open; past the last if none."""
        xp: Any = jnp if is_traced(gave_up) else np
        end = len(self.workers)
        rows = [type(each.rows) if isinstance(each, Pivoting) else None for each in self.workers]

        def first(is_able: Callable[[int, int], bool]) -> Any:
            found = [next((k for k in range(j, end) if is_able(j, k)), end) for j in range(end)]
            return xp.asarray(found, np.int32)[last]

        # More room does not help a basis that rounding has stalled; another method may.
        successor = first(lambda j, k: k > j and (rows[j] is None or rows[k] is not rows[j]))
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
    pivots = solver == "simplex" or (solver == "auto" and on_cpu and data.is_linear)
    name = "simplex" if pivots else "padmm" if solver == "padmm" else "admm"
    solve: Solver = padmm.solve if name == "padmm" else admm.solve

    n, p = data.X.shape
    workers: list[Worker] = []
    if not pivots:
        has_band = name == "admm" and data.smoothing is None
        workers += iterating_workers(data, solve, screening, least_capacity=0, has_band=has_band)
    else:
        tiers = pivoting_workers(data, is_capped=solver == "auto")
        reached = tiers[-1].capacity if tiers else 0
        others = iterating_workers(
            data, solve, screening, least_capacity=reached, has_band=not tiers
        )
        workers += tiers
        if solver == "auto" and not (tiers and holds_any_support(data, tiers[-1])):
            workers += others
        elif solver == "auto" and not is_double and not is_traced(data):
            # A float32 basis can be too ill-conditioned to certify; ADMM then finishes that λ.
            # A trace would have to compile it whether it is needed or not.
            workers += others[:1]
    rule = "sphere" if screening == "auto" else screening
    tol = data.y.dtype.type(_TOLERANCES[name][not is_double])
    # Pivoting checks against X so often that a float32 copy pays, while it stays small.
    is_small = n * p * data.y.dtype.itemsize <= COPY_BYTES
    uses_rough = pivots and is_double and (not is_small or (p > n and data.lams.shape[-1] > 1))
    # Its bounds are on the products' sizes, and say nothing of their signs.
    uses_rough &= data.signs is None
    n_lams = data.lams.shape[-1]
    is_brief = n * min(n, p) <= _BRIEF_TABLEAU and n * p * n_lams <= _BRIEF_CHECKS
    is_brief |= n_lams == 1 and p <= _BRIEF_COLUMNS and n * p <= _BRIEF_ENTRIES
    return Plan(
        tuple(workers),
        name,
        rule,
        tol,
        is_sequential=on_cpu or pivots,
        uses_rough=uses_rough,
        is_brief=pivots and is_brief,
    )
