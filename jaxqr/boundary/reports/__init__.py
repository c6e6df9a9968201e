"""What a direct call finds out about its fits, and tells the user."""
