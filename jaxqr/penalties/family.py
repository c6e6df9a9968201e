"""A penalty before it meets the penalty factors: as a user gives it, and once it is checked."""

from abc import ABC, abstractmethod
from typing import Protocol, Self

import numpy as np
from jax import Array

from jaxqr.inputs.arrays import VectorLike
from jaxqr.inputs.checks import check_values, numbers
from jaxqr.penalties.base import Penalty


class Family(Protocol):
    """A pytree of arrays."""

    @property
    def weights(self) -> Array | None:
        """Any factors of its own, by column. Like the penalty factors, a zero frees a column."""

    @property
    def is_valid(self) -> Array:
        """The checks on its values, for traced ones."""

    @property
    def is_separable(self) -> bool:
        """As for its penalty."""

    @property
    def can_select(self) -> bool:
        """False if it is known that no λ makes the coefficients zero."""

    def penalty(self, factors: Array, units: Array | None) -> Penalty:
        """Return the penalty of the coefficients times their `units`."""

    def like_lasso(self, factors: np.ndarray) -> np.ndarray:
        """Return the lasso's factors, for the first columns, that resist noise about as well."""

    def padded(self, n_columns: int) -> Self:
        """Add penalised columns that each stand alone. The arrays are on the host."""

    def arranged(self, ids: Array, copies: Array, scales: Array) -> Self:
        """Return the family of the columns `ids`; an index past the last is an unpenalised one.

        Columns of different `copies` share no group. `scales` multiplies what the factors do not.
        """


class Choice(ABC):
    """What the `penalty` argument takes."""

    @abstractmethod
    def checked(self, n_columns: int, dtype: np.dtype, factors: Array | None) -> Family | None:
        """Return None if this is known to be the plain lasso."""


def checked_ratio(value: VectorLike, dtype: np.dtype) -> Array:
    ratio = numbers("l1_ratio", value, dtype, [0])
    check_values("l1_ratio", ratio, lambda a: (a >= 0) & (a <= 1), "between 0 and 1")
    return ratio
