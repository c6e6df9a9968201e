"""Arguments that carry labels.

Row labels never reorder anything: a mismatch only gives a warning. Column labels are used to put
values in the order of X's columns.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jaxqr.boundary.inputs.arrays import as_array
from jaxqr.boundary.inputs.frames import (
    Assembled,
    Labels,
    Names,
    as_column,
    as_frame,
    column_labels,
    columns_at,
    library_of,
    listed,
    no_such_column,
)
from jaxqr.boundary.running.tracing import with_array_module
from jaxqr.boundary.running.warning import warn


def warn_of_other_orders(**arguments: Any) -> None:
    """Rows are paired by position, as in scikit-learn, which a pandas user may not expect."""
    given = {name: a._indexed if isinstance(a, Assembled) else a for name, a in arguments.items()}
    indexes = {name: a.index for name, a in given.items() if library_of(a) == "pandas"}
    for (first, one), (second, other) in combinations(indexes.items(), 2):
        is_shuffled = len(one) == len(other) and not one.equals(other) and set(one) == set(other)
        if is_shuffled:
            warn(
                f"{first} and {second} have the same index labels in different orders. Their rows "
                f"are paired by position, not by label. To pair them by label, pass "
                f"{second}.loc[{first}.index].",
                UserWarning,
            )
            return


class Named(NamedTuple):
    """Values by column name, from a dict or a series.

    A series whose index only counts from zero names nothing, unless X's labels are such numbers.
    """

    names: tuple[Hashable, ...]
    values: tuple[object, ...]
    is_series: bool

    @classmethod
    def of(cls, value: Any) -> "Named | None":
        if isinstance(value, Mapping):
            return cls(tuple(value), tuple(value.values()), False)
        if library_of(value) != "pandas" or value.ndim != 1:
            return None
        return cls(tuple(value.index), tuple(value.tolist()), True)

    @property
    def only_counts(self) -> bool:
        return self.is_series and self.names == tuple(range(len(self.names)))

    def in_order(self, argument: str, labels: Labels | Names, default: object = None) -> list:
        """Return the values in the order of `labels`. A column not named gets the `default`.

        Without a default, every column must be named.
        """
        own, wanted = as_names(self.names) or (), as_names(labels)
        if own == wanted or (self.only_counts and set(own) != set(wanted or ())):
            return list(self.values)
        if self.only_counts:
            raise ValueError(
                f"{argument} is a series numbered from zero, and X has those numbers in another "
                "order. Pass a dict to go by name, or an array to go by position."
            )
        if wanted is None:
            raise ValueError(
                f"{argument} goes by name, but X is not a data frame. Pass an array to go by "
                'position. In a pipeline, set_output(transform="pandas") keeps the names.'
            )
        known, given = set(wanted), dict(zip(own, self.values, strict=True))
        if unknown := [name for name in given if name not in known]:
            raise ValueError(no_such_column(argument, unknown[0], list(wanted)))
        if len(given) < len(own):
            raise ValueError(f"{argument} names a column twice.")
        if default is None and (absent := [repr(name) for name in wanted if name not in given]):
            raise ValueError(f"{argument} has no entry for the columns {listed(absent)}.")
        return [given.get(name, default) for name in wanted]


def by_column(argument: str, value: Any, labels: Labels | Names, default: object) -> Any:
    """Put values that go by column name in the order of X's columns."""
    if library_of(value) and len(value.shape) == 2:
        # A frame is a column of values, or else has a row for each fit.
        is_column = value.shape[1] == 1 and len(labels or ()) != 1
        if not is_column and value.shape[0] == 1:
            return by_column(
                argument, dict(zip(value.columns, np.ravel(value), strict=True)), labels, default
            )
        if not is_column:
            return in_order_of_fit(argument, value, as_names(labels))
        value = as_column(value)
    named = Named.of(value)
    return value if named is None else named.in_order(argument, labels, default)


def as_names(labels: Iterable[Hashable] | None) -> Names:
    """Labels are compared as text, which can be exported, and which a CSV file preserves."""
    return None if labels is None else tuple(map(str, labels))


def in_order_of_fit(argument: str, X: Any, names: Names) -> Any:
    """Take a fit's columns, by name, from a frame or from a row given as a series or a dict.

    Any other X is returned as it is, and so is any X if the fit has no names.
    """
    # SciPy's dictionary of keys is a mapping too.
    if isinstance(X, Mapping) and not hasattr(X, "shape"):
        if names is None:
            raise ValueError(f"{argument} goes by name, but the fit was not to a data frame.")
        values = list(X.values())
        chosen = [as_array(argument, values[j]) for j in _positions(argument, X, names)]
        xp, columns = with_array_module(*chosen)
        if len(shapes := {column.shape for column in columns}) > 1:
            raise ValueError(f"{argument} has columns of different shapes: {sorted(shapes)}.")
        return xp.stack(columns, axis=-1)
    if names is None:
        return X
    if library_of(X) and len(X.shape) == 1:
        # A series is a row, unless the fit has a single column.
        row = Named.of(X) if len(names) > 1 else None
        if row is None or (row.only_counts and set(names) != set(map(str, row.names))):
            return X
        return X.iloc[_positions(argument, row.names, names)]
    labels = column_labels(X := as_frame(X))
    if labels is None or as_names(labels) == names:
        return X
    positions = _positions(argument, labels, names)
    if isinstance(X, Assembled):
        raise ValueError(
            f"{argument} is Blocks, so it must have the fit's columns alone, in order."
        )
    return columns_at(X, positions)


def _positions(argument: str, labels: Iterable[Hashable], names: tuple[str, ...]) -> list[int]:
    own = list(map(str, labels))
    counts, places = Counter(own), {name: j for j, name in enumerate(own)}
    if len(known := set(names)) < len(names):
        raise ValueError(
            f"The fit has columns of the same name, so {argument} needs exactly the fit's columns."
        )
    if faulty := [name for name in names if counts[name] != 1]:
        others: list = [name for name in own if name == faulty[0] or name not in known]
        raise ValueError(no_such_column("The fit", faulty[0], others or [*own], argument))
    return [places[name] for name in names]
