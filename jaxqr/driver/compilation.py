"""Compile small eager fits faster. On a CPU their first call is nearly all compilation."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxqr.design import Coo
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import numpy_promotion
from jaxqr.primitives.transfers import is_traced

# Together these halve the compile time, and the program runs as fast.
_QUICK_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_backend_optimization_level": 1,
}
# Long sums need the tree reductions' accuracy, and a sparse X needs the emitters' scatter.
_MAX_ROWS = 2048


@cache
def _known_options() -> dict[str, Any]:
    """XLA drops options between releases, and then refuses them."""
    program = jax.jit(lambda x: x).lower(np.int32(0))

    def is_known(name: str) -> bool:
        try:
            program.compile({name: _QUICK_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _QUICK_OPTIONS.items() if is_known(name)}


def jit_by_data(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """Like `jax.jit`, for a function whose first argument is the data."""

    @cache
    def compiled(is_quick: bool) -> Callable[..., Any]:
        options = _known_options() if is_quick else None
        return jax.jit(numpy_promotion()(function), compiler_options=options, **settings)

    def call(data: Data, *arguments: Any) -> Any:
        is_small = not isinstance(data.X, Coo) and data.X.shape[0] <= _MAX_ROWS
        # Only an outermost program may carry options.
        is_outermost = not is_traced((data, arguments, jax.device_put(0)))
        return compiled(is_small and is_outermost and data.on_cpu)(data, *arguments)

    return call
