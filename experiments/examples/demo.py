"""Fit 100 penalties at three quantile levels, print a table and save a figure."""

from functools import partial

import numpy as np

from experiments import datasets, reporting, workloads
from experiments.measuring import import_jaxqr, timed


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__)
    parser.add_argument("--data", choices=list(datasets.SOURCES), help="default: a simulation")
    parser.add_argument("--solver", choices=["auto", "simplex", "admm"], default="auto")
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    arguments = parser.parse_args(argv)
    jaxqr = import_jaxqr()
    names, fit_intercept = None, arguments.data in datasets.DENSE_SETS
    if arguments.data:
        X, y, names = datasets.load(arguments.data)
    else:
        X, y, *_ = workloads.named("paper", quick=arguments.quick)
    X, y = X.astype(arguments.dtype), y.astype(arguments.dtype)
    title = arguments.data or "The simulation of Shang & Kong"
    print(f"{title}: {X.shape[0]} × {X.shape[1]}, {X.dtype}, solver {arguments.solver!r}")
    fit = partial(jaxqr.path, X, y, fit_intercept=fit_intercept, solver=arguments.solver)

    rows = []
    figure, axes = reporting.new_figure(2, 3, size=(15, 7))
    for tau, (above, below) in zip((0.25, 0.5, 0.75), axes.T, strict=True):
        work = workloads.on_grid(X, y, tau, workloads.PAPER_GRID, fit_intercept=fit_intercept)
        (first, _), (later, fits) = (timed(fit, tau, work.lams) for _ in range(2))
        kept, sizes = np.asarray(fits.n_kept), np.count_nonzero(np.asarray(fits.coef), axis=1)
        at_three = [" / ".join(map(str, counts[[10, 50, 99]])) for counts in (kept, sizes)]
        converged = f"{np.sum(np.asarray(fits.converged))} of 100"
        rows.append([tau, converged, *at_three, float(np.max(np.asarray(fits.gap))), first, later])
        jaxqr.plot.coefficient_path(fits, feature_names=names, ax=above)
        jaxqr.plot.screening(fits, ax=below)

    header = ["τ", "converged", "kept", "non-zero", "largest gap", "first call, s", "later call, s"]
    print(reporting.table(header, rows))
    print("Counts are at 90%, 50% and 1% of λ_max. One compilation serves every τ.")
    reporting.save(figure, arguments.out / "demo.png")


if __name__ == "__main__":
    main()
