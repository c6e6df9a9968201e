"""Derivatives of a fit, from its optimality conditions."""
