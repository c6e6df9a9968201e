"""The public functions, and the route from checked data to the driver."""
