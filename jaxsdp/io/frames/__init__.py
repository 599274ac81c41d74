"""Stacks of frames, and the descriptions of their instruments."""
