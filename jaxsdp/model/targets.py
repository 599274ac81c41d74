"""What is asked of the measurements z = A(X): a constraint, or a smooth loss.

Both are a convex function h of z, zero or infinite for a constraint. The certificate needs only its
value, the distance to where it is finite, and its conjugate h*(y) = sup y·z − h(z).
"""

import abc
from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import STATIC, accurate_sum, divide, pytree


class Target(abc.ABC):
    """The function h. Subclasses are pytrees."""

    @abc.abstractmethod
    def project(self, z: Array) -> Array:
        """The nearest point at which h is finite."""

    @abc.abstractmethod
    def conjugate(self, y: Array, z: Array) -> tuple[Array, Array]:
        """Multipliers at which h* is finite and known, as near to `y` as may be, and h* there."""

    def loss(self, z: Array) -> Array:
        """h(z), leaving a constraint out."""
        return jnp.zeros((), z.dtype)


@pytree
class Equality(Target):
    """z = b."""

    b: Array

    def project(self, z: Array) -> Array:
        return self.b

    def conjugate(self, y: Array, z: Array) -> tuple[Array, Array]:
        return y, accurate_sum(y * self.b)


@pytree
class Interval(Target):
    """lower ≤ z ≤ upper. Ends may be infinite."""

    lower: Array
    upper: Array

    def project(self, z: Array) -> Array:
        return jnp.clip(z, self.lower, self.upper)

    def conjugate(self, y: Array, z: Array) -> tuple[Array, Array]:
        end = jnp.where(y > 0, self.upper, self.lower)
        y, end = jnp.where(jnp.isinf(end), 0, y), jnp.where(jnp.isinf(end), 0, end)
        return y, accurate_sum(y * end)


@pytree
class Ball(Target):
    """‖z − centre‖₂ ≤ radius."""

    centre: Array
    radius: Array

    def project(self, z: Array) -> Array:
        distance = jnp.linalg.norm(z - self.centre)
        return self.centre + (z - self.centre) * divide(jnp.minimum(distance, self.radius), distance)

    def conjugate(self, y: Array, z: Array) -> tuple[Array, Array]:
        return y, accurate_sum(y * self.centre) + self.radius * jnp.linalg.norm(y)


@pytree
class Loss(Target):
    """h(z) = function(z, data), smooth and convex in z. Arrays belong in `data`, not in a closure."""

    function: Callable[[Array, Any], Array] = field(metadata=STATIC)
    data: Any = None

    def project(self, z: Array) -> Array:
        return z

    def conjugate(self, y: Array, z: Array) -> tuple[Array, Array]:
        # The conjugate of an arbitrary function is known only at its gradients.
        value, gradient = jax.value_and_grad(self.loss)(z)
        gradient = jax.lax.stop_gradient(gradient)  # h*(y) depends on the data at a fixed y
        return gradient, accurate_sum(gradient * z) - value

    def loss(self, z: Array) -> Array:
        return self.function(z, self.data)
