"""The programs behind the pictures in docs/."""
