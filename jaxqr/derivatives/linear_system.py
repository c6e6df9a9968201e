"""The linear system behind the derivatives of a lasso fit, on the columns of its support."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.sparse.linalg import cg

from jaxqr.design.sharding import best_columns
from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Subproblem, kept_columns, working_set
from jaxqr.primitives.factorisation import thin_qr
from jaxqr.primitives.numerics import divide, dot, epsilon

# Beyond these sizes the support's columns are not copied, and conjugate gradients take over.
_MAX_FACTOR_SIZE = 2100
_MAX_BLOCK_ENTRIES = 2**27
_REFINEMENTS = 3
_MAX_CG_STEPS = 20_000
# In float32, the identity times this is stacked under the matrix before its QR factorisation.
_SINGLE_RIDGE = 3e-5

# Maps (a, b) to the x with M Mᵀ x = M a + b, where the rows of M are the scaled columns of the
# support. a has a value per row of X, and b one per slot.
_Solve = Callable[[Array, Array], Array]


def solve_on_support(
    problem: Problem,
    coef: Array,
    rows: Array,
    target: Array,
    imbalance: Array,
    *,
    must_be_finite: bool,
) -> tuple[Array, Array]:
    """For each λ, solve A v + h u / rows = target where `rows` is positive, and Aᵀu = imbalance.

    A is the intercept's column followed by the support's, and h is the smoothing. `rows` holds the
    sample weight of each row whose θ is inside its box, and zero for the others.

    Returns v, the change in all p + 1 coefficients, and u, the change in θ. If the solution is not
    unique, the least-squares one of least norm is taken. If conjugate gradients are needed and
    fail, the result is NaN, or their last iterate if it `must_be_finite`.
    """
    (n, p), h = problem.design.shape, problem.loss.smoothing
    size = min(n, p)
    is_small = size <= _MAX_FACTOR_SIZE and n * size <= _MAX_BLOCK_ENTRIES

    # With the checkpoint, reverse mode factorises again instead of storing a factor for each λ.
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
        method = _factorised if is_small else partial(_iterative, must_be_finite=must_be_finite)
        solve = method(sub, root, scales)

        imbalances = scales * sub.gather(imbalance)
        fit = scales * solve(root * target, jnp.zeros_like(scales))
        correction = scales * solve(jnp.zeros_like(target), imbalances)
        move, slopes = fit, sub.operator.matvec(correction)
        # Without smoothing only u depends on `correction`, so XLA skips that solve if u is unused.
        if h is not None:
            move -= h * correction
            slopes += divide(1.0, h) * (target - sub.operator.matvec(fit))
        return sub.scatter(move, p), rows * slopes

    return lax.map(at_one_lam, (coef, rows, target, imbalance))


def _factorised(sub: Subproblem, root: Array, scales: Array) -> _Solve:
    """Factorise with a ridge, in case the columns are dependent. Refinement removes its bias."""
    matrix = sub.columns * scales[:, None] * root
    fixed, identity = lax.stop_gradient(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    if matrix.dtype == jnp.float64:
        ridge = 16 * epsilon(matrix.dtype) * len(matrix)
        basis, lower = None, jnp.linalg.cholesky(dot(fixed, fixed.T) + ridge * identity)
    else:
        # Forming M Mᵀ squares the condition number, which float32 cannot afford, so use QR.
        q, r = thin_qr(jnp.concatenate([fixed.T, _SINGLE_RIDGE * identity]), on_cpu=sub.on_cpu)
        basis, lower = q[: root.size], r.T

    def solve(by_row: Array, by_slot: Array) -> Array:
        x = jnp.zeros_like(scales)
        for _ in range(_REFINEMENTS):
            misfit = by_row - dot(x, matrix)
            if basis is None:
                half = solve_triangular(lower, dot(matrix, misfit) + by_slot, lower=True)
            else:
                # `matrix - fixed` is zero, but its derivative is not, and second derivatives need
                # it.
                rest = dot(matrix - fixed, misfit) + by_slot
                half = dot(misfit, basis) + solve_triangular(lower, rest, lower=True)
            x += solve_triangular(lower, half, lower=True, trans="T")
        return x

    return solve


def _iterative(sub: Subproblem, root: Array, scales: Array, *, must_be_finite: bool) -> _Solve:
    operator, eps = sub.operator, epsilon(scales.dtype)

    def normal(x: Array) -> Array:
        return scales * operator.rmatvec(root**2 * operator.matvec(scales * x)) + 16 * eps * x

    def checked_cg(matvec: Callable[[Array], Array], right: Array) -> Array:
        x, _ = cg(matvec, right, tol=eps**0.75, maxiter=_MAX_CG_STEPS)
        if must_be_finite:
            return jnp.where(jnp.isfinite(x).all(), x, 0)
        solved = jnp.linalg.norm(matvec(x) - right) <= eps**0.3 * jnp.linalg.norm(right)
        return jnp.where(solved, x, jnp.nan)

    def solve(by_row: Array, by_slot: Array) -> Array:
        right = scales * operator.rmatvec(root * by_row) + by_slot
        return lax.custom_linear_solve(normal, right, checked_cg, symmetric=True)

    return solve
