"""Settings for the tests and the doctests.

By default they run as a user's program does: on one device, with JAX's default flags, and with
float64 turned on as in the README. `--unoptimised` compiles faster, and has four devices.
"""

import gc
import os
import tempfile
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import no_type_check

os.environ["MPLBACKEND"] = "Agg"

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
# The test processes inherit this folder, so each loads what the others have compiled.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _programs = tempfile.TemporaryDirectory()
    os.environ["JAXQR_CACHE_DIR"] = _programs.name
# Tracing makes many short-lived objects, which would keep the collector busy.
gc.set_threshold(100_000)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--unoptimised", action="store_true", help="compile quickly, for four devices")


def pytest_configure(config: pytest.Config) -> None:
    if not config.getoption("--unoptimised"):
        return
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    # The older emitters compile twice as fast. XLA aborts on a flag that it has since dropped.
    if version("jaxlib").startswith("0.10."):
        os.environ["XLA_FLAGS"] = (
            "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
            "--xla_disable_hlo_passes=simplify-while-loops,while-loop-invariant-code-motion"
        )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    for item in items:
        needs_devices = item.get_closest_marker("devices") is not None
        if needs_devices or isinstance(item, pytest.DoctestItem):
            item.add_marker("unoptimised")
        if needs_devices and not config.getoption("--unoptimised"):
            item.add_marker(pytest.mark.skip(reason="needs the four devices of --unoptimised"))


@pytest.fixture(autouse=True, scope="session")
def _options_take_placeholders() -> None:
    """Turn off the type checks of `Options`, the only registered pytree in the checked packages.

    When JAX lowers a program, it rebuilds the arguments with placeholders in place of arrays.
    """
    from jaxqr.engine.plan import Options

    # This marks the function in place.
    no_type_check(Options.__init__)


@pytest.fixture(autouse=True)
def _room_for_programs() -> Iterator[None]:
    """Each program keeps hundreds of memory mappings, and Linux allows a process 65,530."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 45_000:
        jax.clear_caches()
