"""The shapes that signatures use. The tests check them.

A *slot* is a column of a subproblem, and slot 0 is the intercept's. `lams` counts penalties.
"""

from jax import Array
from jaxtyping import Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]

ByRow = Float[Array, "rows"]
ByColumn = Float[Array, "columns"]
BySlot = Float[Array, "slots"]
ByLam = Float[Array, "lams"]
# The centred intercept, and then a coefficient for every column.
Coefficients = Float[Array, "coefficients"]
