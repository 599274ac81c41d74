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

        return Mixture(
            cost_value=cost_value,
            # The compensation is exact only while the old and the new value are within a factor of two.
            cost_rounding=jnp.where(jnp.abs(keep - 1) < 0.5, lost, 0),
            z=keep * self.z + weight * atom.z,
            size=keep * self.size + weight * atom.size,
            sketch=None if self.sketch is None else self.sketch.updated(keep, weight, atom.point),
            gaussian=None
            if self.gaussian is None
            else _gaussian_step(self.gaussian, keep, weight, atom, key),
            extreme=None if self.extreme is None else _extreme_step(self.extreme, weight, atom, key),
            x=None if self.x is None else _vector_step(self.x, keep, weight, atom),
        )


def _gaussian_step(samples: Array, keep: Array, weight: Array, atom: Atom, key: Array) -> Array:
    # The atom's factor carries the √α that Algorithm 2 of the paper leaves out.
    draws = random.normal(key, (samples.shape[0], atom.point.shape[1]), samples.dtype)
    return jnp.sqrt(keep) * samples + matmul(jnp.sqrt(weight) * draws, atom.point.T)


def _extreme_step(samples: Any, weight: Array, atom: Atom, key: Array) -> Any:
    """Each sample becomes the atom with probability `weight`."""
    jumps = random.unit_uniform(key, jax.tree.leaves(samples)[0].shape[:1]) < weight
    return jax.tree.map(
        lambda old, new: jnp.where(scale_rows(jumps, jnp.ones_like(old, bool)), new, old), samples, atom.point
    )


def _vector_step(x: Any, keep: Array, weight: Array, atom: Atom) -> Any:
    return jax.tree.map(lambda old, new: (keep * old + weight * new).astype(old.dtype), x, atom.point)
