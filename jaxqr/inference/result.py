"""Estimates with their errors, and what follows from them: intervals and tests."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqr.array_types import VectorLike, as_leaf
from jaxqr.boundary.inputs.checks import levels
from jaxqr.boundary.running.memory import check_memory
from jaxqr.boundary.running.tracing import host_or_jax, raise_if, with_array_module
from jaxqr.inference.status import Status, worst
from jaxqr.inference.tails import f_tail, t_critical
from jaxqr.primitives.numerics import divide, dot, epsilon

_product = host_or_jax(np.matmul, dot)


class SlopeTest(NamedTuple):
    """A Wald test, on the scale of an F statistic.

    Attributes:
        statistic: The F statistic.
        df: Its two degrees of freedom.
        p_value: The chance of a larger one, if the hypothesis holds.
        status: The most serious `Status` of the tested coefficients. If their covariance is
            singular, it is `RANK_DEFICIENT`, and the statistic is NaN.
    """

    statistic: Array
    df: tuple[int, Array]
    p_value: Array
    status: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Inference:
    """Estimates of m coefficients and their errors, as a pytree. Any intercept comes first.

    An array `tau` gives every field a leading axis, so `jax.tree.map(lambda a: a[i], result)`
    picks a level.

    Attributes:
        estimate: The coefficients, `[..., m]`.
        standard_error: Their standard errors, `[..., m]`.
        covariance: Their covariance, `[..., m, m]`.
        df: The degrees of freedom of each one's t distribution: the number of rows less that of
            coefficients, or the [effective number of clusters](inference.md#clusters).
        tau: The quantile level.
        status: A `Status` code for each level: the most serious among its coefficients.
    """

    estimate: Array
    standard_error: Array
    covariance: Array
    df: Array
    tau: Array
    status: Array
    # A matrix R for each level, from which the covariance of levels k and l follows as R_k R_lᵀ.
    # Keeping these takes far less memory than keeping all those products.
    _root: Array = field(repr=False)
    # The rank of a covariance that is estimated from bootstrap draws or from clusters. If it is
    # None, R_k R_lᵀ must still be multiplied by min(τ_k, τ_l) - τ_k τ_l.
    _rank: Array | None = field(repr=False)
    _has_intercept: bool = field(metadata={"static": True}, repr=False)
    # A status for each coefficient. Older pickles lack it.
    _statuses: Array | None = field(default=None, repr=False, kw_only=True)

    @property
    def in_doubt(self) -> Array:
        """Whether each coefficient's interval is [in doubt](inference.md#in-doubt), `[..., m]`."""
        return _statuses(self) != 0

    @property
    def p_value(self) -> Array:
        """The two-sided p-value of each coefficient against zero, `[..., m]`."""
        xp, (estimate, error) = with_array_module(self.estimate, self.standard_error)
        with np.errstate(divide="ignore", over="ignore"):
            squares = (estimate / xp.where((estimate == 0) & (error == 0), 1, error)) ** 2
        return f_tail(squares, 1, self.df)

    def interval(self, level: VectorLike = 0.95) -> tuple[Array, Array]:
        """Return the lower and the upper ends of each coefficient's interval, each `[..., m]`."""
        level = levels("level", level, self.estimate.dtype, [0])
        half_width = t_critical(level, self.df) * self.standard_error
        return self.estimate - half_width, self.estimate + half_width

    def joint_covariance(self) -> Array:
        """Return the covariance of `estimate[k, i]` and `estimate[l, j]`, at `[k, i, l, j]`."""
        if self.tau.ndim != 1:
            raise ValueError(
                f"This needs the result for a 1-D array of levels, not of shape {self.tau.shape}."
            )
        xp, (root, tau) = with_array_module(self._root, self.tau)
        flat = root.reshape(-1, root.shape[-1])
        needed = 2 * len(flat) ** 2 * flat.dtype.itemsize
        check_memory(needed, "The joint covariance", "Fit fewer levels.")
        products = _product(flat, flat.T).reshape(root.shape[:2] * 2)
        if self._rank is not None:
            return products
        bridge = xp.minimum(tau[:, None], tau[None]) - tau[:, None] * tau[None]
        return products * bridge[:, None, :, None]

    def equal_slopes(self, columns: VectorLike | None = None) -> SlopeTest:
        """Test that the slopes are the same at every level, as R's `anova.rq` does.

        Args:
            columns: The positions of the slopes to test, with the first slope at 0. The default
                is all of them. Under `jit` they must be static.

        Raises:
            ValueError: If the differences between the levels have a singular covariance.
        """
        joint, size = self.joint_covariance(), self.estimate.shape[1]
        chosen = _positions(columns, size - self._has_intercept) + self._has_intercept
        xp, (joint, estimate, df, status) = with_array_module(
            joint, self.estimate, self.df, _statuses(self)
        )
        n_levels, count = len(estimate), (len(estimate) - 1) * len(chosen)
        if n_levels < 2:
            raise ValueError("equal_slopes needs at least two levels.")
        steps = xp.diff(estimate[:, chosen], axis=0).ravel()
        spread = xp.diff(xp.diff(joint[:, chosen][..., chosen], axis=0), axis=2)
        wald, is_regular = _wald(xp, steps, spread.reshape(count, count))

        statistic, below = wald / count, n_levels * (df.min() + size) - count
        if self._rank is not None:
            # Hotelling's T² correction, since the covariance comes from few clusters or draws.
            rank = xp.asarray(self._rank).min()
            below, is_regular = rank - count + 1, is_regular & (rank >= count)
            statistic *= below / rank
        raise_if(
            ~is_regular,
            f"The {count} differences between levels have a singular covariance. They need "
            "distinct levels, finite standard errors, and more clusters or draws than "
            "differences. Test fewer levels or columns.",
        )
        statistic = xp.where(is_regular, statistic, xp.nan)[()]
        status = worst(xp.append(status[:, chosen], ~is_regular * np.int32(Status.RANK_DEFICIENT)))
        return SlopeTest(statistic, (count, below), f_tail(statistic, count, below), status)


def zero_test(result: Inference, chosen: np.ndarray) -> SlopeTest:
    """Test at each level that these coefficients are zero. The result must not be traced."""
    estimate, count = np.asarray(result.estimate)[..., chosen], len(chosen)
    covariance = np.asarray(result.covariance)[..., chosen[:, None], chosen]
    walds = np.vectorize(partial(_wald, np), signature="(k),(k,k)->(),()")
    wald, is_regular = walds(estimate, covariance)
    # Hotelling's T² correction, as in `equal_slopes`.
    below = as_leaf(np.asarray(result.df)[..., chosen].min(axis=-1))
    rank = np.inf if result._rank is None else np.asarray(result._rank)
    is_regular &= rank >= count
    statistic = as_leaf(np.where(is_regular, wald / count * (1 - (count - 1) / rank), np.nan)[()])
    status = worst(_statuses(result)[..., chosen], -1)
    status = as_leaf(np.where(is_regular, status, int(Status.RANK_DEFICIENT))[()])
    return SlopeTest(statistic, (count, below), f_tail(statistic, count, below), status)


def _statuses(result: Inference) -> Array:
    xp, (status,) = with_array_module(result.status)
    by_level = xp.broadcast_to(status[..., None], result.estimate.shape)
    return by_level if result._statuses is None else xp.asarray(result._statuses)


def from_root(
    estimate: Array,
    root: Array,
    df: Array,
    tau: Array,
    status: Array,
    *,
    is_void: Array,
    rank: Array | None,
    has_intercept: bool,
) -> Inference:
    """Assemble one level's result from a root of its covariance, with NaN where it `is_void`.

    `status` is one for the level, or one for each coefficient.
    """
    is_void = jnp.broadcast_to(is_void, estimate.shape)
    root = jnp.where(is_void[:, None], jnp.nan, root)
    scaled = root if rank is not None else root * jnp.sqrt(tau * (1 - tau))
    # Scale each row first: a variance can overflow when its standard error does not.
    largest = jnp.abs(scaled).max(axis=1)
    return Inference(
        estimate=jnp.where(is_void, jnp.nan, estimate),
        standard_error=largest * jnp.linalg.norm(divide(scaled, largest[:, None]), axis=1),
        covariance=dot(scaled, scaled.T),
        df=jnp.broadcast_to(df, estimate.shape),
        tau=tau,
        status=worst(status),
        _root=root,
        _rank=rank,
        _has_intercept=has_intercept,
        _statuses=jnp.broadcast_to(status, estimate.shape),
    )


def _positions(columns: VectorLike | None, size: int) -> np.ndarray:
    chosen = np.arange(size) if columns is None else np.ravel(columns)
    if chosen.dtype.kind not in "iu" or not chosen.size or ((chosen < 0) | (chosen >= size)).any():
        advice = " For names, use the equal_slopes of summary's table." * (chosen.dtype.kind == "U")
        raise ValueError(
            f"columns must be positions from 0 to {size - 1}, not {columns!r}.{advice}"
        )
    return np.unique(chosen)


def _wald(xp: ModuleType, steps: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the Wald statistic of `steps`, and whether their covariance could be inverted."""
    variances = xp.diagonal(covariance)
    is_usable = xp.all(xp.isfinite(covariance)) & xp.all(variances > 0)
    scales = xp.sqrt(xp.where(is_usable, variances, 1))
    identity = xp.eye(len(steps), dtype=steps.dtype)
    correlation = xp.where(is_usable, covariance / scales[:, None] / scales[None], identity)
    values = xp.linalg.eigvalsh(correlation)
    is_regular = is_usable & (values[0] > 16 * epsilon(steps.dtype) * values[-1])
    solved = xp.linalg.solve(xp.where(is_regular, correlation, identity), steps / scales)
    return xp.sum(solved * steps / scales), is_regular
