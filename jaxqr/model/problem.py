"""The problem as data: what the user gave, and the centred form that solvers see."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqr.design import Centering, Matrix
from jaxqr.model.loss import Loss, Sides
from jaxqr.model.penalty import Penalty
from jaxqr.primitives.numerics import divide, indices, is_constant, long_dot
from jaxqr.primitives.reductions import first_crossing, some, total
from jaxqr.primitives.shapes import ByColumn, Coefficients, Scalar

Result = TypeVar("Result")


class View(NamedTuple):
    """X as the solvers see it, with its columns' norms. It depends only on X and the weights."""

    design: Matrix
    norms: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    """The problem that a user has posed, as arrays of one dtype.

    Attributes:
        X: The features. A joint fit has a stacked design in their place.
        y: The response.
        tau: One quantile level, or a vector of them.
        lams: The penalties, `[L]`, or `[levels, L]` if each level has its own.
        penalty: What λ multiplies.
        sample_weight: None if all weights are one.
        smoothing: None for the exact loss.
        fit_intercept: Whether there is an intercept.
        platform: The kind of device that the arrays are on. A tracer could not tell.
        sides: In a joint fit, each row's own slopes of the loss.
    """

    X: Matrix
    y: Array
    tau: Array
    lams: Array
    penalty: Penalty
    sample_weight: Array | None
    smoothing: Array | None
    fit_intercept: bool = field(metadata={"static": True})
    platform: str = field(metadata={"static": True})
    sides: Sides | None = None

    @property
    def on_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def is_linear(self) -> bool:
        """Whether the problem is a linear program."""
        return self.penalty.is_linear and self.smoothing is None

    @property
    def loss(self) -> Loss:
        weights = self.sample_weight
        if weights is None:
            # XLA would otherwise sum the ones while compiling, at half a minute for a million.
            weights = lax.optimization_barrier(jnp.ones_like(self.y))
        return Loss(self.y, self.tau, weights, self.smoothing, self.sides)


def by_level(data: Data) -> dict[str, Array]:
    """Return the fields that have an axis for the levels."""
    return {"tau": data.tau, "lams": data.lams} if data.lams.ndim == 2 else {"tau": data.tau}


def over_levels(
    function: Callable[..., Result], data: Data, *others: Array | None, n_at_once: int | None = None
) -> Result:
    """Apply a function of one level's data to all the levels. The `others` are by level too."""
    if data.tau.ndim == 0:
        return function(data, *others)

    def at_level(own: tuple) -> Result:
        return function(replace(data, **own[0]), *own[1:])

    mapped = (
        jax.vmap(at_level)
        if n_at_once is None
        else partial(lax.map, at_level, batch_size=n_at_once)
    )
    return mapped((by_level(data), *others))


def first_columns(data: Data, p: int) -> Data:
    """Drop the columns of zeros that padding has added after the first p."""
    return replace(data, X=data.X.first_columns(p), penalty=data.penalty.take(indices(p)))


class NullFit(NamedTuple):
    """The fit with no slopes, under the exact loss. `correlation` is its Xᵀθ."""

    intercept: Array
    dual: Array
    correlation: Array
    objective: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """The same problem with X centred and y measured from the null fit's intercept.

    Attributes:
        X_given: X as it came, which the audit uses.
        y_given: y as it came.
        design: The centred X.
        loss: The loss, whose y is centred.
        penalty: What λ multiplies.
        norms: The columns' weighted lengths. No solver moves a column whose norm is zero, so
            one that is left out gets zero.
        null: The fit with no slopes.
        root_weight: The square root of the weights' sum.
        y_unit: A typical size of the centred y, which serves as its unit.
        valid: False if a traced argument has a value that a direct call would reject.
        fit_intercept: Whether there is an intercept.
    """

    X_given: Matrix
    y_given: Array
    design: Matrix
    loss: Loss
    penalty: Penalty
    norms: Array
    null: NullFit
    root_weight: Array
    y_unit: Array
    valid: Array
    fit_intercept: bool = field(metadata={"static": True})
    on_cpu: bool = field(metadata={"static": True})

    @property
    def centers(self) -> Array:
        return jnp.zeros_like(self.norms) if self.design.center is None else self.design.center

    def centered(self, intercept: Scalar, coef: ByColumn) -> Coefficients:
        """Return a user's fit as the solvers see it."""
        intercept = (intercept - self._offset(coef)) * self.fit_intercept
        return jnp.concatenate([intercept[None], coef])

    def intercept(self, centered: Coefficients) -> Scalar:
        """Return a solver's intercept as the user sees it."""
        return centered[0] + self._offset(centered[1:])

    def _offset(self, coef: ByColumn) -> Scalar:
        return self.null.intercept - total(coef * self.centers)


def make_view(data: Data, *, all_rows: bool = False) -> View:
    weights = lax.optimization_barrier(data.loss.weights)
    # On an accelerator, `vmap` over weights would make a centred copy of X for every member.
    may_copy = data.sample_weight is None or data.on_cpu
    how = Centering(weights, data.fit_intercept, data.on_cpu, may_copy, True, all_rows)
    design = data.X.centered(how)
    return View(design, lax.stop_gradient(design).norms(lax.stop_gradient(weights)))


class Spreads(NamedTuple):
    """The columns' weighted standard deviations, which are zero for constant ones, and means."""

    deviations: Array
    means: Array

    @classmethod
    def of(cls, data: Data) -> "Spreads":
        shares = data.loss.weights / jnp.sum(data.loss.weights)
        design = data.X.centered(Centering(shares, True, data.on_cpu))
        rest = design.rmatvec(shares)
        deviations = design.norms_about(rest, shares)
        means = rest if design.center is None else design.center + rest
        return cls(jnp.where(is_constant(deviations, means), 0, deviations), means)

    @property
    def units(self) -> Array:
        """As penalty factors these standardise X with no copy. A constant column gets its size."""
        sizes = jnp.where(self.deviations > 0, self.deviations, jnp.abs(self.means))
        return jnp.where(sizes > 0, sizes, 1)


def prepare(data: Data, view: View | None = None) -> Problem:
    """Centre the problem and find the null fit. Several levels can share one `view`."""
    design, norms = view or make_view(data)
    # If y were a constant, XLA would simplify the audit's error-free sums, and so undo them.
    y, weights = lax.optimization_barrier((data.y, data.loss.weights))
    data = replace(data, y=y, sample_weight=weights)
    loss = data.loss
    intercept = weighted_quantile(loss) if data.fit_intercept else jnp.zeros_like(data.tau)
    loss = loss._replace(y=jnp.where(loss.weights > 0, data.y - intercept, 0))
    dual = _null_dual(loss, data.fit_intercept)
    objective = long_dot(loss.weights, loss.pinball(loss.y))
    return Problem(
        X_given=data.X,
        y_given=data.y,
        design=design,
        loss=loss,
        penalty=data.penalty,
        norms=data.penalty.zero_where_left_out(norms),
        null=NullFit(intercept, dual, design.rmatvec(dual), objective),
        root_weight=jnp.sqrt(total(lax.stop_gradient(loss.weights))),
        y_unit=lax.stop_gradient(loss).typical_size,
        valid=_is_valid(data, norms),
        fit_intercept=data.fit_intercept,
        on_cpu=data.on_cpu,
    )


def weighted_quantile(loss: Loss) -> Array:
    y, tau, weights, *_ = lax.stop_gradient(loss)
    return y[first_crossing(jnp.where(weights > 0, y, jnp.inf), weights, tau * total(weights))]


def _null_dual(loss: Loss, fit_intercept: bool) -> Array:
    """Return the null fit's θ. With an intercept, rows with a zero residual make Σθ zero."""
    dual = jnp.where(loss.y > 0, loss.upper, jnp.where(loss.y < 0, loss.lower, 0))
    if not fit_intercept:
        return dual
    tied = jnp.where(loss.y == 0, loss.weights, 0)
    return dual - tied * jnp.clip(divide(total(dual), total(tied)), -loss.tau, 1 - loss.tau)


def _is_valid(data: Data, norms: Array) -> Array:
    """Repeat the boundary's checks, for values that were traced. A bad X shows in its norms."""
    weights = data.loss.weights
    smoothing = () if data.smoothing is None else (data.smoothing[None],)
    sizes = jnp.concatenate([jnp.abs(data.y), data.lams.ravel(), weights, *smoothing])
    per_column = jnp.isfinite(norms) & data.penalty.is_valid
    in_range = (data.tau > 0) & (data.tau < 1) & (total(weights) > 0)
    return in_range & ~some(~per_column) & are_sizes(sizes)


def are_sizes(values: Array) -> Array:
    return ~some(~(jnp.isfinite(values) & (values >= 0)))


def entry_penalty(correlation: Array, penalty: Penalty) -> Array:
    """Return the least λ at which a dual point satisfies every penalised column."""
    return penalty.dual_norm(jnp.where(penalty.is_penalised, penalty.magnitudes(correlation), 0))
