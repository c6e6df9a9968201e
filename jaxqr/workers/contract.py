"""The contract between the loop over λ and the workers that propose fits."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxqr.model.problem import Problem
from jaxqr.model.subproblem import Fit, Subproblem
from jaxqr.solution import Solution


class Limits(NamedTuple):
    """The gap may pass `tol` by up to `rounding_tol`, if that is the returned numbers' rounding."""

    tol: Array
    max_iter: Array
    rounding_tol: Array


class Hints(NamedTuple):
    """Inputs that steer the search and have no derivative.

    In a batch, `cursor` is where the first worker's sweep ended on the member before.
    """

    limits: Limits
    init: Solution | None = None
    cursor: Any = None


class History(NamedTuple):
    """How the attempts at one λ have fared so far. The last three fields are of the latest."""

    n_tries: Array
    n_setbacks: Array
    was_setback: Array
    gap: Array
    objective: Array


class Request(NamedTuple):
    """The next `n_lams` penalties, of which only the first has been tried before.

    `priority` is positive for a column that the last dual point violates, and -inf for one
    that is screened out.
    """

    lams: Array
    budgets: Array
    n_lams: Array
    tol: Array
    fit: Fit
    keep: Array
    priority: Array
    history: History


class Attempt(NamedTuple):
    """An unchecked fit on a subproblem's slots. `finished`: the solver sees no more to do."""

    coef: Array
    dual: Array
    n_iter: Array
    finished: Array


class Proposal(NamedTuple):
    """Stacked attempts at a request's first `n_lams` penalties."""

    sub: Subproblem
    attempts: Attempt
    n_lams: Array
    is_full: Array


class Worker(Protocol):
    """A hashable recipe. Its state is a pytree that only it reads."""

    @property
    def capacity(self) -> int | None:
        """The most columns that it holds. If that is all of them, slot j + 1 has column j."""

    @property
    def lookahead(self) -> int:
        """The most penalties that one proposal covers."""

    @property
    def group(self) -> int:
        """How many attempts one product with X checks."""

    @property
    def can_tighten(self) -> bool:
        """Whether asking for a smaller gap gives a better fit, as it does not from pivoting."""

    @property
    def patience(self) -> int:
        """The number of setbacks after which a λ is left to the next worker."""

    def start(self, problem: Problem, fit: Fit | None) -> Any: ...

    def advance(self, problem: Problem, state: Any, request: Request) -> tuple[Any, Proposal]: ...

    def is_setback(self, attempt: Attempt, n_tries: Array, can_gain: Array) -> Array:
        """Judge a failed attempt; `can_gain` says that new columns are likely to help."""
