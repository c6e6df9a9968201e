"""Convert and check the arguments that the public functions share, and make a `Call` of them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Real

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.array_types import ByColumnLike, MatrixLike, VectorLike, as_leaf
from jaxqr.boundary.call import Call, Given
from jaxqr.boundary.inputs import checks
from jaxqr.boundary.inputs.arrays import (
    as_array,
    as_matrix,
    as_vector,
    check_finite,
    warn_if_rounded_away,
    working_dtype,
)
from jaxqr.boundary.inputs.frames import Labels, Names, as_frame, column_labels
from jaxqr.boundary.inputs.labels import as_names, by_column, warn_of_other_orders
from jaxqr.boundary.inputs.penalties import by_name, checked_penalty
from jaxqr.boundary.running.devices import choose_platform
from jaxqr.boundary.running.memory import capacity_bytes, check_room
from jaxqr.boundary.running.tracing import is_traced, on_host, with_array_module
from jaxqr.boundary.solution import Solution
from jaxqr.derivatives.tangent import UNCONVERGED
from jaxqr.design.sharding import shard_count
from jaxqr.engine.plan import SCREENINGS, Options, gains_from_lockstep
from jaxqr.engine.state import Start
from jaxqr.model.problem import Data
from jaxqr.primitives.numerics import cast
from jaxqr.solvers import ITERATIVE, SOLVERS, named

# An earlier fit, or only its coefficients.
StartLike = Solution | ByColumnLike


def check_call(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    lam: VectorLike = 0.0,
    *,
    penalty: object = None,
    sign: ByColumnLike = 0,
    fit_intercept: bool = True,
    penalty_factor: ByColumnLike | None = None,
    sample_weight: VectorLike | None = None,
    smoothing: VectorLike = 0.0,
    solver: str = "auto",
    screening: str | ByColumnLike | MatrixLike = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    init: StartLike | None = None,
    unconverged: str = "nan",
    max_size: int | None = None,
    lam_name: str = "lam",
    lam_ndims: Sequence[int] = (0,),
    pairs_levels: bool = False,
    keeps_fits: bool = True,
    n_lams: int | None = None,
    prefers_host: bool | None = None,
) -> Call:
    """Check the arguments of `solve`, or as many of them as a public function has.

    That function calls its λ `lam_name`, and allows it the ranks `lam_ndims`. If it `pairs_levels`,
    λ may have one more axis in front, for the levels. If it will make its own λ, it gives their
    number as `n_lams`. Unless it `keeps_fits`, no room is needed for a fit at each λ.

    `prefers_host` says whether NumPy data is better fitted on the CPU than on an accelerator beside
    it. By default that depends on the job's size.
    """
    warn_of_other_orders(X=X, y=y, sample_weight=sample_weight)
    labels = column_labels(X := as_frame(X))
    penalty, sign, penalty_factor = by_name(labels, penalty, sign, penalty_factor)
    matrix, target = as_matrix(X), as_vector("y", y)
    n, p = matrix.shape
    checks.check_length("y", target, n, "row")
    dtype = working_dtype(X, y, (matrix, target))
    levels, ndims = checks.levels("tau", tau, dtype), [*lam_ndims, max(lam_ndims) + 1]
    lams = checks.non_negative(lam_name, lam, dtype, ndims if pairs_levels else lam_ndims)
    level_axes = lams.ndim - min(lams.ndim, max(lam_ndims))
    if level_axes:
        _check_paired(lam_name, lams, levels)
    lam_shape = lams.shape[level_axes:]
    lams = lams if lam_shape else lams[..., None]
    weights, n_rows = checked_weights(sample_weight, dtype, n)
    factors = None if penalty_factor is None else as_vector("penalty_factor", penalty_factor)
    if factors is not None:
        checks.check_length("penalty_factor", factors, p, "column")

    arrays = matrix, target, weights, factors, levels, lams
    n_lams = lams.shape[-1] if n_lams is None else n_lams
    checks.check_choice("solver", solver, ("auto", *SOLVERS))
    if prefers_host is None:
        prefers_host = not gains_from_lockstep(matrix, levels.size * n_lams, solver)
    platform = choose_platform(arrays, dtype, prefers_host=prefers_host)
    # A CPU fits the levels one by one, stacks them on the host, and copies that back.
    n_fits = keeps_fits * n_lams * levels.size * (3 if levels.size > 1 and platform == "cpu" else 1)
    check_room(matrix, dtype, n_fits / shard_count(levels), platform)

    features, response = matrix.astype(dtype), cast(target, dtype)
    data = Data(
        X=features,
        y=response,
        tau=levels,
        lams=lams,
        penalty=checked_penalty(penalty, sign, factors, p, dtype),
        sample_weight=weights,
        smoothing=_smoothing(smoothing, dtype),
        fit_intercept=checks.check_flag("fit_intercept", fit_intercept),
        platform=platform,
    )
    for name, original, used in (
        ("X", matrix.is_explicit and matrix, features),
        ("y", target, response),
    ):
        check_finite(name, used)
        warn_if_rounded_away(name, original, dtype)
    is_narrowed = dtype == np.float32 and not all(np.can_cast(a.dtype, dtype) for a in arrays[:2])
    rule, mask = _rule_and_mask(screening, labels, lams.shape[-1], p)
    known = on_host(data.penalty)
    given = Given(
        n, p, n_rows, labels, lam_shape,
        penalises_all=known is not None and bool(known.is_penalised.all()),
        is_ridge=known is not None and bool(known.is_penalised.any() > known.strengths(1.0).any()),
        names=_names(labels, init),
        fills=None if matrix.fills is None else cast(matrix.fills, dtype),
    )  # fmt: skip
    options = check_options(data, solver, rule, tol, max_iter, unconverged)
    options = replace(options, max_size=_limit("max_size", max_size, least=0))
    if init is not None and SOLVERS.get(solver, ITERATIVE).is_one_shot:
        raise ValueError(f'solver="{solver}" takes no start, so init cannot be given.')
    start = None if init is None else _start(init, data, given)
    return Call(data, options, given, start, mask, (matrix, target) if is_narrowed else None)


def check_options(
    data: Data,
    solver: str,
    rule: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    unconverged: str = "nan",
) -> Options:
    checks.check_choice("unconverged", unconverged, UNCONVERGED)
    chosen = SOLVERS.get(solver, ITERATIVE)
    if not (chosen.takes_curvature or data.is_linear):
        cause = "smoothing" if data.penalty.is_linear else "An elastic net or a group penalty"
        raise ValueError(f"{cause} needs {named(lambda each: each.takes_curvature, but=solver)}.")
    tolerance = None if tol is None else checks.positive("tol", tol, data.y.dtype)
    memory = (
        capacity_bytes(data.platform) if chosen.needs_dense_columns or not data.on_cpu else np.inf
    )
    return Options(solver, rule, tolerance, _limit("max_iter", max_iter), memory, unconverged)


def _check_paired(name: str, lams: Array, levels: Array) -> None:
    if levels.shape != lams.shape[:1]:
        advice = " For several penalties at each level, use path." * (lams.ndim == 1)
        raise ValueError(
            f"{name} has shape {lams.shape}, so it gives {len(lams)} levels their own penalties, "
            f"but tau has shape {levels.shape}.{advice}"
        )


def _limit(name: str, value: VectorLike | None, least: int = 1) -> Array | None:
    # Half the range, so that counts of iterations cannot overflow on their way to it.
    largest = np.iinfo(np.int32).max // 2
    if value is None:
        return None
    if is_traced(value):
        return jnp.clip(checks.numbers(name, value, np.int32, [0]), least, largest)
    if isinstance(value, Array | np.ndarray) and value.ndim == 0:
        value = value.item()
    return as_leaf(np.int32(min(checks.check_count(name, value, least), largest)))


def checked_weights(value: VectorLike | None, dtype: np.dtype, n: int) -> tuple[Array | None, int]:
    """Return the checked weights, and how many are positive. If they are traced, that is n."""
    if value is None:
        return None, n
    array = checks.one_for_each("row", n, "sample_weight", as_vector("sample_weight", value))
    weights = checks.non_negative("sample_weight", array, dtype, [1])
    if (known := on_host(weights)) is not None and not known.any():
        raise ValueError("sample_weight is zero for every row. At least one must be positive.")
    return weights, n if known is None else int(np.count_nonzero(known))


def _smoothing(value: VectorLike, dtype: np.dtype) -> Array | None:
    """A known zero selects the exact loss, and with it the exact solver."""
    if isinstance(value, Real) and value == 0:
        return None
    array = checks.non_negative("smoothing", value, dtype, [0])
    return None if on_host(array) == 0 else array


def _rule_and_mask(
    screening: object, labels: Labels, n_lams: int, p: int
) -> tuple[str, Array | None]:
    if isinstance(screening, str) or not isinstance(screening, Iterable):
        checks.check_choice("screening", screening, SCREENINGS)
        return str(screening), None
    mask = as_array("screening", by_column("screening", screening, labels, False))
    shapes = dict.fromkeys([(p,), (n_lams, p)])
    if mask.dtype != bool or mask.shape not in shapes:
        raise ValueError(
            f"A screening mask must be boolean, of shape {' or '.join(map(str, shapes))}, "
            f"not {mask.dtype} of shape {mask.shape}."
        )
    return "mask", mask.reshape(-1, p)


def _names(labels: Labels, init: StartLike | None) -> Names:
    """A traced `init` may be the state of a loop, whose next state must have the same names."""
    if isinstance(init, Solution) and is_traced(init) and None in (labels, init.feature_names):
        return init.feature_names
    return as_names(labels)


def _start(init: StartLike, data: Data, given: Given) -> Start:
    if not isinstance(init, Solution):
        return _plain_start(init, data, given)
    coef, own, wanted = init.coef, init.feature_names, as_names(given.labels)
    if own is not None and wanted is not None and own != wanted:
        # A column that the earlier fit lacked starts at zero.
        places, (xp, (coef,)) = {name: j for j, name in enumerate(own)}, with_array_module(coef)
        ids = np.array([places.get(name, -1) for name in wanted])
        coef = xp.where(ids >= 0, coef[..., ids], 0)
    if coef.shape[-1] != given.p:
        raise ValueError(f"init has {coef.shape[-1]} columns, but X has {given.p}.")
    # A fit to other rows still gives its coefficients, but its θ is of no use.
    dual = init.dual if init.dual.shape[-1] == given.n else None
    return Start.of(init)._replace(coef=coef, dual=dual)


def _plain_start(init: ByColumnLike, data: Data, given: Given) -> Start:
    """Take one set of coefficients for all the fits, or one for each."""
    coef = as_array("init", by_column("init", init, given.labels, 0.0))
    shapes = dict.fromkeys([(given.p,), (*data.tau.shape, *given.lam_shape, given.p)])
    if coef.shape not in shapes:
        raise ValueError(
            f"init must be an earlier Solution, or coefficients of shape "
            f"{' or '.join(map(str, shapes))}, not of shape {coef.shape}."
        )
    checks.check_values("init", coef, np.isfinite, "finite")
    coef = cast(coef, data.y.dtype)
    if coef.ndim == 1:
        return Start(coef, None, None, data.lams.ravel()[0], data.tau.ravel()[0])
    xp, (lams, levels) = with_array_module(data.lams, data.tau)
    return Start(coef, None, None, *xp.broadcast_arrays(lams, levels[..., None]))
