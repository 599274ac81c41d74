"""A problem from the user's own matrices."""
