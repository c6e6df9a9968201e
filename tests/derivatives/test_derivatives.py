from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxqr
from jaxqr.derivatives import curved_system, linear_system
from jaxqr.penalties import ElasticNet
from tests.differences import assert_derivatives
from tests.oracle import dual_violation, highs, objective
from tests.problems import TALL, regression

pytestmark = pytest.mark.unoptimised

SHAPE = (12, 30)


def _arguments(shape=SHAPE, seed=0):
    rng = np.random.default_rng(seed)
    X, y = regression(shape, seed)
    return {
        "X": X + 1,
        "y": y,
        "tau": np.array(0.37),
        "lams": np.array([0.9, 50.0, 1.7]),
        "penalty_factor": rng.uniform(0.5, 2, shape[1]),
        "sample_weight": rng.uniform(0.5, 2, shape[0]),
    }


def _outputs(arguments, **options):
    fits = jaxqr.path(**arguments, **options)
    predicted = fits.predict(arguments["X"][:3] * 2)
    parts = fits.objective, fits.coef, fits.intercept, fits.dual, predicted
    return jnp.concatenate([part.ravel() for part in parts])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"smoothing": 0.4, "tol": 1e-15},
        pytest.param(
            {"solver": "admm", "tol": 1e-13, "fit_intercept": False}, marks=pytest.mark.stress
        ),
    ],
    ids=["exact", "smoothed", "admm"],
)
def test_every_derivative_matches_finite_differences(options):
    arguments, options = _arguments(), dict(options)
    if "smoothing" in options:
        arguments["smoothing"] = np.array(options.pop("smoothing"))
    assert_derivatives(lambda arguments: _outputs(arguments, **options), arguments)


def test_grad_and_vmap_compose_and_a_failed_fit_has_no_gradient():
    X, y = regression(SHAPE)

    def value(tau, max_iter):
        return jaxqr.solve(X, y, tau, 1.0, max_iter=max_iter).objective

    levels, limits = np.array([0.3, 0.2, 0.6, 1.5]), np.array([999, 999, 1, 999])
    inside = jax.jit(jax.vmap(jax.grad(value)))(levels, limits)
    outside = jax.grad(lambda levels: jax.vmap(value)(levels, limits).sum())(levels)
    optima = [[highs(X, y, tau + step, 1.0)[0] for step in (-1e-6, 1e-6)] for tau in levels[:2]]
    expected = np.diff(optima).ravel() / 2e-6
    for gradient in (inside, outside):
        np.testing.assert_allclose(gradient, [*expected, np.nan, np.nan], atol=1e-6)


@pytest.mark.stress
def test_second_derivatives():
    X, y = regression(TALL)
    direction = regression(TALL, 1)[0]

    def size(step):
        return jnp.sum(jaxqr.solve(X + step * direction, y, 0.37, 2.0).coef ** 2)

    both = jax.jit(lambda step: jax.jvp(jax.grad(size), (step,), (1.0,)))
    np.testing.assert_allclose(both(0.0)[1], (both(1e-6)[0] - both(-1e-6)[0]) / 2e-6, rtol=1e-5)


@pytest.mark.stress
def test_float32_agrees_with_float64_and_degenerate_optima_stay_finite():
    @jax.jit
    def gradients(X, y):
        return jax.grad(
            lambda *data: jaxqr.solve(*data, 0.37, 0.5, solver="simplex").coef.sum(), (0, 1)
        )(X, y)

    X, y = regression(SHAPE)
    for single, double in zip(
        gradients(np.float32(X), np.float32(y)), gradients(X, y), strict=True
    ):
        assert single.dtype == np.float32
        np.testing.assert_allclose(single, double, atol=1e-3)
    for data in ((np.tile(np.round(X[:, :3]), 10), np.round(y)), (0 * X, y), (X, 0 * y)):
        for dtype in (np.float32, np.float64):
            assert all(np.abs(part).max() < 1e3 for part in gradients(*map(dtype, data)))


@pytest.mark.stress
def test_a_sparse_matrix_and_a_large_support_have_the_same_derivatives(monkeypatch):
    X, y = regression((13, 30))
    X[np.abs(X) < 0.7] = 0

    def size(X, y):
        return jnp.sum(jaxqr.solve(X, y, 0.37, 0.5).coef ** 2)

    by_entry, by_row = jax.jit(jax.grad(size, (0, 1)))(X, y)
    monkeypatch.setattr(linear_system, "_MAX_FACTOR_SIZE", 0)
    sparse = BCOO.fromdense(X)
    rebuilt = lambda values, y: size(BCOO((values, sparse.indices), shape=X.shape), y)  # noqa: E731
    by_value, by_row_again = jax.jit(jax.grad(rebuilt, (0, 1)))(sparse.data, y)
    np.testing.assert_allclose(by_value, np.asarray(by_entry)[X != 0], atol=1e-7)
    np.testing.assert_allclose(by_row_again, by_row, atol=1e-7)


@pytest.mark.stress
@pytest.mark.parametrize("screening", ["auto", "box"])
def test_the_smoothed_fit_has_its_own_certificate(screening):
    for seed, h in enumerate([0.01, 0.3, 5.0, 100.0] * 3):
        arguments = _arguments(seed=seed)
        arguments["X"][:, :3] *= 8
        X, y, tau, _, factors, weights = arguments.values()
        options = {"penalty_factor": factors, "sample_weight": weights}
        lams = np.array([0.8, 0.5, 0.1]) * float(jaxqr.lambda_max(X, y, tau, **options))
        fits = jaxqr.path(X, y, tau, lams, smoothing=h, screening=screening, **options)
        assert fits.n_kept[0] < 30
        for lam, coef, intercept, dual in zip(
            lams, fits.coef, fits.intercept, fits.dual, strict=True
        ):
            primal = objective(X, y, tau, lam, coef, intercept, smoothing=h, **options)
            dual = np.asarray(dual)
            assert dual_violation(X, tau, lam, dual, **options) < 1e-10
            assert dual @ y - h * np.sum(dual**2 / weights) / 2 == pytest.approx(primal, rel=1e-6)


@pytest.mark.parametrize(
    ("penalty", "is_iterative"),
    [
        (ElasticNet(0.5), False),
        pytest.param(ElasticNet(0.5), True, marks=pytest.mark.stress),
        pytest.param(None, False, marks=pytest.mark.stress),
        pytest.param(None, True, marks=pytest.mark.stress),
    ],
)
def test_each_argument_alone_has_a_gradient(penalty, is_iterative, monkeypatch):
    """With the others constant, parts of the linear system have no tangent."""
    if is_iterative:
        for module in (linear_system, curved_system):
            monkeypatch.setattr(module, "_MAX_FACTOR_SIZE", 0)
    arguments = _arguments((14 + is_iterative, 30))

    def size(value, name):
        return _outputs(arguments | {name: value}, penalty=penalty).sum()

    for name, value in arguments.items():
        assert jax.eval_shape(partial(jax.grad(size), name=name), value).shape == value.shape
