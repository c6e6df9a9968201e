"""Find the fixed effects that others make redundant, as nested or disconnected factors do."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve, lapack

# A level is redundant if the others leave less than this share of its squared length.
_REDUNDANT = 1e-9


class Ties(NamedTuple):
    """Each field has an array for each factor, by level.

    Attributes:
        is_free: Which effects are fitted. The others are held at zero.
        tags: A random change in the effects that moves no fitted value. So the data determine the
            sum of a new row's effects only if its tags sum to zero.
    """

    is_free: list[np.ndarray]
    tags: list[np.ndarray]

    @classmethod
    def of(cls, factors: list[np.ndarray], has_weight: np.ndarray) -> "Ties":
        """The first factor's effects are all kept, and are eliminated from the others' products."""
        sizes = [each.max() + 1 for each in factors]
        if len(factors) == 1:
            return cls([np.ones(sizes[0], bool)], [np.zeros(sizes[0])])
        persons, *others = (
            sp.eye_array(size, format="csr")[each[has_weight]]
            for size, each in zip(sizes, factors, strict=True)
        )
        rest = sp.hstack(others, format="csr")
        cross, scales = persons.T @ rest, 1 / np.sqrt(np.maximum(rest.sum(axis=0), 1))
        means = sp.diags_array(1 / np.maximum(persons.sum(axis=0), 1)) @ cross
        gram = (rest.T @ rest - cross.T @ means).toarray() * scales * scales[:, None]
        lower, order, rank, _ = lapack.dpstrf(gram, tol=_REDUNDANT, lower=True)
        rank *= gram.diagonal().max() > _REDUNDANT
        kept, dropped = np.split(order - 1, [rank])
        null, is_free = np.zeros(len(gram)), np.isin(np.arange(len(gram)), kept)
        null[dropped] = np.random.default_rng(0).standard_normal(dropped.size)
        if rank:
            null[kept] = -cho_solve((lower[:rank, :rank], True), gram[kept] @ null)
        null, ends = scales * null, np.cumsum(sizes[1:-1], dtype=int)
        tags = [-means @ null, *np.split(null, ends)]
        return cls([np.ones(sizes[0], bool), *np.split(is_free, ends)], tags)
