"""What the two ADMM solvers share: their state, their stopping test and a norm estimate."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate.checks import estimate
from jaxqr.certificate.feasibility import Errors
from jaxqr.certificate.projection import project
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide, dot, epsilon, scramble, when
from jaxqr.primitives.reductions import largest

_POWER_STEPS = 20
# Power iteration approaches the norm from below.
_POWER_MARGIN = 1.1
# A constraint this narrow, against a typical |X_jᵀθ|, is treated as an equality.
_NARROW = 0.02
# Rows on a side of the box still move a little, or the projection could be singular.
_LEAST_ROOM = 1e-4
_MAX_PROJECTION_STEPS = 300


class Iterate(NamedTuple):
    """A solver's input and output. `step` is relative to the solver's own first guess."""

    coef: Array
    dual: Array
    step: Array
    n_iter: Array


class Checked(NamedTuple):
    dual: Array
    objective: Array
    is_done: Array


# (subproblem, λ, start, tolerance, most iterations) -> result
Solver = Callable[[Subproblem, Array, Iterate, Array, Array], Iterate]


def squared_norm(normal: Callable[[Array], Array], like: Array) -> Array:
    """Estimate, from above, the largest eigenvalue of the positive map `normal`."""

    def power_step(_: Array, vector: Array) -> Array:
        return normal(divide(vector, largest(jnp.abs(vector))))

    vector = lax.fori_loop(0, _POWER_STEPS, power_step, scramble(like.size, like.dtype))
    vector = divide(vector, largest(jnp.abs(vector)))
    return _POWER_MARGIN * divide(dot(vector, normal(vector)), dot(vector, vector))


def check_iterate(
    sub: Subproblem, lam: Array, coef: Array, dual: Array, tol: Array, *, is_last: Array
) -> Checked:
    """Find the best dual point at hand, and see whether it puts `coef` within `tol`.

    The projection is dear, so it waits until the gap is small but for infeasibility.
    """
    first = estimate(sub, lam, coef, dual)

    def repair(state: tuple[Array, Array]) -> tuple[Array, Array]:
        projected = _onto_equalities(sub, lam, coef, state[0])
        return projected, estimate(sub, lam, coef, projected).strict_gap <= tol

    is_hopeful = first.best_case <= tol
    dual, is_done = when(is_hopeful | is_last, repair, (dual, jnp.zeros_like(is_hopeful)))
    return Checked(dual, first.objective, is_done)


def _onto_equalities(sub: Subproblem, lam: Array, coef: Array, dual: Array) -> Array:
    """Meet the constraints of the intercept, and of the columns with no penalty or next to none.

    Rows move in proportion to their room in the box.
    """
    loss, fence = sub.loss, sub.fence(coef)
    limits = fence.strengths(lam)
    errors, correlation = Errors.of(loss, dual, sub.root_weight), sub.operator.rmatvec(dual)
    typical = errors.of_entries / epsilon(dual.dtype)
    excess = correlation - fence.limit_move(lam, correlation)
    # Holding the slack ones still as well could ask for more than the rows can give.
    is_tight = (excess != 0) | (coef != 0)
    is_equality = (limits == 0) & (True if fence.signs is None else fence.signs == 0)
    is_held = is_tight & (limits <= _NARROW * typical * sub.norms) | is_equality
    mobility = jnp.maximum(loss.room(dual), 0) + _LEAST_ROOM * loss.weights / sub.inflation
    if loss.by_row is not None:
        mobility = jnp.where(loss.right == 0, jnp.maximum(loss.room(dual), 0), mobility)
    target = errors.usual * sub.norms / 4
    return dual - project(sub, excess, is_held, mobility, target, _MAX_PROJECTION_STEPS)[0]
