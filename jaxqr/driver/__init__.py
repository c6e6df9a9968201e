"""From a problem to a certified solution: screen, solve a part, check against the whole."""
