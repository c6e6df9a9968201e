"""Where a call runs if JAX's default device is an accelerator. The CPU stands in for one."""

from contextlib import nullcontext

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxqr
from jaxqr import inference, joint, selection
from jaxqr.boundary import arguments
from jaxqr.estimators import QuantileLasso, QuantileLassoCV
from tests.oracle import assert_optimal
from tests.problems import TALL, regression

SMALL = regression(TALL)
LARGE = np.broadcast_to(1.0, (1000, 20_000)), np.ones(1000)
SPARSE = sp.eye_array(1000, 20_000), np.ones(1000)


class Placed(Exception):
    """Ends a call as soon as it has chosen its platform."""


@pytest.fixture(autouse=True)
def _beside_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@pytest.fixture
def platform(monkeypatch):
    def stop(matrix, dtype, n_fits, platform):
        raise Placed(platform)

    def platform(function, data):
        with pytest.raises(Placed) as caught:
            function(*data)
        assert jax.default_device.value is None
        return str(caught.value)

    monkeypatch.setattr(arguments, "check_room", stop)
    return platform


def _path(X, y, **options):
    return jaxqr.path(X, y, 0.5, **options)


@pytest.mark.parametrize(
    "function",
    [
        _path,
        lambda X, y: jaxqr.solve(X, y, np.linspace(0.01, 0.99, 99), 1.0),
        lambda X, y: selection.cross_validate(X, y, 0.5),
        lambda X, y: QuantileLassoCV().fit(X, y),
    ],
)
def test_only_large_dense_work_leaves_the_host(platform, function):
    assert [platform(function, data) for data in (SMALL, SPARSE, LARGE)] == ["cpu", "cpu", "gpu"]


@pytest.mark.parametrize(
    "function",
    [
        lambda X, y: _path(X, y, solver="simplex"),
        lambda X, y: inference.regress(X, y, np.linspace(0.01, 0.99, 99)),
        lambda X, y: inference.debiased(X, y, np.linspace(0.01, 0.99, 99), 0),
        lambda X, y: joint.non_crossing(X, y, np.linspace(0.01, 0.99, 99), 1.0),
        lambda X, y: joint.composite(X, y, np.linspace(0.01, 0.99, 99), 1.0),
        lambda X, y: QuantileLassoCV(non_crossing=True).fit(X, y),
    ],
)
def test_work_in_sequence_stays_on_the_host_at_any_size(platform, function):
    assert platform(function, LARGE) == "cpu"


def test_a_device_that_the_user_has_chosen_is_kept(platform, monkeypatch):
    def named(X, y):
        with jax.default_device("gpu"):
            return _path(X, y)

    assert platform(named, SMALL) == "gpu"
    assert platform(jax.jit(_path), SMALL) == "gpu"
    monkeypatch.setattr(type(jax.devices()[0]), "platform", "gpu")
    assert platform(_path, jax.device_put(SMALL)) == "gpu"


def test_without_a_cpu_back_end_the_work_stays_where_it_is(platform, monkeypatch):
    def absent(**_):
        raise RuntimeError("Unknown backend cpu")

    monkeypatch.setattr(jax, "local_devices", absent)
    assert platform(_path, SMALL) == "gpu"


@pytest.mark.parametrize("setting", [nullcontext, lambda: jax.set_mesh(jax.make_mesh((1,), "x"))])
def test_a_fit_on_the_host_pivots_and_returns_arrays_that_are_free_to_move(setting):
    with setting():
        fit, model = jaxqr.solve(*SMALL, 0.4, 2.0), QuantileLasso(alpha=0.02).fit(*SMALL)
    assert_optimal(*SMALL, 0.4, 2.0, fit)
    assert max(fit.gap, model.dual_gap_) < 1e-11
    assert not any(leaf.committed for leaf in jax.tree.leaves(fit))
