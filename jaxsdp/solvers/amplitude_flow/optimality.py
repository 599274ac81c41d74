"""For derivatives: the gradient of the amplitude loss is zero at a finished fit.

The readings that the fit left out stay out. A noisy fit does not minimise the misfit that is reported as its
objective, so the derivative of that goes through the signal's.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide, inner, pytree
from jaxsdp.linalg.minres import Linear
from jaxsdp.model import noise_model
from jaxsdp.model.operators.ptychography import Ptychography
from jaxsdp.model.problem import Problem
from jaxsdp.sensitivity.conditions import Conditions, Gauge
from jaxsdp.solvers.amplitude_flow import start
from jaxsdp.solvers.amplitude_flow.state import FlowState, Unknowns, parts, preconditioner_for, projected


@pytree
class StationaryFit(Conditions):
    used: Array  # (frames, pixels)

    def residual(self, problem: Problem, point: Unknowns) -> Unknowns:
        return self.tangent(problem, point, self._gradient(problem, point))

    def jacobian(self, problem: Problem, point: Unknowns) -> Linear:
        return jax.linearize(lambda point: self._gradient(problem, point), point)[1]

    def fields(self, problem: Problem, point: Unknowns, value_at: Unknowns) -> dict[str, Array]:
        z = intensities(problem, point).ravel()
        objective = problem.objective(inner(point.factor, problem.cost @ point.factor), z)
        fields = {"_factor": point.factor, "measurements": z, "objective": objective}
        return fields | {"bound": jnp.asarray(problem.offset), "y": jnp.zeros_like(z)}

    def tangent(self, problem: Problem, point: Unknowns, direction: Unknowns) -> Unknowns:
        recovery = parts(problem)[0]
        free = jax.tree.map(lambda weights: weights > 0, self.metric)
        if recovery.nonnegative:
            is_held = (point.factor.real <= 0) & (self._gradient(problem, point).factor.real > 0)
            free = free._replace(factor=free.factor & ~is_held)
        direction = direction._replace(factor=start.restricted(recovery, direction.factor))
        return jax.tree.map(lambda is_free, part: jnp.where(is_free, part, 0), free, direction)

    def retracted(self, problem: Problem, point: Unknowns) -> Unknowns:
        return projected(parts(problem)[0], point)

    def _gradient(self, problem: Problem, point: Unknowns) -> Unknowns:
        """Half the loss's."""
        recovery, operator = parts(problem)
        weighting = noise_model.without_ceiling(recovery, noise_model.typical_intensity(recovery, operator))
        z, pull_back = jax.vjp(lambda point: intensities(problem, point), point)
        weights = noise_model.weights(z, *weighting._replace(used=self.used))
        return jax.tree.map(jnp.conj, pull_back(weights / 2)[0])


def near(problem: Problem, state: FlowState) -> tuple[StationaryFit, Unknowns]:
    """The conditions, scaled for a fit, and its point."""
    point = state.point
    inverses = preconditioner_for(problem, point, state.weighting, moves_pupil=True)
    metric: Any = jax.tree.map(lambda inverse: divide(1, inverse), inverses)
    conditions = StationaryFit(
        metric=metric,
        size=jnp.sqrt(inner(point.factor, metric.factor * point.factor)),
        gauge=Gauge.near(point.factor, metric.factor),
        used=state.weighting.used,
    )
    return conditions, point


def intensities(problem: Problem, point: Unknowns) -> Array:
    """(frames, pixels)."""
    recovery, operator = parts(problem)
    if point.pupil is not None:
        assert isinstance(operator, Ptychography)
        operator = operator.with_pupil(point.pupil)
    return operator.measure(point.factor).reshape(recovery.intensities.shape)
