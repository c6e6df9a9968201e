"""Whole jobs: NumPy or pandas in, each package's default arguments, and a model or a table out.

The data is drawn from the run's seed. A job that chooses among fits is judged by the least loss on
held-out rows, and any other by its objective.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from experiments.benchmarks.race.run import Run, Unavailable
from experiments.calls import penalty_of
from experiments.measuring import import_jaxqr, timed
from experiments.workloads import Workload, genotype_calls

_HELD_OUT_ROWS, _COVARIATES = 2000, 10
_QUARTILES = np.array([0.25, 0.5, 0.75])

# The slopes and the intercepts, with a row for each fit.
Model = tuple[Any, Any]
Draw = Callable[[np.random.Generator, int, int], tuple[Any, np.ndarray]]


def _gaussian(rng: np.random.Generator, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    X, k = rng.standard_normal((n, p)), min(20, p // 2)
    return X, X[:, :k] @ rng.uniform(0.5, 1.5, k) + rng.standard_t(4, n)


def _calls(rng: np.random.Generator, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    X, k = genotype_calls(rng, n, p), min(100, p // 2)
    return X, X[:, rng.choice(p, k, replace=False)] @ rng.normal(0, 0.5, k) + rng.standard_t(4, n)


def _panel(rng: np.random.Generator, n: int, p: int) -> tuple[Any, np.ndarray]:
    """Ten covariates, and then a dummy for each of p persons."""
    effects, person = rng.standard_normal(p), np.arange(n) % p
    X = rng.standard_normal((n, _COVARIATES)) + effects[person, None] / 2
    y = X.sum(axis=1) + effects[person] + rng.standard_t(4, n)
    return sp.hstack([sp.csr_array(X), sp.eye_array(p).tocsr()[person]], format="csr"), y


def _two_factors(rng: np.random.Generator, n: int, p: int) -> tuple[Any, np.ndarray]:
    dummies = sp.eye_array(p // 2).tocsr()
    X = sp.hstack([dummies[rng.integers(p // 2, size=n)] for _ in range(2)], format="csr")
    return X, np.round(X @ rng.standard_normal(p) + rng.standard_normal(n))


class Job(NamedTuple):
    """`call` prepares jaxqr's call. The peers in R get the `variant`, which peers.R defines."""

    interface: str
    shape: tuple[int, int]
    call: Callable[[Any, Workload], Callable[[], Model]]
    peers: tuple[str, ...]
    variant: str = ""
    model: dict[str, Any] | None = None
    draw: Draw = _gaussian

    def workload(self, seed: int, *, quick: bool) -> Workload:
        n, p = np.minimum(self.shape, (240, 10)).tolist() if quick else self.shape
        model: dict[str, Any] = {"tau": 0.25, "lams": np.zeros(1), "fit_intercept": True}
        model |= self.model or {}
        chooses = self.variant in ("path", "tuned", "scad", "capped")
        X, y = self.draw(np.random.default_rng(seed), n + chooses * _HELD_OUT_ROWS, p)
        return Workload(X[:n], y[:n], **model, held_out=(X[n:], y[n:]) if chooses else None)


def _of(fits: Any) -> Model:
    if not np.all(np.isin(fits.status, (0, 4))):
        raise Unavailable("did not converge")
    return fits.coef, fits.intercept


def _path(jaxqr: Any, work: Workload, **options: Any) -> Callable[[], Model]:
    return lambda: _of(jaxqr.path(work.X, work.y, work.tau, penalty=penalty_of(work), **options))


def _solve(jaxqr: Any, work: Workload) -> Callable[[], Model]:
    return lambda: _of(jaxqr.solve(work.X, work.y, work.tau, work.lams[0]))


def _estimator(work: Workload, model: Any) -> Callable[[], Model]:
    return lambda: (model.fit(work.X, work.y).coef_, model.intercept_)


def _lasso(jaxqr: Any, work: Workload) -> Callable[[], Model]:
    alpha = work.lams[0] / len(work.y)
    return _estimator(work, jaxqr.estimators.QuantileLasso(quantile=work.tau, alpha=alpha))


def _tuned(jaxqr: Any, work: Workload, penalty: str = "lasso") -> Callable[[], Model]:
    options = {"quantile": work.tau, "penalty": penalty_of(work) or penalty, "progress": False}
    return _estimator(work, jaxqr.estimators.QuantileLassoCV(**options))


def _table(jaxqr: Any, work: Workload, **options: Any) -> Callable[[], Model]:
    import formulaic  # noqa: F401  Imports are not timed.
    import pandas as pd

    frame = pd.DataFrame(work.X).add_prefix("x").assign(y=work.y)

    def call() -> Model:
        estimate = jaxqr.inference.summary(frame, "y ~ .", work.tau, **options).inference.estimate
        return estimate[..., 1:], estimate[..., 0]

    return call


def _non_crossing(jaxqr: Any, work: Workload) -> Callable[[], Model]:
    return lambda: _of(jaxqr.joint.non_crossing(work.X, work.y, work.tau, work.lams[0]))


def _forecast(jaxqr: Any, work: Workload, dtype: type = np.float64) -> Callable[[], Model]:
    import jax

    def series(X: Any, y: Any) -> Any:
        return jax.vmap(lambda tau: jaxqr.solve(X, y, tau, 0.0))(work.tau.astype(dtype))

    X = work.X.reshape(work.n_series, -1, work.X.shape[1]).astype(dtype)
    y: np.ndarray = work.y.reshape(work.n_series, -1).astype(dtype)
    fit = jax.jit(jax.vmap(series))
    return lambda: ((fits := fit(X, y)).coef, fits.intercept)


def _panel_table(jaxqr: Any, work: Workload) -> Callable[[], Model]:
    import formulaic  # noqa: F401
    import pandas as pd

    X, person = work.X[:, :_COVARIATES].toarray(), work.X[:, _COVARIATES:].tocsr().indices
    frame = pd.DataFrame(X).add_prefix("x").assign(person=person, y=work.y)

    def call() -> Model:
        table = jaxqr.inference.summary(frame, "y ~ . | person", work.tau, clusters="person")
        return np.append(table.inference.estimate, table._model.effects[0]), 0.0

    return call


_FORECAST = {"tau": np.arange(1, 100) / 100, "n_series": 24}
_SMOOTHERS = ("hdqr", "hqreg")

JOBS = {
    "small path": Job("function", (100, 2000), _path, _SMOOTHERS, "path"),
    "large path": Job("function", (10_000, 300), _path, _SMOOTHERS, "path"),
    "net path": Job("function", (100, 2000), _path, ("hqreg",), "path", {"l1_ratio": 0.5}),
    "many levels": Job(
        "function", (30_000, 20), _solve, ("quantreg", "conquer"), model={"tau": _FORECAST["tau"]}
    ),
    "non-crossing": Job(
        "function", (1000, 10), _non_crossing, ("HiGHS", "HiGHS, interior point"),
        model={"tau": np.arange(1, 10) / 10, "is_ordered": True},
    ),
    "panel": Job("function", (200_000, 20_000), _solve, ("quantreg",), "sfn", draw=_panel),
    "two factors": Job(
        "function", (20_000, 1000), _solve, ("warm HiGHS",), model={"tau": 0.5, "lams": np.ones(1)},
        draw=_two_factors,
    ),
    "small fit": Job(
        "estimator", (400, 20), _lasso, ("scikit-learn", "quantreg"),
        model={"lams": np.full(1, 4.0)}
    ),
    "tall fit": Job(
        "estimator", (200_000, 40), _lasso, ("quantreg", "conquer", "hqreg"),
        model={"lams": np.full(1, 200.0)},
    ),
    "tuned small": Job("estimator", (300, 30), _tuned, (*_SMOOTHERS, "conquer"), "tuned"),
    "tuned wide": Job("estimator", (1000, 5000), _tuned, ("hdqr", "conquer"), "tuned"),
    "tuned SCAD": Job(
        "estimator", (300, 500), partial(_tuned, penalty="scad"), ("conquer",), "scad"
    ),
    "biobank": Job(
        "function", (4000, 20_000), partial(_path, max_size=600), ("hqreg",), "capped", draw=_calls
    ),
    "tuned groups": Job("estimator", (2000, 100), _tuned, ("conquer",), "tuned", {"group_size": 5}),
    "small table": Job("formula", (500, 8), _table, ("quantreg",), "nid", {"tau": _QUARTILES}),
    "large table": Job("formula", (100_000, 20), _table, ("quantreg",), "nid", {"tau": _QUARTILES}),
    "bootstrap table": Job(
        "formula", (3000, 10), partial(_table, method="bootstrap"), ("quantreg",), "boot"
    ),
    "panel table": Job(
        "formula", (200_000, 20_000), _panel_table, ("quantreg",), "sfn", draw=_panel
    ),
    "forecast": Job("jit, vmap", (24_000, 20), _forecast, ("quantreg",), "loop", _FORECAST),
    "forecast, float32": Job(
        "jit, vmap", (24_000, 20), partial(_forecast, dtype=np.float32), ("quantreg",), "loop",
        _FORECAST,
    ),
}  # fmt: skip

_CALLS: dict[str, Callable[[], Model]] = {}


def by_jaxqr(name: str, work: Workload) -> Run:
    if name not in _CALLS:
        _CALLS[name] = JOBS[name].call(import_jaxqr(), work)
    with warnings.catch_warnings(action="ignore"):
        seconds, (coef, intercept) = timed(_CALLS[name])
    intercept = np.asarray(intercept, float).ravel()
    coef = np.asarray(coef, float).reshape(intercept.size, -1)
    return Run(seconds, np.arange(intercept.size), coef, intercept)
