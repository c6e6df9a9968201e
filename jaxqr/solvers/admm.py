"""Restarted ADMM: Peaceman-Rachford steps with Halpern averaging and a self-tuning step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide, epsilon
from jaxqr.solvers.iteration import Iterate, check_iterate
from jaxqr.solvers.metric import build_metric
from jaxqr.solvers.splitting import Epoch, Point, Reading, Splitting

_CHECK_EVERY = 32
# Restart when the residual has fallen this far since the last restart ...
_SUFFICIENT_DECAY = 0.2
# ... or this far and is rising again ...
_NECESSARY_DECAY = 0.8
# ... or when one epoch has taken this share of all iterations.
_LONGEST_EPOCH = 0.3
# The step moves halfway, in logarithm, to its target, and by at most this factor.
_MAX_STEP_CHANGE = 4.0
# Give up after this many checks at which the step was within one rounding of the iterate.
_MAX_IDLE_CHECKS = 32


class _Run(NamedTuple):
    """An epoch so far, with the residuals at its first check and at its last."""

    epoch: Epoch
    point: Point
    length: Array
    first_residual: Array
    last_residual: Array


class _State(NamedTuple):
    run: _Run
    best: Iterate
    best_objective: Array
    n_idle: Array
    done: Array


def solve(sub: Subproblem, lam: Array, start: Iterate, tol: Array, max_iter: Array) -> Iterate:
    splitting = Splitting(sub, build_metric(sub, lam), lam)

    def block(state: _State) -> _State:
        size = jnp.clip(max_iter - state.best.n_iter, 1, _CHECK_EVERY)
        n_iter = state.best.n_iter + size
        run, reading, is_idle = _advance(splitting, state.run, size, n_iter)
        is_last = (n_iter >= max_iter) | (state.n_idle >= _MAX_IDLE_CHECKS)
        checked = check_iterate(sub, lam, reading.coef, reading.dual_in_box, tol, is_last=is_last)
        is_best = checked.is_done | (checked.objective < state.best_objective)
        coef = jnp.where(is_best, reading.coef, state.best.coef)
        return _State(
            run=run,
            best=Iterate(coef, checked.dual, run.epoch.step, n_iter),
            best_objective=jnp.fmin(checked.objective, state.best_objective),
            n_idle=state.n_idle + is_idle,
            done=checked.is_done | is_last | jnp.isnan(run.last_residual),
        )

    zero, coef = jnp.zeros_like(lam), jnp.where(sub.norms > 0, start.coef, 0)
    epoch = splitting.begin(coef, start.dual, start.step, jnp.zeros_like(splitting.metric.scales))
    run = _Run(epoch, epoch.anchor, jnp.int32(0), zero, zero)
    first = _State(run, start, zero + jnp.inf, jnp.int32(0), jnp.bool_(False))
    return lax.while_loop(lambda state: ~state.done, block, first).best


def _advance(
    splitting: Splitting, run: _Run, size: Array, n_iter: Array
) -> tuple[_Run, Reading, Array]:
    """Take `size` steps, and restart if that is due. Also say if the last was mere rounding."""
    epoch, length = run.epoch, run.length + size

    def iterate(k: Array, point: Point) -> Point:
        return _halpern(epoch.anchor, point, splitting.apply(epoch, point), k)

    point = lax.fori_loop(run.length, length - 1, iterate, run.point)
    image = splitting.apply(epoch, point)
    reading, residual = (
        splitting.read(epoch, point, image),
        splitting.residual(epoch.step, point, image),
    )
    first_residual = jnp.where(run.length == 0, residual, run.first_residual)
    onward = _Run(
        epoch, _halpern(epoch.anchor, point, image, length - 1), length, first_residual, residual
    )

    noise = splitting.noise(reading.coef, reading.dual)
    step = _retuned(epoch.step, splitting.lengths(epoch.anchor, image), noise)
    fresh = splitting.begin(reading.coef, reading.dual, step, reading.misfit)
    restarted = onward._replace(epoch=fresh, point=fresh.anchor, length=jnp.int32(0))
    is_due = _is_due(onward, run.last_residual, n_iter)
    is_idle = residual <= noise[0] / jnp.sqrt(epoch.step) + noise[1] * jnp.sqrt(epoch.step)
    return jax.tree.map(lambda a, b: jnp.where(is_due, a, b), restarted, onward), reading, is_idle


def _is_due(run: _Run, residual_before: Array, n_iter: Array) -> Array:
    residual, first = run.last_residual, run.first_residual
    return (
        (residual <= _SUFFICIENT_DECAY * first)
        | ((residual <= _NECESSARY_DECAY * first) & (residual > residual_before))
        | (run.length.astype(first.dtype) >= _LONGEST_EPOCH * n_iter.astype(first.dtype))
    )


def _halpern(anchor: Point, point: Point, image: Point, k: Array) -> Point:
    def average(start: Array, before: Array, after: Array) -> Array:
        reflected = 2 * after - before
        return reflected + (start - reflected) / (k + 2).astype(start.dtype)

    return jax.tree.map(average, anchor, point, image)


def _retuned(step: Array, travel: tuple[Array, Array], noise: tuple[Array, Array]) -> Array:
    """Move the step towards the ratio of the distances that primal and dual have travelled."""
    # Once both are rounding, this shortens the step, which makes the coefficients more exact.
    primal, dual = travel[0] + noise[0], travel[1] + noise[1]
    change = jnp.sqrt(divide(primal, dual * step, otherwise=1.0))
    # Beyond this range one side's moves are lost in the other's rounding.
    reach = epsilon(step.dtype) ** -1
    return jnp.clip(
        step * jnp.clip(change, 1 / _MAX_STEP_CHANGE, _MAX_STEP_CHANGE), 1 / reach, reach
    )
