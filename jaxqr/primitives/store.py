"""Keep the compiled programs of direct calls: a few in memory, and many on disk.

JAX's own cache on disk needs a global setting and still traces, and the one in memory frees
nothing.
"""

import os
import threading
import uuid
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, wraps
from typing import Any

import jax
from jax.stages import Compiled, Lowered

from jaxqr.primitives.program_files import SUFFIX, private_folder, read_program, write_program
from jaxqr.primitives.program_keys import digest
from jaxqr.primitives.transfers import is_transformed

# A program takes up to 750 memory mappings, and Linux allows a process 65,530.
_MOST_HELD = 48
# Of JAX's settings, these are known to shape no program.
_BOOKKEEPING = dict.fromkeys(
    ["jax_log_compiles", "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"]
)

Options = tuple[tuple[str, Any], ...]


def stored(
    function: Callable[..., Any],
    *,
    static_argnums: tuple[int, ...] = (),
    donate_argnums: tuple[int, ...] = (),
    options: Callable[..., Options] = lambda *arguments: (),
) -> Callable[..., Any]:
    """Like `jax.jit`, for a module's function with positional arguments.

    `options` gives the compiler's, which only an outermost program may carry.
    """

    def jit(function: Callable[..., Any]) -> Any:
        return jax.jit(function, static_argnums=static_argnums, donate_argnums=donate_argnums)

    def lower(arguments: tuple[Any, ...], name: str) -> Lowered:
        # JAX keeps what it has traced for as long as the function lives, so this one does not.
        def once(*arguments: Any) -> Any:
            return function(*arguments)

        once.__name__ = name
        return jit(once).lower(*arguments)

    inner = jit(function)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        settings = jax.config.values | _BOOKKEEPING
        if is_transformed() or settings["jax_disable_jit"] or settings["jax_debug_nans"]:
            return inner(*arguments)
        static = tuple(arguments[place] for place in static_argnums)
        arrays = [each for place, each in enumerate(arguments) if place not in static_argnums]
        leaves, structure = jax.tree.flatten(arrays)
        wanted = options(*arguments)
        key = static, structure, tuple(map(_kind, leaves)), wanted, tuple(settings.items())
        held = _held(function, key)
        with held.lock:
            if held.program is None:
                held.program = _fetched(function, key, lambda name: lower(arguments, name), wanted)
        return held.program(*arrays)

    return call


@dataclass
class _Held:
    """Threads that need the same program wait for one of them to fetch it."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    program: Compiled | None = None


@lru_cache(_MOST_HELD)
def _held(function: Callable[..., Any], key: Hashable) -> _Held:
    return _Held()


def _kind(leaf: Any) -> Any:
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    place = leaf.sharding if getattr(leaf, "committed", False) else None
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False), place


def _fetched(
    function: Callable[..., Any], key: Hashable, lower: Callable[[str], Lowered], options: Options
) -> Compiled:
    """Load a program, or else compile and store it. Whatever fails on the disk means compiling."""
    folder, file = private_folder(), None
    if folder is not None:
        with suppress(Exception):
            file = folder / (digest((function.__module__, function.__qualname__, key)) + SUFFIX)
            return read_program(file)
    if file is None or not os.access(file.parent, os.W_OK):
        return _compiled(lower(function.__name__), dict(options))
    # A new name gets past JAX's own cache: what comes from there is stored without its kernels.
    program = _compiled(lower(f"{function.__name__}_{uuid.uuid4().hex[:12]}"), dict(options))
    with suppress(Exception):
        write_program(file, program)
    return program


def _compiled(lowered: Lowered, options: dict[str, Any]) -> Compiled:
    """XLA drops options between releases, and then refuses them by name."""
    try:
        return lowered.compile(options or None)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
    return _compiled(lowered, known)
