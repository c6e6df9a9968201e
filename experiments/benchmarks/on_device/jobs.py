"""The jobs, with the most telling first. A new feature gets one here."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

import jaxqr
from experiments.benchmarks.on_device.answers import Answer, numbers, objectives
from experiments.workloads import LEVELS, common_factors, two_effects
from jaxqr import inference, joint, selection
from jaxqr.penalties import ElasticNet, GroupLasso

_QUARTILES = np.array([0.25, 0.5, 0.75])
_LAMS = np.arange(24.0, 4.0, -1)


class Job(NamedTuple):
    """A function of the arrays that `data` returns.

    Attributes:
        way: How it is called: directly or under `jit`, on the device that is being checked, or
            with NumPy arrays and no device named, which leaves the choice to jaxqr.
        is_large: Whether it needs gigabytes of the device's memory.
        extra: The extra that it needs. Such a job is always in float64, and cannot be traced.
        small: The data for a CPU that stands in for the device, if `data` would take it minutes.
    """

    function: Callable[..., Any]
    data: Callable[[], tuple] = partial(two_effects, 100, 2000)
    answer: Callable[[tuple, Any], Answer] = objectives
    way: Literal["direct", "jit", "numpy"] = "direct"
    is_large: bool = False
    extra: str | None = None
    small: Callable[[], tuple] | None = None


def _sized(n: int, p: int) -> Callable[[], tuple]:
    return partial(two_effects, n, p)


def _resampled(n: int, p: int, n_draws: int) -> tuple[np.ndarray, ...]:
    weights = np.random.default_rng(1).standard_exponential((n_draws, n), np.float32)
    return *two_effects(n, p), weights


def _off_centre() -> tuple[np.ndarray, ...]:
    """The quick check cannot prove these fits in float32, so the audit has to."""
    X, y = two_effects(3000, 50)
    return X + 100, y + 1000


def _sparse() -> tuple[Any, np.ndarray]:
    X, y = two_effects(1000, 5000)
    X[:, 2:] *= np.random.default_rng(1).random((1000, 4998)) < 0.01
    return sp.csr_array(X), y


def _two_factors() -> tuple[Any, np.ndarray]:
    rng, dummies = np.random.default_rng(0), sp.eye_array(60, dtype=np.float32).tocsr()
    X = sp.hstack([dummies[rng.integers(60, size=3000)] for _ in range(2)], format="csr")
    return X, (X @ rng.standard_normal(120) + rng.standard_normal(3000)).astype(np.float32)


def _genotypes(n: int, p: int) -> tuple[np.ndarray, ...]:
    X, y = two_effects(n, p)
    return (X > 0).astype(np.int8) + (X > 1), y


def _missing_calls(X: Array, y: Array) -> tuple[Array, Array]:
    calls = jnp.where(jnp.roll(X, 1, axis=1) == 2, -127, X)
    blocks = jaxqr.Blocks(jnp.cos(jnp.arange(len(y), dtype=y.dtype))[:, None], calls, missing=-127)
    fits = jaxqr.path(blocks, y, 0.5, _LAMS[::4])
    return fits.objective, fits.converged


def _data_sets(n_sets: int) -> tuple[np.ndarray, ...]:
    X, y = two_effects(n_sets * 100, 200)
    return X.reshape(n_sets, 100, 200), y.reshape(n_sets, 100)


def _with_scales() -> tuple[np.ndarray, ...]:
    X, y = two_effects(100, 2000)
    X[:, :2] *= 10
    return X, y


def _bootstrap(X: Array, y: Array, weights: Array) -> jaxqr.Solution:
    return jax.vmap(lambda each: jaxqr.solve(X, y, 0.5, 0.0, sample_weight=each))(weights)


def _many_levels(X: Array, y: Array) -> jaxqr.Solution:
    return jax.vmap(lambda tau: jaxqr.solve(X, y, tau, 15.0))(jnp.arange(12, 117) / 128)


def _monte_carlo(X: Array, y: Array) -> tuple[Array, Array]:
    fits = jax.vmap(lambda X, y: jaxqr.solve(X, y, 0.5, 5.0))(X, y)
    return fits.objective, fits.converged


def _gradient(X: Array, y: Array, smoothing: float) -> Any:
    def size(X: Array, y: Array, lam: Array) -> Array:
        return jnp.sum(jaxqr.solve(X, y, 0.5, lam, smoothing=smoothing).coef ** 2)

    return jax.grad(size, (0, 1, 2))(X, y, 15.0)


def _sphere_and_box(X: Array, y: Array) -> list[Array]:
    top = jaxqr.lambda_max(X, y, 0.5)
    lams = top * jnp.linspace(0.95, 0.1, 18)
    return [top, *(jaxqr.screening_bounds(X, y, 0.5, lams, rule=r) for r in ("sphere", "box"))]


def _gap_rule(X: Array, y: Array) -> tuple[Array, Array]:
    fit = jaxqr.solve(X, y, 0.5, 15.0)
    is_kept = jaxqr.screen(X, y, 0.5, 15.0, rule="gap", init=fit)
    return jnp.where(is_kept, fit.coef, 0), is_kept.mean() < 0.5


def _constrained(X: Array, y: Array) -> tuple[Array, Array]:
    columns, rows = np.arange(X.shape[1]), np.arange(len(y))
    model = {"sign": columns % 3 - 1, "penalty_factor": columns % 500, "sample_weight": rows % 4}
    fits = jaxqr.path(X, y, 0.25, _LAMS, **model)  # type: ignore[arg-type]
    return fits.objective, fits.converged


def _cross_validation(X: Array, y: Array) -> tuple[Array, Array]:
    result = selection.cross_validate(X, y, 0.5)
    return result.loss, result.converged


def _scad(X: Array, y: Array) -> list[Array]:
    lam = selection.pivotal_lambda(X, 0.5, n_draws=20_000)
    fit = selection.reweighted(X, y, 0.5, _LAMS[:10])
    return [fit.predict(X), selection.information_criterion(X, y, fit), lam, fit.converged]


def _errors(X: Array, y: Array, infer: Callable[..., Any], **options: Any) -> list[Array]:
    result = infer(X, y, 0.5, **options)
    return [result.estimate, result.standard_error, result.status == 0]


def _tuned(X: Array, y: Array) -> Array:
    return jaxqr.tune(X[:100], y[:100], 0.5, 15.0, X[100:], y[100:], n_steps=20).losses


def _stepped(X: Array, y: Array) -> jaxqr.Solution:
    init, step, solution = jaxqr.stepwise(X, y, 0.5, 15.0, tol=1e-3)
    return solution(jax.lax.fori_loop(0, 2000, lambda _, state: step(state), init()))


def _estimator(X: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    model = jaxqr.estimators.QuantileLassoCV(quantile=_QUARTILES, progress=False).fit(X, y)
    return [model.cv_loss_, model.predict(X), model.dual_gap_ <= 1e-6]


def _table(X: np.ndarray, y: np.ndarray) -> list[Array]:
    import pandas as pd

    frame = pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 1], "kind": np.arange(len(y)) % 5})
    result = inference.summary(frame, "y ~ a + b + C(kind)", _QUARTILES).inference
    return [result.estimate, result.standard_error]


_path = partial(jaxqr.path, tau=0.5)
_nine_paths = partial(jaxqr.path, tau=LEVELS)
# For results that are objectives already. ADMM's default tolerances are 1e-4 and 1e-6.
_within_tol = partial(numbers, single=1e-4, double=1e-6)
_regress = partial(_errors, infer=inference.regress)

JOBS = {
    "path": Job(_path),
    "nine large paths": Job(_nine_paths, _sized(1000, 20_000), is_large=True, small=_sized(20, 80)),
    "10,000 bootstrap fits": Job(
        _bootstrap,
        partial(_resampled, 1000, 20, 10_000),
        way="jit",
        is_large=True,
        small=partial(_resampled, 1000, 20, 50),
    ),
    "gradient": Job(partial(_gradient, smoothing=0.0), answer=numbers, way="jit"),
    "smoothed gradient": Job(partial(_gradient, smoothing=0.5), answer=numbers),
    "off-centre path": Job(_path, _off_centre),
    "sphere and box rules": Job(_sphere_and_box, _with_scales, numbers),
    "nine paths": Job(_nine_paths, way="jit", small=_sized(30, 200)),
    "105 levels": Job(_many_levels, _sized(200, 5000), way="jit", small=_sized(100, 500)),
    "2000 data sets": Job(
        _monte_carlo,
        partial(_data_sets, 2000),
        _within_tol,
        "jit",
        is_large=True,
        small=partial(_data_sets, 20),
    ),
    "medium path": Job(_path, _sized(500, 5000), small=_sized(50, 500)),
    "correlated path": Job(
        _path, partial(common_factors, 500, 5000), small=partial(common_factors, 256, 1024)
    ),
    "tall path": Job(_path, _sized(20_000, 30), small=_sized(5000, 10)),
    "cross-validation": Job(_cross_validation, _sized(300, 3000), numbers, small=_sized(60, 200)),
    "sparse path": Job(partial(_path, lams=_LAMS), _sparse),
    "two factors": Job(partial(_path, lams=_LAMS[-2:], solver="interior"), _two_factors),
    "int8 path": Job(
        partial(_path, lams=_LAMS[::4]),
        partial(_genotypes, 500, 20_000),
        small=partial(_genotypes, 100, 90_000),
    ),
    "missing calls": Job(
        _missing_calls,
        partial(_genotypes, 500, 20_000),
        _within_tol,
        "jit",
        small=partial(_genotypes, 100, 90_000),
    ),
    "elastic net": Job(
        partial(_path, penalty=ElasticNet(0.5)), answer=partial(objectives, l1_ratio=0.5)
    ),
    "group lasso": Job(
        partial(_path, penalty=GroupLasso(np.arange(2000) // 5)),
        answer=partial(objectives, group_size=5),
        small=_sized(20, 2000),
    ),
    "signs, factors and weights": Job(_constrained, answer=_within_tol),
    "non-crossing": Job(
        partial(joint.non_crossing, taus=_QUARTILES, lam=1.0),
        _sized(500, 20),
        partial(objectives, is_ordered=True),
    ),
    "composite": Job(
        partial(joint.composite, taus=_QUARTILES, lam=30.0),
        _sized(100, 200),
        partial(objectives, is_ordered=True, shares_slopes=True),
    ),
    "standard errors": Job(_regress, _sized(2000, 10), numbers),
    "bootstrap errors": Job(partial(_regress, method="bootstrap"), _sized(500, 5), numbers),
    "double selection": Job(
        partial(_errors, infer=inference.debiased, columns=0), _sized(200, 500), numbers
    ),
    "estimator": Job(
        _estimator, _sized(200, 1000), numbers, "numpy", extra="sklearn", small=_sized(60, 100)
    ),
    "formula": Job(_table, _sized(2000, 2), numbers, "numpy", extra="formula"),
    "path from NumPy": Job(_path, way="numpy"),
    "SCAD and criteria": Job(_scad, answer=partial(numbers, double=1e-2)),
    "gap rule": Job(_gap_rule, answer=numbers, way="jit"),
    "tune": Job(_tuned, _sized(200, 200), numbers),
    "stepwise": Job(_stepped, _sized(100, 200), way="jit"),
}
