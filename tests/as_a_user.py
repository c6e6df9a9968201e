"""Checks under JAX's defaults: float32, one device, and the compiler's optimisations on."""

import sys

import jax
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


def a_slice_of_the_stress_run():
    from experiments.stress.checks import check
    from experiments.stress.problems import Shape

    for seed in range(12):
        for outcome in check(Shape(3000, 5), seed, ["admm, float32"]):
            assert not outcome.faults, outcome
            assert outcome.converged or outcome.is_hard, outcome


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    assert jax.config.values == before
