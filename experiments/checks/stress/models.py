"""The models other than the plain lasso, and the options that a seed draws for each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from experiments.checks.stress.problems import Case, Shape
from jaxqr.penalties import ElasticNet, GroupLasso

Draw = Callable[[Generator, Case], dict[str, Any]]

N_LEVELS = 4


class Model(NamedTuple):
    """`joint` names a function of `jaxqr.joint`, and `most_rows` keeps the run short."""

    draws: tuple[Draw, ...]
    joint: str | None = None
    most_rows: float = np.inf

    def suits(self, shape: Shape) -> bool:
        return (shape.fit_intercept or not self.joint) and shape.n <= self.most_rows

    def options(self, rng: Generator, case: Case) -> dict[str, Any]:
        return {name: value for draw in self.draws for name, value in draw(rng, case).items()}


def _net(rng: Generator, case: Case) -> dict[str, Any]:
    return {"penalty": ElasticNet(rng.choice([0, 0.125, 0.5, 0.5, 0.75, 127 / 128]))}


def _grouped(rng: Generator, case: Case, l1_ratio: float) -> GroupLasso:
    p = case.X.shape[1]
    labels = rng.integers(max(2, p // rng.choice([1, 2, 5, 10])), size=p)
    weights = np.exp2(rng.choice([0, 0, 1]) * rng.integers(-2, 3, np.unique(labels).size))
    weights[0] *= rng.random() < 0.7
    return GroupLasso(labels, l1_ratio, weights=weights)


def _groups(rng: Generator, case: Case) -> dict[str, Any]:
    return {"penalty": _grouped(rng, case, 0.0), "penalty_factor": None}


def _sparse_groups(rng: Generator, case: Case) -> dict[str, Any]:
    return {"penalty": _grouped(rng, case, float(rng.choice([0.125, 0.5, 0.875])))}


def _signs(rng: Generator, case: Case) -> dict[str, Any]:
    signs: Any = rng.choice(
        [[1], [-1], [0], [1]][rng.integers(4)] + [1, -1, 0] * rng.integers(2), case.X.shape[1]
    )
    signs[0] = signs[0] or 1
    return {"sign": signs}


def _new_rows(rng: Generator, case: Case) -> dict[str, Any]:
    """Each column's values are drawn apart, so some rows lie outside the data's hull."""
    return {"at": rng.permuted(case.X, axis=0)[:10].astype(case.dtype)}


MODELS = {
    "elastic net": Model((_net,)),
    "group lasso": Model((_groups,)),
    "sparse group lasso, signs": Model((_sparse_groups, _signs)),
    "signs": Model((_signs,)),
    "non-crossing": Model((), "non_crossing"),
    "non-crossing at new rows, elastic net, signs": Model(
        (_net, _signs, _new_rows), "non_crossing"
    ),
    "composite": Model((), "composite"),
    "composite, group lasso": Model((_groups,), "composite", 120),
}
