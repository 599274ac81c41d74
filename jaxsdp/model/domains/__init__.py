"""The convex sets that a problem ranges over, each with its linear oracle."""
