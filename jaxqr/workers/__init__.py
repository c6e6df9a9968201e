"""Ways to choose a part of the problem, and to have a solver fit it."""
