"""What the gap and the infeasibility are relative to, so that neither depends on the scale of the data."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide, inner, length
from jaxsdp.model.problem import Iterate, Problem
from jaxsdp.model.targets import UnitDiagonal

# The floor under a gap's denominator for a unit diagonal, as a share of the size of C. It is as low as each
# type's rounding allowance lets the usual tolerances be proved when the optimal value is zero.
_UNIT_FLOOR = {"float32": 0.25, "float64": 1e-3}
# Below this share of its natural size, any other quantity counts as zero.
NEGLIGIBLE = 1e-3
_ZERO_FLOOR = {"float32": 0.1, "float64": NEGLIGIBLE}


def gap_floor(problem: Problem, point: Iterate, cost_size: Array, tol: Array) -> Array:
    """The least denominator of a gap. It goes by X, since a loose limit on the trace must not raise it."""
    if isinstance(problem.target, UnitDiagonal):
        return _UNIT_FLOOR[problem.real.name] * jnp.minimum(cost_size * problem.n, problem.size_cap)
    floor, shape = jnp.zeros_like(point.size), point.warm if point.factor is None else point.factor
    if shape is not None:
        floor = NEGLIGIBLE * jnp.minimum(problem.matrices.cost_magnitude(shape, point.size), problem.size_cap)
    if not problem.target._has_loss:
        # Where X can avoid C altogether, the floor above vanishes with the objective.
        zero = zero_floor(problem, point.size)
        return jnp.where(jnp.abs(point.cost_value) <= tol * zero, jnp.maximum(floor, zero), floor)
    # With no C, the scale is what the loss's curvature would charge for doubling X.
    curvature = inner(point.z, jax.jvp(problem.target._gradient, (point.z,), (point.z,))[1]) / 2
    return jnp.where(cost_size > 0, floor, NEGLIGIBLE * jnp.abs(jnp.nan_to_num(curvature, posinf=0)))


def zero_floor(problem: Problem, trace: Array) -> Array:
    """A floor for an objective that is zero to within tol times this. It goes by the smallest row of C."""
    rows = problem.cost.row_sums
    least = jnp.min(jnp.where(rows > 0, rows, jnp.max(rows)))
    return _ZERO_FLOOR[problem.real.name] * least * jnp.maximum(trace / problem.n, natural_entry(problem))


def natural_entry(problem: Problem) -> Array:
    """How large the constraints force X to be; if they allow zero, the nearest of their limits; or else 1."""
    domain, target = problem.matrices, problem.target
    norms = domain.operator._norms()
    forced = jnp.max(divide(jnp.abs(target._project(jnp.zeros(domain.m, problem.real))), norms), initial=0)
    limits = jnp.abs(divide(jnp.stack(target._ends() or (jnp.zeros(domain.m, problem.real),)), norms)).ravel()
    if domain.trace is not None:
        forced = forced if domain.trace_is_bound else jnp.maximum(forced, domain.trace / problem.n)
        limits = jnp.append(limits, domain.trace / problem.n)
    nearest = jnp.min(jnp.where(limits > 0, limits, jnp.inf), initial=jnp.inf)
    return jnp.where(forced > 0, forced, jnp.where(jnp.isfinite(nearest), nearest, 1))


def infeasibility(problem: Problem, z: Array, trace: Array) -> Array:
    """The distance from the constraint, over its size; if that is zero, over the size of a typical A(X)."""
    target = problem.target
    if not target._has_constraint:
        return jnp.zeros((), z.dtype)
    nearest, sizes = target._project(z), jnp.broadcast_to(trace * problem.domain.measurement_sizes(), z.shape)
    size, typical = (length(target._constrained(vector)) for vector in (nearest, sizes))
    return relative(length(z - nearest), jnp.where(size > NEGLIGIBLE * typical, size, typical))


def relative(difference: Array, scale: Array) -> Array:
    """|difference| / scale, where 0 / 0 is 0."""
    return jnp.where(difference == 0, 0, jnp.abs(difference) / scale)
