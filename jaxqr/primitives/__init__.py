"""Array routines, warnings and threads, which know nothing of quantile regression."""
