"""Second-order cones as a constraint on the measurements."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg.arrays import STATIC, accurate_sum, divide, inner, pytree, unsigned
from jaxsdp.linalg.sparse import add_at, take
from jaxsdp.model.inputs import as_real
from jaxsdp.model.targets import Target


@pytree
class SecondOrder(Target):
    """u = z + shift lies in a product of cones u₀ ≥ ‖(u₁, u₂, …)‖."""

    shift: Any
    cone: Array  # (m,): the number of each measurement's cone
    is_head: Array  # (m,): whether it is the u₀ of that cone
    count: int = field(metadata=STATIC)

    is_separable = False

    @classmethod
    def of(cls, sizes: Sequence[int], shift: np.ndarray) -> "SecondOrder":
        """Cones of these dimensions, one after another."""
        cone = np.repeat(np.arange(len(sizes)), np.array(sizes, int))
        is_head: Any = np.diff(cone, prepend=-1) > 0
        return cls(shift=shift, cone=unsigned(cone), is_head=is_head, count=len(sizes))

    def checked_for(self, m: int, real: jnp.dtype) -> "SecondOrder":
        shift = as_real("a cone's shift", self.shift, (m,), real)
        return SecondOrder(shift, jnp.asarray(self.cone), jnp.asarray(self.is_head), self.count)

    def project(self, z: Array) -> Array:
        return z - self.blocked_part(z + self.shift)

    def blocked_part(self, direction: Array) -> Array:
        """The projection on the polar cone, which is the cone's negative."""
        return -self._onto_cones(-direction)

    def levelled(self, sizes: Array) -> Array:
        return take(jnp.zeros(self.count, sizes.dtype).at[self.cone].max(sizes), self.cone)

    def conjugate(self, y: Array, z: Array) -> tuple[Array, Array]:
        y = self.blocked_part(y)
        # The rounding in a norm must not leave y outside the polar cone, where h* is infinite.
        y = jnp.where(self.is_head, y * (1 + y.size * jnp.finfo(y.dtype).eps), y)
        return y, -accurate_sum(y * self.shift)

    def conjugate_terms(self, y: Array, z: Array) -> Array:
        return inner(jnp.abs(y), jnp.abs(self.shift))

    def _onto_cones(self, u: Array) -> Array:
        parts = jnp.stack([jnp.where(self.is_head, u, 0), jnp.where(self.is_head, 0, u * u)], axis=1)
        heads, squares = add_at(self.count, self.cone, parts).T
        norms = jnp.sqrt(squares)
        new_heads = jnp.maximum(heads, jnp.maximum(heads + norms, 0) / 2)
        shrinkage = jnp.minimum(divide(new_heads, norms), 1)
        return jnp.where(self.is_head, take(new_heads, self.cone), take(shrinkage, self.cone) * u)
