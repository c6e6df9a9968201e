"""A user's script, which `tests/project/test_two_runs.py` runs twice on one store of programs.

`python -m tests.user_script RUN SOLVER DTYPE DESIGN PENALTY` prints the fit of a direct call.
"""

import sys
from unittest import mock

import jax
import numpy as np
import scipy.sparse as sp

import jaxqr
from experiments.checks import conic
from jaxqr.boundary.programs import store
from jaxqr.penalties import ElasticNet, GroupLasso
from tests.oracle import assert_solves
from tests.problems import TALL, WIDE, pick, regression

SHAPES = {"small": TALL, "wide": WIDE, "tall": (2000, 7), "sparse": (60, 300)}
TAU, LAMS = 0.37, np.array([3.0, 2.0])


def main(run, solver, dtype, design, penalty):
    X, y = (each.astype(dtype) for each in regression(SHAPES[design]))
    X = X * (np.abs(X) > 1) if design == "sparse" else X
    model = {
        "lasso": {},
        "signs": {"sign": 1},
        "net": {"penalty": ElasticNet(0.5)},
        "groups": {"penalty": GroupLasso(np.arange(X.shape[1]) // 3)},
    }[penalty]
    given = sp.csr_array(X) if design == "sparse" else X
    tol = 1e-3 if solver == "padmm" else 1e-4 if dtype == "float32" else 1e-6

    def solve(y, lam, **options):
        return jaxqr.solve(given, y, TAU, lam, solver=solver, **model, **options)

    def check(fit, lam):
        assert fit.coef.dtype == dtype
        assert_solves(conic.program(np.float64(X), np.float64(y), TAU, lam, **model), fit, 2 * tol)

    with mock.patch.object(store, "_built", wraps=store._built) as compile_program:
        fit = solve(y, LAMS[0])
    check(pick(fit, ...), LAMS[0])
    print(fit.coef.tolist(), fit.gap, fit.n_iter)
    if run == "first":
        return
    assert not compile_program.called

    # The results of loaded programs go into the user's own loop, and into new programs of ours.
    counted = jax.lax.while_loop(lambda a: a[0] < 1, lambda a: (1, a[1] + 1), (0, fit.coef))
    np.testing.assert_array_equal(counted[1], np.asarray(fit.coef) + 1)
    np.testing.assert_allclose(fit.predict(X), X @ fit.coef + fit.intercept, atol=1e-4)

    def shifted(shift, lam):
        moved = solve(y + shift, lam, init=fit)
        return moved.objective + moved.intercept, moved

    # Shifting y moves the intercept as far, and the objective not at all.
    slope_and_fit = jax.vmap(jax.grad(shifted, has_aux=True), (None, 0))
    slopes, fits = jax.jit(slope_and_fit)(y.dtype.type(0), LAMS.astype(dtype))
    np.testing.assert_allclose(slopes, 1, atol=30 * tol)
    for member, lam in enumerate(LAMS):
        check(pick(fits, member), lam)


if __name__ == "__main__":
    settings = dict(jax.config.values)
    with jax.enable_x64(sys.argv[3] == "float64"):
        main(*sys.argv[1:])
    assert jax.config.values == settings
