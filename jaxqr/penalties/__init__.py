"""Penalties other than the lasso, for the `penalty` argument. Each is a pytree."""

from jaxqr.penalties.elastic_net import ElasticNet
from jaxqr.penalties.group_lasso import GroupLasso

__all__ = ["ElasticNet", "GroupLasso"]
