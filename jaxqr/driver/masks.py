"""The safe rules, applied along a path."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr.driver.record import Record
from jaxqr.model.problem import Problem
from jaxqr.primitives.numerics import indices, pick
from jaxqr.primitives.reductions import count
from jaxqr.screening.anchor import Anchor, fit_anchor, null_anchor
from jaxqr.screening.box import box_bounds
from jaxqr.screening.sphere import build_sphere


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Masks:
    """`first_kept` is the position from which the sphere rule keeps each column."""

    first_kept: Array
    anchor: Anchor | None
    uses_box: bool = field(metadata={"static": True})

    def sphere(self, position: Array) -> Array:
        return self.first_kept <= position

    def box(self, problem: Problem, record: Record, position: Array) -> Array:
        """Apply both rules, the box from the fit at the previous λ."""
        assert self.anchor is not None
        previous = jnp.maximum(position - 1, 0)
        fit, earlier, lam = record.fit_at(previous), record.at(previous), record.at(position).lam
        # Only a dual point that has certified a larger λ is known to be feasible.
        is_feasible = (position > 0) & earlier.converged
        value = jnp.where(
            is_feasible, fit_anchor(problem, fit.dual, earlier.lam).dual_value(lam), 0
        )
        value = jnp.maximum(self.anchor.dual_value(lam), value)
        bounds = box_bounds(problem, lam, value, fit.coef, fit.intercept)
        return self.sphere(position) & ~(problem.penalty.violations(lam, bounds) < 0)


def screen_path(
    problem: Problem, record: Record, rule: str, unpenalised_dual: Array | None
) -> tuple[Masks, Record]:
    """Screen every λ at once, and note how many columns each keeps."""
    if rule == "none":
        return Masks(jnp.zeros_like(problem.norms, jnp.int32), None, uses_box=False), record
    anchor = null_anchor(problem, unpenalised_dual)
    solution, order = record.solution, record.order
    first_kept = build_sphere(problem, anchor).first_kept(
        pick(solution.lam, order), problem.penalty
    )
    by_position = jax.lax.map(lambda position: count(first_kept <= position), indices(order.size))
    n_kept = jnp.zeros_like(order).at[order].set(by_position, wrap_negative_indices=False)
    masks = Masks(first_kept, anchor if rule == "box" else None, uses_box=rule == "box")
    return masks, record._replace(solution=replace(solution, n_kept=n_kept))
