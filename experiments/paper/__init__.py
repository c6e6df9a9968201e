"""Section 4 of Shang & Kong (2020)."""
