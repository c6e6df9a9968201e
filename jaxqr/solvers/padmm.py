"""The proximal ADMM of Gu, Fan, Kong, Ma & Zou (2018), as Shang & Kong (2020) use it.

With the constraint Xβ + z = y, the augmented Lagrangian's parameter σ, and η ≥ ‖X‖²:

    β ← prox of λΩ / (ση) at β + Xᵀ(θ + σ(y - Xβ - z)) / (ση)
    z ← prox of ρ_τ / σ at y - Xβ + θ / σ
    θ ← θ + σ(y - Xβ - z)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design.operators import squared_norm
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide, repeat
from jaxqr.primitives.shapes import ByRow, BySlot, Count, Scalar
from jaxqr.solvers.base import Attempt, Iterate, Request, Stepped, SteppingSolver
from jaxqr.solvers.stopping import check_iterate

# σ has the units of weight over y. This is its value when both are typically one.
_SIGMA = 0.1
_CHECK_EVERY = 20


class Point(NamedTuple):
    """β, y - Xβ, z and θ."""

    coef: Array
    residual: Array
    split: Array
    dual: Array


class Splitting(NamedTuple):
    """The three updates, without a stopping rule. `step` is 1 / (ση)."""

    sub: Subproblem
    sigma: Scalar
    step: Scalar

    @classmethod
    def of(cls, sub: Subproblem, sigma: Scalar) -> "Splitting":
        X, counted = sub.operator, sub.loss.weights > 0
        eta = squared_norm(lambda v: counted * X.matvec(X.rmatvec(counted * v)), sub.loss.y)
        return cls(sub, sigma, divide(1 / sigma, eta))

    def residual(self, coef: BySlot) -> ByRow:
        loss = self.sub.loss
        return jnp.where(loss.weights > 0, loss.y - self.sub.operator.matvec(coef), 0)

    def advance(self, lam: Scalar, point: Point) -> Point:
        sub, sigma, step = self
        gradient = sub.operator.rmatvec(point.dual + sigma * (point.residual - point.split))
        moved = point.coef + step * gradient
        coef = sub.penalty.admissible(
            moved - sub.penalty.proximal_move(step * lam, moved, 0.0, None, jnp.ones_like(step))
        )
        residual = self.residual(coef)
        shifted = residual + point.dual / sigma
        dual = sub.loss.proximal_dual(shifted, 1 / sigma)
        return Point(coef, residual, shifted - dual / sigma, dual)


class ProximalAdmm(SteppingSolver):
    name, tolerances = "padmm", (1e-3, 1e-3)
    takes_scaled_groups = takes_bands = takes_neighbours = False

    def solve(self, sub: Subproblem, request: Request, start: Iterate) -> Attempt:
        return _solve(sub, request.lams[0], start, request.tol, request.budgets[0]).stacked()

    def set_up(
        self, sub: Subproblem, lam: Scalar, start: Iterate, step_size: Scalar | None
    ) -> Stepped:
        splitting, point = _first(sub, start, step_size)
        return Stepped(start, (splitting.sigma, splitting.step, point))

    def iterate(
        self, sub: Subproblem, lam: Scalar, last: Stepped, n_iter: Count, step_size: Scalar | None
    ) -> Stepped:
        *steps, point = last.memory
        point = Splitting(sub, *steps).advance(lam, point)
        return Stepped(last.iterate._replace(coef=point.coef, dual=point.dual), (*steps, point))


def _first(sub: Subproblem, start: Iterate, sigma: Scalar | None = None) -> tuple[Splitting, Point]:
    if sigma is None:
        sigma = _SIGMA * jnp.mean(sub.loss.weights) / sub.y_unit
    splitting = Splitting.of(sub, sigma)
    residual = splitting.residual(start.coef)
    return splitting, Point(start.coef, residual, residual, start.dual)


def _solve(sub: Subproblem, lam: Scalar, start: Iterate, tol: Scalar, max_iter: Count) -> Attempt:
    splitting, first = _first(sub, start)

    def block(carry: tuple[Point, Attempt]) -> tuple[Point, Attempt]:
        state, n_iter = carry[0], carry[1].n_iter
        size = jnp.minimum(_CHECK_EVERY, max_iter - n_iter)
        state = repeat(
            lambda _, point: splitting.advance(lam, point),
            size,
            state,
            most=_CHECK_EVERY,
            on_cpu=sub.on_cpu,
        )
        is_last = n_iter + size >= max_iter
        checked = check_iterate(sub, lam, state.coef, state.dual, tol, is_last=is_last)
        end, is_finished = Iterate(state.coef, checked.dual, start.step), checked.is_done | is_last
        return state, Attempt(state.coef, end, n_iter + size, is_finished, jnp.bool_(False))

    untried = first, Attempt.untried(start)
    return lax.while_loop(lambda carry: ~carry[1].is_finished, block, untried)[1]
