"""The memory of L-BFGS (Nocedal): recent steps, and what each did to the gradient. Vectors are pytrees."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.arrays import divide
from jaxsdp.linalg.tree import add, dot


class Secants(NamedTuple):
    steps: Any  # stacked along a first axis, which is a ring
    changes: Any
    weights: Array  # 1 / (step · change), or zero for a place that is not in use
    newest: Array

    @classmethod
    def empty(cls, like: Any, real: jnp.dtype, depth: int) -> "Secants":
        blank = jax.tree.map(lambda leaf: jnp.zeros((depth, *leaf.shape), leaf.dtype), like)
        return cls(blank, blank, jnp.zeros(depth, real), jnp.int32(0))

    def with_pair(self, step: Any, change: Any) -> "Secants":
        """A pair that shows no positive curvature, as after a step of zero, clears the memory."""
        newest, curvature = (self.newest + 1) % self.weights.size, dot(step, change)
        steps, changes = jax.tree.map(lambda ring, new: ring.at[newest].set(new), self[:2], (step, change))
        weights = self.weights.at[newest].set(divide(1, curvature))
        return Secants(steps, changes, jnp.where((curvature > 0) & jnp.isfinite(weights), weights, 0), newest)

    def solve(self, gradient: Any, precondition: Callable[[Any], Any]) -> Any:
        """The estimate of the inverse Hessian times a gradient, built on a first estimate."""

        def pair(age: Array) -> tuple[Any, Any, Array]:
            return jax.tree.map(lambda ring: ring[(self.newest - age) % self.weights.size], self[:3])

        def back(vector: Any, age: Array) -> tuple[Any, Array]:
            step, change, weight = pair(age)
            share = weight * dot(step, vector)
            return add(vector, -share, change), share

        def forth(vector: Any, row: tuple[Array, Array]) -> tuple[Any, None]:
            step, change, weight = pair(row[0])
            return add(vector, row[1] - weight * dot(change, vector), step), None

        ages = jnp.arange(self.weights.size, dtype=jnp.int32)
        vector, shares = lax.scan(back, gradient, ages)
        return lax.scan(forth, precondition(vector), (ages, shares), reverse=True)[0]
