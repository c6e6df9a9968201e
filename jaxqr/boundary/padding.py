"""Pad host data to one of a few shapes, so that data of many sizes shares a program.

The added rows have no weight and the added columns are zero, so the fit is unchanged.
"""

import math
from dataclasses import replace

import jax
import numpy as np

from jaxqr.design import Matrix
from jaxqr.engine.state import Start
from jaxqr.model.fits import Fits
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import extended

# An X of more entries than the first is *large*. Its padded copy replaces the one that JAX would
# make. With more bytes than the second it is not padded, since compiling is quick beside its fit.
_SMALL_ENTRIES, _MOST_BYTES = 2**22, 2**30
# A linear program at one λ is solved in a few milliseconds at any of these shapes. So it is padded
# to the first that is large enough.
_SHAPES = ((512, 16), (128, 64), (512, 32), (64, 256), (512, 64), (4096, 16))
# For a path, smoothing or another penalty, padding costs more time. So only these shapes are used.
_TINY_SHAPES = ((64, 8), (256, 16))
# If no listed shape is large enough, n and p are rounded up. Each grows by at most an eighth, or by
# about `_SPARE_ENTRIES` entries of X if that is more.
_STEPS_PER_DOUBLING, _SPARE_ENTRIES = 8, 2**12
# The sides of a large X have this many sizes for each power of ten. They lie this far above the
# round numbers, which data often has, so that those have room to grow.
_STEPS_PER_DECADE, _HEADROOM = 20, 1.05

Shape = tuple[int, int]


def is_worthwhile(data: Data) -> bool:
    """Whether X is on the host, and can be padded at little cost."""
    leaves = jax.tree.leaves(data.X)
    if not data.X.can_pad or not all(isinstance(leaf, np.ndarray) for leaf in leaves):
        return False
    is_copied = data.on_cpu and not any(map(_is_mapped, leaves))
    is_modest = sum(leaf.nbytes for leaf in leaves) <= _MOST_BYTES
    return data.X.n_entries <= _SMALL_ENTRIES or (is_copied and is_modest)


def shape_for(data: Data, *, is_path: bool) -> Shape:
    n, p = data.X.shape
    if data.X.n_entries > _SMALL_ENTRIES:
        return _next_step(n), _next_step(p)
    shapes = _SHAPES if data.is_linear and not is_path else _TINY_SHAPES
    rounded = _rounded_up(n, _SPARE_ENTRIES // p), _rounded_up(p, _SPARE_ENTRIES // n)
    return next((each for each in shapes if n <= each[0] and p <= each[1]), rounded)


def padded_data(data: Data, shape: Shape) -> Data:
    X, y = padded_matrix(data.X, shape), extended(data.y, shape[0])
    weights = np.ones(data.y.size, y.dtype) if data.sample_weight is None else data.sample_weight
    weights, penalty = extended(weights, shape[0]), data.penalty.padded(shape[1])
    return replace(data, X=X, y=y, sample_weight=weights, penalty=penalty)


def padded_matrix(X: Matrix, shape: Shape) -> Matrix:
    return X.padded(shape, _rounded_up)


def padded_start(start: Start, shape: Shape) -> Start:
    dual = None if start.dual is None else extended(start.dual, shape[0])
    return start._replace(coef=extended(start.coef, shape[1]), dual=dual)


def trimmed(fits: Fits, n: int, p: int) -> Fits:
    """Remove the padding from the fits.

    A safe rule keeps a column of padding only if it keeps every column, so capping `n_kept` at p
    gives the right count.
    """
    n_kept = fits.n_kept.clip(max=p)
    return replace(fits, coef=fits.coef[..., :p], dual=fits.dual[..., :n], n_kept=n_kept)


def _next_step(size: int) -> int:
    steps = math.ceil(_STEPS_PER_DECADE * math.log10(size / _HEADROOM))
    return max(size, int(_HEADROOM * 10 ** (steps / _STEPS_PER_DECADE)))


def _is_mapped(array: object) -> bool:
    return isinstance(array, np.memmap) or (
        isinstance(array, np.ndarray) and _is_mapped(array.base)
    )


def _rounded_up(size: int, spare: int = 0) -> int:
    """Round up to a multiple of a power of two, and no further than the next such power."""
    power = 1 << (size - 1).bit_length()
    step = min(power, max(1, power // (2 * _STEPS_PER_DOUBLING), 1 << spare.bit_length() >> 1))
    return -(-size // step) * step
