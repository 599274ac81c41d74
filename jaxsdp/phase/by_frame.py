"""The problem that stands for a scan. Its measurements are each frame's share of the misfit.

The convex problem would need A(X) and y, each twice as large as frames of 16 bits, and no solver could afford
it. The misfit is never negative, so y = 0 still proves an exact fit.
"""

from typing import NoReturn

import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import pytree
from jaxsdp.model.domains.base import Domain, Search
from jaxsdp.model.losses import Smooth
from jaxsdp.model.targets import Target
from jaxsdp.phase.setups.frames import Frames

NO_CONVEX_FORM = "a scan is fitted only by the default solver, with no form, trace_weight or rank"


@pytree
class Signals(Domain):
    setup: Frames
    marks: Array  # numbers that tell these frames from others

    @property
    def dtype(self) -> jnp.dtype:
        return jnp.result_type(self.marks, 1j)

    @property
    def m(self) -> int:
        return self.setup.frame_count

    @property
    def n(self) -> int:
        return self.setup.shape[1]

    @property
    def is_batch(self) -> bool:
        return self.marks.ndim > 1

    def radius(self, target: Target) -> None:
        return None

    def cost_never_helps(self, sign: int) -> bool:
        return True

    def probes(self) -> list[Array]:
        planes = self.setup.to_planes(random.probe(self.n, self.dtype)[:, None])
        first = self.setup.take(jnp.zeros(1, jnp.int32)).intensities(planes)
        return [self.marks, first, self.setup.coverage(random.probe(self.m, self.marks.dtype))]

    def start(self, target: Target, key: Array) -> NoReturn:
        raise ValueError(NO_CONVEX_FORM)

    def best(self, target: Target, sign: int, y: Array, search: Search) -> NoReturn:
        raise ValueError(NO_CONVEX_FORM)

    def slack(self, target: Target, sign: int, y: Array, z: Array) -> NoReturn:
        raise ValueError(NO_CONVEX_FORM)


@pytree
class Total(Smooth):
    """The sum of the frames' misfits."""

    def checked_for(self, m: int, real: jnp.dtype) -> "Total":
        return self

    def loss_at(self, z: Array) -> Array:
        return jnp.sum(z)
