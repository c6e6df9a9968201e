"""One measurement at a time, each saved as soon as it is made."""

import json
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from experiments import datasets, workloads
from experiments.measuring import import_jaxqr, timed

RULES = ("none", "sphere", "box")
_MAX_ITER = 1_000_000


class Case(NamedTuple):
    """With `tol` None only the rejection ratios are measured, on the whole grid.

    Otherwise the solvers are timed on every `stride`-th λ of the grid's first `depth`.
    """

    data: str
    p: int | None
    tau: float
    repeat: int
    tol: float | None = None
    stride: int = 1
    depth: int = 100

    @property
    def places(self) -> np.ndarray:
        return np.arange(self.depth - 1, -1, -self.stride)[::-1]


@lru_cache(maxsize=1)
def _data(name: str, p: int | None, repeat: int) -> tuple[Any, np.ndarray]:
    """A small `p`, as in a quick run, cuts the rows down too."""
    if name in datasets.SOURCES:
        X, y, _ = datasets.load(name)
        return (X, y) if p is None else (X[: p // 6, :p], y[: p // 6])
    assert p is not None
    n = min(100, p // 6)
    correlated, shifted = name != "Σ = I", name != "standardised"
    return workloads.simulation(n, p, correlated=correlated, shifted=shifted, seed=repeat)


def measure(case: Case, compiled: set[Any]) -> dict[str, Any]:
    jaxqr = import_jaxqr()
    X, y = _data(case.data, case.p, case.repeat)
    top = float(jaxqr.lambda_max(X, y, case.tau, fit_intercept=False, bound="paper"))
    lams = top * workloads.PAPER_GRID[case.places]

    def fit(**options: Any) -> tuple[float, Any]:
        seconds, fits = timed(jaxqr.path, X, y, case.tau, lams, fit_intercept=False, **options)
        return seconds, fits

    _, exact = fit()
    zeros = X.shape[1] - np.count_nonzero(np.asarray(exact.coef), axis=1)

    def rejection(fits: Any) -> list[float]:
        return ((X.shape[1] - np.asarray(fits.n_kept)) / zeros).round(4).tolist()

    if case.tol is None:
        return {"rejection": rejection(exact)}
    result: dict[str, Any] = {"default": fit()[0], "converged": True}
    for rule in RULES:
        options = {"solver": "padmm", "screening": rule, "tol": case.tol}
        if (key := (X.shape, len(lams), rule)) not in compiled:
            fit(**options | {"tol": 1e9})
            compiled.add(key)
        result[rule], fits = fit(**options, max_iter=_MAX_ITER)
        excess = np.asarray(fits.objective) / np.asarray(exact.objective) - 1
        result["converged"] &= bool(np.all(fits.converged) and np.all(excess <= 1.1 * case.tol))
        result[f"{rule} iterations"] = int(np.sum(np.asarray(fits.n_iter)))
    return result | {"box rejection": rejection(fits)}


def read(file: Path) -> dict[Case, dict[str, Any]]:
    # A line that an interruption cut short has no newline yet.
    lines = file.read_text().split("\n")[:-1] if file.exists() else []
    return {Case(*case): result for case, result in map(json.loads, lines)}


def run_missing(cases: Iterable[Case], file: Path) -> dict[Case, dict[str, Any]]:
    """Measure the cases that `file` lacks, and return all that it then holds."""
    done = read(file)
    file.parent.mkdir(parents=True, exist_ok=True)
    compiled: set[Any] = set()
    with file.open("a") as log:
        log.truncate(file.read_bytes().rfind(b"\n") + 1)
        for case in tqdm([case for case in cases if case not in done]):
            done[case] = measure(case, compiled)
            print(json.dumps([case, done[case]]), file=log, flush=True)
    return done
