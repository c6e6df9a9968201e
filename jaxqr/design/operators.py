"""Sets of columns, as the linear maps that solvers work on."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array, lax

from jaxqr.primitives.numerics import (
    LONG_SUM,
    divide,
    dot,
    entry,
    indices,
    long_dot,
    pick,
    scramble,
    spread,
)
from jaxqr.primitives.reductions import compensated_total, largest, least, total

# A long column's products are summed in runs of this length, which keeps their error bound small.
_RUN = 256
_POWER_STEPS = 20
# Power iteration approaches the largest eigenvalue from below, so its estimate is scaled up.
_POWER_MARGIN = 1.1
# From this many rows on, it pays to skip the columns whose coefficient is zero. The loop that does
# so takes this many columns in a step.
_SKIPPABLE_COLUMN, _COLUMNS_AT_ONCE = 1500, 4


def block_entries(on_cpu: bool) -> int:
    """Return how many entries of X to process at a time.

    A CPU is fastest on blocks that stay in its cache, and an accelerator on few, large ones.
    """
    return 2**16 if on_cpu else 2**26


@runtime_checkable
class Operator(Protocol):
    def matvec(self, coef: Array) -> Array: ...

    def rmatvec(self, dual: Array) -> Array: ...


class Block(NamedTuple):
    """Dense columns, each stored as one contiguous row of `values`."""

    values: Array

    @property
    def is_long(self) -> bool:
        return self.values.shape[1] > LONG_SUM

    @property
    def n_terms(self) -> int:
        """The effective length of the sums in `bounded_rmatvec`, which sets their error bound."""
        n = self.values.shape[1]
        return _RUN + -(-n // _RUN) if self.is_long else n

    def matvec(self, coef: Array) -> Array:
        return dot(coef, self.values)

    def sparse_matvec(self, coef: Array) -> Array:
        """Like `matvec`, but long columns are read only if their coefficient is not zero."""
        if self.values.shape[1] < _SKIPPABLE_COLUMN:
            return self.matvec(coef)
        return self._over_support(coef, lambda term: term)

    def squared_row_norms(self, scales: Array) -> Array:
        """Return each row's squared length, once the columns are multiplied by `scales`."""
        return self._over_support(scales, jnp.square)

    def rmatvec(self, dual: Array) -> Array:
        if dual.ndim == 1:
            return long_dot(self.values, dual)
        # A matrix product first repacks the block, which does not pay for one or two vectors.
        if len(dual) <= 2:
            return jnp.stack([self.rmatvec(each) for each in dual])
        return lax.optimization_barrier(dot(self.values, lax.optimization_barrier(dual.T))).T

    def bounded_rmatvec(self, dual: Array) -> Array:
        """Like `rmatvec`, but with no more rounding error than a sum of `n_terms` terms."""
        if not self.is_long:
            return self.rmatvec(dual)
        end, dual = dual.shape[-1] // _RUN * _RUN, dual[..., None, :]
        terms = self.values[:, :end] * dual[..., :end]
        runs = total(terms.reshape(*terms.shape[:-1], -1, _RUN))
        return compensated_total(runs) + total(self.values[:, end:] * dual[..., end:])

    def take_rows(self, rows: Array) -> Array:
        """Return these rows of each column, `[columns, rows]`. An index past the end gives 0."""
        return self.values.at[:, rows].get(mode="fill", fill_value=0, wrap_negative_indices=False)

    def _over_support(self, factors: Array, function: Callable[[Array], Array]) -> Array:
        """Sum `function(factor * column)` over the factors that are not zero."""
        slots = indices(factors.size + _COLUMNS_AT_ONCE)
        factors = jnp.pad(factors, (0, _COLUMNS_AT_ONCE))

        def next_used(slot: Array) -> Array:
            return least(jnp.where((slots >= slot) & (factors != 0), slots, slots.size))

        def add_some(state: tuple[Array, Array]) -> tuple[Array, Array]:
            first, result = state
            for k in range(_COLUMNS_AT_ONCE):
                # If the factor is zero, read column `first` instead, which is already in the cache.
                factor = entry(factors, first + k)
                result += function(
                    factor * entry(self.values, first + k * (factor != 0).astype(first.dtype))
                )
            return next_used(first + _COLUMNS_AT_ONCE), result

        start = next_used(jnp.int32(0)), jnp.zeros_like(self.values[0])
        return lax.while_loop(lambda state: state[0] < slots.size, add_some, start)[1]


class Masked(NamedTuple):
    """`operator` with the columns outside `keep` set to zero. This saves a copy, but no work."""

    operator: Operator
    keep: Array

    def matvec(self, coef: Array) -> Array:
        return self.operator.matvec(jnp.where(self.keep, coef, 0))

    def rmatvec(self, dual: Array) -> Array:
        return jnp.where(self.keep, self.operator.rmatvec(dual), 0)


class _Sliceable(Operator, Protocol):
    """A sparse or a stacked design. Their modules import this one, so it cannot name them."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def submatrix(self, ids: Array, rows: Array) -> Array: ...

    def squared_row_norms(self, scales: Array) -> Array: ...


class Chosen(NamedTuple):
    """The columns `ids` of a sparse or a stacked design, without copying them."""

    design: _Sliceable
    ids: Array

    def matvec(self, coef: Array) -> Array:
        return self.design.matvec(spread(coef.T, self.ids, self.design.shape[1]).T)

    def rmatvec(self, dual: Array) -> Array:
        return pick(self.design.rmatvec(dual).T, self.ids).T

    def take_rows(self, rows: Array) -> Array:
        return self.design.submatrix(self.ids, rows)

    def squared_row_norms(self, scales: Array) -> Array:
        return self.design.squared_row_norms(spread(scales, self.ids, self.design.shape[1]))


class WithIntercept(NamedTuple):
    """The intercept's column, followed by those of `operator`."""

    ones: Array
    operator: Operator

    def matvec(self, coef: Array) -> Array:
        return coef[..., :1] * self.ones + self.operator.matvec(coef[..., 1:])

    def sparse_matvec(self, coef: Array) -> Array:
        product = getattr(self.operator, "sparse_matvec", self.operator.matvec)
        return coef[..., :1] * self.ones + product(coef[..., 1:])

    def rmatvec(self, dual: Array) -> Array:
        # Not `total`, which reverse mode cannot transpose when `dual` is a tangent.
        sums = long_dot(dual, self.ones)[..., None]
        return jnp.concatenate([sums, self.operator.rmatvec(dual)], axis=-1)

    def take_rows(self, rows: Array) -> Array:
        assert isinstance(self.operator, Chosen)
        return jnp.concatenate([pick(self.ones, rows)[None], self.operator.take_rows(rows)])

    def squared_row_norms(self, scales: Array) -> Array:
        assert isinstance(self.operator, Chosen)
        return (scales[0] * self.ones) ** 2 + self.operator.squared_row_norms(scales[1:])


def squared_norm(normal: Callable[[Array], Array], like: Array) -> Array:
    """Estimate the largest eigenvalue of the positive semidefinite map `normal`, erring high."""

    def power_step(_: Array, vector: Array) -> Array:
        return normal(divide(vector, largest(jnp.abs(vector))))

    vector = lax.fori_loop(0, _POWER_STEPS, power_step, scramble(like.size, like.dtype))
    vector = divide(vector, largest(jnp.abs(vector)))
    return _POWER_MARGIN * divide(dot(vector, normal(vector)), dot(vector, vector))
