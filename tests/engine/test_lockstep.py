"""The plan that an accelerator gets, run on the CPU."""

from functools import partial

import jax
import numpy as np
import pytest

import jaxqr
from experiments import datasets
from experiments.benchmarks import depth
from experiments.checks.conic import Program, Terms
from experiments.measuring import planned_for
from experiments.workloads import common_factors
from jaxqr.boundary.arguments import check_call
from jaxqr.engine.plan import Options, make_plan
from jaxqr.penalties import ElasticNet
from tests.oracle import assert_optimal, assert_solves, highs, objective
from tests.problems import TALL, WIDE, awkward, pick, regression

SHARES = np.array([1.2, 0.6, 0.3, 0.1, 0.02])
RTOL = {np.float32: 2e-4, np.float64: 2e-6}


@pytest.fixture(autouse=True)
def _as_on_an_accelerator():
    with planned_for("gpu"):
        yield


@jax.jit
def _paths(X, y, levels, lams, options):
    return jax.vmap(lambda tau: jaxqr.path(X, y, tau, lams, **options))(levels)


def _lams(X, y):
    return SHARES * np.abs((X - X.mean(0)).T @ np.sign(y - np.median(y))).max() / 2


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        (WIDE, np.float32),
        pytest.param(TALL, np.float64, marks=pytest.mark.unoptimised),
        pytest.param(WIDE, np.float64, marks=pytest.mark.stress),
        pytest.param(TALL, np.float32, marks=pytest.mark.stress),
    ],
)
def test_every_level_and_penalty_is_optimal_beside_a_member_that_fails(shape, dtype):
    for seed in range(12):
        X, y, tau, _, options = awkward(shape, seed)
        arguments = X, y, np.array([tau, np.nan, 0.5]), _lams(X, y), options
        X, y, levels, lams, options = jax.tree.map(lambda a: a.astype(dtype), arguments)
        fits = _paths(X, y, levels, lams, options)
        assert fits.coef.dtype == dtype
        assert np.all(fits.status[1] == jaxqr.Status.INVALID_INPUT)
        for level, place in np.ndindex(2, lams.size):
            fit = pick(fits, (2 * level, place))
            assert_optimal(X, y, float(fit.tau), float(fit.lam), fit, rtol=RTOL[dtype], **options)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((300, 3000), np.float32),
        pytest.param((300, 3000), np.float64, marks=pytest.mark.stress),
        pytest.param((3000, 100), np.float32, marks=pytest.mark.stress),
    ],
)
def test_strongly_correlated_columns_leave_admm_little_to_do(shape, dtype):
    X, y = (values.astype(dtype) for values in common_factors(*shape))
    lams = _lams(X, y)[0] * np.geomspace(0.1, 0.01, 6)
    fits = jaxqr.path(X, y, 0.3, lams, max_iter=200)
    assert fits.converged.all()
    assert_optimal(X, y, float(fits.tau[0]), float(fits.lam[0]), pick(fits, 0), rtol=RTOL[dtype])


@pytest.mark.unoptimised
def test_full_sets_of_dummies_with_no_penalty_keep_small_coefficients():
    def survey(seed):
        rng = np.random.default_rng(seed)
        X = np.hstack([np.eye(5)[rng.integers(5, size=3000)] for _ in range(4)])
        return (
            X,
            X @ rng.standard_normal(20) + rng.standard_normal(3000),
            rng.lognormal(0, 1.5, 3000),
        )

    X, y, weights = (np.float32(each) for each in zip(*map(survey, range(12)), strict=True))
    fit = jax.jit(jax.vmap(lambda X, y, w: jaxqr.solve(X, y, 0.3, 0.0, sample_weight=w)))
    fits = fit(X, y, weights)
    assert fits.converged.all()
    assert fits.n_iter.max() < 200
    assert np.abs(fits.coef).max() < 20
    assert_optimal(X[0], y[0], 0.3, 0.0, pick(fits, 0), rtol=2e-4, sample_weight=weights[0])


def _plan(shape, n_levels, n_lams, memory=np.inf, **options):
    X, y, levels = np.ones(shape, np.float32), np.ones(shape[0], np.float32), np.full(n_levels, 0.5)
    call = check_call(X, y, levels, np.ones(n_lams), lam_ndims=(1,), **options)
    return make_plan(call.data, Options(call.options.solver, memory=memory))


def test_a_round_takes_as_many_fits_as_the_memory_holds():
    def at_once(memory):
        plan = _plan((100, 2000), 9, 100, memory)
        return plan.n_levels_at_once or 9, plan.sizes[0].lams

    assert [at_once(memory) for memory in (16e9, 1e9, 3e7)] == [(9, 100), (9, 20), (5, 1)]
    assert at_once(1e6) == (1, 1)
    assert not _plan((100, 2000), 9, 100, 1e6).sizes[0].is_lockstep
    assert not _plan(WIDE, 1, 5, solver="padmm").sizes[0].is_lockstep


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("n_at_once", "penalty"),
    [
        (4, None),
        pytest.param(1, None, marks=pytest.mark.stress),
        pytest.param(4, ElasticNet(0.5), marks=pytest.mark.stress),
    ],
    ids=["of λ", "of levels", "of an elastic net"],
)
def test_chunks_with_signs_no_intercept_and_a_wrong_mask(monkeypatch, n_at_once, penalty):
    monkeypatch.setattr("jaxqr.engine.plan._n_in_lockstep", lambda *_: n_at_once)
    (X, y), (n, p) = regression(WIDE), WIDE
    lams, mask = _lams(X, y)[[3, 0, 4, 1, 2]], np.random.default_rng(0).random((5, p)) < 0.5
    model = {"penalty": penalty, "sign": np.arange(p) % 3 - 1}
    fits = jaxqr.path(X, y, [0.3, 0.6], lams, screening=mask, fit_intercept=False, **model)
    np.testing.assert_array_equal(fits.lam, [lams, lams])
    assert np.all(fits.coef * model["sign"] >= 0)
    for index in np.ndindex(2, lams.size):
        fit, terms = pick(fits, index), Terms.of(p, **model)
        program = Program(X, y, fit.tau[None], fit.lam[None], terms, np.ones(n), False)
        assert_solves(program, fit, rtol=2e-6)


@pytest.mark.unoptimised
def test_a_path_takes_few_steps_in_a_row():
    X, y = (values.astype(np.float32) for values in regression(WIDE))
    fits, counted = depth.count(partial(jaxqr.path, tau=0.5), X, y)
    assert fits.converged.all()
    assert 20 < counted.waits < 300
    assert 50 < counted.trips < 1000


@pytest.mark.unoptimised
def test_waits_and_trips_are_counted_as_a_gpu_would_make_them():
    def loops(n):
        def body(k):
            return jax.lax.fori_loop(0, 5, lambda _, k: k, k + 1)

        ends = jax.vmap(lambda n: jax.lax.while_loop(lambda k: k < n, body, 0 * n))(n)
        ends = jax.lax.platform_dependent(ends, cpu=lambda k: 0 * k, default=lambda k: k)
        return jax.lax.cond(ends[0] > 0, lambda: ends, lambda: -ends)

    ends, counted = depth.count(loops, np.array([2, 3]))
    assert (ends.tolist(), counted) == ([2, 3], (3 + 1 + 1, 3 * (1 + 5)))


@pytest.mark.unoptimised
def test_a_batch_of_factorisations_that_a_gpu_takes_one_by_one_counts_as_trips():
    assert depth.count(jax.numpy.linalg.qr, np.ones((7, 4, 2)))[1].trips == 7


@pytest.mark.parametrize("penalty", [None, ElasticNet(0.5)])
def test_no_step_of_a_batch_or_its_gradient_is_one_library_call_after_another(penalty):
    X, y = (values.astype(np.float32) for values in regression(TALL))

    def size(weights):
        model = {"sample_weight": weights, "penalty": penalty}
        fit = jaxqr.solve(X, y, 0.5, 1.0, **model)
        return (fit.coef * jaxqr.screen(X, y, 0.5, 1.0, rule="gap", init=fit, **model)).sum()

    program = str(jax.make_jaxpr(jax.vmap(jax.grad(size)))(np.ones((5, y.size), np.float32)))
    assert "= cholesky" in program
    assert not [name for name in depth._UNBATCHED if f"= {name}[" in program]


def test_a_fit_at_its_rounding_floor_is_not_tried_again():
    X, y = regression(WIDE)
    X, y, lams = np.float32(X - X.mean(0)), np.float32(y + 30_000), np.float32(_lams(X, y))
    options = jax.tree.map(np.float32, awkward(WIDE, 0)[-1])
    options = jax.tree.map(np.ones_like, options)
    fits = pick(_paths(X, y, np.float32([0.5] * 3), lams, options), 0)
    assert fits.status[-1] == jaxqr.Status.STALLED
    # One try is at most 40 interior steps and a block of ADMM, and a second has 64 iterations.
    assert fits.n_iter[-1] <= 40 + 32
    reached = objective(X, y, 0.5, float(lams[-1]), fits.coef[-1], fits.intercept[-1])
    assert reached - highs(X, y, 0.5, float(lams[-1]))[0] <= float(fits.gap[-1]) * reached


@pytest.mark.stress
def test_a_path_on_genes_whose_y_is_not_centred_takes_few_steps_in_a_row():
    if not datasets.local_file("eyedata_wide"):
        pytest.skip("the data set eyedata_wide is absent")
    function, data = depth.JOBS["eyedata_wide, y as given"]
    fits, counted = depth.count(function, *data())
    assert counted.waits <= 300
    assert counted.trips <= 1000
    assert fits.converged.sum() >= 90
