"""ADMM: Douglas-Rachford splitting between the semidefinite cone and the measurements.

solver            the step, its safeguard, and warm starts
splitting         the two proximal maps
stacks            the blocks of X as one vector, and the projection on the cone
linear_map        A and A* on that vector
normal_equations  the linear system with AA*
penalty           the first penalty, and how it adapts
demands           what a step costs
"""
