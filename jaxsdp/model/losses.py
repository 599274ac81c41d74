"""Targets that are a smooth loss of the measurements z = A(X)."""

import functools
from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg.arrays import STATIC, accurate_sum, inner, inners, pytree
from jaxsdp.model.inputs import as_real, call
from jaxsdp.model.targets import Section, Target


class Smooth(Target):
    """A target with no constraint."""

    has_constraint, has_loss = False, True

    def project(self, z: Array) -> Array:
        return z

    def constrained(self, values: Array) -> Array:
        return jnp.zeros_like(values)

    def conjugate(self, y: Array, z: Array) -> tuple[Array, Array]:
        # The conjugate of an arbitrary function is known only at its gradients.
        gradient = lax.stop_gradient(self.gradient(z))  # h*(y) depends on the data at a fixed y
        return gradient, accurate_sum(gradient * z) - self.loss_at(z)


@pytree
class Loss(Smooth):
    """A smooth loss `function(z, data)` of the measurements z = A(X), written in JAX.

    Arrays belong in `data`, which is a pytree, and not in a closure. Without `data` the function takes z
    alone. With `convex=False` nothing is proved, and the best status is `STATIONARY`.
    """

    function: Callable[..., Array] = field(metadata=STATIC)
    data: Any = None
    convex: bool = field(default=True, metadata=STATIC)

    is_nonnegative = False

    def checked_for(self, m: int, real: jnp.dtype) -> "Loss":
        if not callable(self.function):
            raise TypeError(f"Loss takes a function first, not a {type(self.function).__name__}")
        value = jax.eval_shape(
            functools.partial(call, self.function), jax.ShapeDtypeStruct((m,), real), self.data
        )
        if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError(f"Loss's function must return one real number, not {value}")
        return Loss(self.function, jax.device_put(self.data), bool(self.convex))

    def loss_at(self, z: Array) -> Array:
        return call(self.function, z, self.data).astype(z.dtype)

    def looks_convex(self, z: Array) -> Array | bool:
        """A false claim of convexity would give a false bound. This catches the plain cases."""
        if not self.convex:
            return False
        values = lax.map(lambda t: self.loss_at(t * z), jnp.linspace(0, 2, 17, dtype=z.dtype))
        size = jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0))
        return ~jnp.any(jnp.diff(values, 2) < -(jnp.finfo(z.dtype).eps ** 0.5) * size)


@pytree
class LeastSquares(Smooth):
    """The loss ‖weights · (A(X) − b)‖². It is faster than the same `Loss`, and known never to be negative."""

    b: Any
    weights: Any = 1.0

    def checked_for(self, m: int, real: jnp.dtype) -> "LeastSquares":
        weights = as_real("LeastSquares' weights", self.weights, (m,) if np.ndim(self.weights) else (), real)
        return LeastSquares(as_real("LeastSquares' b", self.b, (m,), real), weights)

    # The weights are never squared, since that may leave the range of float32.

    def loss_at(self, z: Array) -> Array:
        return inner(*(self.weights * (z - self.b),) * 2)

    def gradient(self, z: Array) -> Array:
        return 2 * self.weights * (self.weights * (z - self.b))

    def section(self, z: Array, first: Array, second: Array | None) -> Section:
        other = None if second is None else self.weights * second
        return quadratic_section(2 * self.weights * (z - self.b), 2, self.weights * first, other)

    def conjugate_at(self, y: Array) -> Array:
        return accurate_sum(y * self.b + jnp.where(y == 0, 0, y / self.weights / 2) ** 2)


@pytree
class Poisson(Smooth):
    """weight · Σ (z − b − b log(z / b)), after `background` has been added to both z and b."""

    b: Array
    background: Array  # positive, so that the loss is smooth where z is zero
    weight: Array

    def checked_for(self, m: int, real: jnp.dtype) -> "Poisson":
        return self

    def loss_at(self, z: Array) -> Array:
        counts = self.b + self.background
        excess = (z - self.b) / counts
        return inner(self.weight * counts, excess - jnp.log1p(excess))

    def gradient(self, z: Array) -> Array:
        return self.weight * ((z - self.b) / (z + self.background))

    def conjugate_at(self, y: Array) -> Array:
        terms = self.weight * (self.b + self.background) * jnp.log1p(-y / self.weight) + y * self.background
        return jnp.where(jnp.all(y < self.weight), -accurate_sum(terms), jnp.inf)


def quadratic_section(gradient: Array, curvature: Array | int, first: Array, second: Array | None) -> Section:
    """The section of a loss whose Hessian is constant and diagonal. It costs nothing to evaluate."""
    along_first = (gradient, first), (first, curvature * first)
    if second is None:
        slope, bend = inners(*along_first)
        return lambda a, _: a * (slope + a * bend / 2)
    along_second = (second, curvature * first), (gradient, second), (second, curvature * second)
    slope, bend, cross, other_slope, other_bend = inners(*along_first, *along_second)
    return lambda a, b: a * (slope + a * bend / 2 + b * cross) + b * (other_slope + b * other_bend / 2)
