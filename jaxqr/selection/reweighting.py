"""Penalties that shrink large coefficients less, as short sequences of weighted lasso fits."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.array_types import ByColumnLike, MatrixLike, VectorLike
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.call import Call
from jaxqr.boundary.inputs.checks import (
    check_choice,
    check_count,
    check_flag,
    check_values,
    numbers,
)
from jaxqr.boundary.inputs.penalties import PenaltyArgument
from jaxqr.boundary.programs.store import stored
from jaxqr.boundary.running.meshes import composable
from jaxqr.boundary.running.warning import one_warning
from jaxqr.boundary.solution import Solution
from jaxqr.engine.batches import fit_one
from jaxqr.engine.plan import Options, limits_for, make_plan, solver_for
from jaxqr.engine.state import Start
from jaxqr.model.fits import Fits, Status, residuals_of
from jaxqr.model.loss import effective_rows
from jaxqr.model.penalty import Penalty
from jaxqr.model.problem import Data, Spreads, prepare
from jaxqr.primitives.numerics import divide, select
from jaxqr.primitives.reductions import first_crossing
from jaxqr.solvers import named


class _Family(NamedTuple):
    concavity: float
    least_concavity: float
    n_steps: int


_FAMILIES = {
    "adaptive": _Family(concavity=1.0, least_concavity=0.0, n_steps=1),
    "scad": _Family(concavity=3.7, least_concavity=2.0, n_steps=3),
    "mcp": _Family(concavity=3.0, least_concavity=1.0, n_steps=3),
}
# The median absolute value of a standard normal variable.
_NORMAL_MEDIAN = 0.6745
# Two λ are neighbours if they differ by less than this share.
_NEAR = 0.15
PENALTIES = ("lasso", *_FAMILIES)


@composable
def reweighted(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    lam: VectorLike,
    *,
    penalty: str = "scad",
    sign: ByColumnLike = 0,
    concavity: float | None = None,
    n_steps: int | None = None,
    standardize: bool = False,
    fit_intercept: bool = True,
    penalty_factor: ByColumnLike | None = None,
    sample_weight: VectorLike | None = None,
    smoothing: VectorLike = 0.0,
    solver: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | None = None,
    max_size: int | None = None,
) -> Solution:
    r"""Fit the adaptive lasso, SCAD or MCP, starting from the lasso at the same λ.

    Each step multiplies the penalty factors by a function of the last coefficients, and
    solves again from there. With $t_j = |\beta_j| \sum_i s_i / (\lambda w_j)$ it is

    - `"scad"`: $(a - t_j) / (a - 1)$, clipped to $[0, 1]$;
    - `"mcp"`: $\max(0, 1 - t_j / a)$;
    - `"adaptive"`: $(d_j |\beta_j| / \sigma + 1/n)^{-a}$, with $d_j$ the column's standard
      deviation. σ is the median of the non-zero absolute residuals. If at least half of the
      residuals are zero, it is y's typical distance from its own quantile.

    The adaptive factors have no units. SCAD and MCP are as published: they compare a coefficient
    with λ, so they depend on the units of y, and on those of X unless `standardize` is set. The
    estimators' [do not](selection.md#scad-and-mcp).

    The objective, the dual and the gap are those of the last weighted lasso. If any step has
    failed, the status is that failure, and the gap at least that step's. SCAD and MCP are not
    convex, so no gap can certify their global optimum. If the first lasso's optimum is not
    unique, as with all the dummies of a factor, the result can depend on the other λ in `lam`.
    Arguments not listed here are those of `solve`.

    Args:
        lam: One penalty, or a 1-D array of them, which adds an axis as in `path`.
        penalty: `"scad"`, `"mcp"`, `"adaptive"`, or `"lasso"` for no reweighting.
        concavity: The $a$ above; by default 3.7, 3 and 1.
        n_steps: The number of reweighted fits; by default 3, 3 and 1.
        standardize: Penalise the coefficients of the columns scaled to unit variance.
            They are still returned in the data's units.
        max_size: As in `path`. It applies to every step, and so to the first lasso too.

    Examples:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 7))
        >>> y = 3 * X[:, 2] + 0.1 * rng.standard_normal(60)
        >>> round(float(reweighted(X, y, 0.5, 12.0).coef[2]), 1)
        3.0
    """
    check_choice("penalty", penalty, PENALTIES)
    call = check_call(
        X, y, tau, lam, lam_ndims=(0, 1), solver=solver, tol=tol, max_iter=max_iter, init=init,
        fit_intercept=fit_intercept, penalty_factor=penalty_factor, sample_weight=sample_weight,
        sign=sign, smoothing=smoothing, max_size=max_size,
    ).placed()  # fmt: skip
    return call.result(
        Reweighting.checked(call, penalty, concavity, n_steps, standardize).fit(call)
    )


def convex_part(penalty: str | PenaltyArgument) -> PenaltyArgument | None:
    """Return the `penalty` for `check_call`. A name gives None, since its steps are all lassos."""
    return penalty if isinstance(penalty, PenaltyArgument) else None


class Reweighting(NamedTuple):
    """How the penalty factors are set: by standardising, and then from each fit in turn.

    If it `is_unit_free`, SCAD and MCP act as if the columns and the noise had unit variance.
    If it `skips_repeats`, a λ that equals the one before it is mere padding, and keeps its lasso.
    """

    name: str
    concavity: Array | None
    n_steps: int
    standardize: bool
    is_unit_free: bool = False
    skips_repeats: bool = False

    @classmethod
    def checked(
        cls,
        call: Call,
        name: str | PenaltyArgument,
        concavity: float | None,
        n_steps: int | None,
        standardize: bool,
    ) -> Reweighting:
        name = "lasso" if isinstance(name, PenaltyArgument) else name
        if not isinstance(name, str) or name not in PENALTIES:
            raise ValueError(
                f"penalty must be one of {', '.join(map(repr, PENALTIES))}, "
                f"or one of jaxqr.penalties, not {name!r}."
            )
        standardize = check_flag("standardize", standardize)
        solver = solver_for(call.data, call.options)
        if standardize and not (solver.takes_scaled_groups or call.data.penalty.is_separable):
            suited = named(lambda a: a.takes_curvature and a.takes_scaled_groups, but=solver.name)
            raise ValueError(f"Standardised groups need {suited}.")
        if name == "lasso":
            if concavity is not None or n_steps is not None:
                raise ValueError(
                    'concavity and n_steps apply only to "adaptive", "scad" and "mcp".'
                )
            return cls(name, None, 0, standardize)
        default, least, default_steps = _FAMILIES[name]
        value = numbers(
            "concavity", default if concavity is None else concavity, call.data.y.dtype, [0]
        )
        check_values("concavity", value, lambda a: a > least, f"above {least} for {name}")
        steps = default_steps if n_steps is None else check_count("n_steps", n_steps)
        return cls(name, value, steps, standardize)

    def first_fit(self, call: Call) -> Call:
        """Return the problem before any reweighting."""
        if not self.standardize:
            return call
        return call.with_data(penalty=_standardized(call.data))

    def fit(self, call: Call) -> Fits:
        return self.lasso_and_fit(call)[1]

    def lasso_and_fit(self, call: Call) -> tuple[Fits, Fits]:
        with one_warning():
            lasso, static = self.first_fit(call).fit(), self._replace(concavity=None)
            if self.name == "lasso":
                return lasso, lasso
            fits, refits = _reweight(call.data, call.options, static, self.concavity, lasso)
            call.report(refits)
        return lasso, call.within_cap(fits)


@stored
def _standardized(data: Data) -> Penalty:
    return data.penalty.in_units(Spreads.of(data).units)


@partial(stored, static_argnums=(2,))
def _reweight(
    data: Data, options: Options, penalty: Reweighting, concavity: Array, lasso: Fits
) -> tuple[Fits, Fits]:
    """Reweight the lasso's fits, and return the final ones twice.

    The first copy has the worst status of all the steps. The second ignores the lasso's own status,
    since its failures have been reported already.
    """
    weights, factors = data.loss.weights, data.penalty.factors
    is_adaptive, ones = penalty.name == "adaptive", jnp.ones_like(factors)
    needs_spreads = penalty.standardize or is_adaptive or penalty.is_unit_free
    spreads = Spreads.of(data).units if needs_spreads else ones
    units = spreads if penalty.standardize else ones

    def noise(fit: Fits) -> Array:
        return _noise(replace(data, tau=fit.tau), fit, limits_for(data, options).tol)

    def multipliers(fit: Fits, y_unit: Array | float) -> Array:
        size = jnp.abs(fit.coef) * spreads
        if is_adaptive:
            return (size / noise(fit) + 1 / effective_rows(weights)) ** -concavity
        t = divide(size / y_unit * jnp.sum(weights), fit.lam * factors * (units / spreads))
        slope = (concavity - t) / (concavity - 1 if penalty.name == "scad" else concavity)
        return jnp.clip(slope, 0, 1)

    def step(y_unit: Array | float, fit: Fits, neighbour: Start) -> tuple[Fits, Start]:
        scaled = data.penalty.weighted(units).weighted(multipliers(fit, y_unit))
        problem = replace(data, tau=fit.tau, lams=fit.lam[None], penalty=scaled)
        # The same step at the last λ is nearer than the last step at this one.
        is_near = (neighbour.tau == fit.tau) & (jnp.abs(neighbour.lam - fit.lam) < _NEAR * fit.lam)
        fit = _after(fit, fit_one(problem, options, select(is_near, neighbour, Start.of(fit))))
        return fit, lax.stop_gradient(Start.of(fit)._replace(lam=fit.lam * fit.converged))

    def refit(neighbours: Start, first: Fits) -> tuple[Start, Fits]:
        y_unit = noise(first) / _NORMAL_MEDIAN if penalty.is_unit_free else 1.0
        blank = replace(first, status=0 * first.status, n_iter=0 * first.n_iter)
        is_capped = first.status == int(Status.CAPPED)
        is_repeat = (neighbours.tau[0] == first.tau) & (neighbours.lam[0] == first.lam)
        # In lockstep a fit cannot be skipped. So refit the largest λ instead, which is quick.
        blank = replace(blank, lam=jnp.where(is_capped, lasso.lam.max(), first.lam))
        steps = partial(lax.scan, partial(step, y_unit), blank, neighbours)
        if n_at_once is None and (penalty.skips_repeats or options.max_size is not None):
            is_skipped = is_capped | (is_repeat & penalty.skips_repeats)
            steps = partial(lax.cond, is_skipped, lambda: (blank, neighbours), steps)
        last, neighbours = steps()
        status = jnp.where(is_capped, first.status, last.status)
        return neighbours, replace(last, lam=first.lam, status=status)

    leading, n_at_once = lasso.lam.shape, make_plan(data, options).n_in_lockstep(data.tau.size)
    flat = jax.tree.map(lambda field: field.reshape(-1, *field.shape[len(leading) :]), lasso)
    none = jax.tree.map(
        lambda field: jnp.zeros((penalty.n_steps, *field.shape[1:]), field.dtype), Start.of(flat)
    )
    if n_at_once is None:
        refits = lax.scan(refit, none, flat)[1]
    else:
        refits = lax.map(lambda first: refit(none, first)[1], flat, batch_size=n_at_once)
    refits = jax.tree.map(lambda field: field.reshape(*leading, *field.shape[1:]), refits)
    return _after(lasso, refits), refits


def _after(earlier: Fits, later: Fits) -> Fits:
    """A fit whose penalty came from a failed one has failed too."""
    return replace(
        later,
        status=jnp.maximum(earlier.status, later.status),
        gap=jnp.where(earlier.converged, later.gap, jnp.maximum(earlier.gap, later.gap)),
        n_iter=earlier.n_iter + later.n_iter,
    )


def _noise(data: Data, fit: Fits, tol: Array) -> Array:
    """Return the median of the non-zero absolute residuals, as an estimate of the noise's scale.

    If at least half of the residuals are zero, the rest say little, so return y's typical size.
    """
    weights, y_unit = data.loss.weights, prepare(data).y_unit
    distances = jnp.abs(residuals_of(fit, data.X, data.y))
    is_off = (weights > 0) & (distances > 10 * tol * y_unit)
    total = jnp.sum(weights, where=is_off)
    ranked = jnp.where(is_off, distances, jnp.inf)
    middle = first_crossing(*lax.stop_gradient((ranked, weights, total / 2)))
    return jnp.where(2 * total > jnp.sum(weights), distances[middle], y_unit)
