"""Compiled programs on disk.

A file holds machine code and a pickle, so only the user's own files are read.
"""

import copyreg
import hashlib
import os
import pickle
import stat
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.stages import Compiled

from jaxqr.boundary.running.warning import warn

SUFFIX = ".jaxqr-program"
_MOST_STORED_BYTES = 2**29
_pickling = threading.Lock()


def private_folder() -> Path | None:
    """Return the folder, unless it is turned off, cannot be made, or is not to be trusted."""
    given = os.environ.get("JAXQR_CACHE_DIR")
    # The hosts of a cluster must compile together, so one may not load what another compiles.
    if given == "" or jax.process_count() > 1:
        return None
    try:
        folder = Path(given).expanduser() if given else platformdirs.user_cache_path("jaxqr", False)
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if _is_private(folder, folder.stat()):
            return folder
    except (OSError, RuntimeError):
        return None
    _warn_once(folder)
    return None


def _is_private(path: Path, status: os.stat_result) -> bool:
    """Whether the user owns the file, and no one else can write to it.

    Windows has no such permission bits. There only the user's own folders are trusted, which are
    private unless the user has opened them up.
    """
    if not hasattr(os, "geteuid"):
        own = Path.home(), platformdirs.user_cache_path()
        return any(path.resolve().is_relative_to(folder.resolve()) for folder in own)
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def _warn_once(folder: Path) -> None:
    warn(
        f"Another user owns {folder} or may write to it, so no compiled program is kept there. "
        "Set JAXQR_CACHE_DIR to a private folder: one with chmod 700, or on Windows one inside "
        "your home folder.",
        UserWarning,
    )


def _checksum(file: Path, content: bytes) -> bytes:
    """The checksum covers the file's name too, so a renamed file is rejected."""
    return hashlib.sha256(file.name.encode() + content).digest()


def read_program(file: Path) -> Compiled:
    # Here, where the caller handles any failure: a later JAX may move this module.
    from jax.experimental import serialize_executable

    with file.open("rb") as stream:
        checksum, content = stream.read(hashlib.sha256().digest_size), stream.read()
        is_private = _is_private(file, os.fstat(stream.fileno()))
        if not is_private or checksum != _checksum(file, content):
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
    """Make JAX link LAPACK, or a loaded program that calls it would crash.

    JAX links it only when it first lowers such a call, which loading a program does not do.
    """
    square = jax.ShapeDtypeStruct((1, 1), np.float32)
    jax.jit(jax.lax.linalg.lu).trace(square).lower(lowering_platforms=("cpu",))


def write_program(file: Path, program: Compiled) -> None:
    from jax.experimental import serialize_executable

    executable: Any = program.runtime_executable()
    devices = executable.local_devices()
    # Do not store a program for several CPU devices. Once loaded, it runs its collectives in any
    # order, and can deadlock.
    if len(devices) > 1 and devices[0].platform == "cpu":
        return
    place = devices[0].platform, [device.id for device in devices]
    with _automatic_layout_by_name():
        content = pickle.dumps((serialize_executable.serialize(program), *place))
    _make_room(file.parent, len(content))
    # Write to a temporary file, then rename it. It has a program's suffix, so if a killed process
    # leaves it behind, `_make_room` deletes it in time.
    descriptor, draft = tempfile.mkstemp(SUFFIX, dir=file.parent)
    try:
        with open(descriptor, "wb") as stream:
            stream.write(_checksum(file, content) + content)
        os.replace(draft, file)
    finally:
        Path(draft).unlink(missing_ok=True)


@contextmanager
def _automatic_layout_by_name() -> Iterator[None]:
    """Pickle `Layout.AUTO` as a reference, so that loading it makes no second copy.

    JAX 0.12 compares this object by identity. With a copy, a loaded program's results have types
    that equal no other array's, and any loop that carries them fails.
    """
    from jax.experimental.layout import Layout

    def reduce(layout: object) -> tuple:
        if layout is not Layout.AUTO:
            raise pickle.PicklingError("This JAX has other layouts of the same type.")
        return getattr, (Layout, "AUTO")

    kind: type = type(Layout.AUTO)
    with _pickling:
        copyreg.pickle(kind, reduce)
        try:
            yield
        finally:
            del copyreg.dispatch_table[kind]


def _make_room(folder: Path, size: int) -> None:
    """Delete the least recently used programs. Other processes may be doing the same."""
    files = []
    for file in folder.glob(f"*{SUFFIX}"):
        with suppress(OSError):
            files.append((file.stat(), file))
    for status, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
        size += status.st_size
        if size > _MOST_STORED_BYTES:
            with suppress(OSError):
                file.unlink()
