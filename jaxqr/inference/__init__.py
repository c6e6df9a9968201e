"""Standard errors, intervals and tests: without a penalty, or among many controls."""

from jaxqr.inference.double_selection import debiased
from jaxqr.inference.result import Inference, SlopeTest
from jaxqr.inference.status import InferenceWarning, Status
from jaxqr.inference.summarising import summary
from jaxqr.inference.tables import Summary
from jaxqr.inference.unpenalised import regress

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
