"""The simplex method of Barrodale & Roberts (1973), with long steps and Devex pricing.

The linear program is r + Av = y, where A is the scaled design. The residuals r and the coefficients
v are its *variables*. Each has a piecewise linear cost, with one slope left of zero and another
right of it. With m rows, variable i < m is a residual, and variable m + j is slot j's coefficient.

A basis has m basic variables, and the others are zero. The tableau has a row q for each non-basic
variable, and a column i for each basic one. Row q is the *edge* along which the basic variables
move when q enters. A *long step* follows that edge past sign changes, as long as the cost falls.

No variable has bounds, so every basis is feasible. Thus λ may change between pivots, and any fit
can be turned into a starting basis, which is known as a *crash*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import (
    divide,
    dot,
    entry,
    epsilon,
    indices,
    pick,
    scramble,
    take,
    when,
    with_entry,
)
from jaxqr.primitives.reductions import first_crossing, largest, some, total, winner
from jaxqr.primitives.shapes import BySlot, Count, Flag, Scalar
from jaxqr.solvers.base import Attempt, Iterate, Request, Solver
from jaxqr.solvers.interior import approach

# Tolerances, as powers of the dtype's epsilon; the float64 value is in brackets.
_SMALLEST_PIVOT = 0.8  # [3e-13] relative to the length of the edge
_SMALLEST_RISE = 0.7  # [1e-11] in slope at a breakpoint, relative to the reduced cost
_NOISE = 0.88  # [2e-14] in a reduced cost per unit length of its edge, and in a coefficient
# The most pivots in a try, per slot. Far fewer are needed, unless rounding has made them cycle.
_PIVOTS_PER_SLOT = 20

Table = Float[Array, "slots rows"]
ByBasic = Float[Array, "rows"]
ByNonbasic = Float[Array, "slots"]
# The slopes of each variable's cost: left of zero, then right of it.
Slopes = Float[Array, "2 variables"]


class Simplex(Solver):
    name, tolerances, most_lams = "simplex", (1e-9, 1e-4), 16
    needs_dense_columns = gives_vertices = can_start_inside = True
    takes_curvature = stops_at_tol = False

    def limited(self, budgets: Int[Array, "lams"], rank: int) -> Int[Array, "lams"]:
        return jnp.minimum(budgets, _PIVOTS_PER_SLOT * (rank + 100))

    def solve(self, sub: Subproblem, request: Request, start: Iterate) -> Attempt:
        program = _LinearProgram.of(sub)
        if self.interior_start:
            values = divide(start.coef, program.coef_units)
            values = approach(program.matrix, program.y, program.slopes(request.lams[0]), values)
            start = start._replace(coef=values * program.coef_units)

        blank = Attempt.untried(start)

        def next_lam(state: _PathState) -> _PathState:
            lam, budget = (entry(each, state.n_done) for each in (request.lams, request.budgets))
            base, priced, n_pivots = _descend(state.base, state.priced, program.slopes(lam), budget)
            coef, vertex, dual = program.solution(_Tableau(base, priced.updates), priced)
            end = Iterate(vertex, dual, start.step)
            attempt = Attempt(coef, end, n_pivots, priced.is_optimal, blank.is_stalled)
            attempts = jax.tree.map(
                lambda stack, new: with_entry(stack, state.n_done, new), state.attempts, attempt
            )
            return _PathState(base, priced, attempts, state.n_done + 1)

        blanks = jax.tree.map(lambda a: jnp.zeros((request.lams.size, *a.shape), a.dtype), blank)
        first = _PathState(*_crash(program, start), blanks, jnp.int32(0))
        if request.lams.size == 1:
            return next_lam(first).attempts
        return lax.while_loop(
            lambda state: (state.n_done < request.n_lams) & state.priced.is_optimal, next_lam, first
        ).attempts


class _Updates(NamedTuple):
    """A buffer of `size` pending rank-one updates: a column of `left` times a row of `right`."""

    left: Float[Array, "slots buffer"]
    right: Float[Array, "buffer rows"]
    size: Count

    @classmethod
    def none(cls, base: Table) -> "_Updates":
        # A longer buffer makes each pivot slower, but flushes rarer. This length balances the two.
        length = 8 * round(0.3 * (base.size / sum(base.shape)) ** 0.5 + 0.5)
        left, right = (len(base), length), (length, base.shape[1])
        return cls(jnp.zeros(left, base.dtype), jnp.zeros(right, base.dtype), jnp.int32(0))


class _Tableau(NamedTuple):
    """The matrix `base - left @ right`. Entry (q, i) is how far basic i falls as q rises by one.

    On a CPU a rank-one update in place costs several times more than a product with the same
    matrix. So a pivot only appends its two vectors to the buffer. A *flush* applies all of them to
    `base` in one matrix product.
    """

    base: Table
    updates: _Updates

    def row(self, q: Count) -> ByBasic:
        return entry(self.base, q) - dot(entry(self.updates.left, q), self.updates.right)

    def matvec(self, vector: ByBasic) -> ByNonbasic:
        return dot(self.base, vector) - dot(self.updates.left, dot(self.updates.right, vector))

    def rmatvec(self, vector: ByNonbasic) -> ByBasic:
        return dot(vector, self.base) - dot(dot(vector, self.updates.left), self.updates.right)

    def sparse_matvec(self, vector: ByBasic) -> ByNonbasic:
        """Like `matvec`, at a cost in proportion to the number of non-zeros in `vector`."""

        def add_next(state: tuple[Count, Array, Array]) -> tuple[Count, Array, Array]:
            i, direct, buffered = state
            direct += entry(vector, i) * entry(self.base, i, axis=1)
            buffered += entry(vector, i) * entry(right, i, axis=1)
            return largest(jnp.where(nonzeros < i, nonzeros, -1)), direct, buffered

        (left, right, _), nonzeros = self.updates, jnp.where(vector != 0, indices(vector.size), -1)
        start = largest(nonzeros), jnp.zeros_like(left[:, 0]), jnp.zeros_like(left[0])
        _, direct, buffered = lax.while_loop(lambda state: state[0] >= 0, add_next, start)
        return direct - dot(left, buffered)

    def flushed(self) -> Table:
        return self.base - dot(self.updates.left, self.updates.right)


class _SimplexBasis(NamedTuple):
    """`variables` lists the basic variables, then the non-basic. `values` are the basic ones'."""

    variables: Int[Array, "variables"]
    values: ByBasic

    @property
    def basic(self) -> Int[Array, "rows"]:
        return self.variables[: self.values.size]

    @property
    def nonbasic(self) -> Int[Array, "slots"]:
        return self.variables[self.values.size :]


class _PricedBasis(NamedTuple):
    """A basis, with all that is needed to choose the next pivot.

    Attributes:
        updates: The pivots since the tableau was last flushed.
        edge_lengths: Each edge's squared length, as estimated by Devex.
        basic_slopes: The basic variables' slopes, left of zero and right of it.
        prices: How fast the basic variables' cost falls as each non-basic variable rises.
        entering: The tableau's row with the steepest descent.
        score: The square of that descent, in units of its rounding error.
    """

    basis: _SimplexBasis
    updates: _Updates
    edge_lengths: ByNonbasic
    basic_slopes: Float[Array, "2 rows"]
    prices: ByNonbasic
    entering: Count
    score: Scalar

    @property
    def is_optimal(self) -> Flag:
        return ~(self.score > 1)

    @property
    def slopes(self) -> ByBasic:
        """Each basic variable's slope at its value. A value of exactly zero counts as negative."""
        return jnp.where(self.basis.values > 0, self.basic_slopes[1], self.basic_slopes[0])


# The last entry holds the sizes of the coefficients that have yet to enter the basis.
_CrashState = tuple[_Updates, _SimplexBasis, BySlot]
# The last two entries are the number of pivots so far, and whether to go on.
_DescentState = tuple[Table, _PricedBasis, Count, Flag]


class _PathState(NamedTuple):
    """The tableau and basis after the first `n_done` λ, whose results are in `attempts`."""

    base: Table
    priced: _PricedBasis
    attempts: Attempt
    n_done: Count


class _LinearProgram(NamedTuple):
    """A subproblem scaled so that one set of tolerances serves all data.

    Rows are scaled by the roots of their weights, columns to about unit length, y is divided by
    its unit, and costs by the mean weight.
    """

    sub: Subproblem
    mean_weight: Scalar
    row_scales: ByBasic
    slot_scales: BySlot

    @classmethod
    def of(cls, sub: Subproblem) -> "_LinearProgram":
        mean_weight = sub.root_weight**2 / sub.n_all_rows
        rows = jnp.sqrt(sub.loss.weights / (sub.inflation * mean_weight))
        return cls(sub, mean_weight, rows, divide(sub.root_weight * rows.size**-0.5, sub.norms))

    @property
    def matrix(self) -> Table:
        return self.sub.columns * self.slot_scales[:, None] * self.row_scales

    @property
    def y(self) -> ByBasic:
        return self.row_scales * (self.sub.loss.y + self.sub.perturbation) / self.sub.y_unit

    @property
    def coef_units(self) -> BySlot:
        return self.slot_scales * self.sub.y_unit

    def slopes(self, lam: Scalar) -> Slopes:
        loss, (left, right) = self.sub.loss, self.sub.column_slopes(lam)
        by_row = divide(jnp.stack([loss.lower, loss.upper]), self.row_scales)
        by_slot = jnp.stack([-left, right]) * self.slot_scales
        return jnp.concatenate([by_row, by_slot], axis=1) / self.mean_weight

    def solution(self, tableau: _Tableau, priced: _PricedBasis) -> tuple[BySlot, BySlot, ByBasic]:
        """Return the coefficients for y, those for the perturbed y, and the dual point.

        The first and the last get one step of iterative refinement against the original columns,
        which removes the rounding errors that pivots have left in the tableau.
        """
        sub, (variables, values), m = self.sub, priced.basis, self.row_scales.size
        positions = variables.at[variables].set(
            indices(variables.size), mode="promise_in_bounds", wrap_negative_indices=False
        )
        residuals = pick(values, positions[:m])
        vertex = pick(values, positions[m:]) * self.coef_units
        defect = self.row_scales * (sub.loss.y - sub.operator.matvec(vertex)) / sub.y_unit
        defect = pick(defect - residuals, variables)
        refined = pick(values + defect[:m] + tableau.rmatvec(defect[m:]), positions[m:])
        # A basic coefficient this small is a degenerate one, whose exact value is zero.
        noise = epsilon(values.dtype) ** _NOISE * (1 + largest(jnp.abs(refined)))
        coef = jnp.where(jnp.abs(refined) > noise, refined * self.coef_units, 0)

        def dual_at(prices: ByNonbasic) -> ByBasic:
            inside = self.mean_weight * self.row_scales * pick(prices, jnp.abs(positions[:m] - m))
            return jnp.where(positions[:m] < m, sub.loss.side(residuals), inside)

        # Each basic variable gives an equation for θ. A residual's, θ_i = slope, holds exactly.
        # So only a coefficient's, X_jᵀθ = slope, has an error to correct.
        actual = sub.correlation(dual_at(priced.prices)) * self.slot_scales / self.mean_weight
        basic = priced.basis.basic
        errors = jnp.where(basic < m, 0, priced.slopes - pick(actual, jnp.abs(basic - m)))
        return coef, vertex, dual_at(priced.prices + tableau.matvec(errors))


def _crash(program: _LinearProgram, start: Iterate) -> tuple[Table, _PricedBasis]:
    """Build a first tableau and basis from the warm start. The prices are left unset.

    The non-zero coefficients enter, largest first. Each replaces the residual of a row that the
    start's fit passes through or near. This is Gauss-Jordan elimination with partial pivoting, and
    it skips dependent columns.
    """
    sub, m, eps = program.sub, program.row_scales.size, epsilon(start.coef.dtype)
    # Among rows with a residual of zero, prefer those whose θ is inside its box, as at a vertex.
    is_inside = jnp.abs(sub.loss.room(start.dual)) > eps**0.5 * sub.loss.weights
    residual = sub.loss.y + sub.perturbation - sub.operator.matvec(start.coef)
    floor = jnp.where(is_inside, eps**0.75, jnp.full_like(residual, eps**0.45))
    closeness = divide(1.0, program.row_scales * jnp.fmax(jnp.abs(residual) / sub.y_unit, floor))
    sizes = jnp.abs(divide(start.coef, program.coef_units))

    def can_enter(state: _CrashState) -> Flag:
        return some(state[2] > 0) & (state[0].size < len(state[0].right))

    def batch(state: tuple[Table, _SimplexBasis, BySlot]) -> tuple[Table, _SimplexBasis, BySlot]:
        base = state[0]

        def enter(state: _CrashState) -> _CrashState:
            updates, basis, waiting = state
            tableau, (q, _) = _Tableau(base, updates), winner(waiting)
            edge = tableau.row(q)
            is_usable = _is_usable(edge, 1 + total(edge**2)) & (basis.basic < m)
            i, score = winner(jnp.where(is_usable, jnp.abs(edge) * closeness, 0))
            inverse = jnp.where(score > 0, 1 / entry(edge, i), 0)
            updates, basis, _ = _exchange(tableau, basis, q, i, edge, inverse)
            return updates, basis, jnp.where(indices(waiting.size) == q, 0, waiting)

        empty = _Updates.none(base), *state[1:]
        updates, basis, waiting = lax.while_loop(can_enter, enter, empty)
        return _Tableau(base, updates).flushed(), basis, waiting

    slack = program.matrix, _SimplexBasis(indices(m + sizes.size), program.y), sizes
    base, basis, _ = lax.while_loop(lambda state: some(state[2] > 0), batch, slack)
    unpriced = jnp.zeros((2, m), base.dtype), jnp.zeros_like(start.coef), jnp.int32(0)
    lengths, score = _edge_lengths(base), jnp.zeros((), base.dtype)
    return base, _PricedBasis(basis, _Updates.none(base), lengths, *unpriced, score)


def _descend(
    base: Table, priced: _PricedBasis, slopes: Slopes, budget: Count
) -> tuple[Table, _PricedBasis, Count]:
    """Pivot until the basis is optimal or the budget is spent. Also count the pivots."""
    capacity = len(priced.updates.right)

    def flush(state: tuple[Table, _PricedBasis]) -> tuple[Table, _PricedBasis]:
        base = _Tableau(state[0], state[1].updates).flushed()
        updates, lengths = _Updates.none(base), _edge_lengths(base)
        return base, state[1]._replace(updates=updates, edge_lengths=lengths)

    def until_full(state: _DescentState) -> _DescentState:
        base, priced, n_pivots, _ = state
        n_flushed = n_pivots - priced.updates.size

        def can_pivot(now: _PricedBasis) -> Flag:
            return ~now.is_optimal & (now.updates.size < jnp.minimum(budget - n_flushed, capacity))

        priced = priced._replace(basic_slopes=take(slopes, priced.basis.basic))
        prices = _Tableau(base, priced.updates).matvec(priced.slopes)
        priced = _choose_entering(priced, slopes, prices)
        priced = lax.while_loop(can_pivot, lambda now: _pivot(base, now, slopes), priced)
        n_pivots = n_flushed + priced.updates.size
        goes_on = ~priced.is_optimal & (n_pivots < budget)
        return *when(goes_on, flush, (base, priced)), n_pivots, goes_on

    start = base, priced, jnp.int32(0), jnp.bool_(True)
    return lax.while_loop(lambda state: state[3], until_full, start)[:3]


def _pivot(base: Table, priced: _PricedBasis, slopes: Slopes) -> _PricedBasis:
    """Exchange the entering variable for the basic one at which its long step ends.

    If there is none, the edge gets an infinite length, so it is not chosen again until a flush.
    """
    tableau, q = _Tableau(base, priced.updates), priced.entering
    edge, price = tableau.row(q), entry(priced.prices, q)
    own_slopes, length = entry(slopes, entry(priced.basis.nonbasic, q), axis=1), 1 + total(edge**2)
    i, inverse = _ratio_test(priced, edge, length, _reduced_costs(price, own_slopes))
    updates, basis, ratios = _exchange(tableau, priced.basis, q, i, edge, inverse)

    # This is Devex's estimate. Exact lengths would save pivots, but add a product to each.
    lengths, moves = jnp.maximum(priced.edge_lengths, ratios**2 * length), inverse != 0
    own_length = jnp.where(moves, length * inverse**2, jnp.inf)
    leaves = (indices(edge.size) == i) & moves
    after = priced._replace(
        basis=basis,
        updates=updates,
        edge_lengths=jnp.where(indices(len(base)) == q, own_length, lengths),
        basic_slopes=jnp.where(leaves, own_slopes[:, None], priced.basic_slopes),
    )
    tableau = _Tableau(base, updates)
    prices = priced.prices - (price - moves * entry(priced.slopes, i)) * ratios
    # Only the few basic variables that were exchanged or changed sign have new slopes.
    prices += tableau.sparse_matvec(after.slopes - priced.slopes)
    return _choose_entering(after, slopes, prices)


def _choose_entering(priced: _PricedBasis, slopes: Slopes, prices: ByNonbasic) -> _PricedBasis:
    """Pick the edge of steepest descent. A score of at most one could be mere rounding."""
    costs = _reduced_costs(prices, take(slopes, priced.basis.nonbasic))
    entering, score = winner((costs * epsilon(prices.dtype) ** -_NOISE) ** 2 / priced.edge_lengths)
    return priced._replace(prices=prices, entering=entering, score=score)


def _reduced_costs(prices: Float[Array, "*q"], slopes: Float[Array, "2 *q"]) -> Float[Array, "*q"]:
    """Return how fast each non-basic variable can lower the cost: positive if it should rise."""
    return prices - jnp.clip(prices, slopes[0], slopes[1])


def _ratio_test(
    priced: _PricedBasis, edge: ByBasic, length: Scalar, cost: Scalar
) -> tuple[Count, Scalar]:
    """Return the basic variable that leaves, and the inverse of its pivot element.

    Along the edge, the cost's slope rises at each *breakpoint*, where a basic variable is zero.
    The step ends at the one where the cost stops falling. An inverse of zero says that no
    breakpoint is usable, so the descent was a rounding error.
    """
    values, eps = priced.basis.values, epsilon(edge.dtype)
    rises = (priced.basic_slopes[1] - priced.basic_slopes[0]) * jnp.abs(edge)
    is_ahead = ((values > 0) == (edge * cost > 0)) & _is_usable(edge, length)
    is_ahead &= rises > eps**_SMALLEST_RISE * jnp.minimum(jnp.abs(cost), 1)
    # Every breakpoint gives a valid basis, so float32 is accurate enough to choose one.
    full = values / edge, rises, cost
    steps, rises, target = (jnp.clip(jnp.abs(a), 1e-30, 1e30).astype(jnp.float32) for a in full)
    steps = jnp.where(is_ahead, steps, jnp.inf)
    i = first_crossing(steps, rises, target)
    return i, jnp.where(entry(steps, i) < jnp.inf, 1 / entry(edge, i), 0)


def _exchange(
    tableau: _Tableau, basis: _SimplexBasis, q: Count, i: Count, edge: ByBasic, inverse: Scalar
) -> tuple[_Updates, _SimplexBasis, ByNonbasic]:
    """Pivot on entry i of row q, which is `edge`; an `inverse` of zero changes nothing.

    Also return the multiple of the edge that is subtracted from each row of the tableau.
    """
    (left, right, size), m, moves = tableau.updates, edge.size, inverse != 0
    leaves = (indices(m) == i) & moves
    # Write to the buffer before reading from it, or XLA copies it at every pivot.
    right = with_entry(right, size, edge - leaves)
    column = entry(tableau.base, i, axis=1) - dot(left, entry(right, i, axis=1))
    ratios = jnp.where(indices(column.size) == q, inverse + moves, column * inverse)

    step = entry(basis.values, i) * inverse
    # A value that nearly cancels keeps few digits, so it could tie with another, and ties can make
    # pivoting cycle. Noise below the old value's rounding error keeps them apart.
    dither = epsilon(edge.dtype) / 2 * (scramble(m, edge.dtype) - 0.5)
    values = jnp.where(leaves, step, basis.values - step * edge + dither * basis.values)
    positions = indices(basis.variables.size)
    swap = entry(basis.variables, i) ^ entry(basis.nonbasic, q)
    is_swapped = ((positions == i) | (positions == m + q)) & moves
    variables = basis.variables ^ jnp.where(is_swapped, swap, 0)
    updates = _Updates(with_entry(left, size, ratios, axis=1), right, size + 1)
    return updates, _SimplexBasis(variables, values), ratios


def _is_usable(edge: ByBasic, length: Scalar) -> Array:
    """Return which entries are large enough to pivot on. `length` is the edge's squared length."""
    return edge**2 > epsilon(edge.dtype) ** (2 * _SMALLEST_PIVOT) * length


def _edge_lengths(base: Table) -> ByNonbasic:
    """Return the edges' exact squared lengths. Between two flushes, pivots only estimate them."""
    return 1 + total(base**2)
