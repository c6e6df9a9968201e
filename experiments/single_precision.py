"""Run ADMM in float32 down to 1% of λ_max on real and on very tall data, and check each fit."""

import warnings
from typing import Any

import numpy as np
from tqdm import tqdm

from experiments import datasets, reporting, workloads
from experiments.measuring import import_jaxqr, timed

_STATSMODELS_SETS = ("randhie", "fair")
_TALL = "1,000,000 × 20"
NAMES = (*datasets.DENSE_SETS, *_STATSMODELS_SETS, _TALL)
_GRID = np.geomspace(1, 0.01, 8)
_TOLERANCE = 1e-4


def _load(name: str) -> tuple[np.ndarray, np.ndarray]:
    if name == _TALL:
        return workloads.tall(1_000_000, 20)[:2]
    if name in _STATSMODELS_SETS:
        import statsmodels.datasets

        data = getattr(statsmodels.datasets, name).load_pandas()
        return data.exog.to_numpy(float), data.endog.to_numpy(float)
    return datasets.load(name)[:2]


def check(name: str, is_smoothed: bool, levels: tuple[float, ...] = (0.25, 0.5, 0.8)) -> list[Any]:
    """Return the fits, the converged ones, the most iterations, the largest error and the seconds.

    The error is against float64: exact pivoting, or for a smoothed fit ADMM at a far smaller gap.
    """
    jaxqr, (raw, y) = import_jaxqr(), _load(name)
    y = y.astype(np.float32)
    smoothing = np.float32(y.std() / 10) if is_smoothed else 0
    converged, n_iter, errors, seconds = [], [], [], 0.0
    for X in [raw] if name == _TALL else [raw, workloads.standardised(raw)]:
        X = X.astype(np.float32)
        for tau in np.array(levels[-1:] if name == _TALL else levels, np.float32):
            lams = (_GRID * float(jaxqr.lambda_max(X, y, tau))).astype(np.float32)
            with warnings.catch_warnings(action="ignore", category=jaxqr.ConvergenceWarning):
                took, fits = timed(jaxqr.path, X, y, tau, lams, solver="admm", smoothing=smoothing)
            X64, y64 = X.astype(float), y.astype(float)
            best = jaxqr.path(X64, y64, tau, lams, smoothing=smoothing, init=fits)
            coef, intercept = np.asarray(fits.coef, float), np.asarray(fits.intercept, float)
            residuals = y64 - intercept[:, None] - coef @ X64.T
            slopes = np.where(residuals > 0, float(tau), float(tau) - 1)
            if is_smoothed:
                slopes = np.clip(residuals / smoothing, float(tau) - 1, float(tau))
            losses = np.sum(slopes * (residuals - smoothing * slopes / 2), axis=1)
            floors = np.asarray(best.objective) * (1 - np.asarray(best.gap))
            errors += list(1 - floors / (losses + lams * np.abs(coef).sum(axis=1)))
            converged += np.asarray(fits.converged).tolist()
            n_iter += np.asarray(fits.n_iter).tolist()
            seconds += took
    return [len(converged), sum(converged), max(n_iter), float(max(errors)), seconds]


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, quick=False)
    parser.add_argument("--data", nargs="+", choices=NAMES, default=NAMES)
    arguments = parser.parse_args(argv)
    cases = [(name, is_smoothed) for name in arguments.data for is_smoothed in (False, True)]
    rows = [[*case, *check(*case)] for case in tqdm(cases)]
    header = ["data", "smoothed", "fits", "converged", "most iterations", "largest error", "s"]
    reporting.publish(reporting.table(header, rows), arguments.out / "single-precision.md")
    if any(row[3] < row[2] or not row[5] <= _TOLERANCE + 1e-6 for row in rows):
        raise SystemExit("Some fits fall short.")


if __name__ == "__main__":
    main()
