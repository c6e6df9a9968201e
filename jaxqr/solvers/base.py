"""What the engine asks of a solver. The engine checks every answer for itself."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.shapes import ByLam, ByRow, BySlot, Count, Flag, Scalar


class Iterate(NamedTuple):
    """A warm start. `step` is the scaled step size of `Admm`. Other solvers pass it on as it is."""

    coef: BySlot
    dual: ByRow
    step: Scalar


class Request(NamedTuple):
    """Fit the first `n_lams` of the decreasing `lams`, each within its budget of iterations.

    `tol` is the relative duality gap at which an iterative solver may stop.
    """

    lams: ByLam
    budgets: Int[Array, "lams"]
    n_lams: Count
    tol: Scalar


class Attempt(NamedTuple):
    """A solver's result at one λ.

    Attributes:
        coef: The coefficients. With `end.dual`, they are the answer.
        end: The warm start for the next attempt. For the simplex method, `end.coef` is the
            solution for the perturbed y, and so differs a little from `coef`.
        is_finished: The simplex method reached an optimal basis, or an iterative solver stopped.
        is_stalled: `Admm` stopped short of its target gap, because of rounding or of its budget.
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


@dataclass(frozen=True)
class Solver(ABC):
    """A solver states what it needs and gives. The defaults are those of an iterative method.

    It is hashable, since it is a static argument of the engine's programs. One that
    `can_start_inside` may be asked for an `interior_start`, which first nears the optimum by
    interior-point steps. One that `follows_path` is given starts that are near their solutions.
    """

    interior_start: bool = False
    follows_path: bool = False

    name: ClassVar[str]
    # The default tolerance: in float64, in float32.
    tolerances: ClassVar[tuple[float, float]]
    # The most λ that it takes in one request.
    most_lams: ClassVar[int] = 1
    # Whether it must be given a dense copy of its columns.
    needs_dense_columns: ClassVar[bool] = False
    # Whether it takes smoothing and curved penalties, and groups of columns in their own units.
    takes_curvature: ClassVar[bool] = True
    takes_scaled_groups: ClassVar[bool] = True
    # Whether it can work on a band of rows, and gains by a start from another member of a batch.
    takes_bands: ClassVar[bool] = True
    takes_neighbours: ClassVar[bool] = True
    can_start_inside: ClassVar[bool] = False
    # Whether many of its solves can share their steps on an accelerator.
    runs_in_lockstep: ClassVar[bool] = False
    # Whether it stops at `Request.tol`, and says if it has stalled. If not, it ends at an optimum.
    stops_at_tol: ClassVar[bool] = True
    # Whether its fits are vertices: they pass exactly through a row for each non-zero coefficient,
    # and their θ is in its box. It is then given a perturbation of y, to break ties.
    gives_vertices: ClassVar[bool] = False
    # Whether it solves on all of X from no start, so that another try would give the same fit. It
    # factorises the normal equations. Among equal optima its fit is not one that has derivatives.
    is_one_shot: ClassVar[bool] = False

    @abstractmethod
    def solve(self, sub: Subproblem, request: Request, start: Iterate) -> Attempt:
        """Return an attempt for each λ, stacked. Those after an unfinished one are not read."""

    def limited(self, budgets: Int[Array, "lams"], rank: int) -> Int[Array, "lams"]:
        """Return the iterations to allow in one try, on a subproblem of at most this `rank`."""
        return budgets


class Stepped(NamedTuple):
    """A solver between two iterations. `memory` is a pytree of whatever else it needs to go on."""

    iterate: Iterate
    memory: tuple


class SteppingSolver(Solver):
    """A solver that `stepwise` can run one iteration at a time.

    A `step_size` is a user's, and stays fixed. Without one, the solver chooses its own.
    """

    @abstractmethod
    def set_up(
        self, sub: Subproblem, lam: Scalar, start: Iterate, step_size: Scalar | None
    ) -> Stepped:
        """Do whatever depends only on the columns, such as a factorisation."""

    @abstractmethod
    def iterate(
        self, sub: Subproblem, lam: Scalar, last: Stepped, n_iter: Count, step_size: Scalar | None
    ) -> Stepped:
        """Take iteration `n_iter`, counting from one."""
