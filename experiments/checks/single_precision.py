"""Run ADMM in float32 down to 1% of λ_max on real and on very tall data, and check each fit."""

import warnings
from itertools import product
from typing import Any

import numpy as np
from tqdm import tqdm

from experiments import datasets, reporting, workloads
from experiments.measuring import import_jaxqr

_STATSMODELS_SETS = ("randhie", "fair")
_TALL = "1,000,000 × 20"
NAMES = (*datasets.DENSE_SETS, *_STATSMODELS_SETS, _TALL)
_GRID = np.geomspace(1, 0.01, 8)
_LEVELS = (0.25, 0.5, 0.8)
_TOLERANCE = 1e-4
# With more rows there is one level, and a smoothed path is compared at its last λ only.
_LARGE_ROWS = 100_000


def _load(name: str) -> tuple[np.ndarray, np.ndarray]:
    if name == _TALL:
        return workloads.tall(1_000_000, 20)[:2]
    if name in _STATSMODELS_SETS:
        import statsmodels.datasets

        data = getattr(statsmodels.datasets, name).load_pandas()
        return data.exog.to_numpy(float), data.endog.to_numpy(float)
    return datasets.load(name)[:2]


def check(X: np.ndarray, y: np.ndarray, is_smoothed: bool) -> list[Any]:
    """Return the fits, the converged ones, the most iterations and their largest true error."""
    jaxqr, X, y = import_jaxqr(), X.astype(np.float32), y.astype(np.float32)
    smoothing = np.float32(y.std() / 10) if is_smoothed else 0
    is_large = y.size > _LARGE_ROWS
    converged, n_iter, errors = [], [], []
    for tau in np.array(_LEVELS[-1:] if is_large else _LEVELS, np.float32):
        lams = (_GRID * float(jaxqr.lambda_max(X, y, tau))).astype(np.float32)
        with warnings.catch_warnings(action="ignore", category=jaxqr.ConvergenceWarning):
            fits = jaxqr.path(X, y, tau, lams, solver="admm", smoothing=smoothing)
        checked = slice(-1 if is_large and is_smoothed else None, None)
        errors += list(_errors(X, y, fits, smoothing, checked))
        converged += np.asarray(fits.converged).tolist()
        n_iter += np.asarray(fits.n_iter).tolist()
    return [len(converged), sum(converged), max(n_iter), float(max(errors))]


def _errors(X: Any, y: Any, fits: Any, smoothing: Any, checked: slice) -> np.ndarray:
    """Bound the converged fits' errors from float64: by pivoting, or if smoothed by ADMM."""
    X, y, tau = X.astype(float), y.astype(float), float(fits.tau[0])
    lams, coef, intercept = (
        np.asarray(field, float)[checked] for field in (fits.lam, fits.coef, fits.intercept)
    )
    best = import_jaxqr().path(X, y, tau, lams, smoothing=smoothing, init=fits)
    residuals = y - intercept[:, None] - coef @ X.T
    slopes = np.where(residuals > 0, tau, tau - 1)
    if smoothing:
        slopes = np.clip(residuals / smoothing, tau - 1, tau)
    losses = np.sum(slopes * (residuals - smoothing * slopes / 2), axis=1)
    floors = np.asarray(best.objective) * (1 - np.asarray(best.gap))
    errors = 1 - floors / (losses + lams * np.abs(coef).sum(axis=1))
    return errors[np.asarray(fits.converged)[checked]]


def main(argv: list[str] | None = None) -> None:
    parser = reporting.parser(__doc__, quick=False)
    parser.add_argument("--data", nargs="+", choices=NAMES, default=NAMES)
    arguments = parser.parse_args(argv)
    rows = []
    for name in tqdm(arguments.data):
        X, y = _load(name)
        forms = {"as given": X} | (
            {} if name == _TALL else {"standardised": workloads.standardised(X)}
        )
        for form, is_smoothed in product(forms, (False, True)):
            rows.append([name, form, is_smoothed, *check(forms[form], y, is_smoothed)])
    header = ["data", "X", "smoothed", "fits", "converged", "most iterations", "largest error"]
    reporting.publish(reporting.table(header, rows), arguments.out / "single-precision.md")
    # Centred columns cannot make up for a rounded intercept, so there a few fits may fall short.
    if any(row[1] == "as given" and row[4] < row[3] for row in rows):
        raise SystemExit("Some fits did not converge.")
    if not all(row[6] <= _TOLERANCE + 1e-6 for row in rows):
        raise SystemExit("Some converged fits are wrong.")


if __name__ == "__main__":
    main()
