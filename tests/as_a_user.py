"""Checks under JAX's defaults: float32, one device, and the compiler's optimisations on."""

import sys
from functools import partial

import jax
import jaxlib
import numpy as np

before = dict(jax.config.values)

import jaxqr  # noqa: E402


def importing_changes_nothing():
    assert jax.config.values == before
    assert not {"sklearn", "matplotlib", "optax"} & set(sys.modules)
    X = np.random.default_rng(0).standard_normal((40, 300))
    fits = jaxqr.path(X, X[:, 0] + X[::-1, 1], 0.3)
    assert fits.coef.dtype == np.float32
    assert fits.converged.all()


def merged_kernels_change_no_value():
    """The function does all that XLA would refuse in a merged kernel."""
    from jaxqr.engine.kernels import with_merged_kernels
    from jaxqr.primitives.reductions import totals

    def function(A, v, order):
        # XLA sees through this use of `order`, and would leave the kernel an unused input.
        v = jax.lax.select(np.True_, v, v * order[0]) + jax.lax.dynamic_slice(
            v[:1], order[:1], (1,)
        )
        first, _ = totals(v**2, v)
        product = jax.lax.while_loop(lambda u: u[0] < 9, lambda u: u + abs(A @ v)[0] + 1, v)
        return first, (A * 2) @ A.T, v.at[order].add(1), v.sum() * v.max(), jax.numpy.sort(product)

    rng = np.random.default_rng(0)
    arguments = rng.standard_normal((9, 20_000)), rng.standard_normal(20_000), rng.permutation(9)
    if not jaxlib.__version__.startswith("0.10."):
        return
    with jax.enable_x64(True):
        merged = jax.jit(partial(with_merged_kernels, function)).lower(*arguments).compile()
        for found, plain in zip(merged(*arguments), jax.jit(function)(*arguments), strict=True):
            np.testing.assert_allclose(found, plain, rtol=1e-11)
    if jaxlib.__version__.startswith("0.10."):
        assert 'inlineable="false"' in merged.as_text()


def constants_do_not_abort_the_compiler():
    """Its limits and levels are constants, which XLA once copied into a merged kernel."""
    rng = np.random.default_rng(0)
    with jax.enable_x64(True):
        result = jaxqr.inference.debiased(rng.normal(size=(300, 60)), rng.normal(size=300), 0.5, 0)
    assert result.status == 0


def a_slice_of_the_stress_run():
    from experiments.checks.stress.checks import check
    from experiments.checks.stress.problems import Shape

    for seed in range(12):
        for outcome in check(Shape(3000, 5), seed, ["admm, float32"]):
            assert not outcome.faults, outcome
            assert outcome.converged or outcome.is_hard, outcome


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    assert jax.config.values == before
