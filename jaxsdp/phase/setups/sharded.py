"""Frames that are split among devices. Each transforms its own, and an all-reduce sums the adjoints."""

from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxsdp.linalg import mesh as meshes
from jaxsdp.linalg.arrays import STATIC, pytree
from jaxsdp.linalg.mesh import COPIED, split
from jaxsdp.model.operators.base import LiftedOperator
from jaxsdp.phase.setups.frames import Frames


@pytree
class Sharded(LiftedOperator):
    """The factor is on every device. The frames' settings, fields and measurements are split."""

    frames: Frames
    is_real: Array  # (frames,): false for those that only fill up the last device, and measure nothing
    mesh: Mesh = field(metadata=STATIC)

    @property
    def shape(self) -> tuple[int, int]:
        return self.frames.shape

    @property
    def is_complex(self) -> bool:
        return self.frames.is_complex

    @property
    def rounding_chain(self) -> int:
        return self.frames.rounding_chain

    def with_probe(self, probe: Array) -> "Sharded":
        return Sharded(self.frames.with_probe(probe), self.is_real, self.mesh)

    def frobenius_norms(self) -> Array:
        return _blanked(self.is_real, self.frames.frobenius_norms())

    def adjoint_sizes(self, y: Array) -> Array:
        return self.frames.adjoint_sizes(_blanked(self.is_real, y))

    def lift(self, factor: Array) -> Array:
        if not self.frames.fits_at_once(factor.shape[1], self.mesh.size):
            return factor
        return self._on_each(lambda shard, _, factor: shard.lift(factor), (COPIED,), split(1), factor)

    def _measure(self, factor: Array) -> Array:
        return self.measure_pair(factor, factor)

    def measure_pair(self, first: Array, second: Array) -> Array:
        lifts = (first,) if first is second else (first, second)

        def pair(shard: Frames, is_real: Array, *lifts: Array) -> Array:
            return _blanked(is_real, shard.measure_pair(lifts[0], lifts[-1]))

        return self._on_each(pair, (_spec(first),) * len(lifts), split(0), *lifts)

    def adjoint_of_lifted(self, y: Array, lifted: Array) -> Array:
        def adjoint(shard: Frames, is_real: Array, y: Array, lifted: Array) -> Array:
            return lax.psum(shard.adjoint_of_lifted(_blanked(is_real, y), lifted), meshes.AXIS)

        return self._on_each(adjoint, (split(0), _spec(lifted)), COPIED, y, lifted)

    def zero_measurements(self, real: jnp.dtype) -> Array:
        return meshes.constrain(super().zero_measurements(real), self.mesh, split(0))

    def _on_each(self, method: Callable[..., Any], specs: tuple[Any, ...], result: Any, *rest: Any) -> Any:
        def run(per_frame: Any, is_real: Array, *rest: Any) -> Any:
            return method(self.frames.with_frames(per_frame), is_real, *rest)

        inputs = (split(0), split(0), *specs)
        return meshes.on_each(run, self.mesh, inputs, result)(self.frames.per_frame, self.is_real, *rest)


def _blanked(is_real: Array, measurements: Array) -> Array:
    return jnp.where(is_real[:, None], measurements.reshape(len(is_real), -1), 0).ravel()


def _spec(lifted: Array) -> Any:
    return split(1) if lifted.ndim > 2 else COPIED
