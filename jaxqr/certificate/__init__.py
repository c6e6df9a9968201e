"""The duality gap: the only thing that decides whether a fit has converged."""
