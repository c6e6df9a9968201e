"""Cross-validate down the default grid, a run of λ at a time, until more would be useless.

The bookkeeping is written for an array module `xp`. In a direct call that is NumPy, which compiles
nothing.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxqr.boundary.running.tracing import array_module, repeat_at_most
from jaxqr.engine.grid import Grid
from jaxqr.engine.state import Start
from jaxqr.model.problem import Data

# The best λ is safely behind once this many have followed it, and either the support has grown to
# twice the best one's plus the second number, or the loss has risen by the third, as a share.
_PATIENCE, _GROWTH, _RISE = 8, 50, 0.1
# On very wide data each λ costs far more than the last. So the patience is halved once the support
# is this many times what it has to be.
_CROWDED = 1.5
# Past the end of the grid, a λ must lower the loss by this share for the search to go on.
_LEAST_GAIN = 1e-5
# The most λ in a run. Starting one costs about as much as the second number of fits.
_LONGEST_RUN, _SHORTEST_RUN = 20, 2
# On an X with no more entries than this, starting a run costs so much that all are long.
_SMALL_ENTRIES = 2**17


class Scores(NamedTuple):
    """How a fold's fits did, by λ. `weight` is its held-out weight, and `size` a fit's support."""

    loss: Array
    weight: Array
    converged: Array
    size: Array
    is_capped: Array


# Takes a run of λ and every fold's start. Returns their scores, and the starts for the next run.
FitFolds = Callable[[Array, Start], tuple[Scores, Start]]


class Searched(NamedTuple):
    """The λ that were tried, every fold's scores, and where each λ is in the runs put end to end.

    A level that has ended repeats its last λ, up to the length of the longest. If the search is
    traced, that is the most that it could try.
    """

    lams: Array
    scores: Scores
    sources: Array


class _Progress(NamedTuple):
    """The first `n_done` λ have been scored, and the next run is to score `n_next` more.

    `ends` is each level's last position, or the number of λ while that is unknown.
    """

    scores: Scores
    sources: Array
    starts: Start
    ends: Array
    n_runs: Array
    n_done: Array
    n_next: Array


def run_length(data: Data, grid_size: int) -> int:
    """With a small support the whole grid is quick, and an accelerator fits it all side by side."""
    is_whole = min(data.X.shape) <= _GROWTH or not data.on_cpu
    return grid_size if is_whole else min(grid_size, _LONGEST_RUN)


def search(fit_folds: FitFolds, data: Data, grid: Grid, n_folds: int) -> Searched:
    """Go down the grid, and while the best λ is the last, up to as far again."""
    xp, (n, p), size = array_module(), data.X.shape, grid.lams.shape[-1]
    grid, places = jax.tree.map(xp.asarray, grid), np.arange(2 * size, dtype=np.int32)
    ratio, steps = grid.lams[..., -1:] / grid.lams[..., -2:-1], 1 + places[:size]
    lams = xp.concatenate([grid.lams, grid.lams[..., -1:] * ratio ** steps.astype(ratio.dtype)], -1)
    grid = grid._replace(needed=xp.zeros_like(grid.needed)) if min(n, p) <= _GROWTH else grid
    width = run_length(data, size)
    shortest = width if width == size or n * p <= _SMALL_ENTRIES else _SHORTEST_RUN

    def step(state: _Progress) -> _Progress:
        # A run has a fixed width, so a short one repeats its last λ. A level that has ended gets a
        # λ above λ_max, where there is nothing to fit.
        ids = xp.minimum(state.n_done + xp.minimum(places[:width], state.n_next - 1), places[-1])
        is_open = state.ends[..., None] == places.size
        found, starts = fit_folds(
            xp.where(is_open, lams[..., ids], 2 * lams[..., :1]), state.starts
        )

        is_new, own = places >= state.n_done, xp.clip(places - state.n_done, 0, width - 1)
        scores = _by_lam(lambda old, new: xp.where(is_new, new[..., own], old), state.scores, found)
        n_done = state.n_done + state.n_next
        ends, n_needed = _verdict(xp, scores, lams, grid, n_done, p)
        ends = xp.minimum(state.ends, ends)
        n_next = xp.clip(xp.max(xp.where(ends == places.size, n_needed, 0)), shortest, width)
        sources = xp.where(is_new, state.n_runs * width + own, state.sources)
        return _Progress(scores, sources, starts, ends, state.n_runs + 1, n_done, n_next)

    levels, dtype = lams.shape[:-1], lams.dtype
    blanks = (np.zeros((n_folds, *lams.shape), kind) for kind in (dtype, bool, np.int32, bool))
    scores = Scores(next(blanks), np.zeros(n_folds, dtype), *blanks)  # type: ignore[arg-type]
    # A start of NaN is passed over.
    lasts: tuple[list[int], ...] = [p], [], [n], [], []
    starts = Start(*(xp.full((n_folds, *levels, *last), np.nan, dtype) for last in lasts))
    counts = (xp.asarray(each, np.int32) for each in (np.full(levels, places.size), 0, 0, width))
    state = repeat_at_most(
        -(-places.size // shortest),
        lambda state: xp.any(state.ends == places.size),
        step,
        _Progress(scores, xp.asarray(places), starts, *counts),
    )
    kept = xp.minimum(places[: state.ends.max() + 1 if xp is np else None], state.ends[..., None])
    scores = _by_lam(lambda field: xp.take_along_axis(field, kept[None], -1), state.scores)
    return Searched(xp.take_along_axis(lams, kept, -1), scores, state.sources[kept])


def _by_lam(function: Callable[..., Array], *scores: Scores) -> Scores:
    """Map over the fields that have an axis for λ. The weights are those of the last scores."""
    fields = jax.tree.map(function, *(each._replace(weight=None) for each in scores))  # type: ignore[arg-type]
    return fields._replace(weight=scores[-1].weight)


def _verdict(
    xp: ModuleType, scores: Scores, lams: Array, grid: Grid, n_done: Array, p: int
) -> tuple[Array, Array]:
    """Return each level's end as in `_Progress`, and how many more λ it is likely to need."""
    places = np.arange(length := lams.shape[-1], dtype=np.int32)
    loss = xp.sum(scores.weight.reshape(-1, *[1] * lams.ndim) * scores.loss, axis=0)
    loss = xp.where(scores.converged.all(axis=0) & xp.isfinite(loss), loss, np.inf)
    least, sizes = xp.minimum.accumulate(loss, axis=-1), scores.size.mean(axis=0)
    before = xp.where(places > 0, xp.roll(least, 1, axis=-1), np.inf)
    best = xp.maximum.accumulate(xp.where(loss < before, places, 0), axis=-1)
    to_wait = best + _PATIENCE - places
    enough = 2 * xp.take_along_axis(sizes, best, -1) + _GROWTH
    to_grow, to_wait = (
        enough - sizes,
        to_wait - (sizes >= _CROWDED * enough) * np.int32(_PATIENCE // 2),
    )
    is_behind = (to_wait <= 0) & ((to_grow <= 0) | (loss > least * (1 + _RISE)))
    is_deep = lams <= grid.needed[..., None]
    is_flat = (places >= grid.lams.shape[-1] - 1) & ~(loss < before * (1 - _LEAST_GAIN))
    is_last = (is_behind & is_deep) | is_flat | (places == length - 1)
    ends = xp.where(is_last, places, length)
    ends = xp.where(scores.is_capped.any(axis=0), xp.maximum(places - 1, 0), ends)

    now = xp.minimum(n_done, length) - 1
    rate = xp.maximum(sizes[..., now] - sizes[..., xp.maximum(now - 2, 0)], 1) / 2
    to_grow = xp.minimum(1 + to_grow[..., now] / rate, _LONGEST_RUN // 2).astype(np.int32)
    to_grow = xp.where(enough[..., now] > p, _LONGEST_RUN, to_grow)
    to_sink = xp.sum(~is_deep, axis=-1, dtype=np.int32) - now
    to_crowd = xp.log(_CROWDED * enough[..., now] / (1 + sizes[..., now])) / xp.log1p(
        rate / (1 + sizes[..., now] - rate).clip(1)
    )
    to_crowd = xp.maximum(1 + to_crowd.astype(np.int32), to_wait[..., now] - _PATIENCE // 2)
    needed = xp.maximum(xp.maximum(xp.minimum(to_wait[..., now], to_crowd), to_grow), to_sink)
    return xp.where(places < n_done, ends, length).min(axis=-1), needed
