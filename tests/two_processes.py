"""Fit one X across two processes. Runs only in a network namespace with nothing but loopback."""

import fcntl
import os
import socket
import struct
import subprocess
import sys
from functools import partial

ADDRESS = "127.0.0.1:7777"
SET_INTERFACE_FLAGS, UP = 0x8914, 1


def launch():
    with socket.socket() as handle:
        fcntl.ioctl(handle, SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", UP))
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = ["timeout", "300", sys.executable, "-m", "tests.two_processes"]
    processes = [subprocess.Popen([*command, rank], env=direct) for rank in "01"]
    sys.exit(max(process.wait() for process in processes))


def fit(rank):
    import jax
    import numpy as np

    import jaxqr
    from experiments.examples.page import DOCS, code_of
    from tests.oracle import highs
    from tests.problems import regression

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.distributed.initialize = partial(
        jax.distributed.initialize,
        coordinator_bind_address=ADDRESS,
        cluster_detection_method="deactivate",
    )
    X, y = regression((20, 400))
    example = {"jax": jax, "jaxqr": jaxqr, "y": y, "this_hosts_columns": np.hsplit(X, 2)[rank]}
    example |= {"coordinator_address": ADDRESS, "num_processes": 2, "process_id": rank}
    exec(code_of(DOCS / "devices.md", "py"), example)
    assert example["fits"].converged.all()

    result = jaxqr.solve(example["X"], y, 0.4, 2.0)
    assert not result.coef.is_fully_addressable
    assert result.converged
    np.testing.assert_allclose(result.objective, highs(X, y, 0.4, 2.0)[0], rtol=1e-8)
    print("matches HiGHS")


if __name__ == "__main__":
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "needs a namespace of its own"
    fit(int(sys.argv[1])) if sys.argv[1:] else launch()
