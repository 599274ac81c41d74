"""The memory of L-BFGS (Nocedal): recent steps s, and the changes y of the gradient. Vectors are pytrees."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg.arrays import divide
from jaxsdp.linalg.tree import add, dot

# Up to this many pairs the recursion is written out, so that its passes fuse.
_UNROLLED_PAIRS = 2


class Secants(NamedTuple):
    steps: Any  # s, stacked along a first axis, which is a ring buffer
    changes: Any  # y, likewise
    weights: Array  # ρ = 1 / (s · y), or zero for a slot that is not in use
    newest: Array  # the slot of the latest pair

    @classmethod
    def empty(cls, like: Any, real: jnp.dtype, depth: int) -> "Secants":
        blank = jax.tree.map(lambda leaf: jnp.zeros((depth, *leaf.shape), leaf.dtype), like)
        return cls(steps=blank, changes=blank, weights=jnp.zeros(depth, real), newest=jnp.int32(0))

    def with_pair(self, step: Any, change: Any) -> "Secants":
        """A pair that shows no positive curvature, as after a step of zero, clears the memory."""
        newest = (self.newest + 1) % self.weights.size
        curvature = dot(step, change)

        def stored(ring: Any, vector: Any) -> Any:
            return jax.tree.map(lambda slots, new: slots.at[newest].set(new), ring, vector)

        weights = self.weights.at[newest].set(divide(1, curvature))
        return Secants(
            steps=stored(self.steps, step),
            changes=stored(self.changes, change),
            weights=jnp.where((curvature > 0) & jnp.isfinite(weights), weights, 0),
            newest=newest,
        )

    def solve(self, gradient: Any, precondition: Callable[[Any], Any]) -> Any:
        """The two-loop recursion: the inverse Hessian estimate times a gradient. `precondition` is H₀."""

        def pair(age: Array) -> tuple[Any, Any, Array]:
            rings = (self.steps, self.changes, self.weights)
            return jax.tree.map(lambda ring: ring[(self.newest - age) % self.weights.size], rings)

        def first_loop(vector: Any, age: Array) -> tuple[Any, Array]:
            step, change, weight = pair(age)
            alpha = weight * dot(step, vector)
            return add(vector, -alpha, change), alpha

        def second_loop(vector: Any, row: tuple[Array, Array]) -> tuple[Any, None]:
            age, alpha = row
            step, change, weight = pair(age)
            beta = weight * dot(change, vector)
            return add(vector, alpha - beta, step), None

        is_short = self.weights.size <= _UNROLLED_PAIRS
        ages = jnp.arange(self.weights.size, dtype=jnp.int32)
        vector, alphas = lax.scan(first_loop, gradient, ages, unroll=is_short)
        vector, _ = lax.scan(second_loop, precondition(vector), (ages, alphas), reverse=True, unroll=is_short)
        return vector
