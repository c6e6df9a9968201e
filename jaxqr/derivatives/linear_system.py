"""The linear system behind every derivative, which involves only the support's columns."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.sparse.linalg import cg

from jaxqr.design.sharding import best_columns
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Subproblem, kept_columns, working_set
from jaxqr.primitives.numerics import divide, dot, epsilon

# Beyond these sizes the support's columns are not copied, and conjugate gradients take over.
_MAX_FACTOR_SIZE = 2100
_MAX_BLOCK_ENTRIES = 2**27
_REFINEMENTS = 3
_MAX_CG_STEPS = 20_000
_SINGLE_RIDGE = 3e-5

# (a value per row, a value per slot) -> x such that M Mᵀ x = M·first + second
_Solve = Callable[[Array, Array], Array]


def solve_on_support(
    problem: Problem, coef: Array, rows: Array, target: Array, imbalance: Array
) -> tuple[Array, Array]:
    """For each λ, solve A v + h u / rows = target on the weighted rows, and Aᵀu = imbalance.

    h is the smoothing, and A is the intercept's column followed by the support's. Returns v,
    on all p + 1 columns, and u. With no unique solution, the least-squares one of least norm
    is taken.
    """
    (n, p), h = problem.design.shape, problem.loss.smoothing
    size = min(n, p)
    is_small = size <= _MAX_FACTOR_SIZE and n * size <= _MAX_BLOCK_ENTRIES

    # Reverse mode factorises again rather than keep a factor per λ.
    @jax.checkpoint
    def at_one_lam(arguments: tuple[Array, ...]) -> tuple[Array, Array]:
        coef, rows, target, imbalance = arguments
        if is_small:
            sizes = lax.stop_gradient(jnp.abs(coef) * problem.norms / problem.y_unit)
            ids = best_columns(jnp.where(coef != 0, sizes, -jnp.inf), size, problem.design.shards)
            sub = working_set(problem, ids)
        else:
            sub = kept_columns(problem, coef != 0, pack=False)
        root, scales = divide(rows, jnp.sqrt(jnp.where(rows > 0, rows, 1))), divide(1.0, sub.norms)
        solve = (_factorised if is_small else _iterative)(sub, root, scales)

        imbalances = scales * sub.gather(imbalance)
        fit = scales * solve(root * target, jnp.zeros_like(scales))
        drift = scales * solve(jnp.zeros_like(target), imbalances)
        move, push = fit, sub.operator.matvec(drift)
        # For the exact loss `drift` then reaches only u, and XLA drops it unless u is used.
        if h is not None:
            move -= h * drift
            push += divide(1.0, h) * (target - sub.operator.matvec(fit))
        return sub.scatter(move, p), rows * push

    return lax.map(at_one_lam, (coef, rows, target, imbalance))


def _factorised(sub: Subproblem, root: Array, scales: Array) -> _Solve:
    """Factorise with a ridge, which makes any support solvable; refinement then removes it."""
    matrix = sub.columns * scales[:, None] * root
    fixed, identity = lax.stop_gradient(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    if matrix.dtype == jnp.float64:
        ridge = 16 * epsilon(matrix.dtype) * len(matrix)
        basis, lower = None, jnp.linalg.cholesky(dot(fixed, fixed.T) + ridge * identity)
    else:
        # Single precision cannot afford to square the condition number.
        q, r = jnp.linalg.qr(jnp.concatenate([fixed.T, _SINGLE_RIDGE * identity]))
        basis, lower = q[: root.size], r.T

    def solve(by_row: Array, by_slot: Array) -> Array:
        x = jnp.zeros_like(scales)
        for _ in range(_REFINEMENTS):
            misfit = by_row - dot(x, matrix)
            if basis is None:
                half = solve_triangular(lower, dot(matrix, misfit) + by_slot, lower=True)
            else:
                # The difference is zero, but carries second derivatives.
                rest = dot(matrix - fixed, misfit) + by_slot
                half = dot(misfit, basis) + solve_triangular(lower, rest, lower=True)
            x += solve_triangular(lower, half, lower=True, trans="T")
        return x

    return solve


def _iterative(sub: Subproblem, root: Array, scales: Array) -> _Solve:
    operator, eps = sub.operator, epsilon(scales.dtype)

    def normal(x: Array) -> Array:
        return scales * operator.rmatvec(root**2 * operator.matvec(scales * x)) + 16 * eps * x

    def checked_cg(matvec: Callable[[Array], Array], right: Array) -> Array:
        x, _ = cg(matvec, right, tol=eps**0.75, maxiter=_MAX_CG_STEPS)
        solved = jnp.linalg.norm(matvec(x) - right) <= eps**0.3 * jnp.linalg.norm(right)
        return jnp.where(solved, x, jnp.nan)

    def solve(by_row: Array, by_slot: Array) -> Array:
        right = scales * operator.rmatvec(root * by_row) + by_slot
        return lax.custom_linear_solve(normal, right, checked_cg, symmetric=True)

    return solve
