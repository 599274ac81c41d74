"""Targets that are a smooth loss of the measurements z = A(X)."""

from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsdp.linalg.arrays import STATIC, accurate_sum, inner, inners, pytree
from jaxsdp.model import functions
from jaxsdp.model.inputs import as_real, call
from jaxsdp.model.targets import Section, Target

# `Loss.looks_convex` takes second differences of the loss at this many points between 0 and 2z.
_CONVEXITY_SAMPLES = 17


class Smooth(Target):
    """A target with no constraint."""

    has_constraint = False
    has_loss = True

    def project(self, z: Array) -> Array:
        return z

    def constrained(self, values: Array) -> Array:
        return jnp.zeros_like(values)

    def prox(self, z: Array, steps: Array) -> Array:
        raise ValueError("ADMM takes no loss but LeastSquares; leave the solver out, and one is chosen")

    def conjugate(self, y: Array, z: Array) -> tuple[Array, Array]:
        # The conjugate of an arbitrary function is known only at its gradients.
        gradient = lax.stop_gradient(self.gradient(z))  # h*(y) depends on the data at a fixed y
        return gradient, accurate_sum(gradient * z) - self.loss_at(z)


@pytree
class Loss(Smooth):
    """A smooth loss `function(z, data)` of the measurements z = A(X), written in JAX.

    Args:
        function: takes z (m,) and `data`, or without `data` z alone, and returns one real number.
        data: a pytree. The function is traced when a problem is built, with all that it reads then.
        convex: whether the loss is convex. If not, nothing is proved, and the best status is `STATIONARY`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsdp
        >>> loss = jaxsdp.Loss(lambda z, b: jnp.sum((z - b) ** 4), data=jnp.ones(2))
        >>> float(loss.loss_at(jnp.array([1.0, 3.0])))
        16.0
    """

    function: Callable[..., Array] = field(metadata=STATIC)
    data: Any = None
    convex: bool = field(default=True, metadata=STATIC)

    is_nonnegative = False

    def checked_for(self, m: int, real: jnp.dtype) -> "Loss":
        if not callable(self.function):
            raise TypeError(f"Loss takes a function first, not a {type(self.function).__name__}")
        z = jax.ShapeDtypeStruct((m,), real)
        function, data = functions.frozen(self.function, z, self.data)
        value = jax.eval_shape(function, z, data)
        if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError(f"Loss's function must return one real number, not {value}")
        return Loss(function=function, data=data, convex=bool(self.convex))

    def loss_at(self, z: Array) -> Array:
        return call(self.function, z, self.data).astype(z.dtype)

    def looks_convex(self, z: Array) -> Array | bool:
        """Test convexity along the ray through z, since a wrong claim of it would give a wrong bound."""
        if not self.convex:
            return False
        scales = jnp.linspace(0, 2, _CONVEXITY_SAMPLES, dtype=z.dtype)
        values = lax.map(lambda t: self.loss_at(t * z), scales)
        size = jnp.max(jnp.where(jnp.isfinite(values), jnp.abs(values), 0))
        least_curvature = -(jnp.finfo(z.dtype).eps ** 0.5) * size
        return ~jnp.any(jnp.diff(values, 2) < least_curvature)


@pytree
class LeastSquares(Smooth):
    """The loss ‖weights · (A(X) − b)‖². It is faster than the same `Loss`, and known never to be negative.

    Args:
        b: (m,), or one number for all measurements.
        weights: likewise. They multiply the residuals before these are squared.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsdp
        >>> loss = jaxsdp.LeastSquares(b=jnp.ones(2), weights=0.5)
        >>> float(loss.loss_at(jnp.array([1.0, 5.0])))
        4.0
    """

    b: Any
    weights: Any = 1.0

    def checked_for(self, m: int, real: jnp.dtype) -> "LeastSquares":
        shape = (m,) if np.ndim(self.weights) else ()
        weights = as_real("LeastSquares' weights", self.weights, shape, real)
        return LeastSquares(b=as_real("LeastSquares' b", self.b, (m,), real), weights=weights)

    def is_quadratic(self) -> bool:
        return True

    # The weights are never squared, since that may leave the range of float32.

    def loss_at(self, z: Array) -> Array:
        residual = self.weights * (z - self.b)
        return inner(residual, residual)

    def gradient(self, z: Array) -> Array:
        return 2 * self.weights * (self.weights * (z - self.b))

    def residual_weights(self, z: Array) -> Array:
        return jnp.broadcast_to(jnp.abs(self.weights), z.shape)

    def prox(self, z: Array, steps: Array) -> Array:
        return self.b + (z - self.b) / (1 + 2 * self.weights * (self.weights * steps))

    def section(self, z: Array, first: Array, second: Array | None) -> Section:
        other = None if second is None else self.weights * second
        return quadratic_section(2 * self.weights * (z - self.b), 2, self.weights * first, other)

    def conjugate_at(self, y: Array) -> Array:
        # h*(y) = Σ yᵢ bᵢ + (yᵢ / 2wᵢ)², where the last term is zero if yᵢ is, even for wᵢ = 0.
        scaled = jnp.where(y == 0, 0, y / self.weights / 2)
        return accurate_sum(y * self.b + scaled**2)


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
    """The loss on the plane z + a · first + b · second, for a constant diagonal Hessian `curvature`.

    It is a quadratic in a and b, whose coefficients are computed once, so an evaluation costs O(1).
    """
    along_first = (gradient, first), (first, curvature * first)
    if second is None:
        slope_a, hessian_aa = inners(*along_first)
        return lambda a, _: a * (slope_a + a * hessian_aa / 2)
    along_second = (second, curvature * first), (gradient, second), (second, curvature * second)
    slope_a, hessian_aa, hessian_ab, slope_b, hessian_bb = inners(*along_first, *along_second)
    return lambda a, b: (
        a * (slope_a + a * hessian_aa / 2 + b * hessian_ab) + b * (slope_b + b * hessian_bb / 2)
    )
