"""Settings for the tests and the doctests."""

import gc
import os
import tempfile
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

os.environ["MPLBACKEND"] = "Agg"
# The older emitters compile twice as fast. XLA aborts on a flag that it has since dropped.
if version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] = (
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_disable_hlo_passes=simplify-while-loops,while-loop-invariant-code-motion"
    )

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# Nearly all the tests' time is compilation.
jax.config.update("jax_disable_most_optimizations", True)
# The test processes, which inherit this folder, share their programs for the length of one run.
# JAX's own cache stays off: loaded from there, a program for several CPU devices can deadlock.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _programs = tempfile.TemporaryDirectory()
    os.environ["JAXQR_CACHE_DIR"] = _programs.name
# Much of the rest is tracing, whose short-lived objects keep the collector busy.
gc.set_threshold(100_000)
jax.config.update("jax_traceback_in_locations_limit", 0)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _room_for_programs() -> Iterator[None]:
    """Each program keeps hundreds of memory mappings, and Linux allows a process 65,530."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
