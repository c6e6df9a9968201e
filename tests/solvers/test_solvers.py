"""Each solver alone, on a whole problem: no working set, no second try and no audit behind it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxqr.boundary.arguments import check_call
from jaxqr.model.problem import prepare
from jaxqr.model.subproblem import working_set
from jaxqr.solvers.admm import Admm
from jaxqr.solvers.base import Iterate, Request
from jaxqr.solvers.newton import Proximal, find_root
from jaxqr.solvers.padmm import ProximalAdmm
from jaxqr.solvers.simplex import Simplex
from tests.oracle import dual_violation, highs, objective
from tests.problems import TALL, WIDE, awkward, regression

pytestmark = pytest.mark.unoptimised

ONES = {"penalty_factor": np.ones(TALL[1]), "sample_weight": np.ones(TALL[0])}


@partial(jax.jit, static_argnums=0)
def _attempts(solver, data, budget, start):
    problem = prepare(data)
    sub, size = working_set(problem, None), data.lams.size
    tol = jnp.asarray(solver.tolerances[0])
    request = Request(data.lams, jnp.full(size, budget, jnp.int32), jnp.int32(size), tol)
    start = Iterate(*start, jnp.ones(()))
    attempts = solver.solve(sub.perturbed() if solver.gives_vertices else sub, request, start)
    return attempts, jax.vmap(problem.intercept)(attempts.coef)


def _solve(solver, X, y, tau, lams, *, budget=100_000, start=None, **options):
    data = check_call(X, y, tau, lams, fit_intercept=True, lam_ndims=(1,), **options).data
    start = start or (np.zeros(X.shape[1] + 1), np.zeros(len(X)))
    return jax.tree.map(np.asarray, _attempts(solver, data, budget, start))


def _assert_solved(X, y, tau, lams, found, rtol, **options):
    attempts, intercepts = found
    assert attempts.is_finished.all()
    for lam, coef, intercept, dual in zip(
        lams, attempts.coef, intercepts, attempts.end.dual, strict=True
    ):
        best, atol = highs(X, y, tau, lam, **options)[0], rtol * 1e-2 * np.abs(y).sum()
        reached = objective(X, y, tau, lam, coef[1:], intercept, **options)
        np.testing.assert_allclose([reached, dual @ y], best, rtol=rtol, atol=atol)
        assert dual_violation(X, tau, lam, dual, **options) <= rtol * (1 + np.abs(X).max() + lam)


@pytest.mark.parametrize("shape", [WIDE, pytest.param(TALL, marks=pytest.mark.stress)])
def test_the_simplex_method_follows_a_path_of_degenerate_problems(shape):
    for seed in range(60):
        X, y, tau, _, options = awkward(shape, seed)
        lams = np.array([9.0, 2.0, 0.1])
        _assert_solved(
            X, y, tau, lams, _solve(Simplex(), X, y, tau, lams, **options), 1e-8, **options
        )


def test_a_vertex_is_crashed_back_into_its_basis():
    for seed in range(30):
        X, y, tau, _, options = awkward(TALL, seed)
        lams = np.full(3, 0.7)
        end = _solve(Simplex(), X, y, tau, lams, **options)[0].end
        again, _ = _solve(Simplex(), X, y, tau, lams, start=(end.coef[0], end.dual[0]), **options)
        assert again.is_finished.all()
        assert not again.n_iter.any(), seed


def test_any_start_gives_a_regular_basis():
    X, y = regression(TALL)
    X[:, 3:5], X[:, 5] = X[:, :2], 0
    lams, start = np.array([3.0, 1.0, 0.0]), (np.arange(8.0) - 3, np.sin(np.arange(60.0)))
    _assert_solved(X, y, 0.3, lams, _solve(Simplex(), X, y, 0.3, lams, start=start, **ONES), 1e-9)


def test_an_interior_start_leaves_few_pivots():
    (X, y), lams = regression((700, 7)), np.array([1.0])
    options = {"penalty_factor": None, "sample_weight": None}
    found = _solve(Simplex(interior_start=True), X, y, 0.3, lams, **options)
    _assert_solved(X, y, 0.3, lams, found, 1e-9)
    assert found[0].n_iter[0] <= 3


@pytest.mark.parametrize("shape", [WIDE, TALL])
def test_from_an_interior_start_admm_needs_about_one_block(shape):
    admm, iterations = Admm(interior_start=True), []
    for seed in range(30):
        X, y, tau, _, options = awkward(shape, seed)
        lams = np.array([[9.0, 2.0, 0.1][seed % 3]])
        found = _solve(admm, X, y, tau, lams, **options)
        _assert_solved(X, y, tau, lams, found, 2e-6, **options)
        iterations.append(found[0].n_iter[0])
    assert np.quantile(iterations, 0.9) <= 64

    end = found[0].end
    again, _ = _solve(admm, X, y, tau, lams, start=(end.coef[0], end.dual[0]), **options)
    assert again.n_iter[0] <= 32 < iterations[-1]
    assert _solve(admm, X, y, tau, lams, budget=3, **options)[0].n_iter[0] == 3


@pytest.mark.parametrize(
    ("solver", "shape"), [(Admm(), TALL), (Admm(), WIDE), (ProximalAdmm(), TALL)]
)
def test_an_iterative_solver_reaches_its_tolerance(solver, shape):
    for seed in range(10):
        (X, y), lams = regression(shape, seed), np.array([0.5 + seed])
        options = {"penalty_factor": np.ones(shape[1]), "sample_weight": np.ones(shape[0])}
        found = _solve(solver, X, y, 0.3, lams, **options)
        _assert_solved(X, y, 0.3, lams, found, 2 * solver.tolerances[0])


@pytest.mark.parametrize("shape", [WIDE, pytest.param(TALL, marks=pytest.mark.stress)])
def test_admms_newton_finish_gives_the_exact_answer_of_degenerate_problems(shape):
    iterations = []
    for seed in range(30):
        X, y, tau, _, options = awkward(shape, seed)
        found = _solve(Admm(), X, y, tau, np.array([2.0]), **options)
        _assert_solved(X, y, tau, [2.0], found, 2e-6, **options)
        iterations.append(found[0].n_iter[0])
    assert np.median(iterations) < 150
    (X, y), ones = regression(shape), jax.tree.map(np.ones_like, options)
    _assert_solved(X, y, 0.3, [2.0], _solve(Admm(), X, y, 0.3, np.array([2.0]), **ones), 1e-10)


@pytest.mark.parametrize("n_alone", [40, 25])
@pytest.mark.parametrize("on_cpu", [True, False])
def test_newton_steps_find_the_root_of_a_proximal_map(n_alone, on_cpu):
    rng = np.random.default_rng(0)
    basis, shift = np.linalg.qr(rng.standard_normal((40, 6)))[0], rng.standard_normal(40)

    def on_slots(point):
        tied = point + shift[n_alone:]
        return tied / jnp.sqrt(1 + jnp.sum(tied**2))

    def on_rows(point):
        return jnp.clip(point + shift[:n_alone], -0.1, 0.3)

    proximal = Proximal(on_rows, on_slots, n_alone, is_separable=n_alone == 40)

    def slopes(point):
        return np.linalg.norm(basis.T @ (proximal(point) + 1e-4 * point))

    system = jnp.asarray(basis), proximal, jnp.asarray(1e-4)
    find = jax.jit(partial(find_root, *system, on_cpu=on_cpu))
    root = find(jnp.int32(50))
    assert root.is_found
    assert slopes(root.point) < 0.3 * slopes(jnp.zeros(40))
    np.testing.assert_allclose(basis @ (basis.T @ root.point), root.point, atol=1e-12)
    assert not find(jnp.int32(0)).is_found


@pytest.mark.parametrize(("solver", "size"), [(Simplex(), 3), (Admm(), 1), (ProximalAdmm(), 1)])
def test_a_budget_is_kept(solver, size):
    attempts, _ = _solve(solver, *regression(TALL), 0.3, np.full(size, 0.1), budget=3, **ONES)
    assert attempts.n_iter[0] == 3
