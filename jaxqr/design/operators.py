"""Sets of columns, as the linear maps that solvers work on."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxqr.primitives.numerics import dot, long_dot


class Operator(Protocol):
    def matvec(self, coef: Array) -> Array: ...

    def rmatvec(self, dual: Array) -> Array: ...


class Block(NamedTuple):
    """Dense columns, each stored as one contiguous row of `values`."""

    values: Array

    def matvec(self, coef: Array) -> Array:
        return dot(coef, self.values)

    def rmatvec(self, dual: Array) -> Array:
        return long_dot(self.values, dual)


class Masked(NamedTuple):
    """Columns switched off in place: no copy of X, and no arithmetic saved."""

    operator: Operator
    keep: Array

    def matvec(self, coef: Array) -> Array:
        return self.operator.matvec(jnp.where(self.keep, coef, 0))

    def rmatvec(self, dual: Array) -> Array:
        return jnp.where(self.keep, self.operator.rmatvec(dual), 0)


class WithIntercept(NamedTuple):
    """The intercept's column, followed by those of `operator`."""

    ones: Array
    operator: Operator

    def matvec(self, coef: Array) -> Array:
        return coef[0] * self.ones + self.operator.matvec(coef[1:])

    def rmatvec(self, dual: Array) -> Array:
        return jnp.concatenate([long_dot(self.ones, dual)[None], self.operator.rmatvec(dual)])
