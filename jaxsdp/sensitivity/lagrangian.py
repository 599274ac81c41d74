"""The optimality conditions of any problem over matrices: a saddle point of the augmented Lagrangian.

The problem is taken as a maximum. With z = A(U U*), the projection Π on the constraint and penalties σ,

    violation = z − Π(z + y / σ),      ŷ = y + σ · violation,      F = (Z(ŷ) U, violation / 2),

where Z(y) = A*(y) − sign · C is the slack. A trace is one more constraint. For a loss, ŷ is its gradient at
z, and y is no unknown, or is zero if there are constraints too. The penalty makes the first block of K
positive along the constraints' normals, and the projection decides which inequalities are active. Neither
moves the solution.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg import random
from jaxsdp.linalg.arrays import divide, inner, length, pytree
from jaxsdp.linalg.minres import Linear
from jaxsdp.model import penalties, scales
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import Equality, Interval, Target
from jaxsdp.sensitivity import envelope, preconditioner
from jaxsdp.sensitivity.conditions import Conditions, Gauge, is_semidefinite
from jaxsdp.sensitivity.envelope import Optimum
from jaxsdp.sensitivity.preconditioner import DenseInverse

# The penalty's curvature over that of the slack. A larger one makes the constraints easier for MINRES, and
# the first block harder unless it is inverted. It also multiplies the rounding in F.
_PENALTY = 1
_DENSE_PENALTY = 10
# Where Z or X is zero up to the solver's error, that error must not set its scale. So Z counts as at least
# this share of its terms, and tr X as this share of a natural entry. No row counts as less than this share of
# the mean one.
_LEAST_SHARE = 1e-3


class _Prices(NamedTuple):
    y: Array  # ŷ
    trace_multiplier: Array | None
    violation: Array | None
    trace_violation: Array | None


@pytree
class Lagrangian(Conditions):
    """The metric of a multiplier is 1 / 2σ."""

    inverse: DenseInverse | None

    @property
    def is_minimum(self) -> bool:
        return self.metric.y is None and self.metric.trace_multiplier is None

    def residual(self, problem: Problem, point: Optimum) -> Optimum:
        factor = point.factor
        prices = self._prices(
            problem, point, problem.matrices.operator.measure(factor), inner(factor, factor)
        )
        return _joined(_slack(problem, prices.y, prices.trace_multiplier)(factor), prices)

    def jacobian(self, problem: Problem, point: Optimum) -> Linear:
        """It has Z(y) in place of Z(ŷ), which equals it at a solution but has more rounding."""
        operator = problem.matrices.operator
        factor = point.factor
        lifted = operator.lift(factor)
        z = operator.measure_pair(lifted, lifted)
        slack = _slack(problem, _multipliers(problem, point, z), point.trace_multiplier)
        _, change_of_prices = jax.linearize(
            lambda *arguments: self._prices(problem, *arguments), point, z, inner(factor, factor)
        )

        def product(direction: Optimum) -> Optimum:
            z_change = 2 * operator.measure_pair(lifted, operator.lift(direction.factor))
            change = change_of_prices(direction, z_change, 2 * inner(factor, direction.factor))
            image = slack(direction.factor) + operator.adjoint_of_lifted(change.y, lifted)
            if change.trace_multiplier is not None:
                image += change.trace_multiplier * factor
            return _joined(image, change)

        return product

    def fields(self, problem: Problem, point: Optimum, value_at: Optimum) -> dict[str, Array]:
        z = problem.matrices.operator.measure(point.factor)
        y = problem.sign * _multipliers(problem, point, z)
        return {"_factor": point.factor, "y": y, "measurements": z} | envelope.value_fields(problem, value_at)

    def is_optimal(self, problem: Problem, point: Optimum, error: Array) -> Array | bool:
        y = _multipliers(problem, point, problem.matrices.operator.measure(point.factor))
        slack = _slack(problem, y, point.trace_multiplier)
        return is_semidefinite(slack, self.metric.factor, point.factor.dtype, error)

    def stabilised(self, image: Optimum, direction: Optimum, proximity: Array) -> Optimum:
        """Dependent constraints leave y free, and Newton's step would then be mostly noise (Wright)."""
        damped = jax.tree.map(
            lambda part, weights, step: part - proximity * weights * step, image, self.metric, direction
        )
        return damped._replace(factor=image.factor)

    def preconditioner(self, problem: Problem, point: Optimum) -> Linear:
        diagonal = super().preconditioner(problem, point)
        if (inverse := self.inverse) is None:
            return diagonal
        return lambda residual: diagonal(residual)._replace(factor=inverse(residual.factor))

    def _prices(self, problem: Problem, point: Optimum, z: Array, trace: Array) -> _Prices:
        y, violation = _priced(problem.target, z, point.y, self.metric.y)
        if point.trace_multiplier is None:
            return _Prices(y, None, violation, None)
        limit = problem.matrices.trace
        allowed = Interval(lower=-jnp.inf, upper=limit) if problem.domain.shrinks else Equality(limit)
        priced = _priced(allowed, trace, point.trace_multiplier, self.metric.trace_multiplier)
        return _Prices(y, priced[0], violation, priced[1])


def near(problem: Problem, factor: Array, y: Array) -> tuple[Lagrangian, Optimum]:
    """The conditions, scaled for a solver's factor and multipliers, and those as a point."""
    domain = problem.matrices
    point = envelope.optimum_near(problem, factor, y)
    z = domain.operator.measure(factor)
    y = _multipliers(problem, point, z)
    slack = _slack(problem, y, point.trace_multiplier)
    trace = inner(factor, factor)
    if problem.target.has_constraint or domain.trace is not None:
        trace = jnp.maximum(trace, _LEAST_SHARE * scales.natural_entry(problem))

    # The metric of U has the profile of the slack's terms, and the size of the first block of K.
    terms = domain.cost.row_sums + domain.operator.adjoint_sizes(y)
    if point.trace_multiplier is not None:
        terms += jnp.abs(point.trace_multiplier)
    probe = jnp.sign(random.uniform(jax.random.key(0), factor.shape, factor.dtype))
    curvature = jnp.maximum(length(slack(probe)) / probe.size**0.5, _LEAST_SHARE * jnp.mean(terms))
    sizes = curvature * jnp.maximum(divide(terms, jnp.mean(terms)), _LEAST_SHARE)
    if problem.target.has_loss:
        sizes += length(_gauss_newton(problem, factor, probe)) / probe.size**0.5
    sizes = jnp.where(sizes > 0, sizes, 1)[:, None]

    # The penalty adds 2σ ‖Aᵢ U‖² to the curvature, which is about 2σ ‖Aᵢ‖² tr X / n.
    is_dense = preconditioner.is_affordable(problem, factor.shape[1])
    compliance = trace / ((_DENSE_PENALTY if is_dense else _PENALTY) * jnp.mean(sizes))
    metric = Optimum(
        factor=sizes,
        y=None if point.y is None else compliance / problem.n / penalties.row_weights(problem) ** 2,
        trace_multiplier=None if domain.trace is None else compliance,
    )
    size = jnp.sqrt(jnp.maximum(inner(factor, sizes * factor), _LEAST_SHARE * trace * jnp.mean(sizes)))
    conditions = Lagrangian(metric=metric, size=size, gauge=Gauge.near(factor, sizes), inverse=None)
    if not is_dense:
        return conditions, point
    normals, weights = _normals(conditions, problem, point, z)
    inverse = preconditioner.inverse(slack, sizes, normals, weights)
    # The inverse takes a rotation to have the curvature of its shift, so MINRES is quickest if it has.
    gauge = Gauge.near(factor, sizes, preconditioner.SHIFT)
    return dataclasses.replace(conditions, gauge=gauge, inverse=inverse), point


def _normals(conditions: Lagrangian, problem: Problem, point: Optimum, z: Array) -> tuple[Array, Array]:
    """The Aᵢ U, and the diagonal of ∂ŷ / ∂z. A trace comes last."""
    factor = point.factor

    def prices(z: Array, trace: Array) -> _Prices:
        return conditions._prices(problem, point, z, trace)

    by_z, by_trace = jax.jacfwd(prices, (0, 1))(z, inner(factor, factor))[:2]
    normals = problem.matrices.operator.images(factor)
    weights = jnp.diagonal(by_z[0])
    if by_trace is None:
        return normals, weights
    return jnp.concatenate([normals, factor[None]]), jnp.append(weights, by_trace[1])


def _gauss_newton(problem: Problem, factor: Array, direction: Array) -> Array:
    """What the curvature of a loss adds to K Δ."""
    operator = problem.matrices.operator
    _, y_change = jax.jvp(
        lambda block: problem.target.gradient(operator.measure(block)), (factor,), (direction,)
    )
    return operator.adjoint(y_change)(factor)


def _priced(target: Target, z: Array, y: Array | None, compliance: Any) -> tuple[Array, Array | None]:
    """ŷ and the violation, for σ = 1 / (2 · compliance)."""
    if y is None:
        return target.gradient(z), None
    violation = z - target.project(z + 2 * compliance * y)
    return _with_gradient(target, z, y + violation / (2 * compliance)), violation


def _multipliers(problem: Problem, point: Optimum, z: Array) -> Array:
    return problem.target.gradient(z) if point.y is None else _with_gradient(problem.target, z, point.y)


def _with_gradient(target: Target, z: Array, y: Array) -> Array:
    """The multipliers of the constraints, and the gradient of any loss beside them."""
    return target.constrained(y) + target.gradient(z) if target.has_loss else y


def _slack(problem: Problem, y: Array, trace_multiplier: Array | None) -> Linear:
    adjoint = problem.matrices.operator.adjoint(y)

    def product(block: Array) -> Array:
        image = adjoint(block) - problem.sign * (problem.cost @ block)
        return image if trace_multiplier is None else image + trace_multiplier * block

    return product


def _joined(image: Array, prices: _Prices) -> Optimum:
    return Optimum(image, *jax.tree.map(lambda part: part / 2, (prices.violation, prices.trace_violation)))
