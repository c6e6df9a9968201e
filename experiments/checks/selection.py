"""Count how often each way of choosing λ selects no feature at all, and score what it selects."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from experiments import reporting
from experiments.measuring import import_jaxqr

_TAU, _N_COLUMNS, _N_TEST_ROWS, _N_SETS = 0.5, 300, 2000, 40
# Each setting has a number of rows, and a number of true features.
_SETTINGS = ((100, 3), (100, 5), (200, 5))
_EFFECT = 1.5


def problem(n: int, n_true: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return standard normal columns, and a y of the first `n_true` plus t noise."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, _N_COLUMNS))
    return X, _EFFECT * X[:, :n_true].sum(axis=1) + rng.standard_t(3, n)


def chosen_fits(X: np.ndarray, y: np.ndarray) -> Iterator[tuple[str, Any, Any]]:
    """Yield each method's name, with the coefficients and the intercept that it chooses."""
    jaxqr = import_jaxqr()
    selection, lasso = jaxqr.selection, jaxqr.path(X, y, _TAU)
    scad = selection.reweighted(X, y, _TAU, lasso.lam)
    folds = selection.cross_validate(X, y, _TAU, lasso.lam)
    for name, fits, index in (
        ("Refit", lasso, selection.information_criterion(X, y, lasso).argmin()),
        ("Refit, of SCAD fits", scad, selection.information_criterion(X, y, scad).argmin()),
        ("HBIC", lasso, selection.information_criterion(X, y, lasso, kind="hbic").argmin()),
        ("BIC", lasso, selection.information_criterion(X, y, lasso, kind="bic").argmin()),
        ("Cross-validation", lasso, folds.best_index()),
        ("Cross-validation, 1se", lasso, folds.best_index(rule="1se")),
    ):
        yield name, fits.coef[index], fits.intercept[index]
    fit = jaxqr.solve(X, y, _TAU, selection.pivotal_lambda(X, _TAU))
    yield "Pivotal", fit.coef, fit.intercept


def rows_of(n: int, n_true: int, n_sets: int) -> Iterator[list[object]]:
    """Yield a row for each method: its empty models, then its means over the data sets."""
    scores: dict[str, list[list[float]]] = {}
    for seed in tqdm(range(n_sets)):
        X, y = problem(n + _N_TEST_ROWS, n_true, seed)
        for name, coef, intercept in chosen_fits(X[:n], y[:n]):
            is_in = np.asarray(coef) != 0
            residual = y[n:] - X[n:] @ np.asarray(coef) - float(intercept)
            loss = np.mean(residual * (_TAU - (residual < 0)))
            score = [not is_in.any(), is_in[:n_true].sum(), is_in[n_true:].sum(), loss]
            scores.setdefault(name, []).append(score)
    for name, each in scores.items():
        empty, true, false, loss = np.sum(each, axis=0)
        means = f"{true / n_sets:.1f}", f"{false / n_sets:.1f}", f"{loss / n_sets:.2f}"
        yield [n, n_true, name, f"{empty:.0f} of {n_sets}", *means]


def main(argv: list[str] | None = None) -> None:
    arguments = reporting.parser(__doc__).parse_args(argv)
    settings, n_sets = (_SETTINGS[:1], 1) if arguments.quick else (_SETTINGS, _N_SETS)
    header = ["rows", "true features", "method", "empty", "true found", "false found", "test loss"]
    rows = [row for setting in settings for row in rows_of(*setting, n_sets)]
    name = "selection-quick.md" if arguments.quick else "selection.md"
    reporting.publish(reporting.table(header, rows), arguments.out / name)


if __name__ == "__main__":
    main()
