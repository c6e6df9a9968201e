"""Simulate the coverage of 95% intervals, or compare constants for `debiased`."""

import multiprocessing
import os
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from experiments import reporting
from experiments.checks.coverage import designs
from experiments.checks.coverage.designs import NOISES, TAUS, Sample
from experiments.measuring import import_jaxqr

# The lasso's penalty and the spare places, as in `choice.Tuning`.
_TUNINGS = [(0.9, 0.6), (0.9, 0.25), (0.9, 0.8), (0.7, 0.6), (1.0, 0.6)]
_ROOM = 100


class Row(NamedTuple):
    """A line of a table. `method` is one of `regress`, or `debiased`, `naive` or a tuning."""

    data: str
    label: str
    method: Any
    draw: Callable[..., Sample]
    uses_clusters: bool = False


def _regress_rows() -> list[Row]:
    def rows(n_clusters: int | None, *methods: str) -> list[Row]:
        data = "independent" if n_clusters is None else f"{n_clusters} clusters"
        draw = partial(designs.few_columns, n_clusters=n_clusters)
        return [Row(data, method, method, draw, n_clusters is not None) for method in methods]

    ignored = rows(50, "nid")[0]._replace(label="nid, clusters not given", uses_clusters=False)
    independent = rows(None, "nid", "bootstrap", "ker", "iid")
    return [*independent, *rows(50, "nid", "bootstrap", "ker"), ignored, *rows(12, "nid")]


def _hard_rows() -> list[Row]:
    draws: dict[str, Any] = {
        **{f"dummy of {k} rows": partial(designs.rare_dummy, n_rows=k) for k in (3, 8, 20, 60)},
        "log-normal weights": partial(designs.uneven_weights, spread=1.0),
        "log-normal weights, squared": partial(designs.uneven_weights, spread=2.0),
    }
    clustered: dict[str, Any] = {
        **{f"{k} treated clusters": partial(designs.few_treated, n_treated=k) for k in (2, 4, 8)},
        "40 clusters of twins": designs.twins,
        "two ways, 25 and 20 clusters": designs.two_ways,
    }
    rows = [Row(name, m, m, draw) for name, draw in draws.items() for m in ("nid", "ker")]
    rows += [Row(name, "nid", "nid", draw, True) for name, draw in clustered.items()]
    rows.append(Row("log-normal weights", "iid", "iid", draws["log-normal weights"]))
    resampled = ("dummy of 8 rows", "4 treated clusters", "two ways, 25 and 20 clusters")
    return rows + [
        Row(name, "bootstrap", "bootstrap", (draws | clustered)[name], name in clustered)
        for name in resampled
    ]


def _panel_rows() -> list[Row]:
    return [
        Row(f"{people} × {periods}", label, method, draw, label.endswith("clustered"))
        for people, periods in ((60, 4), (60, 8), (30, 16))
        for draw in [partial(designs.panel, n_people=people, n_periods=periods)]
        for label, method in (("auto", "auto"), ("auto, clustered", "auto"), ("nid", "nid"))
    ]


def _selection_rows(names: Any, methods: Any) -> list[Row]:
    return [
        Row(name, str(method), method, partial(designs.many_controls, design=name))
        for name, method in product(names, methods)
    ]


PARTS = {
    "regress": _regress_rows(),
    "hard": _hard_rows(),
    "panels": _panel_rows(),
    "debiased": _selection_rows(designs.HELD_OUT, ("debiased", "naive")),
    "tuning": _selection_rows(designs.TUNING, _TUNINGS),
}


def _data(X: Any, y: Any) -> Any:
    from jaxqr.boundary.arguments import check_call

    return check_call(
        X,
        y,
        TAUS,
    ).data


def _naive(X: Any, y: Any) -> Any:
    """Refit on the controls that one lasso selects for y."""
    import jax
    from scipy.special import ndtri

    from jaxqr.inference.controls import double_selection

    data, column = jax.device_put((_data(X, y), np.int32(0)))
    factors = -ndtri(0.05 / X.shape[1]) * len(y) ** 0.5 * X.std(axis=0).at[0].set(0)

    def at_level(tau: Any) -> Any:
        lasso = import_jaxqr().solve(X, y, tau, (tau * (1 - tau)) ** 0.5, penalty_factor=factors)
        level = replace(data, tau=tau)
        refit = double_selection.refit(level, column, lasso.coef != 0, 0 * factors, _ROOM)
        variance = tau * (1 - tau) * (refit.influence**2).sum()
        return refit.estimate, variance**0.5, refit.df

    return jax.lax.map(at_level, data.tau)


@cache
def _jitted_naive() -> Any:
    import jax

    return jax.jit(_naive)


def _result(row: Row, sample: Sample, seed: int) -> tuple[Any, int]:
    """Return the `Inference`, and column 0's position in it."""
    inference, (X, y, _, clusters, weights) = import_jaxqr().inference, sample
    if isinstance(row.method, tuple):
        given = _data(X, y), np.zeros(1, np.int32), np.zeros(X.shape[1])
        tuning = inference.controls.choice.Tuning(*row.method)
        return inference.controls.double_selection.select_and_refit(*given, tuning, _ROOM)[0], 0
    if row.method == "debiased":
        return inference.debiased(X, y, TAUS, 0), 0
    options: dict[str, Any] = {"key": seed} if row.method == "bootstrap" else {}
    options |= {"clusters": clusters if row.uses_clusters else None, "sample_weight": weights}
    return inference.regress(X, y, TAUS, method=row.method, **options), 1


def _interval(row: Row, sample: Sample, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two ends at each level, and whether they are in doubt. A refusal is NaN."""
    from scipy.special import stdtrit

    if row.method == "naive":
        import_jaxqr()
        estimate, error, df = map(np.asarray, _jitted_naive()(sample.X, sample.y))
        reach = stdtrit(df, 0.975) * error
        return estimate - reach, estimate + reach, np.isnan(reach)
    try:
        with warnings.catch_warnings(action="ignore"):
            result, position = _result(row, sample, seed)
    except ValueError:
        return TAUS * np.nan, TAUS * np.nan, TAUS > 0
    lower, upper, in_doubt = (
        np.asarray(a)[:, position] for a in (*result.interval(), result.in_doubt)
    )
    return lower, upper, in_doubt


def measure(part: str, index: int, replications: int) -> list[Any]:
    """Return, by level and over all the noises: covered, missed in silence, and in doubt."""
    row, outcomes, widths = PARTS[part][index], [], []
    for (kind, noise), seed in product(enumerate(NOISES), range(replications)):
        sample = row.draw(np.random.default_rng([seed, kind]), noise)
        lower, upper, in_doubt = _interval(row, sample, seed)
        covers = (lower <= sample.truth) & (sample.truth <= upper)
        outcomes.append([covers, ~covers & ~in_doubt, in_doubt])
        widths.append(upper - lower)
    cells = [", ".join(f"{100 * a:.0f}" for a in each) for each in np.mean(outcomes, axis=0)]
    return [row.data, row.label, *cells, float(np.nanmedian(widths))]


def _take_a_core(cores: Any) -> None:
    """XLA's threads would only get in each other's way on fits this small."""
    core = cores.get()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {core})


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, quick=False)
    parser.add_argument(
        "parts", nargs="*", help=f"of {', '.join(PARTS)}; all but the last by default"
    )
    parser.add_argument("--replications", type=int, default=100, help="for each noise")
    parser.add_argument("--methods", nargs="+", help="only the rows with these labels")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    header = ["data", "method", "covered, %", "missed in silence", "in doubt", "width"]
    # Two of OpenBLAS's threads on one core wait for each other, and take ten times as long.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    context = multiprocessing.get_context("spawn")
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(2)
    free = context.Queue()
    for core in cores:
        free.put(core)
    with ProcessPoolExecutor(len(cores), context, _take_a_core, (free,)) as pool:
        for part in arguments.parts or ("regress", "hard", "panels", "debiased"):
            labels = [row.label for row in PARTS[part]]
            chosen = [k for k, label in enumerate(labels) if label in (arguments.methods or labels)]
            rows = pool.map(partial(measure, part, replications=arguments.replications), chosen)
            text = reporting.table(header, list(tqdm(rows, part, len(chosen))))
            reporting.publish(text, arguments.out / f"coverage-{part}.md")
