"""Safe screening on its own, for use in front of any solver."""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.array_types import ByColumnLike, MatrixLike, VectorLike
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.inputs.checks import check_choice
from jaxqr.boundary.programs.store import stored
from jaxqr.boundary.running.meshes import composable
from jaxqr.boundary.solution import Solution
from jaxqr.engine.plan import SCREENINGS
from jaxqr.engine.state import Start, warm_start
from jaxqr.model.problem import Data, over_levels, prepare
from jaxqr.penalties import ElasticNet, GroupLasso
from jaxqr.screening.base import Reference, Rule, kept, null_point
from jaxqr.screening.box import box_rule
from jaxqr.screening.gap import gap_rule
from jaxqr.screening.sphere import sphere_rule

_TIGHTER_RULES: dict[str, Rule] = {"box": box_rule, "gap": gap_rule}


@composable
def screening_bounds(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    lam: VectorLike,
    *,
    rule: str = "sphere",
    init: Solution | None = None,
    penalty: ElasticNet | GroupLasso | None = None,
    sign: ByColumnLike = 0,
    fit_intercept: bool = True,
    penalty_factor: ByColumnLike | None = None,
    sample_weight: VectorLike | None = None,
) -> Array:
    r"""Return upper bounds on $|X_j^\top \theta^*|$, for every dual solution $\theta^*$.

    A coefficient whose bound is below $\lambda w_j$ is zero in every solution of `solve`
    with the same arguments. For a column with a `sign`, the bound is on
    $\text{sign}_j\, X_j^\top \theta^*$. A column that is left out gets zero. Traced input that
    is invalid gives NaN.

    Args:
        X: As in `solve`.
        y: As in `solve`.
        tau: A quantile level. A 1-D array of them adds a leading axis.
        lam: One penalty, for a result of shape `[p]`, or L of them, for `[L, p]`.
        rule: `"sphere"` (or `"auto"`) is the closed form of Shang & Kong, corrected.
            `"box"` is tighter, and takes about twenty passes over X per λ.
            `"gap"` starts from `init`, and unlike the sphere works on standardised columns.
            `"none"` gives infinity.
        init: For `"gap"`: an approximate fit, or several, of which each λ takes the nearest.
            Its gap is computed again on these arguments, so a poor fit is safe, but discards less.
        penalty: As in `solve`. `screen` knows [the test](penalties.md#screening) for each.
        sign: As in `solve`.
        fit_intercept: As in `solve`.
        penalty_factor: As in `solve`.
        sample_weight: As in `solve`.

    Examples:
        >>> X, y = [[-3, -1], [4, -3], [-3, -1]], [4, -5, 4]
        >>> bounds = screening_bounds(X, y, 0.75, 1.65, fit_intercept=False)
        >>> round(float(bounds[1]), 2)
        3.77
    """
    return _screened(
        X, y, tau, lam, rule=rule, as_mask=False, init=init, penalty=penalty, sign=sign,
        fit_intercept=fit_intercept, penalty_factor=penalty_factor, sample_weight=sample_weight,
    )  # fmt: skip


@composable
def screen(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    lam: VectorLike,
    *,
    rule: str = "sphere",
    init: Solution | None = None,
    penalty: ElasticNet | GroupLasso | None = None,
    sign: ByColumnLike = 0,
    fit_intercept: bool = True,
    penalty_factor: ByColumnLike | None = None,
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
    return _screened(
        X, y, tau, lam, rule=rule, as_mask=True, init=init, penalty=penalty, sign=sign,
        fit_intercept=fit_intercept, penalty_factor=penalty_factor, sample_weight=sample_weight,
    )  # fmt: skip


def _screened(*arrays: Any, rule: str, as_mask: bool, init: Solution | None, **model: Any) -> Array:
    check_choice("rule", rule, (*SCREENINGS, "gap"))
    if rule == "gap" and not isinstance(init, Solution):
        raise ValueError('rule="gap" needs an approximate fit: pass init=solve(...).')
    if rule != "gap" and init is not None:
        raise ValueError(f'init is only for rule="gap", not {rule!r}.')
    call = check_call(*arrays, lam_ndims=(0, 1), init=init, keeps_fits=False, **model).placed()
    dual = None if rule == "none" else call.unpenalised_dual()
    return _bounds(call.data, dual, call.start, rule, as_mask, call.given.lam_shape)


@partial(stored, static_argnums=(3, 4, 5))
def _bounds(
    data: Data, dual: Array | None, init: Start | None, rule: str, as_mask: bool, shape: tuple
) -> Array:
    """`dual` is the unpenalised columns' θ, and `shape` that of the user's λ."""

    def at_level(data: Data, dual: Array | None) -> Array:
        problem, lams = prepare(data), data.lams
        point = null_point(problem, dual)

        def apply(rule: Rule, lam: Array) -> Array:
            reference = Reference.null(problem, point, lam)
            if init is not None:
                start = warm_start(problem, lam, init)
                reference = reference._replace(coef=start.coef, dual=start.dual)
            return rule(problem, lam, reference)

        bounds = jax.vmap(partial(apply, sphere_rule))(lams)
        if rule == "none":
            bounds = jnp.full_like(bounds, jnp.inf)
        elif rule in _TIGHTER_RULES:
            # Each works on all of X, so one λ at a time.
            bounds = jnp.fmin(bounds, lax.map(partial(apply, _TIGHTER_RULES[rule]), lams))
        bounds = jnp.where(problem.valid, problem.penalty.zero_where_left_out(bounds), jnp.nan)
        return (kept(problem, lams, bounds) if as_mask else bounds).reshape(*shape, -1)

    return over_levels(at_level, data, dual)
