"""Check whole paths on the real data sets against HiGHS."""

from itertools import product

import numpy as np
from tqdm import tqdm

from experiments import datasets, reporting, workloads
from experiments.benchmarks.race.methods import warm_highs
from experiments.measuring import import_jaxqr

_SAMPLED = np.array([5, 40, 80, 99])
_TOLERANCE = 1e-8


def check(name: str, levels: tuple[float, ...] = (0.25, 0.5, 0.75)) -> tuple[int, int, float]:
    """Return the number of fits, how many converged, and the largest relative difference."""
    jaxqr = import_jaxqr()
    X, y, _ = datasets.load(name)
    is_text = name in datasets.TEXT_SETS
    converged, differences = [], []
    for matrix, tau in product([X] if is_text else [X, workloads.standardised(X)], levels):
        work = workloads.on_grid(matrix, y, tau, workloads.PAPER_GRID, fit_intercept=not is_text)
        fits = jaxqr.path(*work[:4], fit_intercept=work.fit_intercept)
        converged += np.asarray(fits.converged).tolist()
        coef, intercept = np.asarray(fits.coef)[_SAMPLED], np.asarray(fits.intercept)[_SAMPLED]
        # With its default tolerances HiGHS can end 1e-6 short.
        reference = warm_highs(work._replace(lams=work.lams[_SAMPLED]), tolerance=1e-10)
        # Its optimal value is more accurate than the coefficients read from its multipliers.
        best = reference.optimal_values
        assert best is not None
        differences += list(work.objectives(_SAMPLED, coef, intercept) / best - 1)
    return len(converged), sum(converged), float(np.abs(differences).max())


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, quick=False)
    parser.add_argument("--data", nargs="+", choices=list(datasets.SOURCES))
    arguments = parser.parse_args(argv)
    results = {name: check(name) for name in tqdm(arguments.data or datasets.SOURCES)}
    rows = [[name, *result] for name, result in results.items()]
    header = ["data", "fits", "converged", "largest difference"]
    reporting.publish(reporting.table(header, rows), arguments.out / "exactness.md")
    if any(done < total or not worst <= _TOLERANCE for total, done, worst in results.values()):
        raise SystemExit("Some fits are not exact.")


if __name__ == "__main__":
    main()
