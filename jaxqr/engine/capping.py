"""End a path at the first λ whose fit has more non-zero coefficients than `max_size`."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from jaxqr.engine.state import Record, Stage
from jaxqr.model.fits import Fits, Status


def closed_beyond_cap(record: Record) -> Record:
    """Settle every λ at or below one that is capped, so that no round takes it."""
    fits, is_beyond = record.solution, _is_beyond(record.solution)
    return record._replace(
        solution=replace(fits, status=jnp.where(is_beyond, int(Status.CAPPED), fits.status)),
        stages=jnp.where(is_beyond, int(Stage.SETTLED), record.stages),
    )


def filled_beyond_cap(fits: Fits) -> Fits:
    """Give each capped λ the coefficients of the last fit within the cap, and no certificate."""
    is_beyond = _is_beyond(fits)
    last = jnp.argmin(jnp.where(is_beyond, jnp.inf, fits.lam), axis=-1, keepdims=True)
    is_void = is_beyond.all(axis=-1, keepdims=True)
    intercept = jnp.where(is_void, jnp.nan, jnp.take_along_axis(fits.intercept, last, -1))
    coef = jnp.take_along_axis(fits.coef, last[..., None], -2)
    coef = jnp.where(is_void[..., None], jnp.nan, coef)
    return replace(
        fits,
        coef=jnp.where(is_beyond[..., None], coef, fits.coef),
        intercept=jnp.where(is_beyond, intercept, fits.intercept),
        dual=jnp.where(is_beyond[..., None], 0, fits.dual),
        objective=jnp.where(is_beyond, jnp.inf, fits.objective),
        gap=jnp.where(is_beyond, 1, fits.gap),
        status=jnp.where(is_beyond, int(Status.CAPPED), fits.status),
    )


def _is_beyond(fits: Fits) -> Array:
    is_capped = fits.status == int(Status.CAPPED)
    return fits.lam <= jnp.max(jnp.where(is_capped, fits.lam, -1), axis=-1, keepdims=True)
