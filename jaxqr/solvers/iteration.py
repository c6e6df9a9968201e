"""What the two ADMM solvers share: their state, their stopping test and a norm estimate."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate import certify, dual_rounding, measure_gap
from jaxqr.losses import soft_threshold
from jaxqr.numerics import count, divide, dot, scramble, when
from jaxqr.subproblem import Subproblem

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


# (subproblem, λ, start, tolerance, most iterations) -> result
Solver = Callable[[Subproblem, Array, Iterate, Array, Array], Iterate]


def squared_norm(normal: Callable[[Array], Array], like: Array) -> Array:
    """Estimate, from above, the largest eigenvalue of the positive map `normal`."""

    def power_step(_: Array, vector: Array) -> Array:
        return normal(divide(vector, jnp.max(jnp.abs(vector))))

    vector = lax.fori_loop(0, _POWER_STEPS, power_step, scramble(like.size, like.dtype))
    vector = divide(vector, jnp.max(jnp.abs(vector)))
    return _POWER_MARGIN * divide(dot(vector, normal(vector)), dot(vector, vector))


def check_iterate(
    sub: Subproblem, lam: Array, coef: Array, dual: Array, tol: Array, *, is_last: Array
) -> tuple[Array, Array]:
    """Return the best dual point at hand, and whether it certifies `coef` within `tol`.

    The projection is dear, so it waits until the gap is small but for infeasibility.
    """
    hopeful = measure_gap(sub, lam, coef, dual, sub.operator.rmatvec(dual)).strict_gap <= tol

    def repair(state: tuple[Array, Array]) -> tuple[Array, Array]:
        projected = _onto_equalities(sub, lam, coef, state[0])
        return projected, certify(sub, lam, coef, projected).strict_gap <= tol

    return when(hopeful | is_last, repair, (dual, jnp.zeros_like(hopeful)))


class _Projection(NamedTuple):
    shift: Array
    excess: Array
    direction: Array
    gradient_size: Array
    n_steps: Array


def _onto_equalities(sub: Subproblem, lam: Array, coef: Array, dual: Array) -> Array:
    """Project onto the constraints that shrinking cannot repair, by conjugate gradients.

    Those belong to the intercept and to columns with no penalty, or next to none.
    Rows move in proportion to their room in the box.
    """
    loss, operator = sub.loss, sub.operator
    typical = jnp.sqrt(jnp.mean(divide(dual**2, loss.weights)))
    limits = lam * sub.factors
    excess = soft_threshold(operator.rmatvec(dual), limits)
    # Holding the slack ones still as well could ask for more than the rows can give.
    is_tight = (excess != 0) | (coef != 0)
    is_held = is_tight & (limits <= _NARROW * typical * sub.norms) | (limits == 0)
    scales = jnp.where(is_held, divide(1.0, sub.norms), 0)
    mobility = jnp.maximum(loss.room(dual), 0) + _LEAST_ROOM * loss.weights
    target = dual_rounding(loss, dual) / 4
    max_steps = jnp.minimum(4 * count(scales > 0), _MAX_PROJECTION_STEPS)

    def step(state: _Projection) -> _Projection:
        gradient = operator.matvec(scales * state.excess)
        size = dot(mobility, gradient**2)
        direction = mobility * gradient + divide(size, state.gradient_size) * state.direction
        effect = scales * operator.rmatvec(direction)
        length = divide(size, dot(effect, effect))
        shift, excess = state.shift + length * direction, state.excess - length * effect
        return _Projection(shift, excess, direction, size, state.n_steps + 1)

    def goes_on(state: _Projection) -> Array:
        return (jnp.max(jnp.abs(state.excess)) > target) & (state.n_steps < max_steps)

    zeros = jnp.zeros_like(dual)
    start = _Projection(zeros, scales * excess, zeros, jnp.zeros_like(lam), jnp.int32(0))
    shift = lax.while_loop(goes_on, step, start).shift
    return jnp.where(jnp.isfinite(shift).all(), dual - shift, dual)
