"""A kind of matrix is defined in one place, and matrices of any kinds go side by side."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxqr
from jaxqr.boundary.inputs.arrays import as_matrix
from jaxqr.design import Concatenated, Matrix
from tests.oracle import assert_certified, assert_optimal
from tests.problems import WIDE, pick, regression

pytestmark = pytest.mark.unoptimised


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Steps(Matrix):
    """Column j is one where x is above the jth threshold."""

    x: jax.Array
    thresholds: jax.Array

    shape = property(lambda self: (self.x.size, self.thresholds.size))
    dtype = property(lambda self: self.x.dtype)

    def take(self, ids):
        return (self.x > self.thresholds.at[ids].get(mode="fill", fill_value=np.inf)[:, None]) * 1.0

    def matvec(self, coef):
        return jnp.cumsum(jnp.insert(coef, 0, 0, axis=-1), -1)[..., self._n_below()]

    def rmatvec(self, dual):
        return dual @ (self._n_below()[:, None] > jnp.arange(self.shape[1]))

    def _n_below(self):
        return jnp.searchsorted(self.thresholds, self.x)


def _assert_path(matrix, dense, y, **options):
    fits = jaxqr.path(matrix, y, 0.37, **options)
    assert fits.converged.all()
    assert_certified(dense, y, 0.37, fits)
    for index in (10, 50, 99):
        assert_optimal(dense, y, 0.37, float(fits.lam[index]), pick(fits, index))
    np.testing.assert_allclose(fits.predict(matrix), fits.predict(dense), atol=1e-10)


def test_a_new_kind_of_matrix_gets_a_certified_path():
    (X, y), thresholds = regression(WIDE), np.linspace(-2, 2, 150)
    _assert_path(Steps(X[:, 0], thresholds), 1.0 * (X[:, :1] > thresholds), y, screening="box")


def test_matrices_side_by_side_give_the_fit_of_their_columns():
    X, y = regression(WIDE)
    X[:, 4:100] *= np.abs(X[:, 4:100]) > 1
    X[:, 100:], X[:, 1] = X[:, :1] > np.linspace(-2, 2, 50), X[:, 1] + 1e3
    parts = as_matrix(X[:, :4]), as_matrix(sp.csr_array(X[:, 4:100]))
    _assert_path(Concatenated((*parts, Steps(X[:, 0], np.linspace(-2, 2, 50)))), X, y)


@pytest.mark.parametrize("is_joined", [False, True])
def test_the_default_products_are_precise(is_joined):
    rng, thresholds = np.random.default_rng(0), np.linspace(-2, 2, 150)
    x, dual, coef = rng.standard_normal(24), rng.standard_normal(24), rng.standard_normal(151)
    halves = Concatenated((Steps(x, thresholds[:70]), Steps(x, thresholds[70:])))
    A = np.column_stack([np.ones(24), x[:, None] > thresholds]).astype(np.longdouble)
    found = jax.jit(
        lambda X: X.precise_products(jnp.ones(24), *map(jnp.asarray, (coef, dual)), True)
    )(halves if is_joined else Steps(x, thresholds))
    for pair, expected in zip(found, (A @ coef, dual @ A), strict=True):
        assert np.abs(np.longdouble(pair.high) + np.asarray(pair.low) - expected).max() < 1e-16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LowRank(Matrix):
    left: jax.Array
    right: jax.Array
    shape = property(lambda self: (len(self.left), self.right.shape[1]))
    dtype = property(lambda self: self.left.dtype)

    def matvec(self, coef):
        return coef @ self.right.T @ self.left.T

    def rmatvec(self, dual):
        return dual @ self.left @ self.right

    def take(self, ids):
        return self.right.T.at[ids].get(mode="fill", fill_value=0) @ self.left.T


def test_the_gradient_of_a_kind_that_is_not_linear_in_its_arrays():
    rng = np.random.default_rng(0)
    factors, y = (
        (rng.standard_normal((24, 4)), rng.standard_normal((4, 9))),
        rng.standard_normal(24),
    )
    found, expected = (
        jax.grad(lambda a, b, make=make: jaxqr.solve(make(a, b), y, 0.3, 1.0).objective, (0, 1))(
            *factors
        )
        for make in (LowRank, jnp.matmul)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found, expected)
