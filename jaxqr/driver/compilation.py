"""Compile direct calls faster. On a CPU a first call is nearly all compilation."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxqr.design import Coo, Stacked
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import LONG_SUM, numpy_promotion
from jaxqr.primitives.transfers import is_traced

_SKIPPED_PASSES = ("simplify-while-loops", "while-loop-invariant-code-motion")


def _quick_options(scatters: bool, needs_tree_sums: bool) -> dict[str, Any]:
    """Together these more than halve the compile time, and the program runs as fast."""
    skipped = _SKIPPED_PASSES + (() if needs_tree_sums else ("tree_reduction_rewriter",))
    return {
        # Only the fusion emitters have a fast scatter.
        "xla_cpu_use_fusion_emitters": scatters,
        "xla_backend_optimization_level": 0
        if jax.config.read("jax_disable_most_optimizations")
        else 1,
        "xla_cpu_parallel_codegen_split_count": 1,
        "xla_llvm_disable_expensive_passes": True,
        "xla_disable_hlo_passes": ",".join(skipped),
    }


@cache
def _known_options() -> set[str]:
    """XLA drops options between releases, and then refuses them."""
    with jax.default_device(jax.devices("cpu")[0]):
        program = jax.jit(lambda x: x).lower(np.int32(0))

    def is_known(name: str, value: Any) -> bool:
        try:
            program.compile({name: value})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name for name, value in _quick_options(False, False).items() if is_known(name, value)}


def jit_by_data(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """Like `jax.jit`, for a function whose first argument is the data."""

    @cache
    def compiled(*kind: bool) -> Callable[..., Any]:
        wanted = _quick_options(*kind) if kind else {}
        options = {name: value for name, value in wanted.items() if name in _known_options()}
        return jax.jit(numpy_promotion()(function), compiler_options=options or None, **settings)

    def call(data: Data, *arguments: Any) -> Any:
        # Only an outermost program may carry options.
        if not data.on_cpu or is_traced(data.y):
            return compiled()(data, *arguments)
        # Summed in order, many float32 terms lose too many digits.
        needs_tree_sums = data.y.size > LONG_SUM and data.y.dtype == np.float32
        is_sparse = isinstance(data.X.X if isinstance(data.X, Stacked) else data.X, Coo)
        has_groups = data.family is not None and not data.family.is_separable
        return compiled(is_sparse or has_groups, needs_tree_sums)(data, *arguments)

    return call
