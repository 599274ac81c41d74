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
from jaxsdp.model.problem import Problem
from jaxsdp.phase import misfit
from jaxsdp.phase import weighting as weightings
from jaxsdp.phase.flow.lbfgs import loss_and_gradient
from jaxsdp.phase.flow.state import Fit, preconditioner_for
from jaxsdp.phase.stack import Stack, Unknowns
from jaxsdp.phase.weighting import Weighting
from jaxsdp.sensitivity.conditions import Conditions, Gauge


@pytree
class StationaryFit(Conditions):
    weighting: Weighting
    moves: Array | None

    def residual(self, problem: Problem, point: Unknowns) -> Unknowns:
        return self.tangent(problem, point, self._gradient(problem, point))

    def jacobian(self, problem: Problem, point: Unknowns) -> Linear:
        return jax.linearize(lambda point: self._gradient(problem, point), point)[1]

    def fields(self, problem: Problem, point: Unknowns, value_at: Unknowns) -> dict[str, Array]:
        cost_value, z = measured(problem, point)
        fields = {"_factor": point.factor, "measurements": z, "objective": problem.objective(cost_value, z)}
        return fields | {"bound": jnp.asarray(problem.offset), "y": jnp.zeros_like(z)}

    def tangent(self, problem: Problem, point: Unknowns, direction: Unknowns) -> Unknowns:
        recovery = Stack.of(problem).recovery
        free = jax.tree.map(lambda weights: weights > 0, self.metric)
        if recovery.nonnegative:
            is_held = (point.factor.real <= 0) & (self._gradient(problem, point).factor.real > 0)
            free = free._replace(factor=free.factor & ~is_held)
        direction = direction._replace(factor=recovery.restricted(direction.factor))
        return jax.tree.map(lambda is_free, part: jnp.where(is_free, part, 0), free, direction)

    def retracted(self, problem: Problem, point: Unknowns) -> Unknowns:
        return point._replace(factor=Stack.of(problem).recovery.projected(point.factor))

    def is_optimal(self, problem: Problem, point: Unknowns, error: Array) -> Array | bool:
        """Positions that were corrected are not at their optimum, and so have no derivative."""
        return self.moves is None or jnp.all(self.moves == 0)

    def _gradient(self, problem: Problem, point: Unknowns) -> Unknowns:
        weighting = weightings.as_asked(Stack.of(problem), self.weighting)
        return loss_and_gradient(problem, weighting, point)[1]


def near(problem: Problem, fit: Fit) -> tuple[StationaryFit, Unknowns]:
    """The conditions, scaled for a fit, and its point."""
    point = fit.point._replace(moves=None)
    inverses = preconditioner_for(Stack.of(problem), fit.coverage, point)
    metric: Any = jax.tree.map(lambda inverse: divide(1, inverse), inverses)
    conditions = StationaryFit(
        metric=metric,
        size=jnp.sqrt(inner(point.factor, metric.factor * point.factor)),
        gauge=Gauge.near(point.factor, metric.factor),
        weighting=fit.weighting._replace(holds_out=jnp.bool_(False)),
        moves=fit.point.moves,
    )
    return conditions, point


def measured(problem: Problem, point: Unknowns) -> tuple[Array, Array]:
    """<C, X> and the problem's measurements."""
    stack = Stack.of(problem, point)
    factor = point.factor
    if not stack.setup.habits.is_convex:
        return jnp.zeros((), stack.real), misfit.by_frame(stack, factor)
    operator = problem.matrices.operator
    if point.pupil is not None:
        operator = operator.with_probe(point.pupil)  # type: ignore[attr-defined]
    return inner(factor, problem.cost @ factor), operator.measure(factor)
