"""A user's own mask is a hint, and never changes the answer."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import jaxqr
from experiments.checks import conic
from jaxqr.penalties import GroupLasso
from tests.oracle import assert_optimal, assert_solves
from tests.problems import TALL, WIDE, awkward, pick, regression

pytestmark = pytest.mark.unoptimised

slow = pytest.mark.stress
SHARES = np.array([0, 0.05, 0.5, 1])


@jax.jit(static_argnames="solver")
def under_each(masks, X, y, tau, lams, options, solver):
    return jax.vmap(
        lambda mask: jaxqr.path(X, y, tau, lams, screening=mask, solver=solver, **options)
    )(masks)


@pytest.mark.parametrize(
    ("shape", "solver", "rtol"),
    [
        (WIDE, "auto", 1e-8),
        pytest.param(WIDE, "admm", 2e-6, marks=slow),
        pytest.param((2000, 10), "admm", 2e-6, marks=slow),
    ],
)
@given(seed=st.integers(0, 2**31))
def test_any_mask_gives_the_optimum(shape, solver, rtol, seed):
    X, y, tau, share, options = awkward(shape, seed)
    lams = np.abs(X.T @ np.sign(y - np.median(y))).max() / 2 * np.array([share / 2, share])
    masks = np.random.default_rng(seed).random((4, 2, shape[1])) < SHARES[:, None, None]
    fits = under_each(masks, X, y, tau, lams, options, solver)
    for k in range(4):
        assert_optimal(X, y, tau, lams[k % 2], pick(fits, (k, k % 2)), rtol=rtol, **options)
    assert np.all(fits.converged)
    np.testing.assert_array_equal(fits.n_kept, np.sum(masks | (fits.coef != 0), axis=-1))


@slow
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("solver", "rtol"), [("auto", 1e-8), ("admm", 2e-6), ("padmm", 2e-3)])
def test_dropped_columns_come_back_in_a_direct_call(solver, rtol, form):
    X, y = regression((40, 1100))
    mask = np.arange(1100) % 7 == 3
    fits = jaxqr.path(form(X), y, [0.3, 0.6], [6.0, 9.0], screening=mask, solver=solver)
    for level, place in np.ndindex(2, 2):
        fit = pick(fits, (level, place))
        assert_optimal(X, y, float(fit.tau), float(fit.lam), fit, rtol=rtol)
        assert fit.n_kept == mask.sum() + np.count_nonzero(fit.coef[~mask]) > mask.sum()


@pytest.mark.stress
def test_a_mask_steers_the_search():
    """Of two equal columns, the one that is kept takes the coefficient."""
    X, y = regression(WIDE)
    X[:, -1] = X[:, 0]
    masks = np.ones((2, WIDE[1]), bool)
    masks[0, 0] = masks[1, -1] = False
    lams = float(jaxqr.lambda_max(X, y, 0.5)) * np.array([0.3, 1.5])
    start = jaxqr.solve(0 * X + 1, y, 0.5, 1.0)
    start = jaxqr.Solution(**vars(start) | {"dual": 0 * start.dual})
    for order in (masks, masks[::-1]):
        fit = jaxqr.solve(X, y, 0.5, lams[0], screening=order[0], solver="admm", init=start)
        np.testing.assert_array_equal(np.asarray(fit.coef)[[0, -1]] != 0, order[0, [0, -1]])


@slow
def test_a_mask_may_split_a_group_and_has_no_part_in_a_derivative():
    X, y = regression(TALL)
    penalty = GroupLasso([0, 0, 1, 1, 2, 2, 2])

    def objective(lam, mask):
        fit = jaxqr.solve(X, y, 0.4, lam, penalty=penalty, screening=mask)
        return fit.objective, fit

    program = conic.program(X, y, 0.4, 2.0, penalty=penalty)
    slope, fit = jax.jit(jax.grad(objective, has_aux=True))(2.0, np.arange(7) % 2 == 1)
    assert_solves(program, fit)
    np.testing.assert_allclose(slope, program.terms.value(np.asarray(fit.coef)))


def test_a_mask_can_name_a_frames_columns():
    X, y = regression(TALL)
    frame = pd.DataFrame(X, columns=list("abcdefg"))
    fit = jaxqr.solve(frame, y, 0.5, 8.0, screening={"g": True})
    assert fit.n_kept == 1 + np.count_nonzero(np.asarray(fit.coef)[:-1]) > 1


@pytest.mark.parametrize(
    "mask", [np.ones(7), np.arange(3), np.ones(6, bool), np.ones((3, 7), bool), True, None]
)
def test_a_bad_mask_is_refused(mask):
    with pytest.raises(ValueError, match="screening"):
        jaxqr.path(*regression(TALL), 0.5, [1.0, 2.0], screening=mask)
