"""Each package's way to solve a workload. Only the solving is timed."""

import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from experiments.benchmarks.race import model_peers
from experiments.benchmarks.race.run import SAMPLE_SIZE, TIME_LIMIT, Run, Unavailable, sampled
from experiments.calls import jaxqr_call
from experiments.measuring import timed
from experiments.workloads import Workload

# A call is kept with its workload, or a jitted one would be compiled at every turn.
_CALLS: dict[tuple[Any, ...], tuple[Workload, Callable[[], Any]]] = {}


def jaxqr_fits(work: Workload, **options: Any) -> Run:
    key = id(work), *options.items()
    if key not in _CALLS:
        _CALLS[key] = work, jaxqr_call(work, **options)
    seconds, fits = timed(_CALLS[key][1])
    if not np.all(np.asarray(fits.converged)):
        raise Unavailable("did not converge")
    if work.is_ordered and np.diff(fits.predict(work.X), axis=0).min() < 0:
        raise Unavailable("the fits cross")
    coef = np.asarray(fits.coef, float)
    intercept = None if fits.intercept is None else np.asarray(fits.intercept, float)
    return Run(seconds, np.arange(len(coef)), coef, intercept)


def warm_highs(work: Workload, tolerance: float | None = None) -> Run:
    """Hold the dual LP, and only change its rows' bounds from one λ to the next."""
    import highspy

    n, p = work.X.shape
    lp: Any = highspy.Highs()
    lp.setOptionValue("output_flag", False)
    lp.setOptionValue("time_limit", 3 * TIME_LIMIT)
    for side in ("primal", "dual") if tolerance else ():
        lp.setOptionValue(f"{side}_feasibility_tolerance", tolerance or 0.0)
    rows = sp.vstack([sp.csr_matrix(work.X.T), np.ones((int(work.fit_intercept), n))]).tocsr()
    lp.addVars(n, np.full(n, work.tau - 1), np.full(n, work.tau))
    lp.changeColsCost(n, np.arange(n), -work.y)
    zeros = np.zeros(rows.shape[0])
    lp.addRows(len(zeros), zeros, zeros, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    seconds, fits, values = 0.0, [], []
    for lam in work.lams:
        start = time.perf_counter()
        lp.changeRowsBounds(p, np.arange(p), np.full(p, -lam), np.full(p, lam))
        lp.run()
        seconds += time.perf_counter() - start
        if lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise Unavailable(lp.modelStatusToString(lp.getModelStatus()).lower())
        fits.append(-np.array(lp.getSolution().row_dual))
        values.append(-lp.getObjectiveValue())
    solutions = np.array(fits)
    coef, intercept = solutions[:, :p], solutions[:, p:].sum(axis=1)
    return Run(seconds, np.arange(len(fits)), coef, intercept, optimal_values=np.array(values))


def scikit_learn(work: Workload) -> Run:
    from sklearn.linear_model import QuantileRegressor

    def fit(lam: float) -> tuple[np.ndarray, float]:
        model = QuantileRegressor(
            quantile=work.tau,
            alpha=lam / len(work.y),
            fit_intercept=work.fit_intercept,
            solver_options={"time_limit": TIME_LIMIT / SAMPLE_SIZE},
        )
        try:
            with warnings.catch_warnings(action="error"):
                model.fit(work.X, work.y)
        except Warning as warning:
            raise Unavailable(f"one λ takes over {TIME_LIMIT / SAMPLE_SIZE:.0f} s") from warning
        return model.coef_, model.intercept_

    return sampled(work, fit)


def skglm(work: Workload) -> Run:
    if work.fit_intercept or sp.issparse(work.X):
        raise Unavailable("fits no intercept" if work.fit_intercept else "takes no sparse X")
    from skglm import GeneralizedLinearEstimator
    from skglm.experimental.pdcd_ws import PDCD_WS
    from skglm.experimental.quantile_regression import Pinball
    from skglm.penalties import L1

    def fit(lam: float) -> tuple[np.ndarray, float]:
        model = GeneralizedLinearEstimator(Pinball(work.tau), L1(lam), PDCD_WS())
        with warnings.catch_warnings(action="ignore"):
            return model.fit(work.X, work.y).coef_, 0.0

    return sampled(work, fit)


def pyfixest(work: Workload) -> Run:
    """Its fastest way to many levels, which takes one step from each to the next."""
    if work.lams.any() or work.weights is not None or work.is_ordered:
        raise Unavailable("has no penalty, weights or constraints")
    import pandas as pd
    from pyfixest import quantreg

    frame = pd.DataFrame(work.X).add_prefix("x")
    formula, levels = f"y ~ {' + '.join(frame)}", np.ravel(work.tau).tolist()
    options: dict[str, Any] = {"vcov": "iid", "method": "pfn", "multi_method": "cfm2", "seed": 0}
    with warnings.catch_warnings(action="ignore"):
        seconds, fits = timed(quantreg, formula, frame.assign(y=work.y), quantile=levels, **options)
    coef = np.array([fit.coef() for fit in sorted(fits.to_list(), key=lambda fit: fit._quantile)])
    return Run(seconds, np.arange(len(coef)), coef[:, 1:], coef[:, 0])


@cache
def _mpax_solver() -> Callable[..., Any]:
    import jax
    import jax.numpy as jnp
    from mpax import create_lp, r2HPDHG

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def solve(X: Any, y: Any, tau: Any, lam: Any) -> Any:
        ones, bounds = jnp.ones_like(y), jnp.full(2 * X.shape[1], -lam)
        rows = ones[None], jnp.zeros(1), jnp.vstack([X.T, -X.T]), bounds
        program = create_lp(-y, *rows, (tau - 1) * ones, tau * ones, use_sparse_matrix=False)
        return r2HPDHG(eps_abs=1e-6, eps_rel=1e-6).optimize(program).dual_solution

    return solve


def mpax(work: Workload) -> Run:
    """A first-order LP solver in JAX. It gets the dual, and ADMM's tolerance."""
    if sp.issparse(work.X) or not work.fit_intercept:
        raise Unavailable("is run only on a dense X with an intercept")

    def fit(lam: float) -> tuple[np.ndarray, float]:
        multipliers = np.asarray(_mpax_solver()(work.X, work.y, work.tau, lam))
        below, above = multipliers[1:].reshape(2, -1)
        return above - below, -multipliers[0]

    fit(work.lams[0])  # Compiled off the clock.
    return sampled(work, fit)


def r_package(package: str, work: Workload, variant: str = "") -> Run:
    is_sparse = variant == "sfn"
    if sp.issparse(work.X) != is_sparse or not work.fit_intercept:
        raise Unavailable(
            "takes no sparse X" if sp.issparse(work.X) else "always fits an intercept"
        )
    if package == "quantreg" and work.X.shape[1] > 1000 and not is_sparse:
        raise Unavailable("not run: factorises a p × p matrix at every step")
    if not shutil.which("Rscript"):
        raise Unavailable("R is not installed")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "exchange")
        taus, weights = np.ravel(work.tau), np.zeros(0) if work.weights is None else work.weights
        sizes = [*work.X.shape, len(taus), len(work.lams), len(weights), work.n_folds]
        arrays: list[Any] = [
            sizes,
            [work.l1_ratio, work.group_size, work.n_series],
            taus,
            work.lams,
            work.y,
            *([work.X.indptr, work.X.indices, work.X.data] if is_sparse else [work.X.ravel("F")]),
            weights.ravel(),
        ]
        np.concatenate(arrays).tofile(file)
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), package, str(file)]
        command += [variant]
        limit = 3 * TIME_LIMIT
        try:
            subprocess.run(command, check=True, capture_output=True, text=True, timeout=limit)
        except subprocess.CalledProcessError as error:
            raise Unavailable(error.stderr.splitlines()[0]) from error
        except subprocess.TimeoutExpired as error:
            raise Unavailable(f"takes over {limit:.0f} s") from error
        results = np.fromfile(file)
    fits = results[2:].reshape(-1, 1 + work.X.shape[1])
    return Run(results[0], np.arange(len(fits)), fits[:, 1:], fits[:, 0], results[1] or None)


def floor(work: Workload) -> Run:
    """The one product XᵀΘ that would check every λ, if the answers were known."""
    duals = np.random.default_rng(0).random((len(work.lams), len(work.y)))
    seconds, _ = timed(lambda: duals @ work.X)
    return Run(seconds, np.zeros(0, int), np.zeros((0, work.X.shape[1])), np.zeros(0))


METHODS: dict[str, Callable[[Workload], Run]] = {
    "jaxqr": jaxqr_fits,
    "jaxqr vmap": partial(jaxqr_fits, as_vmap=True),
    "jaxqr admm": partial(jaxqr_fits, solver="admm"),
    "jaxqr admm, float32": partial(jaxqr_fits, solver="admm", dtype=np.float32),
    "warm HiGHS": warm_highs,
    "scikit-learn": scikit_learn,
    "skglm": skglm,
    "pyfixest": pyfixest,
    "MPAX": mpax,
    "quantreg": partial(r_package, "quantreg"),
    "conquer": partial(r_package, "conquer"),
    "hdqr": partial(r_package, "hdqr"),
    "hqreg": partial(r_package, "hqreg"),
    "hqreg_raw": partial(r_package, "hqreg", variant="raw"),
    "hdqr, one ridge": partial(r_package, "hdqr", variant="one ridge"),
    "ReHLine": model_peers.rehline,
    "cvxpy": model_peers.cvxpy,
    "HiGHS": model_peers.joint_highs,
    "HiGHS, interior point": partial(model_peers.joint_highs, method="highs-ipm"),
    "floor": floor,
}
