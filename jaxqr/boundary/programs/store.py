"""Keep the compiled programs of direct calls: a few in memory, and many on disk.

JAX's own caches do not serve. The one on disk needs a global setting, and traces a function again
before it finds its program. The one in memory never frees a program.
"""

import os
import pickle
import threading
import uuid
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial, wraps
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.stages import Compiled, Lowered, Wrapped

from jaxqr.boundary.programs.files import SUFFIX, private_folder, read_program, write_program
from jaxqr.boundary.programs.keys import digest
from jaxqr.boundary.running.forks import check_not_forked
from jaxqr.boundary.running.memory import check_memory
from jaxqr.boundary.running.tracing import is_transformed
from jaxqr.model.problem import Data

# A program takes up to 750 memory mappings, and Linux allows a process 65,530.
_MOST_HELD = 48
# These settings of JAX's affect no compiled code, so they are blanked in a program's key.
_BOOKKEEPING = dict.fromkeys(
    ["jax_log_compiles", "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"]
)
# The smallest function to trace: `_settings` reads the context that JAX attaches to it.
_negate = jax.jit(jax.lax.neg)
# A file is absent, damaged or not the user's; XLA cannot save or load a program; or a later JAX has
# moved the module that does so.
_STORE_ERRORS = OSError, ValueError, pickle.PickleError, RuntimeError, ImportError

CompilerOptions = tuple[tuple[str, object], ...]
Result = TypeVar("Result")


def stored(
    function: Callable[..., Result],
    *,
    static_argnums: tuple[int, ...] = (),
    donate_argnums: tuple[int, ...] = (),
    options: Callable[..., CompilerOptions] = lambda *arguments: (),
) -> Callable[..., Result]:
    """Like `jax.jit`, for a module's function with positional arguments.

    `options` chooses the compiler's options. They apply only in a direct call, since under a
    transformation the function becomes part of the user's program.
    """

    def jit(function: Callable[..., Result]) -> Wrapped:
        return jax.jit(function, static_argnums=static_argnums, donate_argnums=donate_argnums)

    def lower(arguments: tuple[object, ...], name: str) -> Lowered:
        # JAX keeps a function's trace for as long as the function lives. So trace a temporary
        # wrapper, whose trace is then freed.
        def once(*arguments: object) -> Result:
            return function(*arguments)

        once.__name__ = name
        return jit(once).lower(*arguments)

    inner = jit(wraps(function)(lambda *arguments: function(*map(_opaque, arguments))))

    @wraps(function)
    def call(*arguments: object) -> Result:
        check_not_forked()
        if is_transformed() or (settings := _settings()) is None:
            return inner(*arguments)
        static = tuple(arguments[place] for place in static_argnums)
        arrays = [each for place, each in enumerate(arguments) if place not in static_argnums]
        leaves, structure = jax.tree.flatten(arrays)
        wanted = options(*arguments)
        key = static, structure, tuple(map(_kind, leaves)), wanted, settings
        held = _held(function, key)
        with held.lock:
            if held.program is None:
                file = _file(function, key)
                if file is not None and (loaded := _loaded_and_run(file, arrays)) is not None:
                    held.program, result = loaded
                    return result
                held.program = _built(file, function.__name__, partial(lower, arguments), wanted)
            if held.needs is None:
                held.needs = _needs(held.program)
        check_memory(*held.needs)
        return held.program(*arrays)

    return call


@dataclass
class _Held:
    """Threads that need the same program wait for one of them to fetch it."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    program: Compiled | None = None
    needs: tuple[float, str, str, str] | None = None


def _needs(program: Compiled) -> tuple[float, str, str, str]:
    """Return the arguments of `check_memory`: the bytes that a run adds, as XLA reports them."""
    use: Any = program.memory_analysis()
    executable: Any = program.runtime_executable()
    added = use and use.temp_size_in_bytes + use.output_size_in_bytes - use.alias_size_in_bytes
    advice = "Take fewer rows, columns, penalties, levels, draws or steps at a time."
    return added or 0, "This call", advice, executable.local_devices()[0].platform


@lru_cache(_MOST_HELD)
def _held(function: Callable[..., object], key: Hashable) -> _Held:
    return _Held()


def _opaque(argument: object) -> object:
    """Put X and the penalty behind a barrier, in case a user's `jit` has made them constants.

    XLA would otherwise compute with them while compiling, which is very slow.
    """
    if not isinstance(argument, Data):
        return argument
    # Each array gets its own barrier. Under `grad`, a shared one would give a tangent of zeros, as
    # large as X, to an array that is not being differentiated.
    X, penalty = jax.tree.map(jax.lax.optimization_barrier, (argument.X, argument.penalty))
    return replace(argument, X=X, penalty=penalty)


def _kind(leaf: Any) -> object:
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    place = leaf.sharding if getattr(leaf, "committed", False) else None
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False), place


def _settings() -> Hashable | None:
    """Return the settings that shape a program, or None if `jax.jit` should handle the call."""
    values = jax.config.values | _BOOKKEEPING
    if values.get("jax_disable_jit") or values.get("jax_debug_nans"):
        return None
    try:
        # Some context managers, such as `set_xla_metadata`, show only in what JAX traces.
        context = repr(_negate.trace(np.int32(0)).jaxpr.eqns[0].ctx)
    except AttributeError:
        return None
    settings = context, tuple(values.items())
    try:
        hash(settings)
    except TypeError:
        return repr(settings)
    return settings


def _file(function: Callable[..., object], key: Hashable) -> Path | None:
    """Return where the program belongs, or None if it cannot be stored."""
    if (folder := private_folder()) is not None:
        # A key that cannot be pickled, or that names a user's code, has no file.
        with suppress(pickle.PicklingError, AttributeError, TypeError, FileNotFoundError):
            return folder / (digest((function.__module__, function.__qualname__, key)) + SUFFIX)
    return None


def _loaded_and_run(file: Path, arrays: list[object]) -> tuple[Compiled, Any] | None:
    """Return a stored program and its result, or None if it has to be compiled again."""
    try:
        program = read_program(file)
    except _STORE_ERRORS:
        return None
    # Unpickling can also corrupt a program's array types.
    leaves: list[Any] = jax.tree.leaves(arrays)
    if jax.tree.leaves(program.in_avals) != list(map(jax.typeof, leaves)):
        return None
    check_memory(*_needs(program))
    try:
        return program, jax.block_until_ready(program(*arrays))
    except jax.errors.JaxRuntimeError:
        if not any(isinstance(leaf, jax.Array) and leaf.is_deleted() for leaf in leaves):
            return None
        # The run has consumed its donated arguments, so only the next call can try again.
        with suppress(OSError):
            file.unlink()
        raise


def _built(
    file: Path | None, name: str, lower: Callable[[str], Lowered], options: CompilerOptions
) -> Compiled:
    """Compile a program, and store it if that is possible."""
    if file is None or not os.access(file.parent, os.W_OK):
        return _compiled(lower(name), options)
    # A unique name makes JAX compile afresh. A program from JAX's own disk cache would be
    # serialised without its kernels.
    program = _compiled(lower(f"{name}_{uuid.uuid4().hex[:12]}"), options)
    with suppress(*_STORE_ERRORS):
        write_program(file, program)
    return program


def _compiled(lowered: Lowered, options: CompilerOptions) -> Compiled:
    """The options only save time, so a compiler that refuses them gets none."""
    if options:
        with suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(dict(options))
    return lowered.compile()
