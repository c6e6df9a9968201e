"""Quantile regression with fixed effects, and its slopes' errors, with no dense dummies.

It serves `summary`, which is never traced. So the rows are sorted and summed in NumPy.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import entr

from jaxqr.array_types import VectorLike, as_leaf
from jaxqr.boundary.arguments import check_call, checked_weights
from jaxqr.boundary.call import Call
from jaxqr.boundary.inputs.clusters import Numbered, without_nested
from jaxqr.boundary.inputs.frames import listed
from jaxqr.boundary.programs.options import program
from jaxqr.boundary.programs.store import stored
from jaxqr.boundary.running.memory import check_memory
from jaxqr.boundary.running.meshes import composable
from jaxqr.boundary.running.tracing import map_fits
from jaxqr.design import Dense, normal, side_by_side
from jaxqr.design.factors import FewPerRow
from jaxqr.inference import density, limits
from jaxqr.inference.regression.ties import Ties
from jaxqr.inference.result import Inference, from_root
from jaxqr.inference.status import Status, highest, message, warn_of
from jaxqr.model.fits import Fits
from jaxqr.model.problem import Data

# A covariate is dependent if the effects and the earlier covariates leave this share of its length.
_DEPENDENT = 1e-7
# A person can be split into halves that both inform the slopes if they have this many rows.
_SPLITTABLE = 4
# The bias is averaged over as many splits as make this many rows, but no more than the second.
_SPLIT_ROWS, _MOST_SPLITS = 150_000, 10


class Panel(NamedTuple):
    """The covariates, with a name for each, and each factor's name and level for every row.

    The first factor has the most levels, which are called *persons*.
    """

    X: np.ndarray
    y: np.ndarray
    weights: VectorLike | None
    names: list[str]
    factors: dict[str, np.ndarray]


class PanelFit(NamedTuple):
    """The arrays have an axis for the levels first.

    Attributes:
        slopes, root, rank, df, statuses: As `from_root` takes them.
        effects: For each factor. Those of all but the first start at zero. NaN has no weight.
        means: Each person's mean covariates, weighted by the density.
        variances: Of each person's effect if the slopes were known, over τ(1 - τ).
        n_rows: Each person's rows with any weight. It has no axis for the levels.
        tags: As in `Ties`.
    """

    tau: np.ndarray
    slopes: np.ndarray
    root: np.ndarray
    rank: float | None
    df: np.ndarray
    statuses: np.ndarray
    effects: list[np.ndarray]
    means: np.ndarray
    variances: np.ndarray
    n_rows: np.ndarray
    n_clusters: int | None
    tags: list[np.ndarray]

    def inference(self, is_scalar: bool, *, has_intercept: bool = False) -> Inference:
        rank = None if self.rank is None else np.float64(self.rank)
        levels = zip(self.slopes, self.root, self.df, self.tau, self.statuses, strict=True)
        found = [_inference(*each, rank, has_intercept) for each in levels]
        return jax.tree.map(lambda *a: np.asarray(a[0]) if is_scalar else np.stack(a), *found)

    def with_dummies(self, position: int) -> "PanelFit":
        """Add an intercept, and before the slope at `position` a dummy for each later person."""
        (n_levels, m), d = self.variances.shape, self.slopes.shape[1]
        advice = 'Absorb the factor instead, as in "y ~ x | person".'
        if not self.n_rows.all():
            raise ValueError(f"A level of the factor has no row with any weight. {advice}")
        check_memory(48 * n_levels * m * (m + self.root.shape[2]), "The covariance", advice)
        units = 1 if self.rank is None else self.tau[:, None] * (1 - self.tau[:, None])
        own = np.sqrt(units * self.variances)[..., None] * np.eye(m)
        roots = np.concatenate([-self.means @ self.root, own], axis=2)
        effects = self.effects[0] - self.effects[0][:, :1] * (np.arange(m) > 0)
        roots[:, 1:] -= roots[:, :1]
        sizes = np.minimum(self.n_rows, self.n_rows[0]) * 1.0
        is_few = _few_beyond(sizes, self.n_rows.sum() * 1.0, self.tau[:, None])
        doubts = np.where(is_few, Status.FEW_BEYOND, self.statuses.max(axis=1, initial=0)[:, None])
        doubts = np.where(self.n_clusters is None, doubts, Status.FEW_CLUSTERS).astype(np.int32)
        order = np.r_[d, np.arange(position), d + np.arange(1, m), np.arange(position, d)]

        def merged(of_slopes: np.ndarray, of_persons: np.ndarray) -> np.ndarray:
            return np.concatenate([of_slopes, of_persons], axis=1)[:, order]

        return self._replace(
            slopes=merged(self.slopes, effects),
            root=merged(np.pad(self.root, ((0, 0), (0, 0), (0, m))), roots),
            df=merged(self.df, np.full((n_levels, m), self.n_rows.sum() - m - d)),
            statuses=merged(self.statuses, doubts),
        )

    def warn(self, names: list[str]) -> None:
        facts = {"rows": self.n_rows.sum(), "clusters": self.n_clusters}
        remedy = "Add a little uniform noise to y."
        warn_of(self.statuses, as_leaf(self.tau), names, remedy=remedy, **facts)


@composable
def fit_panel(
    panel: Panel, tau: VectorLike, method: str, clusters: Numbered | None, seeds: np.ndarray | None
) -> PanelFit:
    """`method` is "auto", "ker" or "bootstrap". The last has a seed for each of its draws."""
    persons, *others = panel.factors.values()
    m, d, widths = persons.max() + 1, panel.X.shape[1], [a.max() + 1 for a in others]
    if not normal.is_solvable([(2 * m, 1), (d + sum(widths), None)]):
        limit = min(normal.MOST_REDUCED, normal.MOST_PAIRS // (2 * m))
        raise ValueError(
            f"Beside the {m} effects of {next(iter(panel.factors))} there are {d + sum(widths)} "
            f"other effects and slopes. The limit is {limit}. Merge some levels, or drop a factor."
        )
    given = jax.tree.map(
        np.asarray, checked_weights(panel.weights, np.dtype(float), persons.size)[0]
    )
    weights = np.ones(persons.size) if given is None else given / given.max()
    n_rows = np.bincount(persons, weights > 0).astype(int)
    # A person's only row is fitted by their effect, and says nothing about the slopes.
    is_used = (weights > 0) & (n_rows[persons] > 1)
    ties = Ties.of([persons, *others], weights > 0)
    call = _call(panel, persons, ties, np.atleast_1d(tau))
    levels = np.asarray(call.data.tau)
    size = d + np.sum(n_rows > 1) + sum(int(each.sum()) for each in ties.is_free[1:])
    if is_used.sum() < size + d + 2:
        raise ValueError(
            f"Too few rows: {next(iter(panel.factors))} has {m} labels on {persons.size} rows, "
            "which leaves too little variation for the slopes. Are its values labels?"
        )
    demeaned = partial(_demeaned, call.data, as_leaf(panel.X))
    _check_rank(panel, weights, np.asarray(demeaned(weights**2)))

    fits = jax.tree.map(lambda field: np.asarray(field)[:, 0], call.fit())
    effects = np.split(fits.coef[:, d:], np.cumsum([2 * m, *widths])[:-1], axis=1)
    effects = _normalised(fits.intercept, [effects[0][:, :m], *effects[1:]], panel, weights)
    ways = None if clusters is None else np.asarray(clusters.numbers)
    if ways is not None and len(ways) > 1:
        ways = np.asarray(without_nested(clusters)[0])  # type: ignore[arg-type]
    n_clusters = None if ways is None else min(np.unique(way[is_used]).size for way in ways)
    if n_clusters is not None and n_clusters < 2:
        raise ValueError(message(Status.FEW_CLUSTERS, clusters=n_clusters))

    sandwiches = []
    for k, fit in enumerate(fits):
        own = (each[k][codes] for each, codes in zip(effects, panel.factors.values(), strict=True))
        residuals = weights * np.nan_to_num(panel.y - panel.X @ fit.coef[:d] - sum(own))
        densities, level, is_tied = _kernel(residuals, is_used, size, fit.tau, method == "auto")
        within = np.asarray(demeaned(densities * weights**2))
        sandwiches.append(_Sandwich.of(panel, within, weights, densities, level, is_tied))
    influences = np.stack([each.influence for each in sandwiches])
    errors = np.stack(
        [np.sqrt(a.level * (1 - a.level)) * _lengths(a.influence) for a in sandwiches]
    )
    df, behind = np.full(errors.shape, is_used.sum() - size * 1.0), None
    if ways is None or n_clusters is None:
        root, rank = _common_root(influences), None
        root *= (errors / np.sqrt(levels * (1 - levels))[:, None] / _lengths(root))[..., None]
    else:
        scores = np.divide(
            fits.dual, given if given is not None else 1, where=is_used, out=0 * fits.dual
        )
        root, rank = _sums(influences * scores[:, None], ways), n_clusters - 1.0
        df = np.clip(1 / np.sum((root / _lengths(root)[..., None]) ** 4, axis=-1), 1, rank)
        # A person's own effect absorbs much of their score, which in a tail makes these too small.
        ratios = errors / _lengths(root) * (method == "auto")
        root *= np.maximum(ratios, np.sqrt(1 + 1 / rank))[..., None]
        behind = np.min([_effective(_sums(influences**2, way[None])) for way in ways], axis=0)
    converged = fits.converged
    if seeds is not None:
        draws = _bootstrap(call, ways, seeds)
        converged &= draws.converged.mean(axis=0)[:, 0] > 0.9
        moves = np.asarray(draws.coef)[:, :, 0, :d].transpose(1, 2, 0) * (
            1 if ways is None else len(ways)
        )
        root = (moves - moves.mean(axis=-1, keepdims=True)) / np.sqrt(len(seeds) - 1)
        rank = min(len(seeds) - 1.0, rank or np.inf)

    is_splittable = np.mean(n_rows[persons[is_used]] >= _SPLITTABLE) > 0.5
    if method == "auto" and is_splittable and d:
        biases = _biases(panel, weights, ties, fits)
        biases /= np.sqrt(levels * (1 - levels))[:, None] if rank is None else 1
        root = np.concatenate([root, biases[..., None]], axis=-1)
    faults = {
        Status.NOT_CONVERGED: ~converged,
        Status.NO_DENSITY: np.array([each.is_tied for each in sandwiches]),
        Status.SHORT_PANEL: ~is_splittable & (levels != 0.5),
        Status.EXTREME_TAU: is_used.sum() * np.minimum(levels, 1 - levels) * 1.0001 < size - d,
    }
    counts = is_used.sum() * 1.0, None if n_clusters is None else n_clusters * 1.0
    statuses = np.array(_statuses(levels, faults, _effective(influences**2), behind, *counts))
    means, variances = (np.stack(each) for each in zip(*(a[-2:] for a in sandwiches), strict=True))
    slopes = fits.coef[:, :d]
    return PanelFit(
        levels, slopes, root, rank, df, statuses, effects, means, variances, n_rows, n_clusters,
        ties.tags,
    )  # fmt: skip


def _call(panel: Panel, persons: np.ndarray, ties: Ties, tau: np.ndarray) -> Call:
    """There are columns for twice the persons, so that the fit to their halves compiles nothing."""
    first, *others = panel.factors.values()
    widths = 2 * (first.max() + 1), *(each.max() + 1 for each in others)
    entries = (1.0 * own[a] for own, a in zip(ties.is_free, [first, *others], strict=True))
    factors = zip([persons, *others], entries, widths, strict=True)
    parts = [Dense(as_leaf(panel.X))] * bool(panel.names)
    X = side_by_side(
        [*parts, *(FewPerRow.of(a[None], b[None], int(width)) for a, b, width in factors)]
    )
    options: dict[str, Any] = {"sample_weight": panel.weights, "solver": "interior"}
    return check_call(X, panel.y, tau, prefers_host=True, **options).placed()


@program
def _demeaned(data: Data, X: Array, weights: Array) -> Array:
    """Return the residuals of X's weighted regression on the factors."""
    pieces = [piece for piece in data.X.pieces() if piece.columns is not None]
    equations = normal.Normal.of([*pieces, normal.Piece(1, jnp.ones_like(weights)[:, None])])
    size, first = equations.order.size, X.shape[1]
    solve, _ = equations.inverse(weights, jnp.zeros(size), jnp.arange(size) < size - 1, data.on_cpu)

    def residual(column: Array) -> Array:
        for _ in range(2):
            effects = solve(jnp.append(data.X.rmatvec(weights * column)[first:], 0))[:-1]
            column -= data.X.matvec(jnp.pad(effects, (first, 0)))
        return column

    return jax.lax.map(residual, X.T)


def _check_rank(panel: Panel, weights: np.ndarray, within: np.ndarray) -> None:
    """`within` has a row for each demeaned covariate."""
    if not panel.names:
        return
    sizes = np.array([_lengths(weights * (a - a[weights.argmax()])) for a in panel.X.T])
    lengths, factors = _lengths(weights * within), listed([*panel.factors])
    for j in np.flatnonzero(lengths <= _DEPENDENT * sizes + 1e-14 * _lengths(weights * panel.X.T)):
        raise ValueError(
            f"{panel.names[j]} does not vary once the effects of {factors} are removed, so its "
            "slope cannot be told from them. Drop it."
        )
    r = np.linalg.qr((weights * within / lengths[:, None]).T, mode="r")
    for j in np.flatnonzero(np.abs(np.diagonal(r)) <= _DEPENDENT):
        partners = f" and the effects of {factors}"
        raise ValueError(message(Status.RANK_DEFICIENT, column=panel.names[j], partners=partners))


def _normalised(
    intercept: np.ndarray, effects: list[np.ndarray], panel: Panel, weights: np.ndarray
) -> list[np.ndarray]:
    """Move the intercept, and each later factor's first effect, into the persons' effects."""
    has_weight = [np.bincount(codes, weights) > 0 for codes in panel.factors.values()]
    shifts = [each[:, [own.argmax()]] for each, own in zip(effects, has_weight, strict=True)]
    shifts[0] = -intercept[:, None] - sum(shifts[1:])
    triples = zip(effects, shifts, has_weight, strict=True)
    return [np.where(own, each - shift, np.nan) for each, shift, own in triples]


def _kernel(
    residuals: np.ndarray, is_used: np.ndarray, size: int, tau: float, skips_fit: bool
) -> tuple[np.ndarray, float, bool]:
    """Return the densities of `density.by_kernel`, their level, and whether y is tied."""
    used, n = residuals[is_used], is_used.sum()
    counted = used[np.argpartition(np.abs(used), size)[size:]] if skips_fit else used
    # Beyond one row of each person, a more extreme level gives the same fit and errors.
    edge = min(size / n, 0.5)
    level = float(np.clip(tau, edge, 1 - edge)) if skips_fit else float(tau)
    spread = min(counted.std(ddof=1), np.ptp(np.quantile(counted, [0.25, 0.75])) / 1.34)
    is_tied = np.sum(np.abs(used) <= 1e-8 * np.abs(used).mean()) > size + density.TIED_SHARE * n
    width = float(_unit_width(np.float64(level), n * 1.0)) * (spread or np.abs(used).mean() or 1)
    # The floor keeps a person whose rows are all far from the fit.
    heights = np.maximum(np.exp(-((residuals / width) ** 2) / 2), 1e-12)
    return heights / (width * np.sqrt(2 * np.pi)), level, bool(is_tied)


class _Sandwich(NamedTuple):
    """One level. `influence` is each row's on each slope per unit of score, `[slopes, rows]`."""

    influence: np.ndarray
    level: float
    is_tied: bool
    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(
        cls, panel: Panel, within: np.ndarray, weights: np.ndarray, densities: np.ndarray,
        level: float, is_tied: bool,
    ) -> "_Sandwich":  # fmt: skip
        rows, persons = weights * within, next(iter(panel.factors.values()))
        scales = _lengths(rows)[:, None]
        hessian = (densities * (rows := rows / scales)) @ rows.T
        squares, heights = _sums(np.stack([weights**2, densities * weights**2]), persons[None])
        means = np.zeros((squares.size, len(rows)))
        means[persons] = panel.X - within.T
        variances = np.divide(squares, heights**2, np.full_like(squares, np.nan), where=squares > 0)
        return cls(np.linalg.inv(hessian) / scales @ rows, level, is_tied, means, variances)


def _common_root(influences: np.ndarray) -> np.ndarray:
    """Shorten the levels' influences, keeping their products with one another."""
    flat = influences.reshape(-1, influences.shape[-1])
    scales = _lengths(flat)[:, None]
    values, vectors = np.linalg.eigh(flat @ flat.T / scales / scales.T)
    return (scales * vectors * np.sqrt(np.maximum(values, 0))).reshape(
        *influences.shape[:2], len(flat)
    )


def _biases(panel: Panel, weights: np.ndarray, ties: Ties, fits: Fits) -> np.ndarray:
    """Return how far the slopes move when each person's rows are dealt into two random halves.

    Earlier and later halves would leave no variation in a treatment that starts between them. The
    rows are sorted first, so that their given order does not matter.
    """
    persons, *others = panel.factors.values()
    rows, rng = np.flatnonzero(weights > 0), np.random.default_rng(0)
    keys = *(panel.X[rows].T if _has_repeats(panel.y) else ()), panel.y[rows]
    rows, slopes = rows[np.lexsort((*keys, *(a[rows] for a in others), persons[rows]))], []
    for _ in range(np.clip(_SPLIT_ROWS // rows.size, 1, _MOST_SPLITS)):
        halves = persons.copy()
        halves[rows[np.argsort(persons[rows] + rng.random(rows.size))][::2]] += persons.max() + 1
        found = _call(panel, halves, ties, np.asarray(fits.tau)).fit()
        slopes.append(np.asarray(found.coef)[:, 0, : len(panel.names)])
    return np.mean(slopes, axis=0) - np.asarray(fits.coef)[:, : len(panel.names)]


def _has_repeats(values: np.ndarray) -> bool:
    return bool(np.any(np.diff(np.sort(values)) == 0))


def _bootstrap(call: Call, ways: np.ndarray | None, seeds: np.ndarray) -> Fits:
    """Refit with exponential weights on the clusters, or on the rows. Keep only the slopes."""
    n, given = call.given.n, call.data.sample_weight
    d = sum(width for width, per_row in call.data.X.piece_shapes if per_row is None)

    def draws(rng: np.random.Generator) -> Iterator[np.ndarray]:
        for way in [np.arange(n)] if ways is None else ways:
            yield rng.standard_exponential(way.max() + 1)[way]

    def refit(seed: np.ndarray) -> Fits:
        weights = np.mean([*draws(np.random.default_rng(seed))], axis=0)
        resample = call.with_data(
            sample_weight=weights * (1 if given is None else np.asarray(given))
        )
        fits = jax.tree.map(np.asarray, resample.fit())
        return replace(fits, coef=fits.coef[..., :d].copy(), dual=fits.dual[..., :0].copy())

    return map_fits(refit, call.data, seeds)


def _sums(rows: np.ndarray, ways: np.ndarray) -> np.ndarray:
    """Sum the last axis by cluster, with the second way's clusters listed after the first's."""
    flat, size = rows.reshape(-1, rows.shape[-1]), int(np.sum(ways.max(axis=1) + 1))
    sums = [np.concatenate([np.bincount(way, row) for way in ways]) for row in flat]
    return np.reshape(sums, (*rows.shape[:-1], size))


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i", rows, rows))


def _effective(parts: np.ndarray) -> np.ndarray:
    """As `limits.effective_count`, for the parts of each variance along the last axis."""
    return np.exp(entr(parts / parts.sum(axis=-1, keepdims=True)).sum(axis=-1))


_unit_width = stored(density.unit_width)


@stored
def _few_beyond(n_effective: Array, n: Array, tau: Array) -> Array:
    return limits.few_rows_beyond(n_effective, n, tau, "ker")


@stored
def _statuses(
    tau: Array,
    faults: dict,
    rows: Array,
    clusters: Array | None,
    n: Array,
    n_clusters: Array | None,
) -> Array:
    """`rows` and `clusters` are how many each slope effectively rests on."""
    doubts = limits.shortages(n, rows.shape[1], tau, n_clusters)[1]
    is_few = limits.few_rows_beyond(rows, n, tau[:, None], "ker")
    if clusters is not None:
        is_few |= jax.vmap(limits.few_clusters_beyond)(clusters[:, None], tau, 0 * tau[:, None])
    return highest(highest(faults, doubts)[:, None], {Status.FEW_BEYOND: is_few})


@partial(stored, static_argnums=(6,))
def _inference(
    slopes: Array, root: Array, df: Array, tau: Array, statuses: Array, rank: Array | None,
    has_intercept: bool,
) -> Inference:  # fmt: skip
    options: dict[str, Any] = {"is_void": False, "rank": rank, "has_intercept": has_intercept}
    return from_root(slopes, root, df, tau, statuses, **options)
