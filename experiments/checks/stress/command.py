"""Fit seeded problems of many kinds, and check every result in extended precision."""

import json
import multiprocessing
import os
import tempfile
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from joblib import cpu_count
from tqdm import tqdm

from experiments import reporting
from experiments.checks.stress.checks import METHODS, Outcome, check
from experiments.checks.stress.conic_checks import check_model
from experiments.checks.stress.models import MODELS
from experiments.checks.stress.problems import Shape
from experiments.measuring import store_programs_in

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
# Each model other than the lasso gets this share of the problems, on each of these shapes.
_MODEL_SHARE = 0.03
_MODEL_SHAPES = (
    Shape(3000, 20),
    Shape(600, 40, is_sparse=True),
    Shape(60, 120, fit_intercept=False, is_sparse=True),
    Shape(30, 100),
    Shape(120, 12),
)
FAULTS = (
    "false convergence",
    "understated gap",
    "wrong objective",
    "worse than null",
    "unsafe discard",
    "broken constraint",
)
# The least share of the well-conditioned fits to converge: of the lasso, and of the others.
_LEAST_CONVERGED = 0.999, 0.99


def _run(job: tuple[Shape, str], arguments: Namespace) -> list[Outcome]:
    shape, model = job
    count = arguments.problems * (SHAPES[shape] if model == "lasso" else _MODEL_SHARE)
    seeds = range(arguments.seed, arguments.seed + max(1, round(count)))
    run: Any = (
        partial(check, methods=arguments.methods)
        if model == "lasso"
        else partial(check_model, model=model)
    )
    progress = tqdm(seeds, f"{model}, {shape.n} × {shape.p}", mininterval=20)
    return [outcome for seed in progress for outcome in run(shape, seed)]


def _jobs(arguments: Namespace) -> list[tuple[Shape, str]]:
    jobs = [(shape, "lasso") for shape in SHAPES]
    jobs += [
        (shape, name)
        for shape in _MODEL_SHAPES
        for name, model in MODELS.items()
        if model.suits(shape)
    ]
    rows = arguments.rows or [shape.n for shape, _ in jobs]
    return [(shape, name) for shape, name in jobs if shape.n in rows and name in arguments.models]


def _recorded(arguments: Namespace, record: Path) -> list[Outcome]:
    """Run the jobs, and save each one's fits at once, so that a run cut short still shows them."""
    # One process a core is faster than threads that share the cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    context = multiprocessing.get_context("spawn")
    record.parent.mkdir(parents=True, exist_ok=True)
    outcomes: list[Outcome] = []
    with (
        record.open("w") as file,
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(
            cpu_count(), context, store_programs_in, (folder,), max_tasks_per_child=1
        ) as pool,
    ):
        for part in pool.map(partial(_run, arguments=arguments), _jobs(arguments)):
            file.writelines(json.dumps(outcome._asdict()) + "\n" for outcome in part)
            file.flush()
            outcomes += part
    return outcomes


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
    parser.add_argument(
        "--methods", nargs="+", choices=list(METHODS), default=list(METHODS), help="for the lasso"
    )
    models = ["lasso", *MODELS]
    parser.add_argument("--models", nargs="+", choices=models, default=models)
    arguments = parser.parse_args(argv)
    if np.finfo(np.longdouble).nmant < 63:
        raise SystemExit("NumPy has no extended precision on this platform. Run it on Linux.")
    record = arguments.out / "stress.jsonl"
    outcomes = _recorded(arguments, record)

    names = dict.fromkeys(each.method for each in outcomes)
    rows = [_row(name, [each for each in outcomes if each.method == name]) for name in names]
    header = ["method", "converged, well-conditioned", "converged, hard", *FAULTS]
    lasso = [o for o in outcomes if o.method in METHODS and METHODS[o.method].max_iter is None]
    others = [each for each in outcomes if each.method not in METHODS]
    rows += [_row("the lasso, not cut short", lasso), _row("the other models", others)]
    text = reporting.table(header, rows) + (
        f"\n\n{len(outcomes)} fits. The independent solver proved its own optimum for "
        f"{sum(each.is_proved for each in outcomes)}. The safe rules discarded columns in "
        f"{sum(each.n_discarded > 0 for each in outcomes)}."
    )
    reporting.publish(text, arguments.out / "stress.md")
    ordinary = ([each.converged for each in part if not each.is_hard] for part in (lasso, others))
    is_short = any(
        sum(a) < least * len(a) for a, least in zip(ordinary, _LEAST_CONVERGED, strict=True)
    )
    if is_short or any(each.faults for each in outcomes):
        raise SystemExit(f"Some fits fall short; {record} lists them all.")
