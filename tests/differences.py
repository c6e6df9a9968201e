"""Hold derivatives against finite differences."""

import jax
import numpy as np
import pytest


def assert_derivatives(outputs, arguments, step=1e-4):
    """Check `outputs(arguments)`, a vector, forwards and backwards in each entry of the dict."""
    rng = np.random.default_rng(1)

    @jax.jit
    def forward_and_back(arguments, direction):
        values, push = jax.linearize(outputs, arguments)
        weights = np.random.default_rng(2).standard_normal(values.shape)
        forward = push(direction)
        return values, forward, jax.linear_transpose(push, arguments)(weights)[0], weights @ forward

    for name, value in arguments.items():
        direction = jax.tree.map(np.zeros_like, arguments)
        direction[name] = np.array(rng.standard_normal(value.shape))
        _, forward, back, weighted = forward_and_back(arguments, direction)
        above, below = (
            forward_and_back(arguments | {name: value + move * direction[name]}, direction)[0]
            for move in (step, -step)
        )
        assert np.abs(forward).max() > 0.01, name
        slopes = (above - below) / (2 * step)
        np.testing.assert_allclose(forward, slopes, rtol=2e-3, atol=2e-3, err_msg=name)
        assert float(np.vdot(back[name], direction[name])) == pytest.approx(
            float(weighted), rel=1e-6
        )
