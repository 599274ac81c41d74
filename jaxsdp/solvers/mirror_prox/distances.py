"""Bregman distances on a stack of semidefinite blocks, and their prox maps.

A prox map takes a gradient step on the mirror image of B, which is B itself or its logarithm, and maps back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import blocks, factorisations
from jaxsdp.linalg.arrays import inner, matmul


class Mirrored(NamedTuple):
    stack: Array
    image: Array


class Euclidean(NamedTuple):
    """‖B − B′‖² / 2. Its prox map is the positive part."""

    def centre(self, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
        """Where the function that generates the distance is least."""
        return jnp.zeros(shape, dtype)

    def mirrored(self, stack: Array) -> Mirrored:
        return Mirrored(stack, stack)

    def prox(self, image: Array) -> Mirrored:
        values, axes = factorisations.eigh(image)
        return self.mirrored(_assembled(jnp.maximum(values, 0), axes))

    def distance(self, point: Mirrored, centre: Mirrored) -> Array:
        return inner(point.stack - centre.stack, point.stack - centre.stack) / 2


class Entropy(NamedTuple):
    """tr B (log B − log B′) − tr B + tr B′, times `unit`, on blocks whose traces add up to at most `most`.

    Near B = unit · I it is the Euclidean distance, so both take the same step sizes.
    """

    most: Array
    unit: Array

    def centre(self, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
        return jnp.broadcast_to(self.unit * jnp.eye(shape[-1], dtype=dtype), shape)

    def mirrored(self, stack: Array) -> Mirrored:
        values, axes = factorisations.eigh(stack)
        least = jnp.finfo(values.dtype).eps ** 0.5
        return self._from_logarithms(jnp.log(jnp.maximum(values / self.unit, least)), axes)

    def prox(self, image: Array) -> Mirrored:
        values, axes = factorisations.eigh(image)
        logarithms = values / self.unit
        top = jnp.max(logarithms)
        excess = top + jnp.log(jnp.sum(jnp.exp(logarithms - top)) * self.unit / self.most)
        return self._from_logarithms(logarithms - jnp.maximum(excess, 0), axes)

    def distance(self, point: Mirrored, centre: Mirrored) -> Array:
        gained = jnp.trace(point.stack - centre.stack, axis1=1, axis2=2).real.sum()
        return jnp.maximum(inner(point.stack, point.image - centre.image) - self.unit * gained, 0)

    def _from_logarithms(self, logarithms: Array, axes: Array) -> Mirrored:
        return Mirrored(*(self.unit * _assembled(each, axes) for each in (jnp.exp(logarithms), logarithms)))


def _assembled(values: Array, axes: Array) -> Array:
    return blocks.hermitian_part(matmul(axes * values[:, None], blocks.dagger(axes)))
