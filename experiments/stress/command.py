"""Fit seeded problems of many kinds, and check every result in extended precision."""

import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from tqdm import tqdm

from experiments import reporting
from experiments.stress.checks import METHODS, Outcome, check
from experiments.stress.problems import Shape

# Each shape, with its share of the problems.
SHAPES = {
    Shape(20_000, 8): 0.03,
    Shape(3000, 20): 0.08,
    Shape(40, 1100): 0.03,
    Shape(600, 40, is_sparse=True): 0.08,
    Shape(60, 120, fit_intercept=False, is_sparse=True): 0.08,
    Shape(30, 100): 0.2,
    Shape(500, 10, fit_intercept=False): 0.12,
    Shape(120, 12): 0.26,
    Shape(15, 4): 0.12,
}
FAULTS = (
    "false convergence",
    "understated gap",
    "wrong objective",
    "worse than null",
    "unsafe discard",
)
_LEAST_CONVERGED = 0.999


def _run(shape: Shape, n_problems: int, first_seed: int, methods: list[str]) -> list[Outcome]:
    seeds = range(first_seed, first_seed + max(1, round(n_problems * SHAPES[shape])))
    progress = tqdm(seeds, f"{shape.n} × {shape.p}", mininterval=20)
    return [outcome for seed in progress for outcome in check(shape, seed, methods)]


def _row(name: str, outcomes: list[Outcome]) -> list[Any]:
    groups = (
        [each.converged for each in outcomes if each.is_hard == hard] for hard in (False, True)
    )
    faults = (sum(fault in each.faults for each in outcomes) for fault in FAULTS)
    return [name, *(f"{sum(group)} of {len(group)}" for group in groups), *faults]


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, quick=False)
    parser.add_argument("--problems", type=int, default=750, help="each is fitted at four λ")
    parser.add_argument("--seed", type=int, default=0, help="the first seed of each shape")
    parser.add_argument("--rows", type=int, nargs="+", choices=[shape.n for shape in SHAPES])
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    arguments = parser.parse_args(argv)
    if np.finfo(np.longdouble).nmant < 63:
        raise SystemExit("NumPy has no extended precision on this platform. Run it on Linux.")
    shapes = [shape for shape in SHAPES if shape.n in (arguments.rows or [shape.n])]
    run = partial(
        _run, n_problems=arguments.problems, first_seed=arguments.seed, methods=arguments.methods
    )
    # One process a core is faster than threads that share the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(None, context, max_tasks_per_child=1) as pool:
        outcomes = [outcome for part in pool.map(run, shapes) for outcome in part]

    rows = [_row(name, [o for o in outcomes if o.method == name]) for name in arguments.methods]
    header = ["method", "converged, well-conditioned", "converged, hard", *FAULTS]
    in_full = [each for each in outcomes if METHODS[each.method].max_iter is None]
    text = reporting.table(header, [*rows, _row("all not cut short", in_full)])
    text += (
        f"\n\n{len(outcomes)} fits. HiGHS proved its own optimum for "
        f"{sum(each.is_proved for each in outcomes)}. The safe rules discarded columns in "
        f"{sum(each.n_discarded > 0 for each in outcomes)}."
    )
    reporting.publish(text, arguments.out / "stress.md")
    lines = (json.dumps(outcome._asdict()) + "\n" for outcome in outcomes)
    (arguments.out / "stress.jsonl").write_text("".join(lines))
    ordinary = [each.converged for each in in_full if not each.is_hard]
    if any(each.faults for each in outcomes) or sum(ordinary) < _LEAST_CONVERGED * len(ordinary):
        raise SystemExit(f"Some fits fall short; {arguments.out / 'stress.jsonl'} lists them all.")
