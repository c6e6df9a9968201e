"""The name of a stored program: a hash of everything that shapes it."""

import hashlib
import io
import os
import pickle
import platform
import re
import sys
from collections.abc import Hashable
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np

# A pickle records a class or a function by name, not by its code. So a key may hold only those of
# these packages, whose source or version is part of the key.
_COVERED = ("jaxqr", "jax", "jaxlib", "numpy", "builtins", "copyreg")


class _KeyPickler(pickle.Pickler):
    def persistent_id(self, value: Any) -> str | None:
        if isinstance(value, type | FunctionType) and not _is_covered(value):
            raise pickle.PicklingError(f"{value} could change without changing the key.")
        is_device = isinstance(value, jax.Device)
        return f"{value.platform} {value.device_kind} {value.id}" if is_device else None


def _is_covered(value: type | FunctionType) -> bool:
    return value.__module__.partition(".")[0] in _COVERED


def digest(call: Hashable) -> str:
    """Hash all that shapes a program. A `repr` could leave something out, and a pickle cannot."""
    if _SOURCE is None:
        raise FileNotFoundError("Without jaxqr's source, a key could outlive the code.")
    stream = io.BytesIO()
    pickler = _KeyPickler(stream)
    # Without its memo, a pickle does not depend on which equal values are the same object.
    pickler.fast = True
    pickler.dump((call, _SOURCE, _versions(), _processor(), _compiler_settings()))
    return hashlib.sha256(stream.getvalue()).hexdigest()


def _source() -> bytes | None:
    """Return None if there is no source to read, as in a frozen application."""
    root = Path(__file__).parents[2]
    with suppress(OSError):
        texts = [file.read_bytes() for file in sorted(root.rglob("[!.]*.py"))]
        return hashlib.sha256(b"\0".join(texts)).digest() if texts else None
    return None


# Read on import, since the files may be edited or upgraded while this code runs.
_SOURCE = _source()


def _versions() -> tuple[object, ...]:
    back_end = jax.local_devices()[0].client.platform_version
    return sys.version, jax.__version__, jaxlib.__version__, np.__version__, back_end


def _compiler_settings() -> tuple[object, ...]:
    """Return XLA's flags and the hardware. Cores count, as XLA splits large kernels among them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return flags, cores, jax.local_devices(), _topology()


def _topology() -> int | None:
    """Return a fingerprint of the accelerators, or None on a CPU.

    Two GPUs of one kind can differ in their cores, memory and links, and XLA compiles for those.
    JAX has no stable interface for this. If the call fails, the program is not stored.
    """
    devices = jax.local_devices()
    if devices[0].platform == "cpu":
        return None
    return import_module("jaxlib.xla_client").get_topology_for_devices(devices).fingerprint()


@cache
def _processor() -> tuple[object, ...]:
    """Identify the CPU, since machines that share a home folder also share its programs.

    If the CPU's features cannot be read, the host's name is used instead.
    """
    features = []
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        features = re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.MULTILINE)
    return platform.system(), platform.machine(), features or platform.node()
