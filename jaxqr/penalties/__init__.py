"""A penalty a file, each behind the interface of `base.Penalty`."""
