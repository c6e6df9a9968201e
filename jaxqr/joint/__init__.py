"""Fit several quantile levels as one problem, with one duality gap."""

from jaxqr.joint.fits import composite, non_crossing

__all__ = ["composite", "non_crossing"]
