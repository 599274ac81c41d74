"""Optimality conditions F(point) = 0, where F is a gradient, so that its Jacobian K is symmetric.

A point is a named tuple whose field `factor` is U. No rank has to be decided. A column that the solution does
not need goes to zero. It adds nothing to the null space of K but more rotations U → U Q, which leave X alone.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import factorisations
from jaxsdp.linalg.arrays import divide, matmul, pytree
from jaxsdp.linalg.blocks import dagger
from jaxsdp.linalg.minres import Linear
from jaxsdp.linalg.tree import dot
from jaxsdp.model.problem import Problem

# A rotation is given this share of the metric: far above rounding, and below what MINRES has to span.
_ROTATION_CURVATURE = 0.01
# Eigenvalues of U* M U count as at least this many eps of the largest.
_SPARE_COLUMN = 16
# The slack is formed, and its sign tested, up to this order. It may be negative by the next number times the
# error in F, and by the last number of eps: enough for rounding, and too little for a column that was lost.
_TESTED_ORDER = 256
_NEGATIVE_SLACK = 4
_SLACK_ROUNDINGS = 32


class Gauge(NamedTuple):
    """Holds the rotation of U fixed. The rotations are the directions U Ω with a skew Ω."""

    row_sizes: Array  # (n, 1): the metric M, in which a light row does not feel the others' rotation
    axes: Array  # the eigenvectors of U* M U, for a U nearby
    weights: Array  # (r, r): the curvature over the sum of two of its eigenvalues

    @classmethod
    def near(cls, factor: Array, row_sizes: Array, share: float = _ROTATION_CURVATURE) -> "Gauge":
        values, axes = factorisations.eigh(matmul(dagger(factor), row_sizes * factor))
        sums = jnp.maximum(values[:, None] + values, _SPARE_COLUMN * jnp.finfo(values.dtype).eps * values[-1])
        return cls(row_sizes=row_sizes, axes=axes, weights=divide(share, sums))

    def curvature(self, factor: Array) -> Linear:
        """About a multiple of M on the rotations. It is exactly zero if U* M Δ is Hermitian."""
        principal = matmul(self.row_sizes * factor, self.axes)

        def product(direction: Array) -> Array:
            overlap = matmul(matmul(dagger(principal), direction), self.axes)
            return matmul(principal, matmul(self.weights * (overlap - dagger(overlap)), dagger(self.axes)))

        return product


@pytree
class Conditions(abc.ABC):
    """The fields only scale and precondition. They are constants for derivatives."""

    metric: Any  # like a point, or broadcast to one: about the diagonal of |K|; zero for a fixed unknown
    size: Array  # the `length` of the factor
    gauge: Gauge

    @property
    def is_minimum(self) -> bool:
        """Whether the solution minimises the function whose gradient F is. If not, it is a saddle point."""
        return True

    @property
    def has_sharp_residual(self) -> bool:
        """Whether F is found with far less rounding than the point itself has."""
        return False

    @abc.abstractmethod
    def residual(self, problem: Problem, point: Any) -> Any:
        """F."""

    @abc.abstractmethod
    def jacobian(self, problem: Problem, point: Any) -> Linear:
        """The product of K with a `tangent`, plus any normal part. It need be exact only at a solution."""

    @abc.abstractmethod
    def fields(self, problem: Problem, point: Any, value_at: Any) -> dict[str, Array]:
        """The fields of a `Solution` that have derivatives. The objective's is evaluated at `value_at`."""

    def tangent(self, problem: Problem, point: Any, direction: Any) -> Any:
        """The orthogonal projection on the directions in which the point may move."""
        return direction

    def retracted(self, problem: Problem, point: Any) -> Any:
        """The nearest point that is allowed."""
        return point

    def is_optimal(self, problem: Problem, point: Any, error: Array) -> Array | bool:
        """False if the point is seen to be stationary without being optimal."""
        return True

    def stabilised(self, image: Any, direction: Any, proximity: Array) -> Any:
        """The image of a direction under K, with a proximal term that keeps any multipliers from drifting."""
        return image

    def fixed_jacobian(self, problem: Problem, point: Any) -> Linear:
        """K, with curvature along the rotations. The solutions of its systems have no part along them."""
        jacobian = self.jacobian(problem, point)
        curvature = self.gauge.curvature(point.factor)

        def product(direction: Any) -> Any:
            direction = self.tangent(problem, point, direction)  # or rounding would make K unsymmetric
            image = jacobian(direction)
            return self.tangent(
                problem, point, image._replace(factor=image.factor + curvature(direction.factor))
            )

        return product

    def preconditioner(self, problem: Problem, point: Any) -> Linear:
        """A positive definite map near |K|⁻¹."""
        return self.over_metric

    def length(self, direction: Any) -> Array:
        return jnp.sqrt(dot(direction, self.times_metric(direction)))

    def residual_length(self, residual: Any) -> Array:
        """The norm that is dual to `length`."""
        return jnp.sqrt(dot(residual, self.over_metric(residual)))

    def times_metric(self, direction: Any) -> Any:
        return jax.tree.map(jnp.multiply, self.metric, direction)

    def over_metric(self, residual: Any) -> Any:
        return jax.tree.map(lambda weights, part: divide(1, weights) * part, self.metric, residual)


def is_semidefinite(slack: Linear, row_sizes: Array, dtype: jnp.dtype, error: Array) -> Array | bool:
    """Cholesky's test of a slack with rows of these sizes (n, 1). A large one is taken on trust."""
    n = len(row_sizes)
    if n > _TESTED_ORDER:
        return True
    identity = jnp.eye(n, dtype=dtype)
    allowed = _NEGATIVE_SLACK * error + _SLACK_ROUNDINGS * jnp.finfo(dtype).eps
    shifted = slack(identity) + allowed * row_sizes * identity
    return jnp.isfinite(jnp.trace(factorisations.cholesky(shifted)))
