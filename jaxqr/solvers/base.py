"""What the engine asks of a solver. Nothing that a solver returns is trusted."""

from typing import ClassVar, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.shapes import ByLam, ByRow, BySlot, Count, Flag, Scalar


class Iterate(NamedTuple):
    """A warm start. `step` is relative to the solver's own first guess, if it has a step."""

    coef: BySlot
    dual: ByRow
    step: Scalar


class Request(NamedTuple):
    """Fit the first `n_lams` of these falling penalties, each within its budget of iterations."""

    lams: ByLam
    budgets: Int[Array, "lams"]
    n_lams: Count
    tol: Scalar


class Attempt(NamedTuple):
    """The answer is `coef` with `end.dual`.

    `is_finished` says that the solver sees no more to do. `is_stalled` says that ADMM gave up
    short of its aim, because of rounding or of its budget.
    """

    coef: BySlot
    end: Iterate
    n_iter: Count
    is_finished: Flag
    is_stalled: Flag

    @classmethod
    def untried(cls, start: Iterate) -> "Attempt":
        return cls(start.coef, start, jnp.int32(0), jnp.bool_(False), jnp.bool_(False))

    def stacked(self) -> "Attempt":
        return jax.tree.map(lambda field: field[None], self)


@runtime_checkable
class Solver(Protocol):
    """A hashable object, since it is a static argument of the engine's programs."""

    name: ClassVar[str]
    # The default tolerance: in float64, in float32.
    tolerances: ClassVar[tuple[float, float]]
    # An exact solver ignores `tol`, needs dense columns, and has the ties in y perturbed.
    is_exact: ClassVar[bool]

    def solve(self, sub: Subproblem, request: Request, start: Iterate) -> Attempt:
        """Return an attempt for each λ, stacked. Those after an unfinished one are not read."""
