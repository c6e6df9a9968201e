"""Pivoting with every row in the tableau, which then lasts from round to round."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide, indices
from jaxqr.solvers.basis import Basis, Costs, Scales, perturbed_y, urgency, warm_distances
from jaxqr.solvers.interior import approach
from jaxqr.solvers.simplex import descend, descend_fully
from jaxqr.solvers.tableau import Tableau, Updates, no_updates
from jaxqr.solvers.vertex import read_vertex
from jaxqr.workers.contract import Attempt
from jaxqr.workers.rows import Leg, Vertex


class _Carry(NamedTuple):
    """A `base` of None is the frame's own, which a loop then need not carry."""

    basis: Basis
    updates: Updates
    base: Array | None


@dataclass(frozen=True)
class AllRows:
    """The tableau is brought up to date every `stride` pivots, which on a path ends a round.

    A single λ may make `lone_pivots` in a round. If `is_guided`, an interior point leads the way.
    """

    stride: int
    lone_pivots: int | None
    is_guided: bool

    @property
    def most_pivots(self) -> int:
        return self.lone_pivots or self.stride

    def scales(self, sub: Subproblem) -> Scales:
        return Scales.of(sub)

    def restart(
        self, sub: Subproblem, lam: Array, coef: Array, dual: Array, perturbation: Array
    ) -> Vertex:
        n, scales = dual.size, self.scales(sub)
        base = scales.scaled(sub.columns, sub.norms)
        values = scales.rows * perturbed_y(sub, perturbation)
        if self.is_guided:
            slopes = Costs.of(sub, scales, lam, values).slopes
            coef = scales.slots * approach(base, values, slopes, divide(coef, scales.slots))
        slots = n + indices(coef.size)
        basis = Basis(indices(n), slots, values, jnp.ones_like(coef), urgency(sub, scales, coef))
        return Vertex(base, basis, warm_distances(sub, scales, coef, dual))

    def after_swap(self, sub: Subproblem, vertex: Vertex) -> Vertex:
        return vertex

    def open(self, sub: Subproblem, vertex: Vertex, lam: Array) -> tuple[Vertex, _Carry]:
        updates = no_updates(vertex.base, self.stride)
        return vertex, _Carry(vertex.basis.measured(vertex.base), updates, None)

    def leg(self, sub: Subproblem, frame: Vertex, carry: _Carry, lams: Array, budget: Array) -> Leg:
        scales, tableau = self.scales(sub), Tableau(frame.base, carry.updates)
        costs = Costs.of(sub, scales, lams[0], frame.notes)
        if self.lone_pivots:
            budget = jnp.minimum(budget, self.lone_pivots)
            tableau, walk, n_pivots = descend_fully(tableau, carry.basis, costs, budget)
        else:
            walk, n_pivots = descend(tableau, carry.basis, costs, budget)
            tableau = Tableau(frame.base, walk.updates)
        coef, dual = read_vertex(sub, scales, tableau, walk, sub.operator.rmatvec)
        return Leg(
            carry=_Carry(walk.basis, walk.updates, tableau.base if self.lone_pivots else None),
            attempt=Attempt(coef, dual, n_pivots, walk.is_optimal),
            n_pivots=walk.updates.size - carry.updates.size,
            may_improve=jnp.bool_(False),
            lasts=jnp.bool_(True),
        )

    def close(self, frame: Vertex, carry: _Carry) -> Vertex:
        if self.is_guided:
            # Another round follows only a setback, and then starts afresh.
            return frame
        base = frame.base if carry.base is None else carry.base
        return Vertex(Tableau(base, carry.updates).flushed(), carry.basis, frame.notes)

    def is_stuck(self, vertex: Vertex) -> bool:
        return False
