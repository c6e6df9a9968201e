"""Matrix factorisations that an accelerator can take for a whole batch at once."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqr.primitives.numerics import divide, dot, epsilon

# All but the last pass of Cholesky QR raise the diagonal by this many times eps times the trace.
_SHIFT_UNITS, _PASSES = 4, 3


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
