"""Settings for the tests and the doctests."""

import gc
import os
from importlib.metadata import version

os.environ["MPLBACKEND"] = "Agg"
# The older emitters compile twice as fast. XLA aborts on a flag that it has since dropped.
if version("jaxlib").startswith("0.10."):
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"

import jax
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# Nearly all the tests' time is compilation.
jax.config.update("jax_disable_most_optimizations", True)
# Much of the rest is tracing, whose short-lived objects keep the collector busy.
gc.set_threshold(100_000)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")
