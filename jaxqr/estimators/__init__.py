"""scikit-learn estimators. They take and return NumPy arrays, and compute in float64."""

from jaxqr.boundary.running.optional import require

require("sklearn", "sklearn")

from jaxqr.estimators.cv import GridEdgeWarning, QuantileLassoCV  # noqa: E402
from jaxqr.estimators.lasso import QuantileLasso  # noqa: E402
from jaxqr.estimators.regressor import QuantileRegressor  # noqa: E402

__all__ = ["GridEdgeWarning", "QuantileLasso", "QuantileLassoCV", "QuantileRegressor"]
