"""ℓ1-penalised quantile regression in JAX: screened, certified and differentiable."""

from importlib import import_module
from types import ModuleType

from jaxqr import inference, joint, penalties, selection
from jaxqr.boundary.inputs.blocks import Blocks
from jaxqr.boundary.running.warning import ConvergenceWarning
from jaxqr.boundary.solution import Solution
from jaxqr.exporting import register_results
from jaxqr.fitting import lambda_max, path, solve
from jaxqr.model.fits import Status
from jaxqr.moved import restore_old_modules
from jaxqr.safe_screening import screen, screening_bounds
from jaxqr.stepping import stepwise
from jaxqr.tuning import Tuned, tune

__all__ = [
    "Blocks",
    "ConvergenceWarning",
    "Solution",
    "Status",
    "Tuned",
    "inference",
    "joint",
    "lambda_max",
    "path",
    "penalties",
    "screen",
    "screening_bounds",
    "selection",
    "solve",
    "stepwise",
    "tune",
]

restore_old_modules()
register_results()


def __getattr__(name: str) -> ModuleType:
    """Import the modules with optional dependencies only when they are used."""
    if name in ("estimators", "plot"):
        return import_module(f"jaxqr.{name}")
    raise AttributeError(f"module 'jaxqr' has no attribute {name!r}")
