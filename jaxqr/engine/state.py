"""What the rounds know and what they change, and how both begin.

The state's shapes depend on n and p alone, so rounds of any size and solver can follow one another.
"""

from dataclasses import replace
from enum import IntEnum
from itertools import pairwise, takewhile
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from jaxqr.array_types import as_leaf
from jaxqr.certificate.gap import Limits, status
from jaxqr.certificate.products import Float32Copy, Product, correlate
from jaxqr.engine.grid import default_grid
from jaxqr.engine.plan import FULL_SHARE, Plan, Sizes, n_steps
from jaxqr.model.fits import Fits
from jaxqr.model.problem import Data, Problem, View, make_view, prepare, weighted_quantile
from jaxqr.model.subproblem import whole
from jaxqr.primitives.numerics import (
    dot,
    entry,
    epsilon,
    first_true,
    indices,
    select,
    usual_rounding,
    with_entry,
)
from jaxqr.primitives.reductions import count, largest, some, total, totals
from jaxqr.primitives.shapes import ByColumn, ByLam, Coefficients, Count, Flag, Scalar
from jaxqr.screening.base import DualPoint, Reference, kept, null_point
from jaxqr.screening.sphere import Moments, sphere_rule
from jaxqr.solvers.base import Iterate

# An earlier fit is not used as a start if its loss is over this many times the null fit's.
_WORST_START = 4.0
# A λ is given up after this many stalls, by the dtype's bytes. In float64 a later try often works.
_STALLS_PER_LAM = {4: 3, 8: 8}
# Once a whole path has had this many, a single stall is enough to give up a λ.
_STALLS_PER_PATH = 9


class Start(NamedTuple):
    """Earlier fits, of which the nearest in τ and λ is used. None marks an unknown field."""

    coef: Array
    intercept: Array | None
    dual: Array | None
    lam: Array
    tau: Array

    @classmethod
    def of(cls, fits: Fits) -> "Start":
        return cls(fits.coef, fits.intercept, fits.dual, fits.lam, fits.tau)

    @classmethod
    def cold(cls, data: Data) -> "Start":
        """Return NaN in the shapes of one level's fits, which `warm_start` will pass over."""
        (n, p), size = data.X.shape, data.lams.shape[-1]
        shapes = (size, p), size, (size, n), size, size
        return cls(*(as_leaf(np.full(shape, np.nan, data.y.dtype)) for shape in shapes))


class Hints(NamedTuple):
    """Inputs that steer the search or save work. A fit has no derivative in any of them.

    Attributes:
        limits: When to stop.
        init: A user's start, which is used only if its loss is reasonable.
        neighbour: The last fits in a batch with the same X and y. Their loss needs no check.
        mask: A user's columns to try first, at each λ or at all of them.
        unpenalised_dual: The θ of a fit to the unpenalised columns alone, if there are any.
        view: X as already centred for another level.
        moments: The sphere rule's products with X, as already made for another level.
    """

    limits: Limits
    init: Start | None = None
    neighbour: Start | None = None
    mask: Bool[Array, "#lams columns"] | None = None
    unpenalised_dual: Array | None = None
    view: View | None = None
    moments: Moments | None = None


class Task(NamedTuple):
    """What no round changes.

    Attributes:
        null_lam: From this λ up, the null fit is optimal.
        kept_up_to: For each column, the largest λ at which the sphere rule keeps it.
        box_point: The dual point that the box rule starts from, if that rule is in use.
    """

    problem: Problem
    lams: ByLam
    limits: Limits
    null_lam: Scalar
    kept_up_to: ByColumn | None
    mask: Bool[Array, "#lams columns"] | None
    box_point: DualPoint | None
    float32_copy: Float32Copy | None


class Stage(IntEnum):
    """How far the work on one λ has come."""

    OPEN = 0
    """A round is to try it."""
    PLAUSIBLE = 1
    """Its fit looks optimal, but rounding leaves a doubt for the audit."""
    FAILED = 2
    """The rounds have given up. The audit is to find the true gap."""
    SETTLED = 3
    """Its fit and its status are final."""


class Record(NamedTuple):
    """The best fit so far at each λ. Until it is settled, its dual need not be feasible.

    `n_stalls` counts, over all passes, the tries that did not lower the objective, and that
    rounding or ADMM's budget of iterations kept short of their aim.
    """

    solution: Fits
    centered_intercepts: ByLam
    stages: Int[Array, "lams"]
    n_stalls: Int[Array, "lams"]

    @property
    def is_open(self) -> Bool[Array, "lams"]:
        return self.stages == int(Stage.OPEN)

    @property
    def awaits_audit(self) -> Bool[Array, "lams"]:
        return ~self.is_open & (self.stages != int(Stage.SETTLED))

    @property
    def is_rounding_bound(self) -> Flag:
        """Whether so many tries have stalled that rounding is likely to stop the others too."""
        return totals(self.n_stalls)[0] >= _STALLS_PER_PATH

    @property
    def is_hopeless(self) -> Bool[Array, "lams"]:
        most = _STALLS_PER_LAM[self.solution.lam.dtype.itemsize]
        return self.n_stalls >= jnp.where(self.is_rounding_bound, 1, most)

    def at(self, index: Count) -> Fits:
        return jax.tree.map(lambda field: entry(field, index), self.solution)

    def centered_at(self, index: Count) -> Coefficients:
        return jnp.append(entry(self.centered_intercepts, index), self.at(index).coef)

    def write(self, index: Count, **fields: Array) -> "Record":
        """Set any fields of the record or of its solution."""
        own = {name: fields.pop(name) for name in self._fields if name in fields}

        def written(holder: object, values: dict[str, Array]) -> dict:
            return {key: with_entry(getattr(holder, key), index, values[key]) for key in values}

        solution = replace(self.solution, **written(self.solution, fields))
        return self._replace(solution=solution, **written(self, own))


class Tries(NamedTuple):
    """The tries at the largest open λ in this pass. An *idle* try is one that gained nothing.

    `last_gap` is the latest try's gap, less whatever rounding could account for.
    """

    n_all: Count
    n_idle: Count
    last_gap: Scalar

    @classmethod
    def none(cls, like: Array) -> "Tries":
        return cls(jnp.int32(0), jnp.int32(0), jnp.ones((), like.dtype))


class State(NamedTuple):
    """What passes from one round to the next.

    Attributes:
        start: Where the last round ended, on all columns and rows.
        product: The latest θ whose Xᵀθ is known. After a round it is that of the start.
        center: The fit from which the next band's line search runs towards the start. On a retry
            it is the last band's centre. At a new λ it is the fit two λ back, so that the search
            extrapolates along the path.
        last_fit: Where the solver ended at the latest λ that was closed. Unlike the record, it
            is for the perturbed y, and with ties two fits may differ only by the perturbation.
        n_ahead: How many λ the next round takes.
        n_passes: How many audits there have been.
        n_returns: How often the path has gone back from all the rows to a band.
        size: The position of the next round's size in the plan.
        step: What comes next: that size, the audit, or the end.
    """

    record: Record
    start: Iterate
    product: Product
    center: Coefficients
    last_fit: Coefficients
    tries: Tries
    n_ahead: Count
    n_passes: Count
    n_returns: Count
    size: Count
    step: Count

    def with_next_step(self, sizes: Sizes) -> "State":
        step = first_true(
            (some(self.record.is_open), self.size),
            (some(self.record.awaits_audit), len(sizes)),
            otherwise=n_steps(sizes),
        )
        return self._replace(step=step)


def shared_by_levels(data: Data) -> tuple[View, Moments]:
    """Return the `view` and the `moments` of `Hints`. Only the moments depend on y."""
    view, loss = make_view(data), data.loss
    # Take any large offset off y before it is scaled, as `prepare` does with a level's intercept.
    mean = dot(loss.weights / total(loss.weights), loss.y) * data.fit_intercept
    loss = loss._replace(y=jnp.where(loss.weights > 0, loss.y - mean, 0))
    return view, Moments.of(view.design, loss, data.fit_intercept)


def begin(
    data: Data, plan: Plan, hints: Hints, problem: Problem | None = None
) -> tuple[Task, State]:
    """Screen every λ, and record the null fit. The `problem` is prepared unless it is given."""
    problem, lams = problem or prepare(data, hints.view), data.lams
    if plan.lams_are_shares:
        lams = default_grid(problem, hints.unpenalised_dual, lams).lams
    point, kept_up_to = null_point(problem, hints.unpenalised_dual), None
    n_kept = jnp.full(lams.size, problem.norms.size, jnp.int32)
    if plan.rule in ("sphere", "box"):
        bounds = jax.vmap(
            lambda lam: sphere_rule(
                problem, lam, Reference.null(problem, point, lam), hints.moments
            )
        )(lams)
        kept_up_to = largest(jnp.where(kept(problem, lams, bounds).T, lams, -1))
        n_kept = count(lams[:, None] <= kept_up_to)

    # The user's λ may be a λ_max from another program, which rounds differently.
    null_lam = null_point(problem, None).lam * (1 - 4 * usual_rounding(lams.dtype, data.y.size))
    if data.smoothing is not None:
        null_lam = jnp.where(data.smoothing > 0, jnp.inf, null_lam)
    task = Task(
        problem, lams, hints.limits, null_lam, kept_up_to, hints.mask,
        box_point=point if plan.rule == "box" else None,
        float32_copy=Float32Copy.of(whole(problem)) if plan.checks_in_float32 else None,
    )  # fmt: skip

    start, first = null_start(problem), plan.sizes[0]
    product = Product.unbounded(start.dual, jnp.pad(problem.null.correlation, (1, 0)))
    center = start.coef
    if (earlier := hints.init or hints.neighbour) is not None:
        start = warm_start(problem, largest(lams), earlier, is_vetted=hints.init is None)
        center, everything = start.coef, whole(problem)
        # The start's Xᵀθ is for choosing columns. A band with all of them makes its own.
        if first.rows is None or first.columns != problem.norms.size or everything.rows is None:
            product = Product.unbounded(start.dual, correlate(everything, start.dual))
        if first.rows is not None:
            # The start may come from another level, so move its intercept to this level's quantile.
            center = with_best_intercept(problem, center)
    zero, record = jnp.int32(0), _null_record(problem, lams, n_kept)
    if plan.fits_first_only:
        record = record._replace(stages=record.stages.at[1:].set(int(Stage.SETTLED)))
    size = zero if hints.init is None else _first_size(plan.sizes, count(start.coef != 0))
    state = State(
        record, start, product, center, last_fit=center, tries=Tries.none(lams),
        n_ahead=zero + 2, n_passes=zero, n_returns=zero, size=size, step=zero,
    )  # fmt: skip
    return task, state.with_next_step(plan.sizes)


def _first_size(sizes: Sizes, n_used: Count) -> Count:
    """Skip the working sets that a start fills already, since they would cut its support."""
    pairs = [
        (a.columns, a.solver == b.solver and a.columns != b.columns) for a, b in pairwise(sizes)
    ]
    widths = [width for width, _ in takewhile(lambda pair: pair[1], pairs) if width is not None]
    return sum((n_used > int(FULL_SHARE * width) for width in widths), jnp.int32(0))


def warm_start(problem: Problem, lam: Scalar, init: Start, *, is_vetted: bool = False) -> Iterate:
    """Return the earlier fit that is nearest in τ, then in λ, or the null fit if it is no help."""
    dtype, loss, null = lam.dtype, problem.loss, null_start(problem)
    apart = jnp.abs(init.tau.ravel().astype(dtype) - loss.tau)
    distances = jnp.abs(init.lam.ravel().astype(dtype) - lam)
    nearest = jnp.argmin(jnp.where(apart == apart.min(), distances, jnp.inf))
    coef, intercept, dual = jax.tree.map(
        lambda field: entry(field.reshape(apart.size, -1), nearest).astype(dtype), init[:3]
    )
    coef = jnp.where(problem.norms > 0, problem.penalty.admissible(coef), 0)
    dual = null.dual if dual is None else loss.clipped(dual)
    if intercept is None:
        centered = with_best_intercept(problem, jnp.pad(coef, (1, 0)))
    else:
        centered = problem.centered(intercept[0], coef)
    start = null._replace(coef=centered, dual=dual)

    # Huge coefficients that cancel can have a small loss, yet cost a solver all its precision.
    # So their size counts against a start too.
    badness = epsilon(dtype) ** 0.4 * problem.root_weight * total(problem.norms * jnp.abs(coef))
    badness += (
        0 * centered[0] if is_vetted else total(loss.values(whole(problem).residual(start.coef)))
    )
    return select(badness <= _WORST_START * problem.null.objective, start, null)


def with_best_intercept(problem: Problem, coef: Coefficients) -> Coefficients:
    if not problem.fit_intercept:
        return coef
    shift = weighted_quantile(problem.loss._replace(y=whole(problem).residual(coef)))
    return coef + shift * (indices(coef.size) == 0)


def null_objective(problem: Problem) -> Scalar:
    loss = problem.loss
    return problem.null.objective if loss.smoothing is None else total(loss.values(loss.y))


def null_start(problem: Problem) -> Iterate:
    zeros = jnp.zeros(problem.norms.size + 1, problem.norms.dtype)
    return Iterate(zeros, problem.null.dual, jnp.ones((), zeros.dtype))


def _null_record(problem: Problem, lams: ByLam, n_kept: Int[Array, "lams"]) -> Record:
    """Start every λ at the null fit, with nothing proved."""
    zeros = jnp.where(problem.valid, jnp.zeros_like(lams), jnp.nan)
    solution = Fits(
        coef=jnp.broadcast_to(zeros[:, None], (lams.size, problem.norms.size)),
        intercept=zeros + problem.null.intercept,
        dual=zeros[:, None] + problem.null.dual,
        lam=lams,
        tau=jnp.full(lams.size, problem.loss.tau),
        objective=zeros + null_objective(problem),
        gap=zeros + 1,
        status=jnp.full(lams.size, status(is_valid=problem.valid, is_proved=False)),
        n_iter=jnp.zeros(lams.size, jnp.int32),
        n_kept=n_kept,
    )
    stage = first_true((problem.valid, Stage.OPEN), otherwise=Stage.SETTLED)
    return Record(solution, zeros, jnp.full(lams.size, stage), jnp.zeros_like(solution.n_iter))
