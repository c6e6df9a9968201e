"""Compile the large programs of a direct call quickly. A first call is mostly compilation."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxqr.boundary.programs.store import CompilerOptions, stored
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import LONG_SUM, numpy_promotion
from jaxqr.versions import is_oldest_jax, is_tested_jax

Result = TypeVar("Result")

# Programs for an X of up to this many entries run on one thread.
_ONE_THREAD_ENTRIES = 2**21
_SKIPPED_PASSES = ("simplify-while-loops", "while-loop-invariant-code-motion")


def program(function: Callable[..., Result], **settings: tuple[int, ...]) -> Callable[..., Result]:
    """Like `stored`, but tuned to the `Data` that is the function's first argument."""
    return stored(numpy_promotion()(function), options=_quick_options, **settings)


def _quick_options(data: Data, *_: object) -> CompilerOptions:
    """Return compiler options that more than halve the compile time, at no cost in run time.

    An untested version of XLA may need a pass that is skipped here, so it gets no options.
    """
    if not data.on_cpu or not is_tested_jax():
        return ()
    # Summed in order, many float32 terms lose too many digits.
    needs_tree_sums = data.y.size > LONG_SUM and data.y.dtype == np.float32
    skipped = _SKIPPED_PASSES + (() if needs_tree_sums else ("tree_reduction_rewriter",))
    is_sparse = data.X.n_entries < data.X.levels[0] * math.prod(data.X.levels[2])
    has_groups = not data.penalty.is_separable
    is_optimised = not jax.config.values.get("jax_disable_most_optimizations")
    # Handing a small kernel to other threads costs more than it saves, and takes cores from
    # other fits that run beside this one.
    is_small = math.prod(data.X.shape) <= _ONE_THREAD_ENTRIES
    skipped += ("cpu-parallel-task-assigner",) * is_small
    # JAX 0.10 can use older emitters, which compile faster but have no fast scatter.
    emitters = [("xla_cpu_use_fusion_emitters", is_sparse or has_groups)] * is_oldest_jax()
    return (
        *emitters,
        ("xla_cpu_multi_thread_eigen", not is_small),
        ("xla_backend_optimization_level", int(is_optimised)),
        ("xla_cpu_parallel_codegen_split_count", 1),
        ("xla_llvm_disable_expensive_passes", True),
        ("xla_disable_hlo_passes", ",".join(skipped)),
    )
