"""A child that was forked after JAX had started is told to spawn. An earlier fork works."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and reads /proc")

_SCRIPT = """
import os, signal, warnings
import jax, numpy as np

warnings.simplefilter("ignore")
X, y = np.eye(3), np.arange(3.0)

def predict():
    import jaxqr
    zero = np.float32(0)
    return jaxqr.Solution(np.float32(y), zero, *[zero] * 8).predict(X).tolist()

def estimate():
    from jaxqr.estimators import QuantileLasso
    return QuantileLasso().fit(X, y)

def resample():
    import jaxqr
    return jaxqr.inference.regress(X, y, 0.5, method="bootstrap")

def in_a_child(function):
    if os.fork() == 0:
        signal.alarm(120)
        try:
            print(function(), flush=True)
        except RuntimeError as error:
            print("spawn" * ("spawn" in str(error)), flush=True)
        os._exit(0)
    os.wait()

in_a_child(predict)
jax.numpy.ones(3).block_until_ready()
in_a_child(predict)
predict()
for function in predict, estimate, resample:
    in_a_child(function)
"""


def test_a_fork_is_refused_only_once_jax_has_started():
    child = subprocess.run([sys.executable, "-c", _SCRIPT], capture_output=True, text=True)
    assert child.stdout.splitlines() == ["[0.0, 1.0, 2.0]", *["spawn"] * 4], child.stderr
