"""One measurement at a time, each saved as soon as it is made."""

import json
import time
from collections.abc import Iterable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from experiments import datasets, workloads
from experiments.measuring import import_jaxqr, timed
from experiments.paper import loose_admm

CERTIFIED_GAP = 1e-2
_MAX_ITER = 1_000_000


class Case(NamedTuple):
    """The whole grid, stopped by residuals or at a gap of `tol`."""

    data: str
    p: int | None
    tau: float
    repeat: int = 0
    tol: float | None = None


@lru_cache(maxsize=1)
def _data(name: str, p: int | None, repeat: int) -> tuple[Any, np.ndarray]:
    """A small `p`, as in a quick run, cuts the rows down too."""
    if name in datasets.SOURCES:
        X, y, _ = datasets.load(name)
        return (X, y) if p is None else (X[: p // 6, :p], y[: p // 6])
    assert p is not None
    return workloads.simulation(min(100, p // 6), p, correlated=name == "AR(1)", seed=repeat)


def measure(case: Case) -> dict[str, Any]:
    jaxqr, (X, y) = import_jaxqr(), _data(case.data, case.p, case.repeat)
    top = float(jaxqr.lambda_max(X, y, case.tau, fit_intercept=False, bound="paper"))
    work = workloads.Workload(X, y, case.tau, top * workloads.PAPER_GRID, fit_intercept=False)
    solve = partial(jaxqr.path, *work[:4], fit_intercept=False)
    solve()
    seconds, exact = timed(solve)
    if not exact.converged.all():
        raise SystemExit(f"The exact path of {case} did not converge.")
    zeros = X.shape[1] - np.count_nonzero(exact.coef, axis=1)
    rejection = (X.shape[1] - np.asarray(exact.n_kept)) / zeros
    result: dict[str, Any] = {"exact": seconds, "rejection": rejection.round(4).tolist()}
    for rule in ("none", "sphere") if case.tol is None else ("none", "sphere", "box"):
        seconds, fits = _loose(work, rule) if case.tol is None else _certified(work, rule, case.tol)
        places = np.arange(work.lams.size)
        objectives = work.objectives(places, np.asarray(fits.coef), np.zeros(places.size))
        excess = objectives / np.asarray(exact.objective) - 1
        result[rule] = {"s": seconds, "excess": excess.tolist(), "n_iter": fits.n_iter.tolist()}
    return result


def _loose(work: workloads.Workload, rule: str) -> tuple[float, Any]:
    fit = partial(loose_admm.path, *work[:4], screens=rule == "sphere")
    fit(max_iter=0)
    return timed(fit)


def _certified(work: workloads.Workload, rule: str, tol: float) -> tuple[float, Any]:
    options = {"solver": "padmm", "screening": rule, "max_iter": _MAX_ITER, "fit_intercept": False}
    fit = partial(import_jaxqr().path, *work[:4], **options)
    fit(tol=1e9)
    seconds, fits = timed(fit, tol=tol)
    if not fits.converged.all():
        raise SystemExit(f"With the rule {rule!r} some fits did not reach a gap of {tol}.")
    return seconds, fits


def read(file: Path) -> dict[Case, dict[str, Any]]:
    # A line that an interruption cut short has no newline yet.
    lines = file.read_text().split("\n")[:-1] if file.exists() else []
    return {Case(*case): result for case, result in map(json.loads, lines)}


def run_missing(cases: Iterable[Case], file: Path) -> dict[Case, dict[str, Any]]:
    """Measure the cases that `file` lacks, and return all that it then holds."""
    done = read(file)
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("a") as log:
        log.truncate(file.read_bytes().rfind(b"\n") + 1)
        for case in tqdm([case for case in cases if case not in done]):
            start = time.perf_counter()
            done[case] = measure(case) | {"in all": time.perf_counter() - start}
            print(json.dumps([case, done[case]]), file=log, flush=True)
    return done
