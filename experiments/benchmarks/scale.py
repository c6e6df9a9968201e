"""Time and peak memory as X grows, and the size at which ADMM overtakes pivoting."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from experiments import reporting, workloads
from experiments.measuring import fresh_process, import_jaxqr, peak_megabytes, timed

# Kind, rows, columns, solver.
_SIZES = [
    ("path", 200, 100_000, "auto"),
    ("path", 200, 1_000_000, "auto"),
    ("tall path", 100_000, 50, "auto"),
    ("tall path", 1_000_000, 50, "auto"),
    ("tall", 1_000_000, 50, "auto"),
    ("tall", 2_000_000, 20, "auto"),
    ("many non-zeros", 2000, 2000, "auto"),
    ("genotypes", 5000, 50_000, "auto"),
    ("genotypes", 10_000, 250_000, "auto"),
    ("mapped genotypes", 5000, 50_000, "auto"),
    ("mapped genotypes", 10_000, 250_000, "auto"),
    ("ties", 50_000, 20, "auto"),
    ("ties", 500_000, 20, "auto"),
    ("no ties", 500_000, 20, "auto"),
]
_CROSSOVER = [
    (kind, n, n, solver)
    for kind, sizes in (("many non-zeros", (250, 500, 1000)), ("sparse", (500, 1000, 1500, 2000)))
    for n in sizes
    for solver in ("simplex", "admm")
]
_ENTRIES_PER_ROW = 20


def _workload(kind: str, n: int, p: int) -> workloads.Workload:
    if kind == "tall":
        return workloads.tall(n, p)
    if kind == "tall path":
        return workloads.long_path(n, p, 0.01)
    if kind == "genotypes":
        return workloads.genotypes(n, p)
    if kind == "mapped genotypes":
        return _memory_mapped(workloads.genotypes(n, p))
    if kind.endswith("ties"):
        return workloads.tall_ties(n, is_tied=kind == "ties")
    rng = np.random.default_rng(0)
    if kind == "sparse":
        X = sp.random(
            n, p, _ENTRIES_PER_ROW / p, "csc", random_state=rng, data_rvs=rng.standard_normal
        )
    else:
        X = rng.standard_normal((n, p))
    y = X[:, :5] @ np.ones(5) + rng.standard_t(4, n)
    grid = workloads.LOG_GRID if kind == "path" else np.array([0.02])
    return workloads.on_grid(X, y, 0.25, grid, fit_intercept=True)


def _memory_mapped(work: workloads.Workload) -> workloads.Workload:
    # The mapping outlives the file's name.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        np.save(file := Path(folder, "X.npy"), work.X)
        return work._replace(X=np.load(file, mmap_mode="r"))


def measure(kind: str, n: int, p: int, solver: str) -> list[Any]:
    jaxqr, work = import_jaxqr(), _workload(kind, n, p)
    # Both solvers aim at the same gap.
    first = timed(jaxqr.path, *work[:4], solver=solver, tol=1e-9)[0]
    later, fits = timed(jaxqr.path, *work[:4], solver=solver, tol=1e-9)
    peak, is_converged = peak_megabytes(), bool(np.all(np.asarray(fits.converged)))
    size = np.count_nonzero(np.asarray(fits.coef)[-1])
    return [
        kind,
        f"{n} × {p}",
        solver,
        is_converged,
        size,
        later,
        first,
        peak,
        None if kind == "sparse" else peak * 1e6 / work.X.nbytes,
    ]


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__)
    parser.add_argument("part", choices=("sizes", "crossover"))
    arguments = parser.parse_args(argv)
    cases = _SIZES if arguments.part == "sizes" else _CROSSOVER
    rows = []
    for case in [("path", 20, 200, "auto")] if arguments.quick else cases:
        with fresh_process(one_core=True) as process:
            rows.append(process.submit(measure, *case).result())
        print(*rows[-1], flush=True)
    header = ["fit", "shape", "solver", "converged", "non-zero", "s", "first call, s", "peak MB"]
    text = reporting.table([*header, "peak / X"], rows)
    reporting.publish(text, arguments.out / f"{arguments.part}.md")


if __name__ == "__main__":
    main()
