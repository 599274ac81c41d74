"""Telling whether a state was measured with a problem's C and A.

A state that holds A(X) and not X cannot be measured again. With other data it would give a false objective.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import inner, length
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.problem import Problem


class Origin(NamedTuple):
    checksum: Array  # of the arrays
    probes: Array  # the cost of one fixed point, and a blend of its measurements
    sizes: Array  # of the terms in those two

    @classmethod
    def of(cls, problem: Problem) -> "Origin":
        domain, key = problem.domain, jax.random.key(0)
        cost_value, z, size, _ = domain.start(problem.target, key)
        cost_size = size * jnp.max(domain.cost.row_sums) if isinstance(domain, Semidefinite) else cost_value
        z_size = length(jnp.abs(z) + size * domain.measurement_sizes())
        probes = jnp.stack([cost_value, inner(z, random.uniform(key, z.shape, z.dtype))])
        return cls(random.checksum(domain), probes, jnp.stack([cost_size, z_size]))

    def resembles(self, other: "Origin") -> Array:
        """True for the same data, however they were rounded. Functions have no checksum, but show here."""
        return jnp.all(
            jnp.abs(self.probes - other.probes) <= 256 * jnp.finfo(self.sizes.dtype).eps * self.sizes
        )

    def equals(self, other: "Origin") -> Array:
        return (self.checksum == other.checksum) & self.resembles(other)
