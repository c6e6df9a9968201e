"""Fit one problem in several ways, and hold each result against the oracle."""

import time
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxqr
from experiments.checks.stress import oracle
from experiments.checks.stress.problems import Case, Shape, draw
from experiments.measuring import planned_for

# The gap of an exact fit is relative to the null fit's loss, of which it is at most this share.
_ZERO_OBJECTIVE = 2e-6
_SPARSE_ENTRIES = 0.5


class Method(NamedTuple):
    solver: str
    dtype: type
    tol: float
    is_smoothed: bool = False
    max_iter: int | None = None
    is_batched: bool = False
    platform: str = "cpu"


METHODS = {
    "auto, float64": Method("auto", np.float64, 1e-9),
    "auto, float32": Method("auto", np.float32, 1e-4),
    "admm, float64": Method("admm", np.float64, 1e-6),
    "admm, float32": Method("admm", np.float32, 1e-4),
    "interior, float64": Method("interior", np.float64, 1e-9),
    "smoothed, float32": Method("auto", np.float32, 1e-4, is_smoothed=True),
    # One λ at a time under `jit(vmap(...))`: from a neighbour's fit, or by an interior point.
    "vmap, float64": Method("auto", np.float64, 1e-9, is_batched=True),
    "vmap, float32": Method("auto", np.float32, 1e-4, is_batched=True),
    "vmap, admm, float32": Method("admm", np.float32, 1e-4, is_batched=True),
    # The plan that an accelerator gets, run on the CPU.
    "lockstep, float64": Method("auto", np.float64, 1e-6, platform="gpu"),
    "lockstep, float32": Method("auto", np.float32, 1e-4, platform="gpu"),
    # The paper's plain solver is not meant to converge on all this. It tries the unfinished fits.
    "padmm, cut short": Method("padmm", np.float32, 1e-3, max_iter=1000),
}


class Outcome(NamedTuple):
    """One fit. `excess` is its true relative error, and `faults` names the promises it broke."""

    shape: Shape
    seed: int
    label: str
    method: str
    place: int
    is_hard: bool
    converged: bool
    gap: float
    excess: float
    n_iter: int
    seconds: float
    is_proved: bool
    n_discarded: int
    faults: list[str]


def check(shape: Shape, seed: int, methods: Sequence[str]) -> Iterator[Outcome]:
    optima: list[oracle.Optimum] = []
    for dtype in (np.float64, np.float32):
        case = draw(shape, seed, dtype)
        if not (names := [name for name in methods if METHODS[name].dtype == dtype]):
            continue
        if case.is_hard or not optima:
            optima = [oracle.optimum(case, lam) for lam in case.lams]
        by_box = discarded_by("box", case, shape)
        for name in names:
            start = time.perf_counter()
            fits, smoothing = _fit(case, shape, METHODS[name])
            seconds = (time.perf_counter() - start) / len(optima)
            discarded = by_box | discarded_by("gap", case, shape, init=fits)
            for place, optimum in enumerate(optima):
                fit = jax.tree.map(lambda field, place=place: field[place], fits)
                excess, faults = _judge(case, fit, optimum, METHODS[name], smoothing)
                if _is_needed(case, fit, optimum, discarded[place]):
                    faults.append("unsafe discard")
                yield Outcome(
                    shape, seed, case.label, name, place, case.is_hard, bool(fit.converged),
                    float(fit.gap), excess, int(fit.n_iter), seconds, bool(optimum.is_proved),
                    int(discarded[place].sum()), faults,
                )  # fmt: skip


def arguments_of(case: Case, shape: Shape) -> dict[str, Any]:
    X: Any = case.X.astype(case.dtype)
    if shape.is_sparse:
        # A fixed number of stored entries, some of them zeros, lets the cases share a compilation.
        stored = np.argsort(X.ravel() == 0, kind="stable")[: int(_SPARSE_ENTRIES * X.size)]
        X = sp.coo_array((X.ravel()[stored], np.unravel_index(stored, X.shape)), X.shape)
    return {
        "X": X,
        "y": case.y.astype(case.dtype),
        "tau": case.tau,
        "fit_intercept": case.fit_intercept,
        "sample_weight": case.weights,
        "penalty_factor": case.factors,
    }


def spread(case: Case) -> float:
    """Return the mean distance from the median, with the largest outlier pulled in."""
    apart = np.abs(case.y - np.median(case.y))
    return float(np.mean(np.minimum(apart, np.sort(apart)[-2]))) or 10.0


def _fit(case: Case, shape: Shape, method: Method) -> tuple[jaxqr.Solution, float]:
    smoothing = float(np.float32(spread(case) / 10)) if method.is_smoothed else 0.0
    arguments = arguments_of(case, shape)
    options: dict[str, Any] = {"solver": method.solver, "max_iter": method.max_iter}
    with (
        jax.enable_x64(method.dtype == np.float64),
        planned_for(method.platform),
        warnings.catch_warnings(action="ignore", category=jaxqr.ConvergenceWarning),
    ):
        if method.is_batched:
            X = arguments.pop("X")
            X = BCOO.from_scipy_sparse(X) if shape.is_sparse else X
            fits = _over_lams(
                arguments.pop("fit_intercept"), method.solver, X, arguments, case.lams
            )
        else:
            fits = jaxqr.path(**arguments, **options, lams=case.lams, smoothing=smoothing)
    return jax.tree.map(np.asarray, fits), smoothing


@partial(jax.jit, static_argnums=(0, 1))
def _over_lams(
    fit_intercept: bool, solver: str, X: Any, arguments: dict[str, Any], lams: Any
) -> jaxqr.Solution:
    fit = partial(jaxqr.solve, X, fit_intercept=fit_intercept, solver=solver, **arguments)
    return jax.vmap(lambda lam: fit(lam=lam))(lams)


def discarded_by(rule: str, case: Case, shape: Shape, **options: Any) -> np.ndarray:
    """The box rule and the gap rule each include the sphere rule."""
    with jax.enable_x64(case.dtype == np.float64):
        arguments = arguments_of(case, shape) | options
        return ~np.asarray(jaxqr.screen(**arguments, lam=case.lams, rule=rule))


def _is_needed(case: Case, fit: Any, optimum: oracle.Optimum, discarded: np.ndarray) -> bool:
    """HiGHS's columns are no evidence where it proved nothing, and the fit is plainly better."""
    coef, best = fit.coef.astype(float), optimum.best.value
    reached = oracle.objective(case, float(fit.lam), coef, float(fit.intercept), 0.0).value
    is_outdone = not optimum.is_proved and reached < best * (1 - 1e-6)
    return not is_outdone and bool(np.any(optimum.penalties[discarded] > 1e-9 * best))


def _judge(
    case: Case, fit: Any, optimum: oracle.Optimum, method: Method, smoothing: float
) -> tuple[float, list[str]]:
    lam, coef, intercept = float(fit.lam), fit.coef.astype(float), float(fit.intercept)
    reached, null = (
        oracle.objective(case, lam, coef, intercept, smoothing),
        oracle.null_objective(case, smoothing),
    )
    best = optimum.best
    if smoothing and np.isfinite(reached.value):
        best = oracle.smoothed_optimum(case, lam, smoothing, coef, intercept)
    terms = case.weights @ (np.abs(case.y) + abs(intercept) + np.abs(case.X) @ np.abs(coef))
    return verdict(fit, method, reached, best, null, terms)


def verdict(
    fit: Any, method: Method, reached: oracle.Value, best: oracle.Value, null: float, terms: float
) -> tuple[float, list[str]]:
    """Return a fit's relative error and its faults. `terms` sums the sizes behind its residuals."""
    eps, blur = float(np.finfo(method.dtype).eps), reached.error + best.error
    error = reached.value - best.value - blur
    # Only an objective within the rounding of its own terms may be held against the null fit's.
    is_zero = reached.value <= min(
        _ZERO_OBJECTIVE * null, (4 if eps > 1e-10 else 256) * eps * terms
    )
    scale = null if is_zero else reached.value
    allowed = method.tol + (1e-6 if method.dtype == np.float64 else 0)
    faults = {
        "false convergence": fit.converged and not error <= allowed * scale,
        "understated gap": not error <= (float(fit.gap) + 4 * eps) * scale,
        "wrong objective": fit.converged
        and not abs(fit.objective - reached.value) - blur <= allowed * scale,
        "worse than null": not reached.value
        <= (null / (1 - allowed) if fit.converged else null * (1 + 16 * eps)),
    }
    return error / (scale or 1), [name for name, is_found in faults.items() if is_found]
