"""Masked frames, sharded among devices. Each transforms its shard, and an all-reduce sums the adjoints."""

from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxsdp.linalg import mesh as meshes
from jaxsdp.linalg.arrays import STATIC, pytree
from jaxsdp.linalg.mesh import COPIED, split
from jaxsdp.model.operators.base import Weigh
from jaxsdp.model.operators.masks import Masked


@pytree
class ShardedMasks(Masked):
    """The factor is on every device. Masks, fields and measurements are split by frames."""

    mesh: Mesh = field(metadata=STATIC)

    def lift(self, factor: Array) -> Array:
        if not self._fits_at_once(factor.shape[1], self.frame_count // self.mesh.size):
            return factor
        return self._on_each(Masked.lift, (COPIED,), split(1), factor)

    def measure_pair(self, first: Array, second: Array) -> Array:
        lifts = (first,) if first is second else (first, second)

        def pair(shard: Masked, *lifts: Array) -> Array:
            return shard.measure_pair(lifts[0], lifts[-1])

        return self._on_each(pair, (_spec(first),) * len(lifts), split(0), *lifts)

    def adjoint_of_lifted(self, y: Array, lifted: Array) -> Array:
        def adjoint(shard: Masked, y: Array, lifted: Array) -> Array:
            return lax.psum(shard.adjoint_of_lifted(y, lifted), meshes.AXIS)

        return self._on_each(adjoint, (split(0), _spec(lifted)), COPIED, y, lifted)

    def reweighted(self, factor: Array, weigh: Weigh, data: tuple[Array, ...]) -> tuple[Array, Array]:
        def reweighted(shard: Masked, factor: Array, data: tuple[Array, ...]) -> tuple[Array, Array]:
            product, z = shard.reweighted(factor, weigh, data)
            return lax.psum(product, meshes.AXIS), z

        return self._on_each(reweighted, (COPIED, split(0)), (COPIED, split(0)), factor, data)

    def zero_measurements(self, real: jnp.dtype) -> Array:
        return meshes.constrain(super().zero_measurements(real), self.mesh, split(0))

    def _on_each(self, method: Callable[..., Any], specs: tuple[Any, ...], result: Any, *rest: Any) -> Any:
        def run(masks: Array, *rest: Any) -> Any:
            return method(Masked(masks=masks, axes=self.axes, cosine=self.cosine), *rest)

        return meshes.on_each(run, self.mesh, (split(0), *specs), result)(self.masks, *rest)


def _spec(lifted: Array) -> Any:
    return split(1) if lifted.ndim > 2 else COPIED
