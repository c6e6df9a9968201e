"""The gap rule, which starts from any approximate fit and works on standardised columns too.

By strong duality, every dual solution θ* is a subgradient of the optimal value V as a function of y
(Shang & Kong, Theorem 3.1). So X_jᵀθ* ≤ (V(y + ε X_j) - V(y)) / ε for any step ε > 0. The fit's
duality gap bounds V(y) from below. Any coefficients bound V(y + ε X_j) from above; here they are
the fit's own, adjusted on its support to absorb as much of ε X_j as they can.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate.audit import audit
from jaxqr.certificate.gap import most_excess
from jaxqr.design.operators import block_entries
from jaxqr.design.sharding import best_columns
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Subproblem, take_columns, working_set
from jaxqr.primitives.factorisation import thin_qr
from jaxqr.primitives.numerics import divide, dot, epsilon, indices, worst_rounding
from jaxqr.primitives.shapes import ByColumn, ByRow, BySlot, Scalar
from jaxqr.screening.base import Reference, over_directions, safety_margin
from jaxqr.screening.search import golden_section

# Only the largest coefficients are adjusted: at most this many, whose columns together have at most
# this many entries.
_MAX_ADJUSTED, _MAX_ENTRIES = 512, 2**26
# The search range of log ε, where ε is in units of the absolute gap over the column's size.
_LOG_RANGE = (0.0, 16.0)
_LEAST_BATCH = 64


def gap_rule(problem: Problem, lam: Scalar, reference: Reference) -> ByColumn:
    """Bound |X_jᵀθ*| for every column. The fit is audited afresh, so its own gap is not trusted."""
    problem, lam, (_, centered, dual) = lax.stop_gradient((problem, lam, reference))
    tol = jnp.full_like(lam, epsilon(lam.dtype))
    audited, _, residual, certificate = audit(problem, lam, centered, dual, tol)
    slopes, excess = audited[1:], most_excess(certificate, problem.null.objective)
    (n, p), loss = problem.design.shape, problem.loss
    size = max(1, min(p, _MAX_ADJUSTED, _MAX_ENTRIES // n, n if problem.penalty.is_linear else p))
    sizes = jnp.abs(slopes) * problem.norms / problem.y_unit
    ids = best_columns(jnp.where(sizes > 0, sizes, -jnp.inf), size, problem.design.shards)
    sub = working_set(problem, ids)
    coef, residual = sub.gather(jnp.pad(slopes, (1, 0))), jnp.where(loss.weights > 0, residual, 0)
    # `excess` bounds the objective minus the optimum. Add the rounding of the differences below.
    penalty = jnp.sum(problem.penalty.values(lam, slopes))
    rounding = 16 * epsilon(lam.dtype) * (jnp.sum(loss.values(residual)) + penalty)
    excess += rounding + epsilon(lam.dtype) ** 2 * problem.null.objective
    regression = _regression(sub, coef, residual, excess)
    losses, penalties = loss.values(residual), sub.penalty.values(lam, coef)

    def of_batch(ids: Array) -> Array:
        columns, norms = take_columns(problem, ids), problem.norms.at[ids].get(mode="clip")
        absorbed = dot(columns, regression)
        remainder = columns - dot(absorbed, sub.columns)
        unit = divide(excess, norms * problem.root_weight, otherwise=1.0)
        terms = norms + dot(jnp.abs(absorbed), sub.norms)
        margin = worst_rounding(lam.dtype, size + 16) * terms * problem.root_weight

        def one_side(sign: Array) -> Array:
            def bound(log_step: Array) -> Array:
                step = unit * jnp.exp(log_step)
                moved = coef + (sign * step)[:, None] * absorbed
                rows = loss.values(residual + (sign * step)[:, None] * remainder) - losses
                rises = sub.penalty.values(lam, moved) - penalties
                rises = jnp.where(sub.penalty.admissible(moved) == moved, rises, jnp.inf)
                total = jnp.sum(rows, axis=1) + jnp.sum(rises, axis=1)
                gross = jnp.sum(jnp.abs(rows), axis=1) + jnp.sum(jnp.abs(rises), axis=1)
                return (excess + total + safety_margin(problem) * gross) / step

            return golden_section(bound, jnp.zeros_like(unit), *_LOG_RANGE)

        return lax.map(one_side, jnp.array([1, -1], lam.dtype)) + margin

    batch = min(p, max(_LEAST_BATCH, block_entries(problem.on_cpu) // (n + size)))
    sides = lax.map(of_batch, indices(p + -p % batch).reshape(-1, batch))
    return over_directions(problem.penalty.signs, *jnp.moveaxis(sides, 1, 0).reshape(2, -1)[:, :p])


def _regression(sub: Subproblem, coef: BySlot, residual: ByRow, excess: Scalar) -> Array:
    """Return the matrix that regresses any column on those of `sub`, by weighted ridge regression.

    The bound loosens when a residual or a coefficient changes sign. So each row's weight, and each
    coefficient's ridge, is larger the nearer it is to zero. Any matrix would give a safe bound.
    """
    near = excess / sub.root_weight**2 * jnp.sqrt(jnp.sum(sub.loss.weights > 0, dtype=coef.dtype))
    by_row = jnp.where(sub.loss.weights > 0, near / jnp.hypot(near, residual), 0)
    scales = divide(sub.root_weight, sub.norms)
    by_slot = divide(near * scales, jnp.abs(coef), otherwise=1.0)
    by_slot = jnp.where(indices(coef.size) == 0, sub.norms == 0, by_slot)
    matrix = jnp.concatenate([(sub.columns * scales[:, None] * by_row).T, jnp.diag(by_slot)])
    basis, upper = thin_qr(matrix, on_cpu=sub.on_cpu)
    moves = jax.scipy.linalg.solve_triangular(upper, basis[: by_row.size].T * by_row)
    return (moves * scales[:, None]).T
