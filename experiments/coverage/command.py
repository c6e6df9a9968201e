"""Simulate the coverage of 95% intervals, or compare constants for `debiased`."""

import multiprocessing
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from experiments import reporting
from experiments.coverage import designs
from experiments.coverage.designs import NOISES, TAUS, Sample
from experiments.measuring import import_jaxqr

# The lasso's penalty and the spare places, as in `controls.Tuning`.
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


def _selection_rows(names: Any, methods: Any) -> list[Row]:
    return [
        Row(name, str(method), method, partial(designs.many_controls, design=name))
        for name, method in product(names, methods)
    ]


PARTS = {
    "regress": _regress_rows(),
    "debiased": _selection_rows(designs.HELD_OUT, ("debiased", "naive")),
    "tuning": _selection_rows(designs.TUNING, _TUNINGS),
}


def _data(X: Any, y: Any) -> Any:
    from jaxqr.core.data import build_data

    unweighted: dict[str, Any] = {"penalty_factor": None, "sample_weight": None}
    return build_data(X, y, TAUS, np.zeros(1), fit_intercept=True, lam_ndims=(1,), **unweighted)


def _naive(X: Any, y: Any) -> Any:
    """Refit on the controls that one lasso selects for y."""
    import jax
    from scipy.special import ndtri

    from jaxqr.inference import double_selection

    data, column = jax.device_put((_data(X, y), np.int32(0)))
    factors = -ndtri(0.05 / X.shape[1]) * len(y) ** 0.5 * X.std(axis=0).at[0].set(0)

    def at_level(tau: Any) -> Any:
        lasso = import_jaxqr().solve(X, y, tau, (tau * (1 - tau)) ** 0.5, penalty_factor=factors)
        refit = double_selection.refit(replace(data, tau=tau), column, lasso.coef != 0, _ROOM)
        variance = tau * (1 - tau) * (refit.influence**2).sum()
        return refit.estimate, variance**0.5, refit.df

    return jax.lax.map(at_level, data.tau)


@cache
def _jitted(method: str) -> Any:
    """Under `jit` a doubtful replication counts like any other, and a void one as a miss."""
    import jax

    inference = import_jaxqr().inference
    if method == "naive":
        return jax.jit(_naive)
    if method == "debiased":
        return jax.jit(partial(inference.debiased, tau=TAUS, columns=0))
    return jax.jit(partial(inference.regress, tau=TAUS, method=method))


def _interval(row: Row, sample: Sample, seed: int) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import stdtrit

    inference, (X, y, _, clusters) = import_jaxqr().inference, sample
    if row.method == "naive":
        estimate, error, df = map(np.asarray, _jitted("naive")(X, y))
        return estimate - stdtrit(df, 0.975) * error, estimate + stdtrit(df, 0.975) * error
    if isinstance(row.method, tuple):
        arguments = (
            _data(X, y),
            np.zeros(1, np.int32),
            inference.controls.Tuning(*row.method),
            _ROOM,
        )
        result, position = inference.double_selection.select_and_refit(*arguments)[0], 0
    elif row.method == "debiased":
        result, position = _jitted("debiased")(X, y), 0
    else:
        import jax

        options = {"key": jax.random.key(seed)} if row.method == "bootstrap" else {}
        clusters = clusters if row.uses_clusters else None
        result, position = _jitted(row.method)(X, y, clusters=clusters, **options), 1
    lower, upper = result.interval()
    return np.asarray(lower)[:, position], np.asarray(upper)[:, position]


def measure(part: str, index: int, replications: int) -> list[Any]:
    row, cells, widths = PARTS[part][index], [], []
    for kind, noise in enumerate(NOISES):
        hits = np.zeros(len(TAUS))
        for seed in range(replications):
            sample = row.draw(np.random.default_rng([seed, kind]), noise)
            lower, upper = _interval(row, sample, seed)
            hits += (lower <= sample.truth) & (sample.truth <= upper)
            widths.append(upper - lower)
        cells += [f"{100 * share:.1f}" for share in hits / replications]
    return [row.data, row.label, *cells, float(np.nanmedian(widths))]


def _take_a_core(cores: Any) -> None:
    """XLA's threads would only get in each other's way on fits this small."""
    core = cores.get()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {core})


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, quick=False)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; the first two by default")
    parser.add_argument("--replications", type=int, default=500, help="for each cell")
    parser.add_argument("--methods", nargs="+", help="only the rows with these labels")
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    header = ["data", "method", *(f"{noise}, {tau}" for noise in NOISES for tau in TAUS), "width"]
    # Two of OpenBLAS's threads on one core wait for each other, and take ten times as long.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    context = multiprocessing.get_context("spawn")
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(2)
    free = context.Queue()
    for core in cores:
        free.put(core)
    with ProcessPoolExecutor(len(cores), context, _take_a_core, (free,)) as pool:
        for part in arguments.parts or ("regress", "debiased"):
            labels = [row.label for row in PARTS[part]]
            chosen = [k for k, label in enumerate(labels) if label in (arguments.methods or labels)]
            rows = pool.map(partial(measure, part, replications=arguments.replications), chosen)
            text = reporting.table(header, list(tqdm(rows, part, len(chosen))))
            reporting.publish(text, arguments.out / f"coverage-{part}.md")
