"""What a formula's code can name besides columns: our own functions, and the caller's variables."""

import builtins
import copy
import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from jaxqr.formula.expressions import as_factor

_OWN = {"sqrt": np.sqrt, "log1p": np.log1p, "C": as_factor, "factor": as_factor}
# formulaic's own exp10 raises its argument to the tenth power.
_PROVIDED = vars(builtins) | TRANSFORMS | _OWN | {"exp10": lambda power: 10.0**power}
# What to write in place of some functions of R.
_FOR_R = {
    "ns": 'For a natural spline, write cr(x, df=3, constraints="center"), or use bs(x, df=5).',
    "ifelse": "Write np.where(test, a, b).",
    "relevel": 'Write C(g, contr.treatment("base")).',
    "cut": "Import pandas as pd, and write pd.cut(x, [0, 10, 20]).",
}


def is_provided(name: str, caller: Mapping[str, Any], *, is_called: bool) -> bool:
    """Our functions come before the caller's, so that an import cannot change what `log` means.

    But as in R, a variable may share its name with a function, such as `scale` or `max`.
    """
    if name not in _PROVIDED:
        return False
    is_function = name in vars(builtins) or not isinstance(_PROVIDED[name], type | ModuleType)
    return is_called or not is_function or name not in caller or callable(caller[name])


def no_such_function(name: str) -> str:
    advice = _FOR_R.get(name, "Define or import it where summary is called.")
    return f"The formula cannot be evaluated: there is no function {name}. {advice}"


@dataclass(frozen=True)
class Scope:
    """The caller's variables and functions that a formula uses, as they were at the fit.

    Each is pickled on its own. A table then opens even where one of them cannot be found, and only
    `predict` fails. `lost` gives the reason for each of those.
    """

    found: dict[str, Any]
    lost: tuple[tuple[str, str, bytes], ...] = ()

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> "Scope":
        return cls({name: _copied(value) for name, value in values.items()})

    def names(self) -> dict[str, Any]:
        for name, reason, _ in self.lost:
            raise ValueError(
                f"The formula uses {name}, which could not be loaded with the table ({reason}). "
                "Define or import it first, and load the table again."
            )
        return _PROVIDED | self.found | {f"{name}()": each for name, each in _PROVIDED.items()}

    def __deepcopy__(self, _: dict) -> "Scope":
        return self

    def __getstate__(self) -> dict[str, str | bytes]:
        state = {name: _pickled(name, value) for name, value in self.found.items()}
        return state | {name: pickled for name, _, pickled in self.lost}

    def __setstate__(self, state: dict[str, str | bytes]) -> None:
        found, lost = {}, []
        for name, each in state.items():
            try:
                found[name] = import_module(each) if isinstance(each, str) else pickle.loads(each)
            except (AttributeError, ImportError) as error:
                lost.append((name, str(error), each))
        vars(self).update(found=found, lost=tuple(lost))


def _copied(value: Any) -> Any:
    """Copy data, so that a later change by the caller does not alter the predictions."""
    try:
        return value if callable(value) else copy.deepcopy(value)
    except (TypeError, copy.Error):
        return value


def _pickled(name: str, value: Any) -> str | bytes:
    """A module is stored as its name."""
    try:
        return value.__name__ if isinstance(value, ModuleType) else pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise pickle.PicklingError(
            f"The table cannot be pickled: its formula uses {name}, and that fails ({error}). "
            "Define a function at the top level of a module, or put its result in a column."
        ) from None
