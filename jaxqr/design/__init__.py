"""The design matrix X: the interface in `matrix.py`, and a file for each kind of X."""

from jaxqr.design.concatenated import Concatenated, side_by_side
from jaxqr.design.dense import Dense
from jaxqr.design.matrix import Centering, Matrix
from jaxqr.design.sparse import Sparse
from jaxqr.design.stacked import Stacked

__all__ = ["Centering", "Concatenated", "Dense", "Matrix", "Sparse", "Stacked", "side_by_side"]
