import threading

import jax
import joblib
import numpy as np
import pytest

from experiments.measuring import planned_for
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.running.threads import map_on_cores, n_threads, stop_if_abandoned
from jaxqr.boundary.running.tracing import map_fits


@pytest.mark.devices
def test_threads_have_the_callers_settings():
    def settings(_):
        found = jax.enable_x64, jax.default_matmul_precision, jax.debug_nans, jax.default_device
        return [each.value for each in found], threading.current_thread()

    device = jax.devices()[1]
    with (
        jax.enable_x64(False),
        jax.default_matmul_precision("highest"),
        jax.debug_nans(True),
        jax.default_device(device),
    ):
        for values, thread in map_on_cores(settings, range(4), 2):
            assert values == [False, "highest", True, device]
            assert thread is not threading.current_thread()


def test_a_setting_that_cannot_be_carried_keeps_the_work_in_the_callers_thread():
    with jax.disable_jit():
        assert map_on_cores(lambda _: jax.config.jax_disable_jit, range(3), 2) == [True] * 3


def test_an_error_does_not_wait_for_earlier_items():
    released, ended = threading.Event(), threading.Event()

    def work(item):
        if item:
            raise ValueError("the second")
        # Only the caller, once it has the error, lets this item go on.
        assert released.wait(60)
        with pytest.raises(InterruptedError):
            stop_if_abandoned()
        ended.set()

    with pytest.raises(ValueError, match="the second"):
        map_on_cores(work, range(2), 2)
    assert not ended.is_set()
    released.set()
    assert ended.wait(60)


def test_the_pool_is_no_larger_than_the_quota(monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 3)
    assert [n_threads(size, np.ones(5), "cpu") for size in (1, 2, 9)] == [1, 2, 3]


@pytest.mark.parametrize(("platform", "is_pooled"), [("cpu", True), ("gpu", False)])
def test_an_accelerators_folds_take_turns_with_its_memory(monkeypatch, platform, is_pooled):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 3)
    with planned_for(platform):
        data = check_call(np.eye(3), np.ones(3), 0.5).data
    own = threading.current_thread().name
    in_pool = map_fits(lambda _: threading.current_thread().name != own, data, np.arange(5))
    assert in_pool.tolist() == [is_pooled] * 5
