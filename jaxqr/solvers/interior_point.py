"""Solve a subproblem, at any λ and τ, in some twenty interior-point steps.

The steps need no earlier fit, and each is one factorisation. As a solver of their own they suit a
tall X whose normal equations are cheap, as with fixed effects. They also start ADMM, which from a
cold start can need tens of thousands of iterations on a linear program.

`interior.py` has the method and its notation. θ is the dual point, with an entry for each row.
A holds the scaled columns, and M is [A; -I]
with each row multiplied by the width of its variable's box. Only the smaller of AᵀA and AAᵀ, with
weights, is ever factorised.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.certificate.products import correlate
from jaxqr.design.normal import Normal
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.factorisation import positive_inverse
from jaxqr.primitives.numerics import divide, dot, epsilon, select, when, while_in_blocks
from jaxqr.primitives.reductions import count, some, total
from jaxqr.primitives.shapes import ByRow, BySlot, Count, Scalar
from jaxqr.solvers.base import Attempt, Iterate, Request, Solver
from jaxqr.solvers.interior import Direction, Map, NormalEquations, PrimalDual, follow_path
from jaxqr.solvers.stopping import estimate_gap

_MAX_STEPS, _MAX_SOLVER_STEPS = 40, 150
# The solver aims at this share of the tolerance, but between eps to these two powers.
_AIM_SHARE, _MOST_AIM, _LEAST_AIM = 0.1, 0.7, 0.92
# A start whose relative gap is below this is left as it is.
_NEAR = 1e-3
# ADMM's start ends at a relative gap of eps to this power: 1e-6 in float32, and 5e-14 in float64.
_FINAL_GAP = 0.85
# The interior point's θ is far more accurate than its coefficients. ADMM starts with this long a
# step, which moves the coefficients and holds θ nearly still.
_ADMM_STEP = 50.0
# y is clipped at this many times its typical size, or one outlier would swamp the other rows.
# That changes no solution, as long as the clipped rows stay on their side of the fit.
_OUTLIER_UNITS = 1e3
# θ starts at zero, but is moved inwards if that is within this share of a side of its box.
_LEAST_ROOM = 1e-3
# Conjugate gradients undo the factorisation's ridge but for this many eps, which holds collinear
# columns in check.
_LEAST_RIDGE_UNITS = 0.1
# Dummies are often exactly collinear, and would then drift far apart. This is by the dtype's bytes.
_SPARSE_RIDGE_UNITS = {4: 0.1, 8: 16.0}
# On wide data each step also has a proximal term on the coefficients. Its weight is the gap plus
# this many times eps. That keeps an unpenalised column's weight in AAᵀ finite.
_PROXIMAL_UNITS = 1e4
# With its box scaled to [0, 1], a coefficient is set to zero if its size is below this share of its
# dual value's distance from the nearer side.
_ZERO_SHARE = 0.01
# Conjugate gradients stop once their squared error is down to this share, or after so many steps.
# In float32, θ needs the closer pair if no ADMM follows to mend it.
_ROUGHLY, _CLOSELY = (1e-6, 10), (1e-9, 30)
# While the gap is above eps to this power, the weights are too even to spoil a factorisation.
_TRUSTED_GAP = 0.4

_Arrays = tuple[Array, ...]


class InteriorPoint(Solver):
    name, tolerances = "interior", (1e-9, 1e-4)
    takes_curvature = takes_bands = takes_neighbours = stops_at_tol = False
    is_one_shot = True

    def solve(self, sub: Subproblem, request: Request, start: Iterate) -> Attempt:
        lam, budget = request.lams[0], jnp.minimum(request.budgets[0], _MAX_SOLVER_STEPS)
        aim = jnp.minimum(request.tol * _AIM_SHARE, epsilon(lam.dtype) ** _MOST_AIM)
        aim, y = jnp.maximum(aim, epsilon(lam.dtype) ** _LEAST_AIM), sub.loss.y

        def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
            """Clip the outliers of y. If the fit then comes near one, the next attempt does not."""
            bound, spent = state[0], state[-1]
            clipped = jnp.clip(y, -bound, bound)
            coef, dual, n_steps = _interior_point(sub, lam, budget - spent, clipped, aim)
            is_near = jnp.sign(y) * sub.operator.matvec(coef) > bound / 2
            is_wrong = some(is_near & (clipped != y) & (sub.loss.weights > 0))
            return jnp.where(is_wrong, jnp.inf, 0 * aim), coef, dual, spent + n_steps

        first: tuple[Array, ...] = _OUTLIER_UNITS * sub.y_unit, start.coef, start.dual, 0 * budget
        _, coef, dual, n_steps = lax.while_loop(lambda state: state[0] > 0, attempt, first)
        end = Iterate(coef, _onto_equalities(sub, lam, coef, dual), start.step)
        return Attempt(coef, end, n_steps, n_steps < budget, jnp.bool_(False)).stacked()


def improved_start(
    sub: Subproblem, lam: Scalar, start: Iterate, budget: Count
) -> tuple[Iterate, Count]:
    """Return a start near the optimum, and the steps taken. One that is near already takes none."""
    given = estimate_gap(sub, lam, start.coef, start.dual)
    max_steps = jnp.where(given.strict_gap < _NEAR, 0, jnp.minimum(budget, _MAX_STEPS))
    y = jnp.clip(sub.loss.y, -_OUTLIER_UNITS * sub.y_unit, _OUTLIER_UNITS * sub.y_unit)
    coef, dual, n_steps = _interior_point(sub, lam, max_steps, y, epsilon(y.dtype) ** _FINAL_GAP)
    objective = total(sub.loss.values(sub.residual(coef))) + total(sub.penalty.values(lam, coef))
    # The slack lets a good θ through when the start's coefficients were optimal already.
    is_better = (n_steps > 0) & (objective <= given.objective * (1 + _NEAR))
    return select(is_better, Iterate(coef, dual, jnp.full_like(lam, _ADMM_STEP)), start), n_steps


class _Scaled(NamedTuple):
    """A, which is the columns times their `scales`; a mask of those that may move; and the boxes.

    `columns` is Aᵀ if the subproblem is dense. Otherwise `normal` holds the unscaled columns.
    """

    sub: Subproblem
    scales: Array
    columns: Array | None
    normal: Normal | None
    is_on: Array
    row_widths: Array
    slot_widths: Array

    @classmethod
    def of(cls, sub: Subproblem, is_on: Array, widths: Array) -> "_Scaled":
        scales, n = divide(sub.root_weight, sub.norms), sub.loss.y.size
        columns = sub.block and sub.columns * scales[:, None]
        normal = None if sub.block else Normal.of(sub.pieces())
        return cls(sub, scales, columns, normal, is_on, widths[:n], widths[n:])

    def matvec(self, move: BySlot) -> ByRow:
        if self.columns is None:
            return self.sub.operator.matvec(self.scales * move)
        return dot(move, self.columns)

    def rmatvec(self, dual: ByRow) -> BySlot:
        if self.columns is None:
            return self.scales * self.sub.operator.rmatvec(dual)
        return dot(self.columns, dual)

    def inverse(self, weights: ByRow, ridge: BySlot) -> tuple[Map, BySlot]:
        """Return the inverse of AᵀWA plus a diagonal `ridge`, and the diagonal without that."""
        (sub, scales, columns, normal, is_on, *_), units = self, divide(1.0, self.scales)
        if columns is None:
            assert normal is not None
            solve, diagonal = normal.inverse(weights, ridge * units**2, is_on, sub.on_cpu)
            return lambda right: units * solve(units * right), is_on * diagonal * scales**2
        gram = dot(columns * weights, columns.T) * (is_on & is_on[:, None])
        return positive_inverse(gram + jnp.diag(ridge), sub.on_cpu), jnp.diagonal(gram)


def _interior_point(
    sub: Subproblem, lam: Scalar, max_steps: Count, y: ByRow, final_gap: Scalar | float
) -> tuple[BySlot, ByRow, Count]:
    """Return coefficients with exact zeros, a θ inside its box, and the number of steps."""
    loss, n, n_rows = sub.loss, sub.loss.y.size, count(sub.loss.weights > 0).astype(lam.dtype)
    # In these units a typical entry of A, of y and of the weights is one.
    scales, mean_weight = divide(sub.root_weight, sub.norms), sub.root_weight**2 / n_rows
    unit = total(loss.weights / sub.root_weight**2 * jnp.abs(y))
    # A column that is masked gets no weight, so that all λ can share one matrix A.
    is_on = sub.penalty.zero_where_left_out(scales) > 0
    left, right = (jnp.where(is_on, each * scales, 0) for each in sub.column_slopes(lam))
    lower = jnp.append(loss.lower, -left) / mean_weight
    widths = jnp.append(loss.upper, right) / mean_weight - lower
    values = widths * jnp.pad(divide(y, unit), (0, scales.size))

    def imbalance(below: Array) -> Array:
        dual = lower + widths * below
        return jnp.where(is_on, scaled.rmatvec(dual[:n]) - dual[n:], 0)

    scaled = _Scaled.of(sub, is_on, widths)
    system = NormalEquations(
        times=lambda move: widths * jnp.append(scaled.matvec(move), -move),
        imbalance=imbalance,
        factorise=partial(_by_rows if sub.block and scales.size > n else _by_columns, scaled),
    )
    # θ = 0 is feasible. Together the columns add no more to the first gap than the rows do.
    below = jnp.clip(divide(-lower, widths, otherwise=0.5), _LEAST_ROOM, 1 - _LEAST_ROOM)
    per_slot = is_on * jnp.minimum(divide(n_rows, count(is_on).astype(lam.dtype)), 1)
    products = (jnp.append(widths[:n], per_slot) + _LEAST_ROOM) / 2
    first = PrimalDual(below, 1 - below, products / below, products / (1 - below), 0 * scales)

    def is_far(point: PrimalDual, gap: Scalar) -> Array:
        dual_value = total(values * (point.below - below))
        # A few outliers could make up most of that. And a perfect fit has no value at all.
        size = jnp.clip(dual_value, epsilon(lam.dtype) * n_rows, most)
        return 2 * values.size * gap > final_gap * size

    most = _OUTLIER_UNITS * n_rows * divide(sub.y_unit, unit)

    end, n_steps = follow_path(system, values, first, is_far, max_steps)
    room = jnp.minimum(end.below, end.above)[n:]
    is_zero = (widths[n:] > 0) & (jnp.abs(widths[n:] * end.move) < _ZERO_SHARE * room)
    coef = sub.penalty.admissible(jnp.where(is_zero, 0, end.move) * scales * unit)
    return coef, loss.clipped(mean_weight * (lower + widths * end.below)[:n]), n_steps


def _onto_equalities(sub: Subproblem, lam: Scalar, coef: BySlot, dual: ByRow) -> ByRow:
    """Meet the equalities of the unpenalised and the selected columns, which saves the audit.

    Each θ_i moves in proportion to its distance from the nearer side of its box.
    """
    (left, right), loss = sub.column_slopes(lam), sub.loss
    is_held = (left + right == 0) | (coef != 0)
    is_held &= sub.penalty.zero_where_left_out(sub.norms) > 0
    slopes = jnp.where(coef > 0, right, -left)
    if sub.block and sub.norms.size > dual.size:
        return dual
    scaled, room = _Scaled.of(sub, is_held, dual), loss.room(dual)
    solve, _ = scaled.inverse(room, jnp.zeros_like(left))

    def refine(_: Array, dual: ByRow) -> ByRow:
        excess = is_held * scaled.scales * (correlate(sub, dual) - slopes)
        return loss.clipped(dual - room * jnp.nan_to_num(scaled.matvec(solve(excess))))

    return lax.fori_loop(0, 2, refine, dual)


def _by_columns(scaled: _Scaled, weights: Array, gap: Scalar) -> Direction:
    """Eliminate the rise of every variable, and solve for the shift of the coefficients."""
    (sub, _, _, _, is_on, *widths), n = scaled, scaled.row_widths.size
    width = jnp.concatenate(widths)
    squares = weights * width**2
    solve, diagonal = scaled.inverse(squares[:n], squares[n:])
    units = _LEAST_RIDGE_UNITS if scaled.normal is None else _SPARSE_RIDGE_UNITS[gap.dtype.itemsize]
    ridge = units * epsilon(gap.dtype) * diagonal
    limits = _CLOSELY if scaled.normal is not None and gap.dtype == jnp.float32 else _ROUGHLY
    is_trusted = None if scaled.normal is None else gap > epsilon(gap.dtype) ** _TRUSTED_GAP

    def effects(shift: BySlot) -> tuple[_Arrays, Scalar]:
        moves = width * jnp.append(scaled.matvec(shift), -shift)
        return (shift, -weights * moves), total(weights * moves**2) + total(ridge * shift**2)

    def direction(right_side: Array, imbalance: Array) -> tuple[Array, Array]:
        def misfit(shift: BySlot, rise: Array) -> BySlot:
            forces = width * rise
            return is_on * (scaled.rmatvec(forces[:n]) - forces[n:] + imbalance - ridge * shift)

        start = jnp.zeros_like(imbalance), weights * right_side
        shift, rise = _conjugate_gradients(
            misfit, effects, solve, start, sub.on_cpu, limits, is_trusted
        )
        return shift, rise

    return direction


def _by_rows(scaled: _Scaled, weights: Array, gap: Scalar) -> Direction:
    """Eliminate the coefficients and their own variables, and solve for the move of θ.

    With that move written as Sz, the matrix is I + S A E Aᵀ S. S is `by_row`, and E is `by_slot`.
    """
    (sub, _, columns, _, is_on, row_widths, slot_widths), n = scaled, scaled.row_widths.size
    assert columns is not None
    on_cpu = sub.on_cpu
    roots, proximal = jnp.sqrt(weights[:n]), gap + _PROXIMAL_UNITS * epsilon(gap.dtype)
    by_row, by_slot = roots * row_widths, is_on / (weights[n:] * slot_widths**2 + proximal)
    gram = dot(columns.T * by_slot, columns)
    solve = positive_inverse(gram * by_row * by_row[:, None] + jnp.eye(n, dtype=gram.dtype), on_cpu)

    def effects(z: ByRow) -> tuple[_Arrays, Scalar]:
        products = dot(columns, by_row * z)
        return (z, products, by_slot * products), total(z**2) + total(by_slot * products**2)

    def direction(right_side: Array, imbalance: Array) -> tuple[Array, Array]:
        def misfit(z: ByRow, _: BySlot, shift: BySlot) -> ByRow:
            return roots * right_side[:n] - z - by_row * dot(shift, columns)

        shift = by_slot * (imbalance - slot_widths * weights[n:] * right_side[n:])
        start = jnp.zeros_like(roots), imbalance, shift
        z, products, shift = _conjugate_gradients(misfit, effects, solve, start, on_cpu)
        # Written so that nothing large cancels, and nothing is divided by a width.
        slot_rise = weights[n:] * by_slot * (proximal * right_side[n:] + slot_widths * products)
        return shift, jnp.append(roots * z, slot_rise)

    return direction


class _Search(NamedTuple):
    """An iterate of conjugate gradients. `error` is its misfit's squared norm, preconditioned."""

    point: _Arrays
    misfit: Array
    heading: Array
    error: Array
    n_steps: Array


def _conjugate_gradients(
    misfit_at: Callable[..., Array],
    effects: Callable[[Array], tuple[_Arrays, Scalar]],
    solve: Map,
    start: _Arrays,
    on_cpu: bool,
    limits: tuple[float, int] = _ROUGHLY,
    is_trusted: Array | None = None,
) -> _Arrays:
    """Solve the normal equations, which `solve` does only roughly if columns are correlated.

    A point holds the unknown and some linear functions of it, which would lose digits if they were
    computed afresh. `effects` gives their changes for a change in it, and the curvature along that.
    If `solve` `is_trusted`, its answer is not checked.
    """

    def at(point: _Arrays, heading: Array | float, error: Scalar, n_steps: Count) -> _Search:
        misfit = misfit_at(*point)
        guess = solve(misfit)
        new = total(misfit * guess)
        return _Search(point, misfit, guess + divide(new, error) * heading, new, n_steps)

    def step(last: _Search) -> _Search:
        changes, curvature = effects(last.heading)
        length = divide(total(last.misfit * last.heading), curvature)
        point = tuple(a + length * change for a, change in zip(last.point, changes, strict=True))
        checked = partial(at, point, last.heading, last.error, last.n_steps + 1)
        if is_trusted is None:
            return checked()
        return when(~is_trusted, lambda _: checked(), last._replace(point=point, error=0 * length))

    def goes_on(last: _Search) -> Array:
        return (last.error > limits[0] * first.error) & (last.n_steps < limits[1])

    first = at(start, 0.0, jnp.zeros((), start[0].dtype), jnp.int32(0))
    return while_in_blocks(goes_on, step, step(first), on_cpu=on_cpu, size=3).point
