"""A target that asks different things of different runs of the measurements."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg.arrays import STATIC, is_traced, pytree
from jaxsdp.model.targets import Equality, Interval, Target


def join(parts: Sequence[Target], sizes: Sequence[int]) -> Target:
    """One target from checked parts of these sizes. Equalities and intervals make one interval."""
    if len(parts) == 1:
        return parts[0]
    kept = [(part, size) for part, size in zip(parts, sizes, strict=True) if size] or [(parts[0], 0)]
    parts, sizes = zip(*kept, strict=True)
    if not all(isinstance(part, Equality | Interval) for part in parts):
        return Joined(parts=tuple(parts), sizes=tuple(sizes))
    if len(parts) == 1:
        return parts[0]
    xp = jnp if is_traced(parts) else np
    ends: Any = (part.endpoints() for part in parts)
    lower, upper = map(xp.concatenate, zip(*ends, strict=True))
    return Interval(lower, upper).checked_for(sum(sizes), lower.dtype)


@pytree
class Joined(Target):
    """h(z) is the sum of each part at its own run of z."""

    parts: tuple[Target, ...]
    sizes: tuple[int, ...] = field(metadata=STATIC)

    has_constraint = property(lambda self: any(part.has_constraint for part in self.parts))
    has_loss = property(lambda self: any(part.has_loss for part in self.parts))
    is_separable = property(lambda self: all(part.is_separable for part in self.parts))
    is_nonnegative = property(lambda self: all(part.is_nonnegative for part in self.parts))

    def checked_for(self, m: int, real: jnp.dtype) -> "Joined":
        parts = (part.checked_for(size, real) for part, size in zip(self.parts, self.sizes, strict=True))
        return Joined(parts=tuple(parts), sizes=self.sizes)

    def is_quadratic(self) -> bool:
        return all(part.is_quadratic() for part in self.parts)

    def project(self, z: Array) -> Array:
        return self._joined(lambda part, z: part.project(z), z)

    def prox(self, z: Array, steps: Array) -> Array:
        return self._joined(lambda part, z, steps: part.prox(z, steps), z, steps)

    def levelled(self, sizes: Array) -> Array:
        return self._joined(lambda part, sizes: jnp.broadcast_to(part.levelled(sizes), sizes.shape), sizes)

    def blocked_part(self, direction: Array) -> Array:
        return self._joined(lambda part, direction: part.blocked_part(direction), direction)

    def constrained(self, values: Array) -> Array:
        return self._joined(lambda part, values: part.constrained(values), values)

    def gradient(self, z: Array) -> Array:
        return self._joined(lambda part, z: part.gradient(z), z)

    def residual_weights(self, z: Array) -> Array:
        return self._joined(lambda part, z: part.residual_weights(z), z)

    def loss_at(self, z: Array) -> Array:
        return self._summed(lambda part, z: part.loss_at(z), z)

    def looks_convex(self, z: Array) -> Array | bool:
        return functools.reduce(operator.and_, self._each(lambda part, z: part.looks_convex(z), z))

    def conjugate(self, y: Array, z: Array) -> tuple[Array, Array]:
        multipliers, values = zip(*self._each(lambda part, y, z: part.conjugate(y, z), y, z), strict=True)
        return jnp.concatenate(multipliers), functools.reduce(operator.add, values)

    def conjugate_at(self, y: Array) -> Array:
        """The multipliers of a constraint must be ones at which its conjugate is finite."""
        return self._summed(
            lambda part, y: part.conjugate_at(y) if part.has_loss else part.conjugate(y, y)[1], y
        )

    def conjugate_terms(self, y: Array, z: Array) -> Array:
        return self._summed(lambda part, y, z: part.conjugate_terms(y, z), y, z)

    def enclosure(self) -> tuple[Array, Array]:
        runs = zip(self.parts, self.sizes, strict=True)
        ends = [part.enclosure() or _unlimited(size).endpoints() for part, size in runs]
        lower, upper = map(jnp.concatenate, zip(*ends, strict=True))
        return lower, upper

    def without_loss(self) -> "Joined":
        runs = zip(self.parts, self.sizes, strict=True)
        parts = (part.without_loss() if part.has_constraint else _unlimited(size) for part, size in runs)
        return Joined(parts=tuple(parts), sizes=self.sizes)

    def _each(self, function: Callable[..., Any], *vectors: Array) -> list[Any]:
        """The function of each part, and of its runs of the vectors."""
        runs = (jnp.split(vector, np.cumsum(self.sizes[:-1])) for vector in vectors)
        return [function(*arguments) for arguments in zip(self.parts, *runs, strict=True)]

    def _joined(self, function: Callable[..., Array], *vectors: Array) -> Array:
        return jnp.concatenate(self._each(function, *vectors))

    def _summed(self, function: Callable[..., Array], *vectors: Array) -> Array:
        return functools.reduce(operator.add, self._each(function, *vectors))


def _unlimited(size: int) -> Interval:
    """In the narrowest type, so that it widens nothing that it is combined with."""
    infinity = np.full(size, np.inf, np.float32)
    return Interval(lower=-infinity, upper=infinity)
