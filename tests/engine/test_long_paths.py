"""Paths of many λ on large data, along which an updated Xᵀθ could drift from the true one."""

import warnings

import jax
import numpy as np
import pytest

import jaxqr
from experiments.checks.stress.problems import Shape, draw
from tests.oracle import assert_certified
from tests.problems import pick

pytestmark = [
    pytest.mark.stress,
    pytest.mark.skipif(np.finfo(np.longdouble).nmant < 63, reason="no extended precision"),
]
N_LAMS = 400


def _certified_share(X, y, tau, depth, **options):
    top = jaxqr.lambda_max(X, y, tau, **options)
    with warnings.catch_warnings(action="ignore", category=jaxqr.ConvergenceWarning):
        fits = jaxqr.path(X, y, tau, top * np.geomspace(1, depth, N_LAMS), **options)
    fits = jax.tree.map(np.asarray, fits)
    assert_certified(X, y, tau, pick(fits, np.s_[:: 1 + X.size // 2**20]), **options)
    return fits.converged.mean(), fits


# A band with all the columns, a band with a working set, and an X that is too large to copy.
@pytest.mark.parametrize(
    ("shape", "depth", "n_seeds"),
    [((28_000, 20), 1e-4, 24), ((2400, 400), 0.05, 12), ((600, 7100), 0.4, 8)],
)
def test_every_fit_of_a_long_path_is_certified(shape, depth, n_seeds):
    cases = (draw(Shape(*shape), seed, np.float64) for seed in range(n_seeds))
    for case in (each for each in cases if not each.is_hard):
        options = {"sample_weight": case.weights, "penalty_factor": case.factors}
        assert _certified_share(case.X, case.y, case.tau, depth, **options)[0] == 1, case.label


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.bool_])
@pytest.mark.parametrize(("shape", "depth"), [((600, 7100), 0.4), ((110_000, 40), 0.01)])
def test_a_long_path_on_small_integers_is_that_of_floats(dtype, shape, depth):
    (n, p), rng = shape, np.random.default_rng(0)
    X = rng.binomial(2, rng.uniform(0.02, 0.5, p), shape)
    # Some columns span the whole type, so that arithmetic in it would wrap around.
    X[:, 10:20] = rng.integers(-128, 128, (n, 10))
    X = X.astype(dtype)
    factors = X.std(axis=0) * (np.arange(p) > 0)
    options = {"sample_weight": rng.poisson(2, n) * 1.0, "penalty_factor": factors}
    smooth = X[:, :20] @ (rng.standard_normal(20) / (1 + factors[:20])) + rng.standard_t(4, n)
    for y, tau in (smooth, 0.25), (np.round(smooth), 0.5):
        share, fits = _certified_share(X, y, tau, depth, **options)
        assert share == 1
        floats = jaxqr.path(X * 1.0, y, tau, fits.lam, **options)
        np.testing.assert_allclose(fits.objective, floats.objective, rtol=1e-9)
