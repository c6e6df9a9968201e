"""Reading and checking users' arguments."""
