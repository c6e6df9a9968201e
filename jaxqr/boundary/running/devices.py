"""Which device a call will run on."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from jaxqr.boundary.running.forks import check_not_forked
from jaxqr.boundary.running.tracing import concrete_arrays

Result = TypeVar("Result")

_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")


@dataclass
class _Placement:
    """Where a direct call has moved: `cpu` is None until it leaves the default device.

    Its results may be `pinned` to the CPU, because the default device could not hold them.
    """

    stack: ExitStack
    cpu: Any = None
    is_pinned: bool = False


_placement: ContextVar[_Placement | None] = ContextVar("placement", default=None)


def platform_of(arrays: object) -> str:
    """Return the arrays' platform, preferring a committed array's, or else the default device's."""
    if held := concrete_arrays(arrays):
        chosen = max(held, key=lambda leaf: leaf.committed)
        return min(device.platform for device in chosen.devices())
    device = jax.default_device.value or jax.default_backend()
    return device if isinstance(device, str) else device.platform


@contextmanager
def choosing_device() -> Iterator[_Placement]:
    """Let `choose_platform` make the CPU the default device, for the rest of this block."""
    with ExitStack() as stack:
        stack.callback(_placement.reset, _placement.set(placement := _Placement(stack)))
        yield placement


def on_chosen_device(call: Callable[[], Result]) -> Result:
    """Make a direct call. Wherever it runs, its results end up where JAX's own would."""
    with choosing_device() as placement:
        result = call()
    if placement.cpu is None:
        return result

    def returned(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or leaf.committed:
            return leaf
        if placement.is_pinned:
            return jax.device_put(leaf, placement.cpu)
        return jax.device_put(np.asarray(leaf))

    return jax.tree.map(returned, result)


def choose_platform(arrays: object, dtype: np.dtype, *, prefers_host: bool) -> str:
    """Return the platform for a call on these arrays. A direct call may first move to the CPU.

    It does if the default device lacks the dtype. It also does if it `prefers_host`, unless the
    user has chosen a device, by naming one or by passing JAX's arrays.
    """
    placement, default = _placement.get(), platform_of(None)
    if placement is not None and default != "cpu":
        is_lacking = dtype == np.float64 and default not in _WITH_FLOAT64
        is_free = jax.default_device.value is None and not concrete_arrays(arrays)
        if is_lacking or (prefers_host and is_free):
            placement.cpu, placement.is_pinned = _host(default, is_needed=is_lacking), is_lacking
            placement.stack.enter_context(jax.default_device(placement.cpu))
    platform = platform_of(arrays)
    if dtype == np.float64 and platform not in _WITH_FLOAT64:
        raise ValueError(
            f"The data is in float64, which a {platform.upper()} lacks. Convert X and y to "
            "float32, or pass NumPy arrays outside jit, vmap and grad to fit on the CPU."
        )
    return platform


@contextmanager
def in_float64() -> Iterator[None]:
    """Allow float64. If the default device lacks it, as a TPU does, use this host's CPU."""
    check_not_forked()
    with ExitStack() as stack:
        if (platform := platform_of(None)) not in _WITH_FLOAT64:
            stack.enter_context(jax.default_device(_host(platform, is_needed=True)))
        stack.enter_context(jax.enable_x64(True))
        yield


def _host(platform: str, *, is_needed: bool) -> Any:
    """Return this host's CPU, or None if `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        if is_needed:
            raise ValueError(
                f"This needs float64, which {platform} lacks. Add cpu to JAX_PLATFORMS."
            ) from None
        return None
