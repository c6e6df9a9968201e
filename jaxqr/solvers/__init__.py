"""Solvers for one subproblem. They know nothing of screening or of the other columns."""

from collections.abc import Callable

from jaxqr.solvers.admm import Admm
from jaxqr.solvers.base import Solver
from jaxqr.solvers.interior_point import InteriorPoint
from jaxqr.solvers.padmm import ProximalAdmm
from jaxqr.solvers.simplex import Simplex

# "auto" pivots where it can. The iterative solver takes the rest, and whatever pivoting gives up.
# Where X makes its steps cheap, the factorising solver comes first.
PIVOTING, ITERATIVE, FACTORISING = Simplex(), Admm(), InteriorPoint()
SOLVERS: dict[str, Solver] = {
    each.name: each for each in (PIVOTING, ITERATIVE, FACTORISING, ProximalAdmm())
}


def named(suits: Callable[[Solver], bool], *, but: str) -> str:
    """List the solvers that suit, for the error that refuses another."""
    *others, last = (f'"{name}"' for name in ("auto", *(a for a, b in SOLVERS.items() if suits(b))))
    return f'solver={", ".join(others)} or {last}, not "{but}"'
