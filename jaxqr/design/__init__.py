"""The few operations through which everything else touches X."""

from jax import Array

from jaxqr.design.dense import Dense
from jaxqr.design.sparse import Coo, Sparse

Matrix = Array | Coo
Design = Dense | Sparse


def centered(X: Matrix, weights: Array, *, fit_intercept: bool, may_copy: bool = True) -> Design:
    """View X with its columns' offsets removed, which changes nothing but the intercept."""
    if isinstance(X, Coo):
        return Sparse.build(X, weights, center=fit_intercept)
    return Dense.build(X, weights, center=fit_intercept, may_copy=may_copy)


def uncentered(X: Matrix) -> Design:
    """View X as it is. The view's products are linear in X, so they also serve its tangents."""
    return Sparse(X, None) if isinstance(X, Coo) else Dense(X, None, blocked=False)
