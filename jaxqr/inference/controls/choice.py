"""The two halves of double selection: the controls that predict the target, and those for y.

The *target* is the column whose coefficient is wanted. A single lasso for each half would miss
correlated controls of mixed signs: the shrinkage of those it selects masks the others. So the
controls selected so far are fitted without a penalty before more are sought.

A control is *strong* if its t statistic exceeds the *noise level*, the normal quantile that is
exceeded with chance 0.05 / p. A few *weak* predictors of the target are selected too.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxqr.engine.batches import fit_one
from jaxqr.engine.plan import Options
from jaxqr.inference.controls.span import Columns, Span
from jaxqr.model.fits import Status
from jaxqr.model.penalty import Penalty
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import divide, dot, epsilon, indices, select
from jaxqr.primitives.reductions import length

# The least t statistic of a weak control.
_LEAST_SCORE = 2.0


class Tuning(NamedTuple):
    """The constants of selection. `python -m experiments.checks.coverage tuning` tries others."""

    # The lasso's penalty, as a share of the noise level.
    penalty: float = 0.9
    # The most weak controls, as a multiple of √n.
    spare: float = 0.6
    # The user's `penalty_scale`, which multiplies the noise level and `_LEAST_SCORE`.
    scale: Array | float = 1.0


def for_target(columns: Columns, column: Array, tuning: Tuning, room: int) -> tuple[Span, Span]:
    """Select controls for the target by forward stepwise regression.

    Return the span after the last strong control, and the span at the end. Selection stops at `room
    + 1` controls, one more than is allowed, and the basis has a further row for the target.
    """
    target, p = columns.unit(column), columns.lengths.size
    n, level = (
        jnp.sum(columns.weights > 0, dtype=target.dtype),
        tuning.scale * _noise_level(p, target),
    )
    # These scale the classical t statistic, which assumes that the target's errors have equal
    # variances before weighting.
    plain_spreads = columns.spreads(columns.weights / length(columns.weights))

    def step(state: tuple[Span, Span, Array, Array]) -> tuple[Span, Span, Array, Array]:
        strong, span, n_weak, _ = state
        rest = span.remainder(target)
        is_candidate = ~span.is_member & (indices(p) != column)
        products = jnp.where(is_candidate, jnp.abs(columns.products(rest)) / span.left, 0)
        # A dummy that marks k rows has a robust t statistic of at most √k, however well it
        # predicts. So a classical statistic above the noise level counts too.
        plain = divide(products, plain_spreads * jnp.sqrt(dot(rest, rest)))
        scores = jnp.maximum(divide(products, columns.spreads(rest)), plain * (plain > level))
        best = jnp.argmax(scores)
        is_strong = scores[best] > level
        is_weak = scores[best] > tuning.scale * _LEAST_SCORE
        is_weak &= (n_weak < tuning.spare * n**0.5) & (2 * span.size + 2 <= room)
        is_taken = (is_strong | is_weak) & (dot(rest, rest) > 256 * epsilon(rest.dtype) ** 2)
        span = span.with_columns(columns, is_taken & (indices(p) == best))
        return (
            select(is_strong, span, strong),
            span,
            n_weak + ~is_strong,
            is_taken & (span.size <= room),
        )

    empty = Span.empty(columns, room + 2)
    start = empty, empty, jnp.zeros_like(n), jnp.bool_(True)
    return lax.while_loop(lambda state: state[3], step, start)[:2]


def for_response(data: Data, columns: Columns, span: Span, tuning: Tuning) -> tuple[Span, Array]:
    """Add the controls that predict y, by three lassos that leave the span's columns unpenalised.

    Two are fitted at the median, where a control that shifts y is easiest to detect, and then one
    at τ. Also return the worst status of the three.
    """
    # A column's score Σ wᵢxᵢψᵢ has a spread of √Σ wᵢ²xᵢ². `spreads` applies √w, so pass √w again.
    spreads = columns.spreads(columns.weights)

    def select(span: Span, tau: Array) -> tuple[Span, Array]:
        lam = tuning.scale * tuning.penalty * _noise_level(span.is_member.size, tau)
        factors = jnp.where(spreads > 0, spreads * span.left, 1)
        lasso = replace(
            data,
            tau=tau,
            lams=(lam * jnp.sqrt(tau * (1 - tau))).astype(tau.dtype)[None],
            # If the span is full, the result will be `TOO_MANY_CONTROLS` anyway. Penalise every
            # column then, which keeps the fit short.
            penalty=Penalty(jnp.where(span.is_member & (span.size < len(span.basis)), 0, factors)),
        )
        fit = fit_one(lasso, Options())
        is_valid = fit.status != int(Status.INVALID_INPUT)
        return span.with_columns(columns, is_valid & (fit.coef != 0)), fit.status

    span, statuses = lax.scan(select, span, jnp.full(3, 0.5, data.tau.dtype).at[2].set(data.tau))
    return span, statuses.max()


def _noise_level(p: int, like: Array) -> Array:
    return -ndtri(jnp.asarray(0.05 / p, like.dtype))
