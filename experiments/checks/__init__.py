"""Long checks against independent solvers, and of the intervals."""
