"""Penalties that shrink large coefficients less, as short sequences of weighted lasso fits."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.arrays import MatrixLike, VectorLike, on_device
from jaxqr.fit import Options, fit_checked, only_lam, report_failures
from jaxqr.inputs import build_data, check_choice, check_count, check_flag, check_values, numbers
from jaxqr.numerics import divide, first_crossing
from jaxqr.problem import Data
from jaxqr.selection.scaling import column_spreads, effective_rows
from jaxqr.solution import Solution


class _Family(NamedTuple):
    concavity: float
    least_concavity: float
    n_steps: int


_FAMILIES = {
    "adaptive": _Family(concavity=1.0, least_concavity=0.0, n_steps=1),
    "scad": _Family(concavity=3.7, least_concavity=2.0, n_steps=3),
    "mcp": _Family(concavity=3.0, least_concavity=1.0, n_steps=3),
}
PENALTIES = ("lasso", *_FAMILIES)


def reweighted(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    lam: VectorLike,
    *,
    penalty: str = "scad",
    concavity: float | None = None,
    n_steps: int | None = None,
    standardize: bool = False,
    fit_intercept: bool = True,
    penalty_factor: VectorLike | None = None,
    sample_weight: VectorLike | None = None,
    solver: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    init: Solution | None = None,
) -> Solution:
    r"""Fit the adaptive lasso, SCAD or MCP, starting from the lasso at the same λ.

    Each step multiplies the penalty factors by a function of the last coefficients, and
    solves again from there. With $t_j = |\beta_j| \sum_i s_i / (\lambda w_j)$ it is

    - `"scad"`: $(a - t_j) / (a - 1)$, clipped to $[0, 1]$;
    - `"mcp"`: $\max(0, 1 - t_j / a)$;
    - `"adaptive"`: $(|\beta_j| / \sigma + 1/n)^{-a}$, with σ the median absolute residual.

    The objective, the dual and the gap are those of the last weighted lasso. SCAD and MCP
    are not convex, so no gap can certify their global optimum. Arguments not listed here
    are those of `solve`.

    Args:
        lam: One penalty, or a 1-D array of them, which adds an axis as in `path`.
        penalty: `"scad"`, `"mcp"`, `"adaptive"`, or `"lasso"` for no reweighting.
        concavity: The $a$ above; by default 3.7, 3 and 1.
        n_steps: The number of reweighted fits; by default 3, 3 and 1.
        standardize: Penalise the coefficients of the columns scaled to unit variance.
            They are still returned in the data's units.

    Examples:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> X = rng.standard_normal((60, 7))
        >>> y = 3 * X[:, 2] + 0.1 * rng.standard_normal(60)
        >>> round(float(reweighted(X, y, 0.5, 12.0).coef[2]), 1)
        3.0
    """
    data = build_data(
        X, y, tau, lam,
        fit_intercept=fit_intercept, penalty_factor=penalty_factor,
        sample_weight=sample_weight, lam_ndims=(0, 1),
    )  # fmt: skip
    scheme = Penalty.checked(data, penalty, concavity, n_steps, standardize)
    options = Options(solver=solver, tol=tol, max_iter=max_iter)
    fits = scheme.fit(replace(data, lams=data.lams.ravel()), options, init)
    return fits if data.lams.ndim else only_lam(fits)


class Penalty(NamedTuple):
    name: str
    concavity: Array | None
    n_steps: int
    standardize: bool

    @classmethod
    def checked(
        cls, data: Data, name: str, concavity: float | None, n_steps: int | None, standardize: bool
    ) -> "Penalty":
        check_choice("penalty", name, PENALTIES)
        standardize = check_flag("standardize", standardize)
        if name == "lasso":
            if concavity is not None or n_steps is not None:
                raise ValueError('concavity and n_steps do not apply to penalty="lasso".')
            return cls(name, None, 0, standardize)
        default, least, default_steps = _FAMILIES[name]
        value = numbers("concavity", default if concavity is None else concavity, data.y.dtype, [0])
        check_values("concavity", value, lambda a: a > least, f"above {least} for {name}")
        steps = default_steps if n_steps is None else check_count("n_steps", n_steps)
        return cls(name, value, steps, standardize)

    def as_lasso(self, data: Data) -> Data:
        """Return the problem of the first fit."""
        if not self.standardize:
            return data
        spreads = column_spreads(data.X, data.loss.weights)
        return replace(data, penalty_factor=data.factors * spreads)

    def fit(self, data: Data, options: Options, init: Solution | None = None) -> Solution:
        data = on_device(data)
        fits = fit_checked(self.as_lasso(data), options, init)
        if self.name == "lasso":
            return fits
        limits = options.limits(options.plan(data))
        static = self._replace(concavity=None), options.solver
        fits = _reweight(
            *static,
            replace(data, unpenalised_dual=None),
            self.concavity,
            options.given_limits(limits),
            fits,
        )
        report_failures(fits.status, fits.gap, limits.tol)
        return fits


@partial(jax.jit, static_argnums=(0, 1))
def _reweight(
    penalty: Penalty,
    solver: str,
    data: Data,
    concavity: Array,
    limits: tuple[Array | None, Array],
    lasso: Solution,
) -> Solution:
    weights, factors = data.loss.weights, data.factors
    spreads = column_spreads(data.X, weights) if penalty.standardize else jnp.ones_like(factors)
    options = Options(solver, "auto", *limits)

    def multipliers(fit: Solution) -> Array:
        size = jnp.abs(fit.coef) * spreads
        if penalty.name == "adaptive":
            distances = jnp.where(weights > 0, jnp.abs(data.y - fit.predict(data.X)), jnp.inf)
            middle = first_crossing(*lax.stop_gradient((distances, weights, jnp.sum(weights) / 2)))
            noise = distances[middle]
            relative = jnp.where(size > 0, divide(size, noise, otherwise=jnp.inf), 0)
            return (relative + 1 / effective_rows(weights)) ** -concavity
        t = divide(size * jnp.sum(weights), fit.lam * factors)
        slope = (concavity - t) / (concavity - 1 if penalty.name == "scad" else concavity)
        return jnp.clip(slope, 0, 1)

    def step(_: Array, fit: Solution) -> Solution:
        scaled = factors * spreads * multipliers(fit)
        problem = replace(data, tau=fit.tau, lams=fit.lam[None], penalty_factor=scaled)
        refit = only_lam(fit_checked(problem, options, fit))
        return replace(refit, n_iter=fit.n_iter + refit.n_iter)

    leading = lasso.lam.shape
    flat = jax.tree.map(lambda field: field.reshape(-1, *field.shape[len(leading) :]), lasso)
    fits = lax.map(lambda fit: lax.fori_loop(0, penalty.n_steps, step, fit), flat)
    return jax.tree.map(lambda field: field.reshape(*leading, *field.shape[1:]), fits)
