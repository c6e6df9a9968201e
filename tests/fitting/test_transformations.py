import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxqr
from jaxqr.boundary.arguments import check_call
from jaxqr.design import Centering, Dense
from jaxqr.engine.plan import Options, solver_for
from jaxqr.penalties import ElasticNet, GroupLasso
from tests.oracle import assert_optimal
from tests.problems import TALL, WIDE, pick, regression

pytestmark = pytest.mark.unoptimised


def _solve(X, y, tau, lam, factors, weights):
    return jaxqr.solve(X, y, tau, lam, penalty_factor=factors, sample_weight=weights)


def _batch(size):
    rng = np.random.default_rng(0)
    X, y = map(np.stack, zip(*(regression(seed=seed) for seed in range(size)), strict=True))
    n, p = WIDE
    levels, lams = rng.uniform(0.2, 0.8, size), rng.uniform(0.5, 3, size)
    return [X, y, levels, lams, rng.uniform(0.5, 2, (size, p)), rng.uniform(0.5, 2, (size, n))]


def test_bad_members_of_a_batch_get_a_status_and_harm_no_other():
    batch = _batch(12)
    spoils = [
        (0, np.nan),
        (0, np.inf),
        (1, np.nan),
        (2, 1.0),
        (2, np.nan),
        (3, -1),
        (4, -1),
        (5, -1),
    ]
    for member, (argument, value) in enumerate(spoils):
        batch[argument].reshape(12, -1)[member, 0] = value
    batch[5][8] = 0
    fits = jax.jit(jax.vmap(_solve))(*batch)
    assert fits.status.tolist() == [jaxqr.Status.INVALID_INPUT] * 9 + [0] * 3
    assert np.isnan(fits.coef[:9]).all()
    assert not fits.n_iter[:9].any()
    for member in range(9, 12):
        X, y, tau, lam, factors, weights = (values[member] for values in batch)
        assert_optimal(
            X, y, tau, lam, pick(fits, member), penalty_factor=factors, sample_weight=weights
        )


@pytest.mark.stress
def test_all_five_functions_trace_every_argument():
    @jax.jit
    def everything(X, y, tau, share, factors, weights):
        options = {"penalty_factor": factors, "sample_weight": weights}
        lam = share * jaxqr.lambda_max(X, y, tau, **options)
        fits = jaxqr.path(X, y, tau, lam[None], **options)
        bounds = jaxqr.screening_bounds(X, y, tau, lam, **options)
        return fits, bounds, jaxqr.screen(X, y, tau, lam, **options)

    X, y, tau, _, factors, weights = (values[0] for values in _batch(1))
    factors[4] = 0
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        fits, bounds, keep = everything(X, y, tau, 0.5, factors, weights)
        assert everything(X, y, np.float64(2), 0.5, factors, weights)[2].all()
    fit = pick(fits, 0)
    assert_optimal(X, y, tau, fit.lam, fit, penalty_factor=factors, sample_weight=weights)
    assert np.all(np.abs(X.T @ fit.dual) <= bounds)
    np.testing.assert_array_equal(keep, bounds >= fit.lam * factors)


def test_new_values_do_not_compile_again(caplog):
    first, second = zip(*_batch(2), strict=True)
    _solve(*first)
    with jax.log_compiles():
        _solve(*second[:2], 0.4, 2, *map(jax.device_put, second[4:]))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


@pytest.mark.stress
def test_nested_vmap_and_an_array_of_levels_equal_the_loop():
    X, y = regression()
    levels, lams = np.array([0.7, 0.2, 0.5]), np.array([2.0, 1.0])
    over_lams = jax.vmap(lambda X, tau, lam: jaxqr.solve(X, y, tau, lam), (None, None, 0))
    nested = jax.jit(jax.vmap(over_lams, (None, 0, None)))
    compiled = nested.lower(X, levels, lams).compile()
    fits, direct = compiled(X, levels, lams), jaxqr.path(X, y, levels, lams)
    for i, j in np.ndindex(3, 2):
        assert_optimal(X, y, levels[i], lams[j], pick(fits, (i, j)))
    np.testing.assert_allclose(direct.coef, fits.coef, atol=1e-9)
    np.testing.assert_array_equal(direct.tau, fits.tau)
    for leading in ("3", "2", "3,2", "2,3"):
        assert f"f64[{leading},24,150]" not in compiled.as_text()
    assert "f64[24,150]" in compiled.as_text()


def test_rearranged_quantiles_never_cross():
    X, y = regression()
    levels, new = np.array([0.55, 0.45, 0.5]), 5 * regression(seed=1)[0]
    fits = jaxqr.path(X, y, levels, [2.0, 1.0])
    raw, rearranged = np.asarray(fits.predict(new)), fits.predict(new, rearrange=True)
    assert (raw[1] > raw[0]).any()
    np.testing.assert_array_equal(np.asarray(rearranged)[[1, 2, 0]], np.sort(raw, axis=0))
    with pytest.raises(ValueError, match="X has 3 columns"):
        fits.predict(new[:, :3])


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.mark.usefixtures("as_on_an_accelerator")
def test_the_plan_and_the_memory_check_follow_the_arrays():
    X, y = regression(TALL)
    cpu = jax.devices("cpu")[0]

    def solver(X):
        return solver_for(check_call(X, y, 0.5).data, Options()).name

    assert (solver(X), solver(jax.device_put(X, cpu))) == ("admm", "simplex")
    with jax.default_device(cpu):
        assert solver(X) == "simplex"
    # The accelerator is not there, so only the host has a limit to run into.
    huge = sp.coo_array((60, 10**7)), jax.device_put(y, cpu), 0.5, np.ones(10**6)
    check_call(huge[0], y, *huge[2:], lam_ndims=(1,))
    with pytest.raises(MemoryError):
        jaxqr.path(*huge)


@pytest.mark.parametrize(("on_cpu", "n_blocks"), [(True, 3059), (False, 1)])
def test_only_a_cpu_takes_a_large_matrix_in_small_blocks(on_cpu, n_blocks):
    def product(X, weights):
        design = Dense(X).centered(Centering(weights, True, on_cpu))
        return design.rmatvec(weights)

    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((200, 10**6), (200,)))
    lengths = re.findall(r"length=(\d+)", str(jax.make_jaxpr(product)(*shapes)))
    assert max(map(int, lengths), default=1) == n_blocks


@pytest.mark.usefixtures("as_on_an_accelerator")
@pytest.mark.parametrize(("platform", "x64"), [("cuda", True), ("tpu", False)])
def test_float32_lowers_for_accelerators(platform, x64):
    def program(X, y, tau, lams):
        def loss(X, solver):
            fits = jaxqr.path(X, y, tau, lams, solver=solver)
            return jnp.sum(fits.coef) + jnp.sum(fits.objective)

        gradients = [jax.grad(loss)(X, solver) for solver in ("auto", "simplex")]
        return gradients, jaxqr.screen(X, y, tau, lams, rule="box"), jaxqr.lambda_max(X, y, tau)

    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in (WIDE, WIDE[:1], (2,), (3,))]
    with jax.enable_x64(x64):
        text = jax.export.export(jax.jit(program), platforms=[platform])(*shapes).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert {"[HIGHEST, HIGHEST]" in line for line in products} == {True}
    # With x64 on, a Python constant is a float64 scalar until it is folded.
    assert ("xf64>" if x64 else "f64>") not in text


@pytest.mark.stress
@pytest.mark.usefixtures("as_on_an_accelerator")
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_penalties_joint_fits_and_the_gap_rule_lower_for_accelerators(platform):
    groups = GroupLasso(np.arange(TALL[1]) // 2, 0.3)

    def program(X, y, taus):
        def loss(X):
            fit = jaxqr.solve(X, y, 0.5, 2.0, penalty=groups, sign=1)
            kept = jaxqr.screen(X, y, 0.5, 2.0, penalty=groups, sign=1, rule="gap", init=fit)
            ordered = jaxqr.joint.non_crossing(X, y, taus, 2.0, penalty=ElasticNet(0.5))
            return jnp.sum(fit.coef * kept) + jnp.sum(ordered.coef)

        return jax.grad(loss)(X)

    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in (TALL, TALL[:1], (19,))]
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(program), platforms=[platform])(*shapes).mlir_module()
    assert "stablehlo.cholesky" in text or "potrf" in text
    assert "f64>" not in text
    assert "callback" not in text
