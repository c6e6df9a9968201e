"""Let stored pickles find the classes that have moved. A pickle names a class by its module."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType

# For each old module: where its classes are now, and which they are.
_MOVED = {
    "jaxqr.solution": ("jaxqr", "Solution"),
    "jaxqr.inputs.labels": ("jaxqr.boundary.inputs.labels", "Named"),
    "jaxqr.boundary.labels": ("jaxqr.boundary.inputs.labels", "Named"),
    "jaxqr.inference.formula": ("jaxqr.formula.recipe", "Recipe"),
    "jaxqr.inference.scope": ("jaxqr.formula.scope", "Scope"),
    "jaxqr.inference.summarising": ("jaxqr.inference.tables.table", "PlainRecipe"),
    "jaxqr.inference.tables": ("jaxqr.inference.tables.table", "Summary", "Model"),
}


def restore_old_modules() -> None:
    """A class is imported only when it is asked for, since it may need an extra."""
    for old, (new, *names) in _MOVED.items():
        vars(sys.modules.setdefault(old, ModuleType(old)))["__getattr__"] = partial(
            _find, new, names
        )


def _find(module: str, names: list[str], name: str) -> object:
    if name not in names:
        raise AttributeError(name)
    return getattr(import_module(module), name)
