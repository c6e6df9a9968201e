"""ADMM's Newton finish: the proximal method of multipliers, solved by semismooth Newton steps.

On a linear program ADMM finds the first digits quickly and the rest slowly. So when it looks slow,
this method takes over. If it stalls, ADMM resumes from there, and may switch again later.

In the notation of `admm.py`, a *proximal step* with parameter σ goes from (z₀, u₀) to the saddle
point of the Lagrangian plus

    ‖z - z₀‖² / (2σγ) - γ‖u - u₀‖² / (2σ).

A larger σ gets closer to the solution but makes the step harder, so σ grows after each easy step.

Either z or u can be eliminated through the prox of f. The one that is kept lies in the smaller of
the two subspaces, which has the orthonormal basis B. That leaves the equation

    g(x) = Bᵀ F(Bx) + κx = 0,        κ = 1 / σ²,

where F is a proximal map, with a generalised Jacobian J between 0 and I. Since g is the gradient
of a strongly convex function, Newton steps along -(BᵀJB + κI)⁻¹ g with a line search converge.

Along a path each start is near its solution, and `primal_dual_steps` usually gets there before ADMM
has begun. It takes one such Newton step for each proximal step, and searches no line.

References:
    Rockafellar (1976), "Augmented Lagrangians and applications of the proximal point algorithm in
        convex programming", Mathematics of Operations Research 1: the outer method.
    Li, Sun & Toh (2020), "An asymptotically superlinearly convergent semismooth Newton augmented
        Lagrangian method for linear programming", arXiv:1903.09546: Newton steps within it, after
        a start by ADMM.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Float

from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import (
    dot,
    epsilon,
    first_true,
    indices,
    pick,
    select,
    while_in_blocks,
)
from jaxqr.primitives.reductions import largest, length, some, total
from jaxqr.primitives.shapes import Count, Flag, Scalar
from jaxqr.solvers.metric import Metric

# σ starts at the first value. It is capped so that κ is at least the second times eps.
_FIRST_SIGMA, _LEAST_RIDGE = 100.0, 30.0
# σ grows tenfold after a proximal step of at most `_EASY` Newton steps, threefold up to `_FAIR`.
_EASY, _FAIR = 3, 10
# The finish aims at a gap of eps to this power (1e-11 in float64), unless `tol` is smaller.
_FINAL_GAP = 0.7
# The budgets: proximal steps in one run of the finish, and Newton steps in one proximal step.
_MAX_PROXIMAL_STEPS, MAX_NEWTON_STEPS = 30, 50
# A futile proximal step counts as this many against the budget.
_FUTILE_STEP_COST = 10
# A root is accepted once its squared error is at most this share of the squared proximal step.
_RELATIVE_ERROR = 0.3
# A line search ends when the slope is down to this share of its first size, or after so many tries.
_FLAT, _MAX_TRIALS = 0.03, 40
# The primal-dual steps aim at this residual, in float64 and in float32, and take at most so many.
_FIXED_POINT, _MAX_PRIMAL_DUAL_STEPS = (1e-8, 3e-6), 40
# Their σ is this multiple of √(√n / residual), but at least the second number. Whenever the
# residual rises, the multiple shrinks by the third.
_BOLDNESS, _LEAST_SIGMA, _CAUTION = 0.6, 15.0, 0.9
# An accelerator gathers the rows for a Hessian that would take this many multiplications.
_LEAST_GATHERED = 2**28
_SLOTS_AT_ONCE = 64

Orthonormal = Float[Array, "variables size"]
Map = Callable[[Array], Array]
# Takes t and z to the s for which z + ts is the prox of tf at z. A pair is for rows, then slots.
DualMap = Callable[[Scalar, Array], Array]
DualMaps = tuple[DualMap, DualMap]


class Proximal(NamedTuple):
    """The map F. It acts on each row separately, and on each slot too if it `is_separable`."""

    on_rows: Map
    on_slots: Map
    n_rows: int
    is_separable: bool

    def __call__(self, point: Array) -> Array:
        n = self.n_rows
        return jnp.concatenate([self.on_rows(point[:n]), self.on_slots(point[n:])])


class Root(NamedTuple):
    """`point` is Bx after `n_steps` Newton steps. If `is_found`, x solves g(x) = 0 well enough."""

    point: Float[Array, "variables"]
    n_steps: Count
    is_found: Flag


class NewtonSchedule(NamedTuple):
    """When the finish runs, and with what σ.

    Attributes:
        sigma: The σ of the next proximal step, or zero while ADMM runs.
        n_left: What is left of the budget of proximal steps.
        next_try: The finish does not start before this iteration.
        first_gap: The gap at ADMM's first check.
        least_gap: The least gap so far. Each proximal step resets it to its own gap.
    """

    sigma: Array
    n_left: Array
    next_try: Array
    first_gap: Array
    least_gap: Array

    @classmethod
    def initial(cls, zero: Scalar, cost: float, period: int) -> "NewtonSchedule":
        """Wait for ADMM's second check, or only for its first if the finish is cheap.

        `cost` comes from `finish_cost`, and ADMM checks its gap every `period` iterations.
        """
        first_try = jnp.int32(min(cost / 8, 2 * period))
        return cls(zero, jnp.int32(0), first_try, zero, zero + jnp.inf)

    def target_gap(self, tol: Scalar) -> Scalar:
        """The finish aims below `tol`, since further digits cost it few steps."""
        return jnp.where(self.sigma > 0, jnp.minimum(tol, epsilon(tol.dtype) ** _FINAL_GAP), tol)

    def after_admm(
        self, gap: Scalar, n_iter: Count, cost: float, period: int, goal: float
    ) -> "NewtonSchedule":
        """Start the finish if ADMM has taken over `cost` iterations, or is set to need that many.

        The forecast assumes that the gap falls to `goal` at its mean rate since the first check.
        """
        first = jnp.where(n_iter <= period, gap, self.first_gap)
        least, spent = jnp.fmin(gap, self.least_gap), (n_iter - period).astype(gap.dtype)
        to_go = jnp.log(least / goal)
        is_slow = (spent * to_go >= cost * jnp.log(first / least)) | (spent > cost)
        sigma = jnp.where(is_slow & (n_iter >= self.next_try), _FIRST_SIGMA, self.sigma)
        n_left = jnp.int32(_MAX_PROXIMAL_STEPS)
        return self._replace(sigma=sigma, n_left=n_left, first_gap=first, least_gap=least)

    def after_newton(
        self, gap: Scalar, n_iter: Count, root: Root, is_futile: Flag
    ) -> "NewtonSchedule":
        """Raise σ after an easy proximal step, and cut it tenfold after a failed one.

        ADMM takes over again if σ gets too small, the budget is spent, or the largest σ fails to
        halve the gap. A step `is_futile` if it gains next to nothing while rounding exceeds `tol`.
        """
        most = _largest_sigma(gap)
        growth = first_true((root.n_steps <= _EASY, 10), (root.n_steps <= _FAIR, 3), otherwise=1)
        sigma = self.sigma * jnp.where(root.is_found, growth.astype(gap.dtype), 0.1)
        is_stalled = (self.sigma >= most) & ~((gap > 0) & (gap < self.least_gap / 2))
        goes_on = (sigma > 2) & (self.n_left > 0) & ~is_stalled
        sigma = jnp.where(goes_on, jnp.minimum(sigma, most), 0)
        n_left = self.n_left - first_true((is_futile, _FUTILE_STEP_COST), otherwise=1)
        return self._replace(sigma=sigma, n_left=n_left, next_try=2 * n_iter + 1000, least_gap=gap)


def finish_cost(sub: Subproblem, metric: Metric) -> float:
    """Return about how many ADMM iterations take as long as the finish, as measured on a CPU."""
    if metric.basis is None:
        return math.inf
    n_variables, size = metric.basis.shape
    # This counts the variables that enter the Hessian. Under a curved penalty most columns do.
    n_active = size + (0 if sub.penalty.is_linear else 3 * sub.norms.size)
    return 0.6 * size**1.5 * n_active / n_variables


def _eliminated(sub: Subproblem, is_wide: bool, duals: DualMaps, step: Scalar) -> Proximal:
    """F is the prox of tf if the subproblem is wide, and else the identity less that prox."""

    def proximal(dual_at: DualMap, shift: Array) -> Array:
        move = step * dual_at(step, shift)
        return shift + move if is_wide else -move

    on_rows, on_slots = (partial(proximal, each) for each in duals)
    return Proximal(on_rows, on_slots, sub.loss.y.size, sub.penalty.is_separable)


def _largest_sigma(like: Array) -> float:
    return (_LEAST_RIDGE * epsilon(like.dtype)) ** -0.5


class _Guess(NamedTuple):
    """z and u, each in its subspace. `dual` is the s at z - γu, and `residual` is ‖s - u‖."""

    primal: Array
    multipliers: Array
    dual: Array
    residual: Scalar


def primal_dual_steps(
    sub: Subproblem, metric: Metric, duals: DualMaps, gamma: Scalar, budget: Count
) -> tuple[tuple[Array, Array], Count, Flag]:
    """Seek ADMM's fixed point from a start that is near it, by full Newton steps on z and u.

    Each is the first Newton step of a new proximal step, with F linearised where ADMM's own prox
    lands. σ grows as the residual falls. Nothing makes them converge, but with no line search
    they cross many kinks at once, and cut across the curved boundary of a group's dual ball.

    Return the (z, u) of least residual, the number of steps, and whether that residual is tiny.
    """
    basis, is_wide, n = metric.basis, metric.is_wide(sub), sub.loss.y.size
    assert basis is not None
    solve = _newton_solver(basis, n, sub.penalty.is_separable, sub.on_cpu)
    aim = _FIXED_POINT[gamma.dtype != jnp.float64]

    def measured(primal: Array, multipliers: Array) -> _Guess:
        shift = primal - gamma * multipliers
        dual = jnp.concatenate([duals[0](gamma, shift[:n]), duals[1](gamma, shift[n:])])
        return _Guess(primal, multipliers, dual, length(dual - multipliers))

    def step(state: tuple[_Guess, _Guess, Scalar, Count]) -> tuple[_Guess, _Guess, Scalar, Count]:
        (z, u, s, residual), best, boldness, n_steps = state
        sigma = jnp.clip(boldness / jnp.sqrt(residual), _LEAST_SIGMA, _largest_sigma(gamma))
        t, ridge = gamma * (sigma if is_wide else 1 / sigma), sigma**-2
        proximal, landing = _eliminated(sub, is_wide, duals, t), z + gamma * (s - u)
        point = landing - t * s
        jacobian = jax.linearize(cast(Map, proximal), point)[1]
        image = (landing if is_wide else -t * s) + jacobian((t - gamma) * (s - u))
        move = -dot(basis, solve(proximal, point, ridge, dot(image, basis)))
        image += jacobian(move) + ridge * move
        new = measured(*((image, u - move / t) if is_wide else (z + move, -image / t)))
        boldness *= jnp.where(new.residual > residual, _CAUTION, 1)
        return new, select(new.residual < best.residual, new, best), boldness, n_steps + 1

    first = measured(*[jnp.zeros_like(metric.scales)] * 2)
    start = first, first, jnp.full_like(gamma, _BOLDNESS * sub.n_all_rows**0.25), jnp.int32(0)
    most = jnp.minimum(budget, _MAX_PRIMAL_DUAL_STEPS)
    _, best, _, n_steps = lax.while_loop(
        lambda state: (state[0].residual > aim) & (state[3] < most), step, start
    )
    return best[:2], n_steps, best.residual <= aim


def proximal_step(
    sub: Subproblem, metric: Metric, duals: DualMaps, gamma: Scalar, sigma: Scalar, budget: Count
) -> tuple[Scalar, tuple[Array, Array], Root]:
    """Solve for one proximal step, in at most `budget` Newton steps.

    (z₀, u₀) is the fit at ADMM's last restart, and all points are differences from it.

    Return a step size t, a point (z, u), and the root. The point has u alone if the subproblem is
    wide, and else z alone. One ADMM step of size t from it, not extrapolated, supplies the other.
    """
    basis, is_wide, zeros = metric.basis, metric.is_wide(sub), jnp.zeros_like(metric.scales)
    assert basis is not None
    step = gamma * (sigma if is_wide else 1 / sigma)
    proximal = _eliminated(sub, is_wide, duals, step)
    root = find_root(basis, proximal, sigma**-2, budget, on_cpu=sub.on_cpu)
    return step, (zeros, -root.point / step) if is_wide else (root.point, zeros), root


def find_root(
    basis: Orthonormal, proximal: Proximal, ridge: Scalar, budget: Count, *, on_cpu: bool
) -> Root:
    """Solve g(x) = 0 by Newton steps from x = 0, where F is `proximal` and κ is `ridge`."""
    solve = _newton_solver(basis, proximal.n_rows, proximal.is_separable, on_cpu)

    def slopes(point: Array) -> Array:
        return proximal(point) + ridge * point

    def step(state: tuple[Root, Array, Flag]) -> tuple[Root, Array, Flag]:
        (point, n_steps, _), gradient, _ = state
        solved = solve(proximal, point, ridge, gradient)
        direction, descent = -dot(basis, solved), dot(solved, gradient)
        stride = _line_search(
            lambda t: total(direction * slopes(point + t * direction)), descent, on_cpu
        )
        point += stride * direction
        gradient = dot(slopes(point), basis)
        # The squared Newton decrement and ‖g‖² / κ both measure how far the minimum still is.
        # If rounding breaks the Cholesky factorisation, they are NaN, and the loop ends unsolved.
        error = jnp.minimum(descent, total(gradient**2) / ridge)
        allowed = _RELATIVE_ERROR * total(proximal(point) ** 2 + ridge * point**2)
        return Root(point, n_steps + 1, error <= allowed), gradient, error > allowed

    zeros = jnp.zeros(len(basis), basis.dtype)
    start = Root(zeros, jnp.int32(0), jnp.bool_(False)), dot(slopes(zeros), basis), jnp.bool_(True)
    return lax.while_loop(lambda state: state[2] & (state[0].n_steps < budget), step, start)[0]


def _newton_solver(
    basis: Orthonormal, n_rows: int, is_separable: bool, on_cpu: bool
) -> Callable[[Proximal, Array, Scalar, Array], Array]:
    """Return the function that takes F, a point, κ and g to (BᵀJB + κI)⁻¹ g."""
    # This transpose is made once, outside the loop of steps.
    tied = None if is_separable else lax.optimization_barrier(basis[n_rows:].T)

    def solve(proximal: Proximal, point: Array, ridge: Scalar, gradient: Array) -> Array:
        hessian = _hessian(basis, tied, proximal, point, ridge, on_cpu)
        return cho_solve((lax.linalg.cholesky(hessian, symmetrize_input=False), True), gradient)

    return solve


def _hessian(
    basis: Orthonormal,
    tied: Array | None,
    proximal: Proximal,
    point: Array,
    ridge: Scalar,
    on_cpu: bool,
) -> Float[Array, "size size"]:
    """Return BᵀJB + κI. `tied` is Bᵀ on the slots, if F couples them.

    On the other variables J is diagonal, and mostly zero. So a CPU gathers only the rows
    of B where it is not negligible, in batches of a fixed size. So does an accelerator, unless
    one product with all the rows is quick.
    """
    (n_alone, size), alone = basis.shape, cast(Map, proximal)
    hessian = ridge * jnp.eye(size, dtype=basis.dtype)
    if tied is not None:
        n_alone, alone = proximal.n_rows, proximal.on_rows
        jacobian = jax.linearize(proximal.on_slots, point[n_alone:])[1]
        is_used = jnp.abs(jacobian(jnp.ones_like(tied[0]))) > ridge / 1000
        hessian += _leading_product(jax.vmap(jacobian)(tied), basis[n_alone:], is_used, on_cpu)
    diagonal = jax.jvp(alone, (point[:n_alone],), (jnp.ones(n_alone, basis.dtype),))[1]
    if not on_cpu and n_alone * size**2 < _LEAST_GATHERED:
        return hessian + dot(basis[:n_alone].T * diagonal, basis[:n_alone])
    batch = min(n_alone, -(-max(size, n_alone // 8) // 8) * 8)

    def add_batch(state: tuple[Array, Array]) -> tuple[Array, Array]:
        hessian, waiting = state
        # `waiting` is a mask in float32, the only type with a fast top_k on a CPU.
        found, ids = lax.top_k(waiting, batch)
        rows = pick(basis, ids)
        weighted = rows * jnp.where(found > 0, pick(diagonal, ids), 0)[:, None]
        # XLA would fold the transpose into a kind of product that takes ten times as long.
        return hessian + dot(lax.optimization_barrier(weighted.T), rows), waiting.at[ids].set(0)

    start = hessian, (diagonal > ridge / 1000).astype(jnp.float32)
    return lax.while_loop(lambda state: some(state[1] > 0), add_batch, start)[0]


def _leading_product(left: Array, right: Array, is_used: Array, on_cpu: bool) -> Array:
    """Multiply, but only up to the last slot that `is_used`. A working set has those first."""
    if not on_cpu or is_used.size < 2 * _SLOTS_AT_ONCE:
        return dot(left, right)

    def add(k: Count, product: Array) -> Array:
        # The last part overlaps the one before it.
        first = jnp.minimum(k * _SLOTS_AT_ONCE, is_used.size - _SLOTS_AT_ONCE)
        part = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=_SLOTS_AT_ONCE)
        is_new = first + indices(_SLOTS_AT_ONCE) >= k * _SLOTS_AT_ONCE
        return product + dot(part(left, axis=1) * is_new, part(right))

    n_parts = 1 + largest(is_used * indices(is_used.size)) // _SLOTS_AT_ONCE
    return lax.fori_loop(jnp.int32(0), n_parts, add, jnp.zeros((len(left),) * 2, left.dtype))


def _line_search(slope_at: Map, descent: Scalar, on_cpu: bool) -> Scalar:
    """Return a step length at which the slope, which rises from `-descent`, is about zero.

    This is Newton's method in a bracket. A guess outside it gives way to its geometric midpoint.
    """

    def trial(state: tuple[Array, ...]) -> tuple[Array, ...]:
        stride, low, high, n_left = state
        slope, curvature = jax.jvp(slope_at, (stride,), (jnp.ones_like(stride),))
        low, high = jnp.where(slope < 0, stride, low), jnp.where(slope < 0, high, stride)
        guess = stride - slope / curvature
        guess = jnp.where((low < guess) & (guess < high), guess, jnp.sqrt(low * high))
        goes_on = jnp.abs(slope) > _FLAT * descent
        return jnp.where(goes_on, guess, stride), low, high, goes_on * (n_left - 1)

    one, eps = jnp.ones_like(descent), epsilon(descent.dtype)
    start: tuple[Array, ...] = one, one * eps, one / eps, jnp.int32(_MAX_TRIALS)
    return while_in_blocks(lambda state: state[3] > 0, trial, start, on_cpu=on_cpu)[0]
