"""The problem as data: the loss, the whole problem, and a part of it."""
