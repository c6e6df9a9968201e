"""A job that is too large is refused before it allocates, under whichever limit binds."""

import re
import subprocess
import sys
import tracemalloc
from types import SimpleNamespace

import jax
import numpy as np
import pandas as pd
import psutil
import pytest
import scipy.sparse as sp

import jaxqr
from experiments.measuring import planned_for
from jaxqr import inference, joint, selection
from jaxqr.boundary.running import memory
from jaxqr.estimators import QuantileLasso, QuantileLassoCV, QuantileRegressor
from tests.processes import output_of

linux = pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")
Y, LEVELS, MANY = np.arange(1000.0), np.linspace(0.1, 0.9, 1000), np.linspace(1, 2, 1000)
# None of these takes any memory until it is converted.
SPARSE = sp.csr_array(([1.0], ([0], [0])), shape=(1000, 10**9))
BYTES = np.broadcast_to(np.int8(1), (1000, 3 * 10**6))
SMALL = np.broadcast_to(1.0, (1000, 3000))
TALL, TALL_Y = np.broadcast_to(1.0, (10**5, 5)), np.broadcast_to(1.0, 10**5)


def _fits(size, p):
    scalars = [np.broadcast_to(0.0, size)] * 8
    return jaxqr.Solution(np.broadcast_to(0.0, (size, p)), scalars[0], *scalars)


@pytest.fixture
def two_gigabytes(monkeypatch):
    monkeypatch.setattr(memory, "_limits_and_use", lambda _: {"the test's limit": (2**31, 0)})


def _assert_refused(call, advice):
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match=f"the test's limit leaves 2.0 GiB.*{advice}"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


EVERY_FUNCTION = {
    "solve": lambda X: jaxqr.solve(X, Y, 0.5, 1.0),
    "path": lambda X: jaxqr.path(X, Y, 0.5, [1.0]),
    "stepwise": lambda X: jaxqr.stepwise(X, Y, 0.5, 1.0),
    "lambda_max": lambda X: jaxqr.lambda_max(X, Y, 0.5),
    "screen": lambda X: jaxqr.screen(X, Y, 0.5, 1.0),
    "screening_bounds": lambda X: jaxqr.screening_bounds(X, Y, 0.5, 1.0),
    "tune": lambda X: jaxqr.tune(X, Y, 0.5, 1.0, X, Y, n_steps=1),
    "composite": lambda X: joint.composite(X, Y, [0.4, 0.6], 1.0),
    "non_crossing": lambda X: joint.non_crossing(X, Y, [0.4, 0.6], 1.0),
    "cross_validate": lambda X: selection.cross_validate(X, Y, 0.5, [1.0]),
    "pivotal_lambda": lambda X: selection.pivotal_lambda(X, 0.5),
    "reweighted": lambda X: selection.reweighted(X, Y, 0.5, 1.0),
    "regress": lambda X: inference.regress(X, Y, 0.5),
    "debiased": lambda X: inference.debiased(X, Y, 0.5, 0),
    "summary": lambda X: inference.summary(X, Y, columns=[0]),
    "QuantileLasso": lambda X: QuantileLasso().fit(X, Y),
    "QuantileLassoCV": lambda X: QuantileLassoCV().fit(X, Y),
    "QuantileRegressor": lambda X: QuantileRegressor().fit(X, Y),
}


@pytest.mark.usefixtures("two_gigabytes")
@pytest.mark.parametrize("X", [SPARSE, BYTES], ids=["sparse", "int8"])
@pytest.mark.parametrize("name", EVERY_FUNCTION)
def test_every_function_refuses_a_huge_matrix(name, X):
    _assert_refused(lambda: EVERY_FUNCTION[name](X), "")


@pytest.mark.usefixtures("two_gigabytes")
@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: jaxqr.solve(BYTES, Y, 0.5, 1.0), "sparse matrix"),
        (lambda: jaxqr.solve(SPARSE, Y, 0.5, 1.0), "empty rows and columns"),
        (lambda: jaxqr.solve(sp.coo_array((10**9, 5)), Y, 0.5, 1.0), "empty rows"),
        (lambda: jaxqr.path(SMALL, Y, LEVELS, MANY), "fewer penalties"),
        (lambda: selection.cross_validate(TALL, TALL_Y, 0.5, [1.0], folds=10**5), "fewer folds"),
        (lambda: inference.regress(TALL, TALL_Y, 0.5, method="bootstrap", n_draws=10**8), "draws"),
        (lambda: QuantileLassoCV(alphas=10**5).fit(SMALL, Y), "fewer penalties"),
    ],
)
def test_the_advice_is_about_what_makes_the_job_large(call, advice):
    _assert_refused(call, advice)


@pytest.mark.unoptimised
@pytest.mark.usefixtures("two_gigabytes")
@pytest.mark.parametrize(
    "call",
    [
        lambda: jaxqr.screen(SMALL, Y, LEVELS, MANY),
        lambda: selection.pivotal_lambda(SMALL, 0.5, n_draws=10**9),
        lambda: _fits(10**4, 5).predict(TALL),
        lambda: inference.regress(sp.eye_array(10**5, 10**4), TALL_Y, 0.5),
        *(
            pytest.param(call, marks=pytest.mark.stress)
            for call in (
                lambda: jaxqr.tune(SMALL, Y, 0.5, 1.0, SMALL, Y, n_steps=10**6),
                lambda: joint.non_crossing(TALL, TALL_Y, LEVELS[::2], 1.0),
                lambda: selection.information_criterion(TALL, TALL_Y, _fits(10**4, 5)),
                lambda: inference.debiased(sp.eye_array(10**5), TALL_Y, 0.5, 0),
            )
        ),
    ],
)
def test_a_program_that_xla_finds_too_large_is_not_run(call):
    with pytest.raises(MemoryError, match=r"the test's limit leaves 2.0 GiB. Take fewer"):
        call()


@pytest.mark.usefixtures("two_gigabytes")
def test_a_factor_with_too_many_levels_is_refused_before_its_dummies_are_made():
    frame = pd.DataFrame({"y": np.arange(30_000.0), "firm": np.arange(30_000) // 3})
    _assert_refused(lambda: inference.summary(frame, "y ~ C(firm)"), "Absorb the factor")
    frame["x"] = frame.y % 7
    _assert_refused(lambda: inference.summary(frame, "y ~ x:C(firm)"), "has about 10000")


@linux
@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": 10**9, "slurm/job/step/memory.max": "max"}),
        ("0::/not/seen/in/a/container", {"memory.max": 10**9}),
        (
            "5:cpu,cpuacct:/\n4:memory:/slurm/job/step\n0::/",
            {
                "memory/slurm/job/memory.limit_in_bytes": 10**9,
                "memory/slurm/job/step/memory.limit_in_bytes": 2**63,
                "memory/slurm/other/memory.limit_in_bytes": 1,
            },
        ),
    ],
    ids=["version 2", "container", "version 1"],
)
def test_the_limit_of_an_enclosing_control_group_binds(own, files, tmp_path, monkeypatch):
    for name, content in (files | {"own": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory._group_limit() == 10**9
    with pytest.raises(MemoryError, match="cgroup"):
        jaxqr.solve(BYTES, Y, 0.5, 1.0)


def _error_of_a_path_in_four_gigabytes(kind, preparation=""):
    code = f"""
import resource, jaxqr, scipy.sparse as sp
jaxqr.lambda_max([[1.0]], [1.0], 0.5)
{preparation}
resource.setrlimit(resource.RLIMIT_{kind}, (4 * 10**9,) * 2)
jaxqr.path(sp.eye_array(100, 10**7), range(100), 0.5)
"""
    command = [sys.executable, "-c", code]
    return subprocess.run(command, capture_output=True, text=True, timeout=300).stderr


@linux
@pytest.mark.parametrize(("kind", "flag"), [("AS", "-v"), ("DATA", "-d")])
def test_a_limit_set_by_ulimit_binds(kind, flag):
    assert re.search(f"MemoryError.*ulimit {flag}", _error_of_a_path_in_four_gigabytes(kind))


@linux
def test_a_job_that_gets_past_the_estimate_fails_and_does_not_hang():
    unchecked = "jaxqr.boundary.running.memory.SMALL_BYTES = 1e99"
    assert "Out of memory" in _error_of_a_path_in_four_gigabytes("AS", unchecked)


def test_an_accelerator_offers_its_own_memory_and_not_that_of_the_others(monkeypatch):
    device = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 2**32, "bytes_in_use": 2**31})
    monkeypatch.setattr(jax, "local_devices", lambda **_: [device] * 8)
    with planned_for("gpu"), pytest.raises(MemoryError, match=r"device's memory leaves 2.0 GiB"):
        jaxqr.solve(BYTES, Y, 0.5, 1.0)


def test_swap_that_cannot_be_read_counts_for_nothing(monkeypatch):
    def as_on_windows():
        raise RuntimeError("PdhAddEnglishCounterW failed. Performance counters may be disabled.")

    monkeypatch.setattr(psutil, "swap_memory", as_on_windows)
    assert memory._installed_bytes.__wrapped__() == psutil.virtual_memory().total


@linux
def test_the_audit_of_a_float32_path_on_one_core_does_not_grow():
    code = """
import os, resource
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import numpy as np, jaxqr
rng = np.random.default_rng(0)
X = rng.standard_normal((5000, 4000), np.float32)
y = np.float32(X[:, :10].sum(axis=1) / 2 + rng.standard_t(3, 5000))
lams = float(jaxqr.lambda_max(X, y, 0.5)) * np.geomspace(1, 0.25, 30)
assert jaxqr.path(X, y, 0.5, lams).converged.all()
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    assert int(output_of("-c", code)) < 1.5e6
