"""Choosing the penalty, and penalties with less bias. Every function works under `jit`."""

from jaxqr.selection.criteria import information_criterion
from jaxqr.selection.cross_validation import CrossValidation, cross_validate
from jaxqr.selection.pivotal import pivotal_lambda
from jaxqr.selection.reweighting import reweighted

__all__ = [
    "CrossValidation",
    "cross_validate",
    "information_criterion",
    "pivotal_lambda",
    "reweighted",
]
