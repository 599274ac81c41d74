"""ADMM: Douglas-Rachford splitting between the semidefinite cone and the measurements.

solver            the step, its safeguard, and warm starts
splitting         the two proximal maps
cone              the projection on the semidefinite cone
normal_equations  the linear system with AA*
penalty           the first penalty, and how it adapts
demands           what a step costs
"""
