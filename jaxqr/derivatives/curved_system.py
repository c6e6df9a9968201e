"""The linear system behind the derivatives of a fit with an elastic net or a group lasso.

The support may then have more columns than there are rows, and the penalty's Hessian may be
singular. Adding a small ridge to both diagonal blocks turns the system into a least-squares
problem. Iterative refinement then removes the ridge's bias.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Subproblem, whole, working_set
from jaxqr.primitives.factorisation import thin_qr
from jaxqr.primitives.numerics import divide, dot, epsilon, indices, root

# Beyond these sizes X is not copied, and conjugate gradients take over.
_MAX_FACTOR_SIZE, _MAX_BLOCK_ENTRIES = 2100, 2**25
# The ridge for a factorisation, by the dtype's bytes. Conjugate gradients need a larger one.
_RIDGES, _ITERATIVE_RIDGE = {4: 3e-5, 8: 1e-9}, 1e-3
_MAX_REFINEMENTS, _MAX_CG_STEPS = 500, 2000

# A value per slot, and one per row.
_Pair = tuple[Array, Array]
_Map = Callable[[Array], Array]


class _SaddlePointSystem(NamedTuple):
    """The symmetric matrix [-H, Mᵀ; M, smoothing · I] of the linearised optimality conditions.

    Attributes:
        sub: Holds the columns. M is these, with its rows and columns scaled.
        by_row: The scale of each row, which is zero where θ is fixed at a side of its box.
        by_slot: The scale of each column, which is zero off the support.
        roots: The √d in each group's Hessian H = √d (I - e eᵀ) √d.
        radial: The e in that formula: a unit vector along each group's coefficients, or zero.
        smoothing: The loss's smoothing, in the scaled units.
    """

    sub: Subproblem
    by_row: Array
    by_slot: Array
    roots: Array
    radial: Array
    smoothing: Array

    def times(self, vector: Array) -> Array:
        return self.by_row * self.sub.operator.matvec(self.by_slot * vector)

    def transposed(self, vector: Array) -> Array:
        return self.by_slot * self.sub.operator.rmatvec(self.by_row * vector)

    def along_radii(self, vector: Array) -> Array:
        return self.radial * self.sub.penalty.pooled(self.radial * vector)

    def apply(self, pair: _Pair) -> _Pair:
        x, w = pair
        curved = self.roots * (self.roots * x - self.along_radii(self.roots * x))
        return self.transposed(w) - curved, self.times(x) + self.smoothing * w


def solve_with_curvature(
    problem: Problem,
    lams: Array,
    coef: Array,
    rows: Array,
    target: Array,
    imbalance: Array,
    *,
    must_be_finite: bool,
) -> tuple[Array, Array]:
    """Like `solve_on_support`, but with Aᵀu - H v = imbalance, for the penalty's Hessian H."""
    (n, p), h = problem.design.shape, problem.loss.smoothing
    is_small = min(n, p) <= _MAX_FACTOR_SIZE and n * p <= _MAX_BLOCK_ENTRIES
    sub = working_set(problem, None) if is_small else whole(problem)

    def split(vector: Array) -> _Pair:
        return vector[: p + 1], vector[p + 1 :]

    def joined(function: Callable[[_Pair], _Pair]) -> _Map:
        return lambda vector: jnp.concatenate(function(split(vector)))

    @jax.checkpoint
    def at_one_lam(arguments: tuple[Array, ...]) -> tuple[Array, Array]:
        lam, coef, rows, target, imbalance = arguments
        coef = jnp.pad(coef, (1, 0))
        # Scale so that the columns have about unit length on the free rows, and H is at most one.
        by_row = root(rows) * lax.stop_gradient(divide(sub.root_weight, root(jnp.sum(rows))))
        is_used = (coef != 0) | (indices(p + 1) == 0)
        by_slot = lax.stop_gradient(jnp.where(is_used, divide(1.0, sub.norms), 0))
        diagonal, radial = sub.penalty.curvatures(lam, coef)
        roots = root(diagonal) * by_slot
        unit = lax.stop_gradient(jnp.where(jnp.any(roots > 0), jnp.max(roots), sub.y_unit**-0.5))
        stretch = lax.stop_gradient(divide(sub.root_weight**2, jnp.sum(rows)))
        smoothing = 0 * unit if h is None else h * stretch * unit**2
        system = _SaddlePointSystem(sub, by_row, by_slot, roots / unit, radial, smoothing)

        inverse = _ridged_inverse(lax.stop_gradient(system), is_small, sub.on_cpu)
        right = jnp.concatenate([by_slot * imbalance / unit**2, by_row * target])
        # Solve for one joined vector: JAX cannot transpose the solve of a pair if one part is
        # constant.
        solve = partial(_refined, joined(inverse), must_be_finite=must_be_finite)
        x, w = split(lax.custom_linear_solve(joined(system.apply), right, solve, symmetric=True))
        return by_slot * x, by_row * w * unit**2

    return lax.map(at_one_lam, (lams, coef, rows, target, imbalance))


def _ridged_inverse(
    system: _SaddlePointSystem, is_small: bool, on_cpu: bool
) -> Callable[[_Pair], _Pair]:
    """Return an approximate inverse of the system plus a ridge, to precondition the refinement.

    A change of variables brings that matrix to the form [-I, Bᵀ; B, I].
    """
    ridge = _RIDGES[system.roots.dtype.itemsize] if is_small else _ITERATIVE_RIDGE
    scales = 1 / jnp.maximum(system.roots, ridge**0.5)
    # A group's norm has no curvature along its own coefficients, so that direction gets the ridge.
    flatness = jnp.sqrt(system.sub.penalty.pooled((system.radial * scales) ** 2) * ridge)
    boost, per_row = divide(1.0, flatness, otherwise=1.0) - 1, (system.smoothing + ridge) ** -0.5

    def stretched(vector: Array) -> Array:
        return vector + jnp.maximum(boost, 0) * system.along_radii(vector)

    if is_small:
        columns = system.sub.columns.T * system.by_row[:, None] * system.by_slot
        solve = _factorised(per_row * stretched(columns * scales), on_cpu)
    else:
        solve = partial(
            _iterative,
            lambda x: per_row * system.times(scales * stretched(x)),
            lambda w: per_row * stretched(scales * system.transposed(w)),
        )

    def inverse(right: _Pair) -> _Pair:
        x, w = solve(stretched(scales * right[0]), per_row * right[1])
        x = jnp.where(system.by_slot > 0, scales * stretched(x), 0)
        return x, per_row * w * (system.by_row > 0)

    return inverse


def _factorised(matrix: Array, on_cpu: bool) -> Callable[[Array, Array], _Pair]:
    """Return a solver for [-I, Bᵀ; B, I], with B = `matrix`, by QR of [B; I] or of [Bᵀ; I]."""
    is_tall = matrix.shape[0] >= matrix.shape[1]
    tall = matrix if is_tall else matrix.T
    identity = jnp.eye(tall.shape[1], dtype=tall.dtype)
    basis = thin_qr(jnp.concatenate([tall, identity]), on_cpu=on_cpu)[0]
    long, short = basis[: len(tall)], basis[len(tall) :]

    def solve(by_slot: Array, by_row: Array) -> _Pair:
        if is_tall:
            t = dot(by_row, long) - dot(by_slot, short)
            return dot(short, t), by_row - dot(long, t)
        t = dot(by_slot, long) + dot(by_row, short)
        return dot(long, t) - by_slot, dot(short, t)

    return solve


def _iterative(
    times: Callable[[Array], Array],
    transposed: Callable[[Array], Array],
    by_slot: Array,
    by_row: Array,
) -> _Pair:
    """Solve [-I, Bᵀ; B, I] by conjugate gradients on I + BᵀB, given products with B and Bᵀ."""
    right, tol = transposed(by_row) - by_slot, epsilon(by_row.dtype) ** 0.75
    x, _ = cg(lambda x: x + transposed(times(x)), right, tol=tol, maxiter=_MAX_CG_STEPS)
    return x, by_row - times(x)


def _refined(inverse: _Map, apply: _Map, right: Array, *, must_be_finite: bool) -> Array:
    """Solve by iterative refinement, which fails if the fit is not unique.

    The result is then NaN. If it `must_be_finite`, it is that of the system with the ridge.
    """

    def size(vector: Array) -> Array:
        return jnp.max(jnp.abs(vector))

    def refine(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        found, last, _, n_steps = state
        step = inverse(right - apply(found))
        return found + step, size(step), last, n_steps + 1

    def goes_on(state: tuple[Array, Array, Array, Array]) -> Array:
        found, last, before, n_steps = state
        gains = (last > eps * size(found)) & ((last < before) | (last > eps**0.3 * size(found)))
        return gains & (n_steps < _MAX_REFINEMENTS)

    eps, infinity = epsilon(right.dtype), jnp.full((), jnp.inf, right.dtype)
    start = jnp.zeros_like(right), infinity, infinity, jnp.int32(0)
    found = lax.while_loop(goes_on, refine, start)[0]
    is_solved = size(right - apply(found)) <= eps**0.3 * size(right)
    otherwise = jnp.nan_to_num(inverse(right), posinf=0, neginf=0) if must_be_finite else jnp.nan
    return jnp.where(is_solved, found, otherwise)
