"""Cross-validate down the default grid, a run of λ at a time, until more would be useless."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.boundary.store import stored
from jaxqr.boundary.tracing import repeat_at_most
from jaxqr.engine.grid import Grid
from jaxqr.engine.state import Start
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import divide, indices

# The best λ is safely behind once this many have followed it, and the support has grown to twice
# the best one's plus the second number. Patience alone fails if large columns of noise enter first.
_PATIENCE, _GROWTH = 8, 50
# Nor may the search end above this many times the noise level of the smaller columns.
_NOISE_MULTIPLE = 1.5
# Past the end of the grid, a λ must lower the loss by this share for the search to go on.
_LEAST_GAIN = 1e-5
# The λ in a run. On an X with few entries, starting a run costs more than a few needless fits.
_RUN, _SMALL_RUN, _SMALL_ENTRIES = 10, 20, 2**17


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
    """The λ that were tried, and every fold's scores. A level that has ended repeats its last λ.

    `positions` are their places in the runs, and `n_tried` is the most that any level tried.
    """

    lams: Array
    scores: Scores
    positions: Array
    n_tried: Array


class _Search(NamedTuple):
    """`ends` is each level's last position, or the number of λ while it is still unknown."""

    lams: Array
    scores: Scores
    starts: Start
    ends: Array
    n_done: Array
    run: Array
    goes_on: Array


def search(fit_folds: FitFolds, data: Data, grid: Grid, n_folds: int) -> Searched:
    """Go down the grid, and while the best λ is the last, up to as far again."""
    size, (n, p) = grid.lams.shape[-1], data.X.shape
    # An accelerator fits a whole grid side by side, and a small support could never end the search.
    is_whole = not data.on_cpu or min(n, p) <= _GROWTH
    width = size if is_whole else min(size, _SMALL_RUN if n * p <= _SMALL_ENTRIES else _RUN)

    def step(state: _Search) -> _Search:
        return _after_run(state, *fit_folds(state.run, state.starts), grid)

    state = _before_runs(grid, (n, p), n_folds, width)
    n_runs = state.lams.shape[-1] // width
    return _tried(repeat_at_most(n_runs, lambda state: state.goes_on, step, state))


@partial(stored, static_argnums=(1, 2, 3))
def _before_runs(grid: Grid, shape: tuple[int, int], n_folds: int, width: int) -> _Search:
    (*levels, size), dtype = grid.lams.shape, grid.lams.dtype
    n_more = -(-2 * size // width) * width - size
    ratio = lax.stop_gradient(grid.lams[..., -1:] / grid.lams[..., -2:-1])
    more = grid.lams[..., -1:] * ratio ** (1 + indices(n_more)).astype(dtype)
    lams = jnp.concatenate([grid.lams, more], axis=-1)
    blank = partial(jnp.zeros, (n_folds, *lams.shape))
    scores = Scores(blank(dtype), jnp.zeros(n_folds, dtype), *map(blank, (bool, jnp.int32, bool)))
    # A start of NaN is passed over.
    lasts: tuple[list[int], ...] = [shape[1]], [], [shape[0]], [], []
    starts = Start(*(jnp.full((n_folds, *levels, *last), jnp.nan, dtype) for last in lasts))
    ends = jnp.full(levels, lams.shape[-1], jnp.int32)
    return _Search(lams, scores, starts, ends, jnp.int32(0), lams[..., :width], jnp.bool_(True))


@stored
def _after_run(state: _Search, found: Scores, starts: Start, grid: Grid) -> _Search:
    def written(whole: Array, part: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(whole, part, state.n_done, -1)

    (length, width), lams = (state.lams.shape[-1], state.run.shape[-1]), state.lams
    scores, n_done = jax.tree.map(written, state.scores, found), state.n_done + width
    scores, places = scores._replace(weight=found.weight), indices(length)
    is_last = _is_enough(*lax.stop_gradient((scores, lams, grid))) | (places == length - 1)
    # The λ before the first that is capped is the last.
    candidates = jnp.where(scores.is_capped.any(axis=0), jnp.maximum(places - 1, 0), length)
    ends = jnp.where(is_last & (places < n_done), jnp.minimum(candidates, places), candidates)
    ends = jnp.minimum(state.ends, ends.min(axis=-1))
    # A level that has ended is given λ_max, where there is nothing to fit.
    is_open, run = ends == length, lax.dynamic_slice_in_dim(lams, n_done, width, -1)
    run = jnp.where(is_open[..., None], run, 2 * lams[..., :1])
    return _Search(lams, scores, lax.stop_gradient(starts), ends, n_done, run, is_open.any())


def _is_enough(scores: Scores, lams: Array, grid: Grid) -> Array:
    """Return, for each λ, whether the search may end there."""
    shares = divide(scores.weight, jnp.sum(scores.weight)).reshape(-1, *[1] * lams.ndim)
    loss, axis = jnp.sum(shares * scores.loss, axis=0), lams.ndim - 1
    loss = jnp.where(scores.converged.all(axis=0) & jnp.isfinite(loss), loss, jnp.inf)
    before = jnp.roll(lax.cummin(loss, axis), 1, axis).at[..., 0].set(jnp.inf)
    places, sizes = indices(lams.shape[-1]), jnp.mean(scores.size, axis=0)
    best = lax.cummax(jnp.where(loss < before, places, 0), axis)
    is_behind = (places - best >= _PATIENCE) & (
        sizes >= 2 * jnp.take_along_axis(sizes, best, axis) + _GROWTH
    )
    is_deep = lams <= _NOISE_MULTIPLE * grid.noise_level[..., None]
    is_flat = (places >= grid.lams.shape[-1] - 1) & ~(loss < before * (1 - _LEAST_GAIN))
    return (is_behind & is_deep) | is_flat


@stored
def _tried(state: _Search) -> Searched:
    positions = jnp.minimum(indices(state.lams.shape[-1]), state.ends[..., None])

    def taken(by_fold: Array) -> Array:
        return by_fold if by_fold.ndim == 1 else jnp.take_along_axis(by_fold, positions[None], -1)

    lams = jnp.take_along_axis(state.lams, positions, -1)
    return Searched(lams, jax.tree.map(taken, state.scores), positions, state.ends.max() + 1)
