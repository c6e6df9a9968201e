"""A solver as three pure functions, for those who want to watch it or to steer it."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxqr.array_types import ByColumnLike, MatrixLike, VectorLike
from jaxqr.boundary.arguments import check_call
from jaxqr.boundary.inputs import checks
from jaxqr.boundary.inputs.arrays import as_array
from jaxqr.boundary.inputs.frames import Names
from jaxqr.boundary.inputs.labels import by_column
from jaxqr.boundary.programs.options import program
from jaxqr.boundary.running.meshes import composable
from jaxqr.boundary.running.tracing import on_device
from jaxqr.boundary.solution import Solution
from jaxqr.engine.iterating import (
    Setting,
    StepState,
    first_state,
    make_setting,
    next_state,
    solution_of,
)
from jaxqr.engine.plan import limits_for
from jaxqr.model.problem import Data
from jaxqr.penalties import ElasticNet, GroupLasso
from jaxqr.solvers import SOLVERS
from jaxqr.solvers.base import SteppingSolver

Result = TypeVar("Result")

_STEPPING = {name: each for name, each in SOLVERS.items() if isinstance(each, SteppingSolver)}

_make_setting = program(make_setting)
_first_state = program(first_state, static_argnums=(1,))
_next_state = program(next_state, static_argnums=(1,))
_solution_of = program(solution_of, static_argnums=(1,))


class Stepwise(NamedTuple):
    """The functions that `stepwise` returns. It is a pytree, which holds the data."""

    init: Callable[[], StepState]
    step: Callable[..., StepState]
    solution: Callable[[StepState], Solution]


@composable
def stepwise(
    X: MatrixLike,
    y: VectorLike,
    tau: VectorLike,
    lam: VectorLike,
    *,
    solver: str = "admm",
    step_size: VectorLike | None = None,
    penalty: ElasticNet | GroupLasso | None = None,
    sign: ByColumnLike = 0,
    fit_intercept: bool = True,
    penalty_factor: ByColumnLike | None = None,
    sample_weight: VectorLike | None = None,
    smoothing: VectorLike = 0.0,
    tol: float | None = None,
    init: Solution | ByColumnLike | None = None,
    unconverged: str = "nan",
) -> Stepwise:
    """Return three pure functions that run ADMM one iteration at a time.

    - `init()` returns the first state. A state is a pytree, whose contents are private.
    - `step(state, mask=None)` returns the state after one more iteration. A boolean mask, `[p]`,
      holds the coefficients outside it at zero, as if those columns had been deleted. Whenever the
      mask changes the solver is set up again, which for `"admm"` costs a factorisation. No mask
      means all the columns, and not the last mask.
    - `solution(state)` returns that iterate as a `Solution`. Its objective and gap are those of the
      whole problem, whatever the mask. Its status is `MAX_ITER` until the gap is within `tol`.

    The iterations are those of `solve`, but with no screening, working set,
    [interior start](method.md#how-admm-starts) or [Newton finish](method.md#how-admm-ends).
    Derivatives of a solution come from the optimality conditions, as in `solve`, and do not pass
    through the iterations. Arguments not listed here are as in `solve`.

    Args:
        tau: One quantile level. For several, use `jax.vmap`.
        lam: One penalty.
        solver: `"admm"`, or the paper's `"padmm"`.
        step_size: A step size to hold fixed. For `"padmm"` it is the σ of the augmented Lagrangian,
            by default 0.1 × (the mean weight) / (a typical size of `y`). For `"admm"` it has no
            units. By default it starts at one, and is retuned whenever ADMM restarts its averaging.

    Examples:
        >>> X, y = [[0, 1], [1, 0], [2, 1], [3, 0], [4, 0]], [1, 3, 5, 7, 900]
        >>> init, step, solution = stepwise(X, y, 0.4, 0.5)
        >>> state = init()
        >>> for _ in range(1000):
        ...     state = step(state)
        >>> bool(solution(init()).converged), bool(solution(state).converged)
        (False, True)
    """
    checks.check_choice("solver", solver, tuple(_STEPPING))
    checks.numbers("tau", tau, None, [0])
    call = check_call(
        X, y, tau, lam,
        penalty=penalty, sign=sign, fit_intercept=fit_intercept, penalty_factor=penalty_factor,
        sample_weight=sample_weight, smoothing=smoothing,
        solver=solver, screening="none", tol=tol, init=init, unconverged=unconverged,
        # The steps are called later, on the default device.
        prefers_host=False,
    )  # fmt: skip
    # The steps read the data after this call returns, so host arrays that can change are copied.
    fixed = jax.tree.leaves(call.data.X)[0] if isinstance(X, np.memmap) and X.mode == "r" else None
    data = on_device(
        jax.tree.map(
            lambda a: a.copy() if isinstance(a, np.ndarray) and a is not fixed else a, call.data
        )
    )
    size = None if step_size is None else checks.positive("step_size", step_size, data.y.dtype)
    setting = _make_setting(data, call.start, size, limits_for(data, call.options))
    functions, names = (
        ((_init, solver), (_step, solver), (_solution, unconverged)),
        call.given.names,
    )
    return Stepwise(*(Partial(_with_options(*each, names), data, setting) for each in functions))


@lru_cache
def _with_options(function: Callable[..., Result], *options: object) -> Callable[..., Result]:
    """Equal options give the same function, so that `jit` does not trace each `Stepwise` anew."""
    return partial(composable(function), *options)


def _init(solver: str, _: Names, data: Data, setting: Setting) -> StepState:
    return _first_state(data, _STEPPING[solver], setting)


def _step(
    solver: str,
    names: Names,
    data: Data,
    setting: Setting,
    state: StepState,
    mask: Array | None = None,
) -> StepState:
    if mask is not None:
        mask = as_array("mask", by_column("mask", mask, names, False))
        if mask.dtype != bool or mask.shape != state.mask.shape:
            raise ValueError(
                f"mask must be boolean, of shape {state.mask.shape}, "
                f"not {mask.dtype} of shape {mask.shape}."
            )
    return _next_state(data, _STEPPING[solver], setting, state, mask)


def _solution(
    unconverged: str, names: Names, data: Data, setting: Setting, state: StepState
) -> Solution:
    return Solution._of(_solution_of(data, unconverged, setting, state), names)
