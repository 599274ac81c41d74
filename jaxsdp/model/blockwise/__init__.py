"""Stored constraints, laid out by the diagonal blocks of X, for methods that form those blocks."""
