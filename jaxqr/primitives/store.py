"""Keep the compiled programs of direct calls: a few in memory, and many on disk.

JAX's own cache on disk needs a global setting and still traces, and the one in memory frees
nothing. A stored program is machine code and a pickle, so only the user's own files are read.
"""

import hashlib
import io
import os
import pickle
import platform
import re
import stat
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache, wraps
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from jaxqr.primitives.transfers import is_transformed
from jaxqr.primitives.warning import warn

# A program takes up to 750 memory mappings, and Linux allows a process 65,530.
_MOST_HELD = 48
_MOST_STORED_BYTES = 2**29
_SUFFIX = ".jaxqr-program"
# A key names classes and functions, but covers the code of these packages alone.
_COVERED = ("jaxqr", "jax", "jaxlib", "numpy", "builtins", "copyreg")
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
    folder, file = _folder(), None
    if folder is not None:
        with suppress(Exception):
            file = folder / (_digest((function.__module__, function.__qualname__, key)) + _SUFFIX)
            return _read(file)
    if file is None or not os.access(file.parent, os.W_OK):
        return _compiled(lower(function.__name__), dict(options))
    # A new name gets past JAX's own cache: what comes from there is stored without its kernels.
    program = _compiled(lower(f"{function.__name__}_{uuid.uuid4().hex[:12]}"), dict(options))
    with suppress(Exception):
        _write(file, program)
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


def _folder() -> Path | None:
    """Return the folder, unless it is turned off, cannot be made, or is not to be trusted."""
    given = os.environ.get("JAXQR_CACHE_DIR")
    # The hosts of a cluster must compile together.
    if given == "" or _SOURCE is None or jax.process_count() > 1:
        return None
    try:
        folder = Path(given).expanduser() if given else platformdirs.user_cache_path("jaxqr", False)
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
    except (OSError, RuntimeError):
        return None
    _warn_once(folder)
    return None


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such bits, and its cache folder is the user's own."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def _warn_once(folder: Path) -> None:
    warn(
        f"Another user owns {folder} or can write to it, so no compiled program is kept there. "
        "Make it private (chmod 700), or set JAXQR_CACHE_DIR to a folder of your own.",
        UserWarning,
    )


def _checksum(file: Path, content: bytes) -> bytes:
    """With the name in it, a program is of no use under another's."""
    return hashlib.sha256(file.name.encode() + content).digest()


def _read(file: Path) -> Compiled:
    with file.open("rb") as stream:
        checksum, content = stream.read(hashlib.sha256().digest_size), stream.read()
        if not _is_private(os.fstat(stream.fileno())) or checksum != _checksum(file, content):
            raise ValueError(f"{file} is damaged, or is not the user's own.")
    with suppress(OSError):
        os.utime(file)
    (code, inputs, outputs), backend, ids = pickle.loads(content)
    if b"lapack_" in content or b"blas_" in content:
        _link_lapack()
    devices = {device.id: device for device in jax.devices(backend)}
    return serialize_executable.deserialize_and_load(
        code, inputs, outputs, backend=backend, execution_devices=[devices[each] for each in ids]
    )


@cache
def _link_lapack() -> None:
    """JAX links LAPACK when it first lowers a call to it. Until then such a call is a crash."""
    square = jax.ShapeDtypeStruct((1, 1), np.float32)
    jax.jit(jax.lax.linalg.lu).trace(square).lower(lowering_platforms=("cpu",))


def _write(file: Path, program: Compiled) -> None:
    executable: Any = program.runtime_executable()
    devices = executable.local_devices()
    # Once loaded, such a program runs its collectives in any order, and can deadlock.
    if len(devices) > 1 and devices[0].platform == "cpu":
        return
    place = devices[0].platform, [device.id for device in devices]
    content = pickle.dumps((serialize_executable.serialize(program), *place))
    _make_room(file.parent, len(content))
    # A draft that a killed process leaves behind ages out like any program.
    descriptor, draft = tempfile.mkstemp(_SUFFIX, dir=file.parent)
    try:
        with open(descriptor, "wb") as stream:
            stream.write(_checksum(file, content) + content)
        os.replace(draft, file)
    finally:
        Path(draft).unlink(missing_ok=True)


def _make_room(folder: Path, size: int) -> None:
    """Delete the least recently used programs. Other processes may be doing the same."""
    files = []
    for file in folder.glob(f"*{_SUFFIX}"):
        with suppress(OSError):
            files.append((file.stat(), file))
    for status, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
        size += status.st_size
        if size > _MOST_STORED_BYTES:
            with suppress(OSError):
                file.unlink()


class _KeyPickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, type | FunctionType) and not _is_covered(value):
            raise pickle.PicklingError(f"{value} could change without changing the key.")
        is_device = isinstance(value, jax.Device)
        return f"{value.platform} {value.device_kind} {value.id}" if is_device else None


def _is_covered(value: Any) -> bool:
    return value.__module__.partition(".")[0] in _COVERED


def _digest(call: Hashable) -> str:
    """Hash all that shapes a program. A `repr` could leave something out, and a pickle cannot."""
    stream = io.BytesIO()
    pickler = _KeyPickler(stream)
    # Without its memo, a pickle does not depend on which equal values are the same object.
    pickler.fast = True
    pickler.dump((call, _SOURCE, _versions(), _processor(), _compiler_settings()))
    return hashlib.sha256(stream.getvalue()).hexdigest()


def _source() -> bytes | None:
    """Return None if there is no source to read, as in a frozen application."""
    root = Path(__file__).parents[1]
    with suppress(OSError):
        texts = [file.read_bytes() for file in sorted(root.rglob("[!.]*.py"))]
        return hashlib.sha256(b"\0".join(texts)).digest() if texts else None
    return None


# Read on import, since the files may be edited or upgraded while this code runs.
_SOURCE = _source()


def _versions() -> tuple[Any, ...]:
    back_end = jax.local_devices()[0].client.platform_version
    return sys.version, jax.__version__, jaxlib.__version__, np.__version__, back_end


def _compiler_settings() -> tuple[Any, ...]:
    """XLA divides a large kernel among as many cores as it sees."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return flags, cores, jax.local_devices()


@cache
def _processor() -> tuple[Any, ...]:
    """Clusters share home folders. Where the features cannot be read, the host's name stands in."""
    features = []
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        features = re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.MULTILINE)
    return platform.system(), platform.machine(), features or platform.node()
