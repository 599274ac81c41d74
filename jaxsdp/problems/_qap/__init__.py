"""Quadratic assignment: the relaxation and its rounding."""
