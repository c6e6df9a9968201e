"""The loop of rounds that fits a path: choose a part of the problem, solve it, check the whole."""
