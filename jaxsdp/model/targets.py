"""What is asked of the measurements z = A(X): a constraint, or one of the `losses`.

Both are a convex function h of z, zero or infinite for a constraint. The certificate needs only its
value, the distance to where it is finite, and its conjugate h*(y) = sup y·z − h(z).
"""

import abc
from collections.abc import Callable
from dataclasses import field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg.arrays import STATIC, accurate_sum, inner, pytree
from jaxsdp.model.inputs import as_real, refuse_unless

# (a, b) -> the loss at z + a · first + b · second, up to a constant; `second` may be None
Section = Callable[[Array, Array | int], Array]


class Target(abc.ABC):
    """The function h: a constraint, a loss, or each on a part of z. Subclasses are pytrees."""

    has_constraint: ClassVar[bool] = True
    has_loss: ClassVar[bool] = False
    # Whether each measurement is constrained by itself, and so may have a weight of its own.
    is_separable: ClassVar[bool] = True
    is_nonnegative: ClassVar[bool] = True

    @abc.abstractmethod
    def checked_for(self, m: int, real: jnp.dtype) -> Self:
        """A checked copy for m measurements of this type."""

    @abc.abstractmethod
    def project(self, z: Array) -> Array:
        """The nearest point at which h is finite."""

    @abc.abstractmethod
    def conjugate(self, y: Array, z: Array) -> tuple[Array, Array]:
        """Multipliers at which h* is finite and known, as near to `y` as may be, and h* there."""

    def conjugate_terms(self, y: Array, z: Array) -> Array:
        """The summed magnitudes of the terms y · z in h*(y), which set the size of its rounding error."""
        ends = self.endpoints()
        point = self.project(z) if ends is None else jnp.where(y > 0, ends[1], ends[0])
        return inner(jnp.abs(y), jnp.where(y == 0, 0, jnp.abs(point)))

    def conjugate_at(self, y: Array) -> Array:
        """h*(y) for any y, where there is a formula."""
        raise NotImplementedError

    def endpoints(self) -> tuple[Array, Array] | None:
        """Lower and upper ends for z, if the target is no more than that."""
        return None

    def enclosure(self) -> tuple[Array, Array] | None:
        """Lower and upper ends that every feasible z keeps to, if any are known."""
        return self.endpoints()

    def is_quadratic(self) -> bool:
        """Whether it is no more than ends for z and a sum of squares."""
        return jax.eval_shape(type(self).endpoints, self) is not None

    def prox(self, z: Array, steps: Array) -> Array:
        """The w that minimises h(w) + Σ (wᵢ − zᵢ)² / (2 stepsᵢ). The steps must be `levelled`."""
        return self.project(z)

    def levelled(self, sizes: Array) -> Array:
        """Sizes for the measurements, raised to be equal wherever h treats several as one vector."""
        return sizes if self.is_separable else jnp.max(sizes, initial=0)

    def without_loss(self) -> "Target":
        """The constraint alone."""
        return self

    def blocked_part(self, direction: Array) -> Array:
        """The part of a direction that lies outside the recession cone of the feasible set."""
        ends = self.endpoints()
        if ends is None:
            return direction
        lower, upper = ends
        end_ahead = jnp.where(direction > 0, upper, lower)
        return jnp.where(jnp.isinf(end_ahead), 0, direction)

    def constrained(self, values: Array) -> Array:
        """One value for each measurement, set to zero where no constraint applies."""
        return values

    def loss_at(self, z: Array) -> Array:
        """h(z), leaving a constraint out."""
        return jnp.zeros((), z.dtype)

    def residual_weights(self, z: Array) -> Array:
        """The weight of each measurement in a sum of squares, or zero for one that is in none."""
        return jnp.zeros_like(z)

    def gradient(self, z: Array) -> Array:
        return jax.grad(self.loss_at)(z)

    def section(self, z: Array, first: Array, second: Array | None) -> Section:
        return lambda a, b: self.loss_at(z + a * first if second is None else z + a * first + b * second)

    def looks_convex(self, z: Array) -> Array | bool:
        return True


@pytree
class Equality(Target):
    """z = b."""

    b: Any

    def checked_for(self, m: int, real: jnp.dtype) -> "Equality":
        return Equality(as_real("b", self.b, (m,), real))

    def project(self, z: Array) -> Array:
        return self.b

    def endpoints(self) -> tuple[Array, Array]:
        return self.b, self.b

    def conjugate(self, y: Array, z: Array) -> tuple[Array, Array]:
        return y, self.conjugate_at(y)

    def conjugate_at(self, y: Array) -> Array:
        return accurate_sum(y * self.b)


@pytree
class UnitDiagonal(Equality):
    """z = b, where a builder knows that z is the diagonal of X and that b is all ones."""


@pytree
class ZeroOnEdges(Equality):
    """z = 0, where a builder knows that the problem is Lovász's theta."""


@pytree
class Interval(Target):
    """The constraint lower ≤ A(X) ≤ upper.

    Args:
        lower: (m,), or one number for all measurements. It may be −inf.
        upper: likewise. It may be inf, or equal to `lower`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsdp
        >>> jaxsdp.Interval(0.0, 1.0).project(jnp.array([-2.0, 0.5, 3.0])).tolist()
        [0.0, 0.5, 1.0]
    """

    lower: Any = -np.inf
    upper: Any = np.inf

    def checked_for(self, m: int, real: jnp.dtype) -> "Interval":
        lower = as_real("Interval's lower", self.lower, (m,), real, infinite=True)
        upper = as_real("Interval's upper", self.upper, (m,), real, infinite=True)
        ordered = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        lower = refuse_unless(ordered, "Interval is empty: lower must not exceed upper", lower)
        return Interval(lower=lower, upper=upper)

    def project(self, z: Array) -> Array:
        return jnp.clip(z, self.lower, self.upper)

    def endpoints(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def conjugate(self, y: Array, z: Array) -> tuple[Array, Array]:
        end = jnp.where(y > 0, self.upper, self.lower)
        y = jnp.where(jnp.isinf(end), 0, y)
        end = jnp.where(jnp.isinf(end), 0, end)
        return y, accurate_sum(y * end)


@pytree
class Ball(Target):
    """The constraint ‖A(X) − centre‖ ≤ radius.

    Args:
        centre: (m,), or one number for all measurements.
        radius: one number, which is not negative.
        norm: 1, 2 or `math.inf`.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxsdp
        >>> ball = jaxsdp.Ball(centre=0.0, radius=1.0)
        >>> [round(float(z), 3) for z in ball.project(jnp.array([3.0, 4.0]))]
        [0.6, 0.8]
    """

    centre: Any
    radius: Any
    norm: float = field(default=2, metadata=STATIC)

    is_separable = False

    def checked_for(self, m: int, real: jnp.dtype) -> "Ball":
        if self.norm not in (1, 2, np.inf):
            raise ValueError(f"Ball's norm must be 1, 2 or math.inf, not {self.norm!r}")
        radius = as_real("Ball's radius", self.radius, (), real)
        radius = refuse_unless(radius >= 0, "Ball's radius must not be negative", radius)
        centre = as_real("Ball's centre", self.centre, (m,), real)
        return Ball(centre=centre, radius=radius, norm=self.norm)

    def project(self, z: Array) -> Array:
        offset = z - self.centre
        if self.norm == 2:
            distance = jnp.sqrt(jnp.maximum(inner(offset, offset), jnp.finfo(z.dtype).tiny))
            return z - offset * jnp.maximum(1 - self.radius / distance, 0)
        if self.norm == 1:
            # Soft thresholding: every magnitude shrinks by the amount that brings their sum to the radius.
            sums = jnp.cumsum(jnp.sort(jnp.abs(offset), descending=True))
            counts = jnp.arange(1, z.size + 1, dtype=z.dtype)
            threshold = jnp.max((sums - self.radius) / counts, initial=0)
            return z - jnp.clip(offset, -threshold, threshold)
        return self.centre + jnp.clip(offset, -self.radius, self.radius)

    def endpoints(self) -> tuple[Array, Array] | None:
        return (self.centre - self.radius, self.centre + self.radius) if self.norm == np.inf else None

    def conjugate(self, y: Array, z: Array) -> tuple[Array, Array]:
        dual_norm = {1: np.inf, 2: 2, np.inf: 1}[self.norm]
        return y, accurate_sum(y * self.centre) + self.radius * jnp.linalg.norm(y, dual_norm)

    def conjugate_terms(self, y: Array, z: Array) -> Array:
        return inner(jnp.abs(y), jnp.abs(self.centre) + self.radius)
