"""One call of a public function, from its checked arguments to the result that it returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

from jaxqr.array_types import as_leaf
from jaxqr.boundary import padding
from jaxqr.boundary.inputs.frames import Labels, Names
from jaxqr.boundary.pacing import fit_paced, grid_paced
from jaxqr.boundary.programs.options import program
from jaxqr.boundary.programs.store import stored
from jaxqr.boundary.reports.diagnosis import report_failures
from jaxqr.boundary.reports.narrowing import gaps_on_originals, with_true_gaps
from jaxqr.boundary.running.devices import platform_of
from jaxqr.boundary.running.progress import delay_for
from jaxqr.boundary.running.tracing import (
    is_movable,
    is_traced,
    is_transformed,
    on_device,
    on_host,
    raise_if,
)
from jaxqr.boundary.solution import Solution
from jaxqr.design import Matrix
from jaxqr.design.sharding import shard_count
from jaxqr.engine.batches import fit_across_devices, fit_levels
from jaxqr.engine.capping import filled_beyond_cap
from jaxqr.engine.grid import Grid, grid_of
from jaxqr.engine.plan import Options, Plan, limits_for, make_plan
from jaxqr.engine.state import Hints, Start
from jaxqr.model.fits import Fits, Status, is_failure
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import extended
from jaxqr.screening.lambda_max import shutting_out_penalised

GRID_SIZE = 100
ALL_CAPPED = (
    "Even the largest penalty selects more features than max_size allows. Unpenalised ones count."
)
# On columns of one scale, the default grid ends at this share of λ_max. With n < p, fits further
# down only interpolate.
_WIDE_DEPTH, _TALL_DEPTH = 0.01, 0.001

_fit_levels = stored(fit_levels, static_argnums=(1,))
_fit_across_devices = stored(fit_across_devices, static_argnums=(1, 2))
_grid_of = program(grid_of)
_shutting_out_penalised = program(shutting_out_penalised, static_argnums=(1,))
_filled_beyond_cap = stored(filled_beyond_cap)


class Given(NamedTuple):
    """Facts about the arguments as they came, which padding or tracing would hide.

    `n_rows` counts the rows with a positive weight, and `lam_shape` is the shape of one level's λ.
    `penalises_all` says that no column is unpenalised, and `is_ridge` that the penalty is a pure
    ridge. Both are False if it is traced. `names` are the result's `feature_names`, and
    `fills` is what X's missing entries stand for.
    """

    n: int
    p: int
    n_rows: int
    labels: Labels
    lam_shape: tuple[int, ...]
    penalises_all: bool
    is_ridge: bool
    names: Names
    fills: Array | None


@dataclass(frozen=True)
class Call:
    """Checked arguments. `originals` holds X and y as they came, if float32 has rounded them.

    That X is not padded.
    """

    data: Data
    options: Options
    given: Given
    start: Start | None
    mask: Array | None
    originals: tuple[Matrix, Array] | None

    def with_data(self, **changes: Any) -> Self:
        return replace(self, data=replace(self.data, **changes))

    def placed(self) -> Self:
        """Copy the data to its device once, for all the programs that will read it."""
        return replace(self, data=on_device(self.data))

    def padded(self, *others: object, is_path: bool = False) -> Self:
        """Pad host data, and place it. `others` are the call's remaining arrays."""
        data, arrays = self.data, (self.options, self.start, self.mask, others)
        if not padding.is_worthwhile(data) or not is_movable((data, arrays)):
            return self.placed()
        shape = padding.shape_for(data, is_path=is_path or data.lams.shape[-1] > 1)
        start, mask, originals = self.start, self.mask, self.originals
        return replace(
            self,
            data=on_device(padding.padded_data(data, shape)),
            start=start and padding.padded_start(start, shape),
            mask=None if mask is None else extended(mask, shape[1]),
            originals=originals and (originals[0], extended(originals[1], shape[0])),
        )

    def fit(self, *, on_default_grid: bool = False, progress: bool | None = False) -> Fits:
        """Fit every level and λ, and report any failure. The fits are still padded."""
        data, options, dual = on_device(self.data), self.options, None
        plan = plan_for(data, options)
        if on_default_grid:
            # The grid starts where the null fit is optimal, so another level's fit would not help.
            plan = replace(plan, lams_are_shares=True, shares_starts=False)
            data = replace(data, lams=self._grid_shares(GRID_SIZE, self.given.n))
        if on_default_grid or options.screening in ("sphere", "box"):
            dual = self.unpenalised_dual(data.lams.shape[-1])
        hints = Hints(limits_for(data, options), self.start, mask=self.mask, unpenalised_dual=dual)
        fits = self.within_cap(run_plan(data, plan, hints, progress=progress))
        if self.mask is not None:
            fits = replace(fits, n_kept=_kept_or_used(self.mask, fits.coef))
        rechecked = self.rechecked(fits)
        # The fits that only rounding has spoilt have just had their own warning.
        self.report(replace(rechecked, status=fits.status))
        return rechecked

    def within_cap(self, fits: Fits) -> Fits:
        return fits if self.options.max_size is None else _filled_beyond_cap(fits)

    def report(self, fits: Fits) -> None:
        """In a direct call, warn of fits that have not converged, and raise if one is invalid."""
        if (status := on_host(fits.status)) is not None and is_failure(status).any():
            report_failures(self.data, self.options, fits, on_host((self.data, fits)))

    def rechecked(self, fits: Fits, measure: Callable[..., np.ndarray] = gaps_on_originals) -> Fits:
        """In a direct call, give their true gap to the fits that rounding X and y has spoilt."""
        if self.originals is None:
            return fits
        X, y = self.originals
        known = on_host(
            (replace(self.data, X=X, y=y), fits, limits_for(self.data, self.options).tol)
        )
        return fits if known is None else with_true_gaps(fits, measure(self.data, *known), known[2])

    def result(self, fits: Fits) -> Solution:
        """Trim the padding off, drop the axis of λ if a scalar was given, and name the columns."""
        if self.options.max_size is not None:
            raise_if((fits.status == int(Status.CAPPED)).all(axis=-1).any(), ALL_CAPPED)
        (n, p), axis = self.given[:2], None if self.given.lam_shape else fits.lam.ndim - 1
        is_padded = self.data.X.shape != (n, p)
        # Slice in NumPy, which compiles nothing, if the fits were padded or are on the CPU anyway.
        moves = is_padded or (axis is not None and is_movable(fits) and platform_of(fits) == "cpu")
        if moves:
            fits = padding.trimmed(jax.tree.map(np.asarray, fits), n, p)
        if axis is not None:
            fits = jax.tree.map(lambda field: field.squeeze(axis), fits)
        return self.named(jax.device_put(fits) if moves else fits)

    def named(self, fits: Fits) -> Solution:
        return Solution._of(fits, self.given.names, self.given.fills)

    def unpenalised_dual(self, n_lams: int = 1) -> Array | None:
        """Fit the unpenalised columns alone, if there may be any. λ_max is found from that θ.

        In a direct call this uses the programs of the lasso path of `n_lams` that is to follow.
        """
        if self.given.penalises_all:
            return None
        n_lams = n_lams if self.data.is_linear and self.data.on_cpu and _is_plain(self.data) else 1
        lams, lasso = _shutting_out_penalised(self.data, n_lams)
        data = replace(self.data, lams=lams, penalty=lasso, smoothing=None)
        no_cap = None if self.options.max_size is None else np.int32(data.X.shape[1])
        options = Options(unconverged=self.options.unconverged, max_size=no_cap)
        plan = replace(plan_for(data, options), shares_starts=False, fits_first_only=n_lams > 1)
        duals = run_plan(data, plan, Hints(limits_for(data, options))).dual
        return as_leaf(np.asarray(duals) if n_lams > 1 else duals)[..., 0, :]

    def default_grid(self, size: int = GRID_SIZE, n_rows: int | None = None, run: int = 1) -> Grid:
        """Return the grid that `path` would make, which is to be fitted `run` λ at a time."""
        shares = self._grid_shares(size, n_rows or self.given.n)
        make = grid_paced if _is_plain(self.data) else _grid_of
        return make(self.data, self.unpenalised_dual(run), shares)

    def _grid_shares(self, size: int, n_rows: int) -> Array:
        if self.given.is_ridge:
            raise ValueError(
                "A ridge sets no coefficient to zero, so it has no default grid. "
                "Pass the penalties to try, or raise l1_ratio."
            )
        depth = _WIDE_DEPTH if n_rows < self.given.p else _TALL_DEPTH
        return as_leaf(np.geomspace(1, depth, size).astype(self.data.y.dtype))


def plan_for(data: Data, options: Options) -> Plan:
    return make_plan(data, options, compiles_on_demand=not is_traced(data))


def run_plan(data: Data, plan: Plan, hints: Hints, *, progress: bool | None = False) -> Fits:
    """A plain direct call is paced from Python. Any other runs as a single program."""
    data = on_device(data)
    if _is_plain((data, hints)):
        if data.tau.ndim == 0 or plan.is_sequential or progress:
            return fit_paced(data, plan, hints, bar_delay=delay_for(progress))
    elif progress:
        raise ValueError("progress needs a direct call, with arrays that are not sharded.")
    sharding = None if is_traced(data) or not plan.is_sequential else data.tau.sharding
    if isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated:
        return _fit_across_devices(data, plan, sharding, hints)
    return _fit_levels(data, plan, hints)


def _is_plain(arrays: object) -> bool:
    """Whether this is a direct call, with no array that is sharded."""
    is_direct = not is_traced(arrays) and not is_transformed()
    return is_direct and all(shard_count(leaf) == 1 for leaf in jax.tree.leaves(arrays))


@stored
def _kept_or_used(mask: Array, coef: Array) -> Array:
    return jnp.sum(mask | (coef != 0), axis=-1, dtype=jnp.int32)
