"""Any other operator, whose measurements count as one frame."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import pytree
from jaxsdp.model.operators.base import Operator
from jaxsdp.phase.setups import spectral
from jaxsdp.phase.setups.base import Habits, Planes, Setup, Weigh
from jaxsdp.phase.setups.frames import Frames

if TYPE_CHECKING:
    from jaxsdp.phase.stack import Stack

# Random vectors that estimate the mean eigenvalue of A*(1).
_PROBES = 8


@pytree
class General(Setup):
    """Its planes are the factor's transpose."""

    operator: Operator

    habits = Habits(
        suspects="intensities that do not belong to this operator, amplitudes in their place, or heavy noise",
        frames="measurements",
    )

    @property
    def frames_shape(self) -> tuple[int, ...]:
        return 1, self.operator.shape[0]

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.operator.shape[1:]

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def is_complex(self) -> bool:
        return self.operator.is_complex

    def starts(self, stack: "Stack", key: Array) -> list[Array]:
        return [spectral.start(stack, key)]

    def to_planes(self, factor: Array) -> Array:
        return factor.T

    def from_planes(self, planes: Array) -> Array:
        return planes.T

    def intensities(self, planes: Array) -> Array:
        return self.operator.measure(planes.T)[None]

    def add_gradient(self, planes: Array, weigh: Weigh, total: Planes) -> tuple[Planes, Any]:
        lifted = self.operator.lift(planes.T)
        weights, extra = weigh(self.operator.measure_pair(lifted, lifted)[None])
        return Planes(total.signal + self.operator.adjoint_of_lifted(weights[0], lifted).T, None), extra

    def add_coverage(self, planes: Array, weights: Array, total: Planes) -> Planes:
        """An estimate: the mean eigenvalue of A*(y)."""
        m, n = self.shape
        probes = random.normal(jax.random.key(0), (n, _PROBES), planes.dtype)
        mean = jnp.mean(self.operator.measure(jnp.sign(probes))) * (m / probes.size)
        return Planes(total.signal + weights[0] * mean, None)


def as_setup(operator: Operator) -> Setup:
    return operator if isinstance(operator, Frames) else General(operator)


def intensities_shape(operator: Operator) -> tuple[int, ...]:
    """As the user gives them."""
    return operator.frames_shape if isinstance(operator, Frames) else operator.shape[:1]
