"""Chordal covers of a sparsity pattern, and matrices stored on their cliques."""
