"""jaxsdp for CVXPY's models: as a solver, and as a differentiable layer."""

from jaxsdp.cvxpy._layer import layer
from jaxsdp.cvxpy._solver import JaxSDP

__all__ = ["JaxSDP", "layer"]
