"""Intervals for a few coefficients among many controls, by double selection."""
