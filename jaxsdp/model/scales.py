"""The sizes of X that a problem's data suggest. They scale with the data, and stand in for constants."""

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide
from jaxsdp.model.problem import Problem

# Below this share of its natural size, a quantity counts as zero.
NEGLIGIBLE = 1e-3


def natural_entry(problem: Problem) -> Array:
    """max |bᵢ| / ‖Aᵢ‖: how large the constraints force X to be. If they allow X = 0, `least_entry`."""
    domain = problem.matrices
    nearest = problem.target.project(jnp.zeros(domain.m, problem.real))
    forced = jnp.max(divide(jnp.abs(nearest), domain.operator.frobenius_norms()), initial=0)
    if domain.trace is not None and not domain.trace_is_bound:
        forced = jnp.maximum(forced, domain.trace / problem.matrices.order)
    return jnp.where(forced > 0, forced, least_entry(problem))


def least_entry(problem: Problem) -> Array:
    """The least nonzero |bᵢ| / ‖Aᵢ‖, or 1 if there is none: the smallest size that a constraint speaks of."""
    domain = problem.matrices
    ends = problem.target.endpoints() or (problem.target.project(jnp.zeros(domain.m, problem.real)),)
    limits = jnp.abs(divide(jnp.stack(ends), domain.operator.frobenius_norms())).ravel()
    if domain.trace is not None:
        limits = jnp.append(limits, domain.trace / problem.matrices.order)
    least = jnp.min(jnp.where(limits > 0, limits, jnp.inf), initial=jnp.inf)
    return jnp.where(jnp.isfinite(least), least, 1)
