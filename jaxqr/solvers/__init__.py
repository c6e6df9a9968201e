"""Solvers for one subproblem. They know nothing of screening or of the other columns."""
