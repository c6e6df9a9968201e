"""A solver is defined in one place, and the engine goes by what it says of itself."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

import jaxqr
from jaxqr.solvers import SOLVERS
from jaxqr.solvers.base import Attempt, Solver
from tests.oracle import assert_certified
from tests.problems import WIDE, regression

pytestmark = pytest.mark.unoptimised


def _by_highs(columns, y, lower, upper, limits):
    bounds, constraints = np.column_stack([lower, upper]), np.vstack([columns, -columns])
    found = linprog(-np.asarray(y), constraints, np.tile(limits, 2), bounds=bounds)
    return -np.subtract(*found.ineqlin.marginals.reshape(2, -1)), found.x


class Highs(Solver):
    name, tolerances = "highs", (1e-7, 1e-4)
    needs_dense_columns, takes_curvature, stops_at_tol = True, False, False

    def solve(self, sub, request, start):
        loss, limits = sub.loss, sub.penalty.strengths(request.lams[0])
        given = sub.columns, loss.y, loss.lower, loss.upper, limits
        coef, dual = jax.pure_callback(_by_highs, start[:2], *given)
        end = start._replace(coef=coef, dual=dual)
        return Attempt(coef, end, np.int32(1000), np.True_, np.False_).stacked()


def test_a_new_exact_solver_gets_a_certified_path(monkeypatch):
    monkeypatch.setitem(SOLVERS, "highs", Highs())
    X, y = regression(WIDE)
    fits = jaxqr.path(X, y, 0.37, np.geomspace(5, 0.5, 8), solver="highs")
    assert fits.converged.all()
    assert (fits.n_iter > 0).all()
    assert not (fits.n_iter % 1000).any()
    assert_certified(X, y, 0.37, fits)
    with pytest.raises(ValueError, match='"padmm", not "highs"'):
        jaxqr.solve(X, y, 0.37, 1.0, smoothing=0.1, solver="highs")
