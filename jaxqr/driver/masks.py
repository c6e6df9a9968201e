"""The safe rules, applied along a path."""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxqr.driver.progress import Progress
from jaxqr.model.problem import Problem
from jaxqr.primitives.numerics import count, indices
from jaxqr.screening.anchor import Anchor, anchor_at, null_anchor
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

    def box(self, problem: Problem, progress: Progress, position: Array) -> Array:
        """Apply both rules, the box from the fit at the previous λ."""
        assert self.anchor is not None
        previous = jnp.maximum(position - 1, 0)
        fit = progress.fit_at(previous)
        previous_lam, lam = progress.solution.lam[progress.row_at(jnp.stack([previous, position]))]
        # Only a dual point that an earlier λ has left is known to be feasible.
        earlier = anchor_at(problem, fit.dual, previous_lam).dual_value(lam)
        value = jnp.maximum(self.anchor.dual_value(lam), jnp.where(position > 0, earlier, 0))
        bounds = box_bounds(problem, lam, value, fit.coef, fit.intercept)
        return self.sphere(position) & ~(bounds < lam * problem.factors)


def screen_path(
    problem: Problem, progress: Progress, rule: str, unpenalised_dual: Array | None
) -> tuple[Masks, Progress]:
    """Screen every λ at once, and note how many columns each keeps."""
    if rule == "none":
        return Masks(jnp.zeros_like(problem.factors, jnp.int32), None, uses_box=False), progress
    anchor = null_anchor(problem, unpenalised_dual)
    solution, order = progress.solution, progress.order
    first_kept = build_sphere(problem, anchor).first_kept(solution.lam[order], problem.factors)
    positions = jnp.zeros_like(order).at[order].set(indices(order.size))
    n_kept = jax.lax.map(lambda position: count(first_kept <= position), positions)
    masks = Masks(first_kept, anchor, uses_box=rule == "box")
    return masks, progress._replace(solution=replace(solution, n_kept=n_kept))
