"""Conditional gradient methods, which add one extreme point at a time and never store X."""
