"""Matrix factorisations that an accelerator can take for a whole batch at once."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxqr.primitives.numerics import divide, dot, epsilon, when
from jaxqr.primitives.reductions import total

# The diagonal is raised by this many times eps, so that the factorisation does not break down.
# If it still does, the ridge grows by this factor, up to this share of the diagonal.
_RIDGE_UNITS, _RIDGE_GROWTH, _MOST_RIDGE = 4, 4, 1e-3

# All but the last pass of Cholesky QR raise the diagonal by this many times eps times the trace.
_SHIFT_UNITS, _PASSES = 4, 3
# The squared singular values of a basis may together lack eps to this power.
_SHORTFALL = 0.5


def thin_qr(tall: Array, *, on_cpu: bool) -> tuple[Array, Array]:
    """Return Q and R for a matrix of full column rank.

    Under `vmap`, a GPU's Householder QR is one library call after another. So an accelerator uses
    Cholesky QR. One pass of that loses twice the digits that Householder's does, and could break
    down. So the early passes shift the diagonal, and only improve the condition for the last.
    """
    if on_cpu:
        return jnp.linalg.qr(tall)
    size, eps = tall.shape[1], epsilon(tall.dtype)
    lengths = jnp.linalg.norm(tall, axis=0)
    columns, upper = divide(tall, lengths).T, jnp.diag(lengths)
    for shift in [_SHIFT_UNITS * size] * (_PASSES - 1) + [1]:
        gram = dot(columns, columns.T) + shift * eps * jnp.eye(size, dtype=tall.dtype)
        lower = jnp.linalg.cholesky(gram)
        columns, upper = solve_triangular(lower, columns, lower=True), dot(lower.T, upper)
    return columns.T, upper


def orthonormal_basis(columns: Array, *, on_cpu: bool) -> Array:
    """Like `thin_qr`'s Q of `columns.T`, but its squared singular values may be a little below one.

    One pass of Cholesky QR is enough for most matrices, at a third of the cost of Householder's.
    """

    def accurate(_: Array | None) -> Array:
        return thin_qr(columns.T, on_cpu=on_cpu)[0]

    if not on_cpu:
        return accurate(None)
    tall, eps = lax.optimization_barrier(columns.T), epsilon(columns.dtype)
    gram = dot(columns, tall)
    shifts = _SHIFT_UNITS * len(gram) * eps * jnp.diagonal(gram)
    lower = lax.linalg.cholesky(gram + jnp.diag(shifts), symmetrize_input=False)
    root = solve_triangular(lower, jnp.eye(len(gram), dtype=gram.dtype), lower=True)
    shortfall = total(dot(root**2, shifts))
    basis = dot(tall, lax.optimization_barrier(root.T))
    return when(~(shortfall <= eps**_SHORTFALL), accurate, basis)


def positive_inverse(
    gram: Array, on_cpu: bool, sizes: Array | None = None
) -> Callable[[Array], Array]:
    """Factorise, with the least ridge at which that does not break down.

    If `gram` is a difference, its rounding errors go by the `sizes` of the diagonal before that.
    """
    diagonal = jnp.diagonal(gram) if sizes is None else jnp.maximum(jnp.diagonal(gram), sizes)

    def factorise(share: Array) -> tuple[Array, Array]:
        ridged = gram + jnp.diag(share * diagonal + (diagonal == 0))
        return lax.linalg.cholesky(ridged, symmetrize_input=False), share

    def has_failed(last: tuple[Array, Array]) -> Array:
        return jnp.isnan(last[0][-1, -1]) & jnp.isfinite(total(diagonal)) & (last[1] < _MOST_RIDGE)

    first = factorise(jnp.asarray(_RIDGE_UNITS * epsilon(gram.dtype), gram.dtype))
    lower, _ = lax.while_loop(has_failed, lambda last: factorise(_RIDGE_GROWTH * last[1]), first)
    if on_cpu:
        return partial(cho_solve, (lower, True))
    # A triangular solve is a long chain of small steps, so an accelerator takes only one.
    root = solve_triangular(lower, jnp.eye(len(gram), dtype=gram.dtype), lower=True)
    return lambda right: dot(dot(root, right), root)
