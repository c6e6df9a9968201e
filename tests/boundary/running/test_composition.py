"""A table of the public functions against the settings in which they must work."""

from contextlib import nullcontext
from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import joblib
import numpy as np
import pytest

import jaxqr
from jaxqr import inference, joint, selection
from jaxqr.boundary.running import devices
from jaxqr.estimators import QuantileLasso
from tests.problems import regression

pytestmark = pytest.mark.devices
X, Y = regression((200, 8))
LEVELS = np.array([0.4, 0.6])


@cache
def _fit():
    with jax.ensure_compile_time_eval():
        return jax.tree.map(np.asarray, jaxqr.solve(X, Y, 0.5, 4.0))


def _after_a_step(init, step, solution):
    return solution(step(init(), np.arange(8) < 6))


# Each takes X, y and a positive number.
FUNCTIONS = {
    "solve": lambda X, y, a: jaxqr.solve(X, y, 0.5, a).coef,
    "levels": lambda X, y, a: jaxqr.solve(X, y, LEVELS, a).coef,
    "path": lambda X, y, a: jaxqr.path(X, y, 0.5 + 0 * a).objective,
    "gradient": lambda X, y, a: jax.grad(lambda a: jaxqr.solve(X, y, 0.5, a).objective)(a),
    "stepwise": lambda X, y, a: _after_a_step(*jaxqr.stepwise(X, y, 0.5, a)).coef,
    "lambda_max": lambda X, y, a: jaxqr.lambda_max(X, y, 1 / a),
    "screen": lambda X, y, a: jaxqr.screen(X, y, 0.5, 20 * a, rule="box"),
    "screening_bounds": lambda X, y, a: (
        jaxqr.screening_bounds(X, y, 0.5, a, rule="gap", init=_fit()) < a
    ),
    "predict": lambda X, y, a: _fit().predict(X) * a,
    "tune": lambda X, y, a: jaxqr.tune(X, y, 0.5, a, X, y, n_steps=2).losses,
    "composite": lambda X, y, a: joint.composite(X, y, LEVELS, a).objective,
    "non_crossing": lambda X, y, a: joint.non_crossing(X, y, LEVELS, a).objective,
    "cross_validate": lambda X, y, a: selection.cross_validate(
        X, y, 1 / a, [9.0, 3.0], folds=2
    ).best_lam(),
    "information_criterion": lambda X, y, a: a * selection.information_criterion(X, y, _fit()),
    "pivotal_lambda": lambda X, y, a: selection.pivotal_lambda(X, 1 / a, n_draws=20),
    "reweighted": lambda X, y, a: selection.reweighted(X, y, 0.5, a, n_steps=1).objective,
    "regress": lambda X, y, a: inference.regress(X, y, 2 / a, method="ker").interval()[0],
    "bootstrap": lambda X, y, a: (
        inference.regress(X, y, 2 / a, method="bootstrap", n_draws=20).p_value
    ),
    "equal_slopes": lambda X, y, a: (
        inference.regress(X, y, LEVELS + 0 * a).equal_slopes().statistic
    ),
    "debiased": lambda X, y, a: inference.debiased(X, y, 2 / a, [0]).standard_error,
}


def _mesh(size):
    return jax.make_mesh((size,), ("devices",), devices=jax.devices()[:size])


def _put(array, size, *spec):
    return jax.device_put(array, jax.NamedSharding(_mesh(size), jax.P(*spec)))


def _in_mesh(size, function, *arguments):
    with jax.set_mesh(_mesh(size)):
        return function(*arguments)


def _captured(function, *arrays):
    """Trace each argument for which None stands, and capture the others."""

    def merged(*given):
        return function(*(b if a is None else a for a, b in zip(arrays, given, strict=True)))

    return jax.jit(merged)(X, Y, 4.0)


SETTINGS = {
    "jit": lambda f: jax.jit(f)(X, Y, 4.0),
    "jit, data captured": lambda f: _captured(f, jnp.asarray(X), jnp.asarray(Y), None),
    "jit, only X traced": lambda f: _captured(f, None, jnp.asarray(Y), jnp.asarray(4.0)),
    "jit, all captured": lambda f: _captured(f, jnp.asarray(X), jnp.asarray(Y), jnp.asarray(4.0)),
    "vmap, data captured": lambda f: jax.vmap(lambda a: f(jnp.asarray(X), Y, a))(np.full(1, 4.0))[
        0
    ],
    "a mesh of one": lambda f: f(_put(X, 1, None, "devices"), Y, 4.0),
    "by column": lambda f: f(_put(X, 4, None, "devices"), Y, 4.0),
    "by row": lambda f: f(_put(X, 4, "devices"), _put(Y, 4, "devices"), 4.0),
    "jit, a mesh of one": lambda f: jax.jit(f)(_put(X, 1, None, "devices"), Y, 4.0),
    "jit, by column": lambda f: jax.jit(f)(_put(X, 4, None, "devices"), Y, 4.0),
    # Outside `set_mesh`, JAX itself refuses to capture such an array.
    "set_mesh, captured": lambda f: _in_mesh(4, _captured, f, _put(X, 4, None, "devices"), Y, None),
    "set_mesh": lambda f: _in_mesh(4, f, X, Y, 4.0),
    "set_mesh, by column": lambda f: _in_mesh(4, f, _put(X, 4, None, "devices"), Y, 4.0),
    "set_mesh, jit": lambda f: _in_mesh(4, jax.jit(f), X, Y, 4.0),
    "set_mesh, jit, by column": lambda f: _in_mesh(
        4, jax.jit(f), _put(X, 4, None, "devices"), Y, 4.0
    ),
}
# Each cell compiles, so all but these run under `make stress`.
QUICK = {
    ("regress", "jit, data captured"),
    ("lambda_max", "a mesh of one"),
    ("lambda_max", "set_mesh"),
    ("lambda_max", "set_mesh, jit, by column"),
    ("lambda_max", "by row"),
    ("predict", "set_mesh, captured"),
}
# Outside `jit` and `set_mesh`, JAX has no gradient of anything that is explicitly sharded.
BEYOND_JAX = {("gradient", "by column"), ("gradient", "by row")}
CELLS = [
    pytest.param(*cell, marks=[] if cell in QUICK else [pytest.mark.stress])
    for cell in ((function, setting) for function in FUNCTIONS for setting in SETTINGS)
    if cell not in BEYOND_JAX
]


@pytest.fixture(autouse=True)
def _two_cores(monkeypatch):
    """Levels on one core start from each other, so the last bits depend on the number of cores."""
    monkeypatch.setattr(joblib, "cpu_count", lambda: 2)


@cache
def _expected(function):
    return np.asarray(FUNCTIONS[function](X, Y, 4.0), float)


@pytest.mark.parametrize(("function", "setting"), CELLS)
def test_the_result_is_that_of_a_plain_call(function, setting):
    _fit()
    found = np.asarray(SETTINGS[setting](FUNCTIONS[function]), float)
    np.testing.assert_allclose(
        found, _expected(function), rtol=1e-4 if function == "tune" else 1e-6, atol=1e-9
    )


@pytest.mark.stress
@pytest.mark.parametrize(
    "setting", [nullcontext, lambda: jax.set_mesh(_mesh(4))], ids=["alone", "set_mesh"]
)
def test_float64_work_moves_to_the_cpu_if_the_default_device_has_none(monkeypatch, setting):
    # No back end of this name exists, so any work that is left on it fails.
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with setting(), devices.in_float64():
        assert jax.default_device.value == jax.local_devices(backend="cpu")[0]
    with setting():
        model, table = QuantileLasso(alpha=0.02).fit(X, Y), inference.summary(X, Y, method="ker")
    # Only pivoting, which is for the CPU, ends so near the optimum.
    assert model.dual_gap_ < 1e-12
    np.testing.assert_allclose(model.coef_, _fit().coef, atol=1e-9)
    assert table.inference.status == 0


def test_a_host_with_no_cpu_back_end(monkeypatch):
    def absent(**_):
        raise RuntimeError("Unknown backend cpu")

    monkeypatch.setattr(jax, "local_devices", absent)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with devices.in_float64():
        assert jax.enable_x64.value
        assert jax.default_device.value is None
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with pytest.raises(ValueError, match=r"float64.*JAX_PLATFORMS"):
        QuantileLasso().fit(X, Y)


@pytest.mark.stress
def test_a_second_host_checks_rounded_data_on_a_device_of_its_own(monkeypatch):
    every = [SimpleNamespace(platform="cpu", id=-1), *jax.devices()]
    monkeypatch.setattr(jax, "devices", lambda *_: every)
    with jax.enable_x64(False):
        assert jaxqr.solve(X, Y, 0.5, 0.0).converged


@pytest.mark.parametrize(
    "function",
    [
        pytest.param(name, marks=[] if name in ("solve", "screen") else [pytest.mark.stress])
        for name in FUNCTIONS
        if name != "gradient"
    ],
)
def test_beside_a_tpu_a_direct_call_in_float64_runs_on_the_cpu(monkeypatch, function):
    expected = _expected(function)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    np.testing.assert_array_equal(FUNCTIONS[function](X, Y, 4.0), expected)


def test_beside_a_tpu_results_in_float64_stay_on_the_cpu_and_can_be_passed_back(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    top = jaxqr.lambda_max(X, Y, 0.5)
    assert top.committed
    assert not jaxqr.screen(X, Y, 0.5, 100 * top).any()


@pytest.mark.parametrize("transformation", [jax.jit, jax.vmap])
def test_a_tpu_refuses_float64_in_a_transformation(monkeypatch, transformation):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    fit = transformation(lambda lams: jaxqr.path(X, Y, 0.5, lams.ravel()))
    with pytest.raises(ValueError, match=r"a TPU lacks\. Convert X and y to float32"):
        fit(np.ones(1))
