"""A problem by the diagonal blocks of X, for the methods that form those blocks.

factors          the blocks as `linalg.stacks.Stacks`, and one factor of X from theirs
linear_map       A and A* on those stacks
layout           on the host: which rows form blocks, and how their constraints are grouped
groups           the constraints of one stack, as the Schur complement needs them
outer_products   the same for a projected problem
"""
