"""Pivoting on a band of rows, so that a pivot's cost is set by the band and not by n.

What lasts is the tableau's columns for the slots, which are the inverse of the basis. Opening it
draws a band and extends the tableau to that. Each leg then sees if any other row has changed sides.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqr.model.band import row_reach
from jaxqr.model.problem import weighted_quantile
from jaxqr.model.subproblem import Subproblem
from jaxqr.primitives.numerics import divide, dot, indices, pick
from jaxqr.solvers.basis import Basis, Costs, Scales, perturbed_y, urgency, warm_distances
from jaxqr.solvers.interior import approach
from jaxqr.solvers.simplex import descend_fully
from jaxqr.solvers.tableau import Tableau, no_updates
from jaxqr.solvers.vertex import locations, read_vertex
from jaxqr.workers.contract import Attempt
from jaxqr.workers.rows import Leg, Vertex
from jaxqr.workers.survey import Band, Survey


class _Frame(NamedTuple):
    origin: Vertex
    band: Band
    scales: Scales
    warm_distances: Array


class _Carry(NamedTuple):
    """Here the variables are numbered by the band's own rows."""

    tableau: Tableau
    basis: Basis
    survey: Survey


@dataclass(frozen=True)
class BandedRows:
    """The tableau has `size` columns, and is brought up to date every `stride` pivots.

    If `is_guided`, every band starts afresh from an interior point.
    """

    size: int
    stride: int
    most_pivots: int
    is_guided: bool

    def scales(self, sub: Subproblem) -> Scales:
        return Scales.of(sub, self.size)

    def restart(
        self, sub: Subproblem, lam: Array, coef: Array, dual: Array, perturbation: Array
    ) -> Vertex:
        y = perturbed_y(sub, perturbation)
        residual = sub.residual(coef, y)
        if self.is_guided:
            # The start may be that of another level.
            shift = (sub.norms[0] > 0) * weighted_quantile(sub.loss._replace(y=residual))
            coef += shift * (indices(coef.size) == 0)
            residual -= shift * (sub.loss.weights > 0)
        slots, zeros = dual.size + indices(coef.size), jnp.zeros_like(coef)
        basis = Basis(slots, slots, zeros, zeros, urgency(sub, self.scales(sub), coef))
        inverse = jnp.zeros((coef.size, coef.size), coef.dtype)
        return Vertex(inverse, basis, Survey.at(sub, y, coef, residual))

    def after_swap(self, sub: Subproblem, vertex: Vertex) -> Vertex:
        survey = vertex.notes._replace(reach=row_reach(sub), is_stale=jnp.bool_(True))
        return vertex._replace(notes=survey)

    def open(self, sub: Subproblem, vertex: Vertex, lam: Array) -> tuple[_Frame, _Carry]:
        (inverse, old, survey), size, scales = vertex, self.size, self.scales(sub)
        band, slots = survey.draw(sub, lam, old.nonbasic, size), old.basic[:, None]
        part, variables, start = band.sub, band.variables, survey.center.coef
        ranks, slot = indices(variables.size), variables - survey.y.size
        scales = scales._replace(rows=jnp.where(ranks == 0, 1, pick(scales.rows, variables)))
        # A slot is a row too: one with a single entry, and a y of zero.
        entries = scales.scaled(part.columns, part.norms) - (variables == slots)
        y = scales.rows * jnp.where(ranks == 0, part.loss.y, pick(survey.y, variables))
        renumbered = jnp.where((slot >= 0) & (slot < slots.size), variables.size + slot, ranks)
        basis = old._replace(basic=renumbered[:size], nonbasic=renumbered[size:])
        if self.is_guided:
            base, values = entries[:, :size], y[:size]
            slopes = Costs.of(part, scales, lam, y).slopes.of(renumbered)
            start = scales.slots * approach(base, values, slopes, divide(start, scales.slots))
            basis = basis._replace(urgency=urgency(part, scales, start))
        else:
            base = dot((old.nonbasic == slots).T - inverse, entries[:, :size])
            values = y - dot(old.values, entries)
            values = values[:size] + dot(values[size:], base)
        frame = _Frame(vertex, band, scales, warm_distances(part, scales, start, band.dual))
        tableau = Tableau(base, no_updates(base, self.stride))
        return frame, _Carry(tableau, basis._replace(values=values).measured(base), survey)

    def leg(self, sub: Subproblem, frame: _Frame, carry: _Carry, lams: Array, budget: Array) -> Leg:
        (_, band, scales, distances), lam = frame, lams[0]
        costs, budget = (
            Costs.of(band.sub, scales, lam, distances),
            jnp.minimum(budget, self.most_pivots),
        )
        tableau, walk, n_pivots = descend_fully(carry.tableau, carry.basis, costs, budget)
        coef, dual = read_vertex(band.sub, scales, tableau, walk, band.products)
        perturbed = scales.slots * pick(walk.basis.values, _slot_columns(band, walk.basis))
        survey, dual = carry.survey.after(sub, band, lam, perturbed, dual)
        return Leg(
            carry=_Carry(tableau, walk.basis, survey),
            attempt=Attempt(coef, dual, n_pivots, walk.is_optimal & ~survey.is_stale),
            n_pivots=n_pivots,
            may_improve=walk.is_optimal & survey.is_stale & ~survey.center.is_stuck,
            lasts=survey.is_served_by(band, lams[1]),
        )

    def close(self, frame: _Frame, carry: _Carry) -> Vertex:
        if self.is_guided:
            return frame.origin._replace(notes=carry.survey)
        slots, where = frame.origin.basis.basic, _slot_columns(frame.band, carry.basis)
        nonbasic = pick(jnp.concatenate([frame.band.variables, slots]), carry.basis.nonbasic)
        values = pick(carry.basis.values, where)
        basis = carry.basis._replace(basic=slots, nonbasic=nonbasic, values=values)
        return Vertex(carry.tableau.columns(where), basis, carry.survey)

    def is_stuck(self, vertex: Vertex) -> Array:
        return vertex.notes.center.is_stuck


def _slot_columns(band: Band, basis: Basis) -> Array:
    """Return each slot's column of the tableau, or an index past them if it is not basic."""
    size = band.variables.size
    return locations(basis, size + basis.nonbasic.size)[size:]
