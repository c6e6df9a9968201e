"""The contract between the simplex worker and its two ways of holding rows."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxqr.model.subproblem import Subproblem
from jaxqr.solvers.basis import Basis, Scales
from jaxqr.workers.contract import Attempt


class Vertex(NamedTuple):
    """What lasts between rounds: a basis, its tableau or a part of it, and notes on the rows."""

    base: Array
    basis: Basis
    notes: Any


class Leg(NamedTuple):
    """An attempt at one λ, which is to be repeated if it `may_improve`.

    Unless the frame `lasts`, the next leg needs another.
    """

    carry: Any
    attempt: Attempt
    n_pivots: Array
    may_improve: Array
    lasts: Array


class Rows(Protocol):
    """A vertex is opened into a fixed *frame* and a *carry*, which legs of pivots then change."""

    @property
    def most_pivots(self) -> int:
        """The most that one leg makes."""

    def scales(self, sub: Subproblem) -> Scales: ...

    def restart(
        self, sub: Subproblem, lam: Array, coef: Array, dual: Array, perturbation: Array
    ) -> Vertex:
        """Stand at no coefficients, set to pivot to those of a warm start."""

    def after_swap(self, sub: Subproblem, vertex: Vertex) -> Vertex: ...

    def open(self, sub: Subproblem, vertex: Vertex, lam: Array) -> tuple[Any, Any]: ...

    def leg(self, sub: Subproblem, frame: Any, carry: Any, lams: Array, budget: Array) -> Leg:
        """Pivot at the first of two `lams`; the second comes next."""

    def close(self, frame: Any, carry: Any) -> Vertex: ...

    def is_stuck(self, vertex: Vertex) -> Array | bool:
        """Whether to leave the path to another worker."""
