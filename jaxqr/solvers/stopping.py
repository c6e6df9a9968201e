"""The iterative solvers' stopping test.

It estimates the subproblem's duality gap from products with X as computed, with no bound on their
rounding. So it only decides when to stop, and the engine certifies the result afterwards.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate.feasibility import Errors, into_box, into_dual_set
from jaxqr.certificate.gap import Certificate, Evidence, measure_gap
from jaxqr.certificate.projection import project
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import epsilon, indices, when
from jaxqr.primitives.shapes import ByRow, BySlot, Flag, Scalar

# The constraint |X_jᵀθ| ≤ λw_j counts as narrow if λw_j is at most this share of a typical |X_jᵀθ|.
_NARROW = 0.02
# A θ_i on a side of its box may still move a little, or the projection could be singular.
_LEAST_ROOM = 1e-4
_MAX_PROJECTION_STEPS = 300


class StoppingTest(NamedTuple):
    """The outcome of one check.

    Attributes:
        dual: The θ that was given, or its projection if one was made.
        objective: The primal objective.
        is_done: The projection was made, and its gap is within the tolerance.
        best_case: The relative gap if the given θ were feasible and rounding were excused.
        rounding: How much of the relative gap the rounding of the fit can account for.
    """

    dual: Array
    objective: Array
    is_done: Array
    best_case: Array
    rounding: Array


def check_iterate(
    sub: Subproblem, lam: Scalar, coef: BySlot, dual: ByRow, tol: Scalar, *, is_last: Flag
) -> StoppingTest:
    """Test whether `dual`, once projected onto its equalities, puts `coef` within `tol`.

    The projection is costly. So it is made only when the gap would be within `tol` if `dual` were
    feasible, or when this check `is_last`.
    """

    # The gap is measured before and after the projection, by a loop that compiles it only once.
    def measure(state: tuple[StoppingTest, Flag, Flag]) -> tuple[StoppingTest, Flag, Flag]:
        before, projects, _ = state
        dual = when(projects, partial(_onto_equalities, sub, lam, coef), before.dual)
        found = estimate_gap(sub, lam, coef, dual)
        best_case = jnp.where(projects, before.best_case, found.best_case)
        is_done = projects & (found.strict_gap <= tol)
        test = StoppingTest(dual, found.objective, is_done, best_case, found.rounding)
        return test, jnp.bool_(True), ~projects & ((best_case <= tol) | is_last)

    no, zero = jnp.bool_(False), jnp.zeros_like(lam)
    start = StoppingTest(dual, zero, no, zero, zero), no, ~no
    return lax.while_loop(lambda state: state[2], measure, start)[0]


def estimate_gap(sub: Subproblem, lam: Scalar, coef: BySlot, dual: ByRow) -> Certificate:
    """Shrink `dual` until it looks feasible, and measure its gap."""
    errors = Errors.of(sub.loss, dual, sub.root_weight)
    dual = into_box(sub.loss, dual, errors)
    correlation, residual = sub.operator.rmatvec(dual), sub.loss.y - sub.operator.matvec(coef)
    magnitudes = sub.penalty.magnitudes(correlation) - errors.usual * sub.norms
    (shrink,) = into_dual_set(sub.lipschitz_norm(coef), lam, magnitudes)
    return measure_gap(sub, lam, coef, Evidence(residual, dual, correlation, shrink))


def _onto_equalities(sub: Subproblem, lam: Scalar, coef: BySlot, dual: ByRow) -> ByRow:
    """Project θ onto the constraints of the intercept and of columns with little or no penalty.

    Shrinking θ cannot meet an equality, and would cost too much of the dual value to meet a narrow
    constraint. Each θ_i moves in proportion to its distance from the nearer side of its box.
    """
    loss, norm = sub.loss, sub.lipschitz_norm(coef)
    limits = norm.strengths(lam)
    errors, correlation = Errors.of(loss, dual, sub.root_weight), sub.operator.rmatvec(dual)
    typical = errors.of_entries / epsilon(dual.dtype)
    excess = correlation - norm.limit_move(lam, correlation)
    # A narrow constraint is held only if it is violated or its coefficient is not zero. Holding
    # the others too could give more equations than the rows can satisfy.
    is_tight = (excess != 0) | (coef != 0)
    is_equality = (limits == 0) & (True if norm.signs is None else norm.signs == 0)
    is_held = is_tight & (limits <= _NARROW * typical * sub.norms) | is_equality
    mobility = jnp.maximum(loss.room(dual), 0) + _LEAST_ROOM * loss.weights / sub.inflation
    if loss.by_row is not None:
        # A constraint row's multiplier must not cross zero, so on a side of its box it stays put.
        mobility = jnp.where(loss.right == 0, jnp.maximum(loss.room(dual), 0), mobility)
    if sub.sample is not None:
        # A band's first row is the linear term of the rows outside it, so its θ must not move.
        mobility = jnp.where(indices(dual.size) == 0, 0, mobility)
    target = errors.usual * sub.norms / 4
    return dual - project(sub, excess, is_held, mobility, target, _MAX_PROJECTION_STEPS)[0]
