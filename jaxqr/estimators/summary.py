"""A fitted model as a text table."""

from collections.abc import Sequence

import numpy as np

from jaxqr.boundary.reports.text import aligned, one_line


class Table(str):
    """Text that a notebook or a prompt shows as it is, without quotes."""

    def __repr__(self) -> str:
        return str(self)


def summary_table(
    names: Sequence[str],
    quantiles: np.ndarray,
    alphas: np.ndarray,
    intercepts: np.ndarray,
    coef: np.ndarray,
    max_features: int | None,
) -> Table:
    """List the selected features, by the number of levels that select them and then by size."""
    uses, sizes = np.count_nonzero(coef, axis=0), np.abs(coef).max(axis=0)
    selected = np.lexsort((-sizes, -uses))[: np.count_nonzero(uses)]
    shown = selected[:max_features]
    head = [
        ["quantile", *(f"{tau:g}" for tau in quantiles)],
        ["alpha", *(f"{alpha:.4g}" for alpha in alphas)],
        [f"selected of {len(names)}", *map(str, np.count_nonzero(coef, axis=1))],
    ]
    body = [["(intercept)", *(f"{value:.4g}" for value in intercepts)]]
    body += [
        [one_line(names[j]), *(f"{value:.4g}" if value else "." for value in coef[:, j])]
        for j in shown
    ]
    lines = [aligned(head, body)]
    if len(shown) < len(selected):
        lines.append(f"... and {len(selected) - len(shown)} more")
    return Table("\n".join(lines))
