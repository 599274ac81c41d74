"""Smooth penalty functions that replace a constraint, and the scaling of their parameters.

Solvers keep z and y in the user's units. The scaling of Yurtsever, Tropp, Fercoq, Udell and Cevher (7.1),
‖C‖ = ‖A‖ = tr X = 1 with all Aᵢ equally long, changes nothing but the penalty, so it is applied there.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsdp.linalg import eigenvectors, random
from jaxsdp.linalg.arrays import divide, inner, length, pytree
from jaxsdp.model.losses import Smooth, quadratic_section
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import Equality, Section, Target

# The steps of the power method that estimates ‖A‖.
_GAIN_STEPS = 12
# `Scales.floor` is this fraction of ‖C‖_F / √n, which is the root mean square of C's eigenvalues.
_FLOOR_FRACTION = 0.1


class Scales(NamedTuple):
    cost: Array  # the Frobenius norm of the objective's gradient
    gain: Array  # an estimate of the operator norm of the weighted A
    floor: Array  # an objective below this, for each unit of trace, counts as zero
    balance: Array  # what a default penalty is multiplied by, as the solve goes on


def row_weights(problem: Problem) -> Array | float:
    """Weights for the measurements that make the Aᵢ equally long, as far as the constraint allows."""
    norms = problem.matrices.operator.frobenius_norms()
    return 1 / norms if isinstance(norms, float) else weights_for(norms, problem.target)


def weights_for(norms: Array, target: Target) -> Array:
    """The reciprocal of each norm, or of the largest among measurements that must share a weight."""
    smallest_allowed = jnp.finfo(norms.dtype).tiny ** 0.25  # so that powers of a weight stay finite
    longest = jnp.max(norms, initial=smallest_allowed)
    norms = target.levelled(norms)
    return 1 / jnp.where(norms > 0, norms, longest)


def measure_scales(problem: Problem, z: Array, key: Array) -> Scales:
    """The scales near a point with measurements `z`."""
    domain = problem.matrices
    target = problem.target
    weights = target.constrained(row_weights(problem) * jnp.ones_like(z))
    start = eigenvectors.unit(random.uniform(key, (problem.n,), domain.dtype))

    # The power method on A*A, kept to matrices of rank one. That gives ‖A‖ from below, as CGAL allows.
    def step(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, gain = carry
        image = weights * domain.operator.measure(vector[:, None])
        vector = eigenvectors.unit(domain.operator.adjoint(weights * image)(vector))
        return vector, jnp.maximum(gain, jnp.linalg.norm(image))

    _, gain = lax.fori_loop(0, _GAIN_STEPS, step, (start, jnp.ones((), z.dtype)))
    cost = domain.cost.frobenius_norm()
    floor = _FLOOR_FRACTION * cost / problem.n**0.5
    if target.has_loss:
        cost += problem.n**0.5 * length(domain.operator.adjoint(target.gradient(z))(start))
    return Scales(cost=jnp.where(cost > 0, cost, 1), gain=gain, floor=floor, balance=jnp.ones_like(gain))


@pytree
class _Penalised(Smooth):
    target: Target

    def checked_for(self, m: int, real: jnp.dtype) -> Self:
        return self


@pytree
class Augmented(_Penalised):
    """The augmented Lagrangian: the least y·(z − w) + Σ penaltyᵢ (z − w)ᵢ² / 2 over feasible w."""

    y: Array
    penalty: Array

    def violation(self, z: Array) -> Array:
        """z − w, for the best w."""
        return self.target.constrained(z - self.target.project(z + self.y / self.penalty))

    def multipliers(self, z: Array) -> Array:
        return self.y + self.penalty * self.violation(z)

    def loss_at(self, z: Array) -> Array:
        violation = self.violation(z)
        return self.target.loss_at(z) + inner(self.y + self.penalty / 2 * violation, violation)

    def gradient(self, z: Array) -> Array:
        return self.target.gradient(z) + self.multipliers(z)

    def section(self, z: Array, first: Array, second: Array | None) -> Section:
        if isinstance(self.target, Equality):
            return quadratic_section(self.gradient(z), self.penalty, first, second)
        return super().section(z, first, second)


@pytree
class LogSumExp(_Penalised):
    """weight / M · log Σ 2 cosh(M rᵢ), for the violations r: weight · max |rᵢ|, smoothed.

    This is (3.1) of Shinde, Narayanan and Saunderson, with M the sharpness.
    """

    weight: Array
    sharpness: Array
    row_weights: Array | float

    def loss_at(self, z: Array) -> Array:
        violation = self.sharpness * self.row_weights * (z - self.target.project(z))
        softened = jax.nn.logsumexp(jnp.stack([violation, -violation]))
        return self.target.loss_at(z) + self.weight / self.sharpness * softened


def typical_penalty(problem: Problem, scales: Scales, size: Array) -> Array:
    """The penalty that is 1 after scaling, where weighted measurements move by about `size`."""
    return divide(scales.cost / scales.gain, size) * row_weights(problem) ** 2
