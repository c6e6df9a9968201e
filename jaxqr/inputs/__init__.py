"""Converting and checking what users pass."""
