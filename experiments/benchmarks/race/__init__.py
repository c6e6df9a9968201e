"""jaxqr beside its peers."""
