"""Settings for the tests and the doctests."""

import os

os.environ["MPLBACKEND"] = "Agg"

import jax
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# Nearly all the tests' time is compilation.
jax.config.update("jax_disable_most_optimizations", True)

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")
