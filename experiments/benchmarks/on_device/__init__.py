"""Check and time every family of function on a GPU or a TPU."""
