from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxqr.primitives.factorisation import thin_qr

pytestmark = pytest.mark.unoptimised

_cholesky_qr = jax.jit(partial(thin_qr, on_cpu=False))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(seed=st.integers(0, 10**6), power=st.floats(0, 0.75))
def test_cholesky_qr_holds_for_ill_conditioned_columns_in_any_units(dtype, seed, power):
    rng, eps = np.random.default_rng(seed), np.finfo(dtype).eps
    left, _, right = np.linalg.svd(rng.standard_normal((300, 20)), full_matrices=False)
    units = 10 ** rng.uniform(-6, 6, 20)
    matrix = ((left * np.geomspace(1, float(eps) ** power, 20)) @ right * units).astype(dtype)
    q, r = (np.asarray(each, float) for each in _cholesky_qr(matrix))
    assert not np.tril(r, -1).any()
    np.testing.assert_allclose(q.T @ q, np.eye(20), atol=20 * eps)
    np.testing.assert_allclose(q @ r / units, matrix / units, atol=20 * eps)
