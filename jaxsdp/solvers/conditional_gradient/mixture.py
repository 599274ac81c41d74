"""What is remembered of an iterate that is a weighted sum of atoms, too large to store.

Its cost and measurements are exact. A sketch approximates it. Samples follow Shinde, Narayanan and
Saunderson: Gaussian ones have it as their covariance, and extreme ones as their mean.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import matmul, pytree, scale_rows
from jaxsdp.linalg.sketch import Sketch
from jaxsdp.model.domains.base import Atom


@pytree
class Mixture:
    cost_value: Array
    cost_rounding: Array  # what `cost_value` lost: late steps are too small for float32 to add
    z: Array
    size: Array
    sketch: Sketch | None = None
    gaussian: Array | None = None  # (samples, n)
    extreme: Any = None  # points, stacked along a new first axis
    x: Any = None  # the sum itself

    def mixed(self, keep: Array, weight: Array, atom: Atom, key: Array) -> "Mixture":
        """keep · this + weight · atom. Extreme samples need the two to add up to one."""
        change = weight * atom.cost_value + keep * self.cost_rounding
        cost_value = keep * self.cost_value + change
        lost = (self.cost_value - cost_value) + ((keep - 1) * self.cost_value + change)

        sketch, gaussian, extreme, x = self.sketch, self.gaussian, self.extreme, self.x
        if sketch is not None:
            sketch = sketch.updated(keep, weight, atom.point)
        if gaussian is not None:
            # The atom's factor carries the √α that Algorithm 2 of the paper leaves out.
            draws = random.normal(key, (gaussian.shape[0], atom.point.shape[1]), gaussian.dtype)
            gaussian = jnp.sqrt(keep) * gaussian + matmul(jnp.sqrt(weight) * draws, atom.point.T)
        if extreme is not None:
            jumps = random.unit_uniform(key, jax.tree.leaves(extreme)[0].shape[:1]) < weight
            extreme = jax.tree.map(
                lambda old, new: jnp.where(scale_rows(jumps, jnp.ones_like(old, bool)), new, old),
                extreme,
                atom.point,
            )
        if x is not None:
            x = jax.tree.map(lambda old, new: (keep * old + weight * new).astype(old.dtype), x, atom.point)
        return Mixture(
            cost_value,
            jnp.where(jnp.abs(keep - 1) < 0.5, lost, 0),
            keep * self.z + weight * atom.z,
            keep * self.size + weight * atom.size,
            sketch,
            gaussian,
            extreme,
            x,
        )
