"""From a data frame to a table of coefficients."""
