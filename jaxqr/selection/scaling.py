"""The columns' spreads, by which `standardize` scales the penalty."""

import jax.numpy as jnp
from jax import Array

from jaxqr.boundary.store import stored
from jaxqr.design import centered, column_norms
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import divide, is_constant, usual_rounding


@stored
def column_spreads(data: Data) -> Array:
    """Return each column's weighted standard deviation, or its size if it is constant.

    As penalty factors these standardise X without a copy, and the coefficients keep their units.
    """
    shares = data.loss.weights / jnp.sum(data.loss.weights)
    design = centered(data.X, shares, fit_intercept=True, on_cpu=data.on_cpu)
    sizes = column_norms(design, shares)
    # A sparse column is not centred, so its mean comes off here. Taking the ratio before the
    # square avoids an underflow.
    varying = 1 - divide(design.rmatvec(shares), sizes) ** 2
    varies = (sizes > 0) & (varying > 4 * usual_rounding(shares.dtype, shares.size))
    assert design.center is not None
    varies &= ~is_constant(sizes, design.center)
    constants = jnp.where(design.center != 0, jnp.abs(design.center), 1)
    return jnp.where(varies, sizes * jnp.sqrt(jnp.where(varies, varying, 1)), constants)
