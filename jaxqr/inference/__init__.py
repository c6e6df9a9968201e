"""Standard errors, intervals and tests: without a penalty, or among many controls."""

from jaxqr.inference.controls.double_selection import debiased
from jaxqr.inference.regression.unpenalised import regress
from jaxqr.inference.result import Inference, SlopeTest
from jaxqr.inference.status import InferenceWarning, Status
from jaxqr.inference.tables.summarising import summary
from jaxqr.inference.tables.table import Summary

__all__ = [
    "Inference",
    "InferenceWarning",
    "SlopeTest",
    "Status",
    "Summary",
    "debiased",
    "regress",
    "summary",
]
