"""ℓ1-penalised quantile regression in JAX: screened, certified and differentiable."""

from jaxqr.bounds import screen, screening_bounds
from jaxqr.fit import path, solve
from jaxqr.grid import lambda_max
from jaxqr.solution import ConvergenceWarning, Solution, Status

__all__ = [
    "ConvergenceWarning",
    "Solution",
    "Status",
    "lambda_max",
    "path",
    "screen",
    "screening_bounds",
    "solve",
]
