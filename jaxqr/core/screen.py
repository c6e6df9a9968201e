"""Safe screening on its own, for use in front of any solver."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.core.dispatch import over_levels
from jaxqr.core.lambda_max import with_unpenalised_dual
from jaxqr.design.sharding import partitioned
from jaxqr.driver.plan import SCREENINGS
from jaxqr.inputs.arrays import MatrixLike, VectorLike
from jaxqr.inputs.checks import check_choice
from jaxqr.inputs.data import build_data
from jaxqr.model.problem import Data, prepare
from jaxqr.screening.anchor import null_anchor
from jaxqr.screening.box import box_bounds
from jaxqr.screening.sphere import build_sphere


def screening_bounds(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    lam: VectorLike,
    *,
    rule: str = "sphere",
    fit_intercept: bool = True,
    penalty_factor: VectorLike | None = None,
    sample_weight: VectorLike | None = None,
) -> Array:
    r"""Return upper bounds on $|X_j^\top \theta^*|$, for every dual solution $\theta^*$.

    A coefficient whose bound is below $\lambda w_j$ is zero in every solution of `solve`
    with the same arguments. Traced input that is invalid gives NaN.

    Args:
        X: As in `solve`.
        y: As in `solve`.
        tau: A quantile level. A 1-D array of them adds a leading axis.
        lam: One penalty, for a result of shape `[p]`, or L of them, for `[L, p]`.
        rule: `"sphere"` (or `"auto"`) is the closed form of Shang & Kong, corrected.
            `"box"` is tighter, and takes about twenty passes over X per λ.
            `"none"` gives infinity.
        fit_intercept: As in `solve`.
        penalty_factor: As in `solve`.
        sample_weight: As in `solve`.

    Examples:
        >>> X, y = [[-3, -1], [4, -3], [-3, -1]], [4, -5, 4]
        >>> bounds = screening_bounds(X, y, 0.75, 1.65, fit_intercept=False)
        >>> round(float(bounds[1]), 2)
        3.77
    """
    options = fit_intercept, penalty_factor, sample_weight
    return _bounds(_checked(X, y, tau, lam, rule, *options), rule, as_mask=False)


def screen(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    lam: VectorLike,
    *,
    rule: str = "sphere",
    fit_intercept: bool = True,
    penalty_factor: VectorLike | None = None,
    sample_weight: VectorLike | None = None,
) -> Array:
    """Return a mask that is True for the columns to keep; the others are zero at the optimum.

    The arguments and the shape are those of `screening_bounds`. Traced input that is
    invalid keeps every column.

    Examples:
        >>> X, y = [[9.0, 0.1], [-8.0, 0.2], [7.0, -0.1]], [2.0, -1.0, 3.0]
        >>> screen(X, y, 0.5, 4.0).tolist()
        [True, False]
    """
    options = fit_intercept, penalty_factor, sample_weight
    return _bounds(_checked(X, y, tau, lam, rule, *options), rule, as_mask=True)


def _checked(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    lam: VectorLike,
    rule: str,
    fit_intercept: bool,
    factors: VectorLike | None,
    weights: VectorLike | None,
) -> Data:
    check_choice("rule", rule, SCREENINGS)
    data = build_data(
        X, y, tau, lam, lam_ndims=(0, 1),
        fit_intercept=fit_intercept, penalty_factor=factors, sample_weight=weights,
    )  # fmt: skip
    return data if rule == "none" else with_unpenalised_dual(data)


@partial(jax.jit, static_argnames=("rule", "as_mask"))
def _bounds(data: Data, rule: str, as_mask: bool) -> Array:
    def at_level(data: Data) -> Array:
        problem, lams = prepare(data), data.lams.ravel()
        anchor = null_anchor(problem, data.unpenalised_dual)
        bounds = build_sphere(problem, anchor).bounds(lams)
        if rule == "none":
            bounds = jnp.full_like(bounds, jnp.inf)
        elif rule == "box":
            zeros = jnp.zeros_like(problem.norms)
            box = partial(box_bounds, problem, coef=zeros, intercept=zeros[0])
            bounds = jnp.fmin(bounds, lax.map(lambda lam: box(lam, anchor.dual_value(lam)), lams))
        bounds = jnp.where(problem.valid, bounds, jnp.nan)
        result = ~(problem.penalty.violations(lams[:, None], bounds) < 0) if as_mask else bounds
        return result.reshape(*data.lams.shape, -1)

    return partitioned(partial(over_levels, at_level), data.X, data)
