"""Masked frames that are split among devices. Each transforms its own, and one sum joins their adjoints."""

from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxsdp.linalg import mesh as meshes
from jaxsdp.linalg.arrays import STATIC, pytree
from jaxsdp.linalg.mesh import COPIED, split
from jaxsdp.model.operators.frames import Masked


@pytree
class ShardedMasks(Masked):
    """The factor is on every device. Masks, fields and measurements are split by frames."""

    mesh: Mesh = field(metadata=STATIC)

    def _lift(self, factor: Array) -> Array:
        count = self.frames_shape[0] // self.mesh.size
        if self._group(factor.shape[1], count) < count:
            return factor
        return self._on_each(Masked._lift, (COPIED,), split(1), factor)

    def _pair(self, first: Array, second: Array) -> Array:
        lifts = (first,) if first is second else (first, second)

        def pair(own: Masked, *lifts: Array) -> Array:
            return own._pair(lifts[0], lifts[-1])

        return self._on_each(pair, (_spec(first),) * len(lifts), split(0), *lifts)

    def _lower(self, y: Array, lifted: Array) -> Array:
        def lower(own: Masked, y: Array, lifted: Array) -> Array:
            return lax.psum(own._lower(y, lifted), meshes.AXIS)

        return self._on_each(lower, (split(0), _spec(lifted)), COPIED, y, lifted)

    def _zeros(self, real: jnp.dtype) -> Array:
        return meshes.constrain(super()._zeros(real), self.mesh, split(0))

    def _on_each(
        self, method: Callable[..., Array], specs: tuple[Any, ...], result: Any, *rest: Array
    ) -> Array:
        def run(masks: Array, *rest: Array) -> Array:
            return method(Masked(masks, self.axes, self.cosine), *rest)

        return meshes.on_each(run, self.mesh, (split(0), *specs), result)(self.masks, *rest)


def _spec(lifted: Array) -> Any:
    return split(1) if lifted.ndim > 2 else COPIED
