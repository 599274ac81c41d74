"""What the gap and the infeasibility are relative to, so that neither depends on the scale of the data."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import inner, length
from jaxsdp.model.problem import Iterate, Problem
from jaxsdp.model.targets import UnitDiagonal

# The floor under a gap's denominator for a unit diagonal, as a share of the size of C. It is as low as each
# type's rounding allowance lets the usual tolerances be proved when the optimal value is zero.
_UNIT_FLOOR = {"float32": 0.25, "float64": 1e-3}
# Below this share of its natural size, any other quantity counts as zero.
_NEGLIGIBLE = 1e-3


def gap_floor(problem: Problem, point: Iterate, cost_size: Array) -> Array:
    """The least denominator of a gap. It goes by X, since a loose limit on the trace must not raise it."""
    if isinstance(problem.target, UnitDiagonal):
        return _UNIT_FLOOR[problem.real.name] * jnp.minimum(cost_size * problem.n, problem.size_cap)
    floor, shape = jnp.zeros_like(point.size), point.warm if point.factor is None else point.factor
    if shape is not None:
        floor = _NEGLIGIBLE * jnp.minimum(
            problem.matrices.cost_magnitude(shape, point.size), problem.size_cap
        )
    if not problem.target._has_loss:
        return floor
    # With no C, the scale is what the loss's curvature would charge for doubling X.
    curvature = inner(point.z, jax.jvp(problem.target._gradient, (point.z,), (point.z,))[1]) / 2
    return jnp.where(cost_size > 0, floor, _NEGLIGIBLE * jnp.abs(jnp.nan_to_num(curvature, posinf=0)))


def infeasibility(problem: Problem, z: Array, trace: Array) -> Array:
    """The distance from the constraint, over its size; if that is zero, over the size of a typical A(X)."""
    target = problem.target
    if not target._has_constraint:
        return jnp.zeros((), z.dtype)
    nearest, sizes = target._project(z), jnp.broadcast_to(trace * problem.domain.measurement_sizes(), z.shape)
    size, typical = (length(target._constrained(vector)) for vector in (nearest, sizes))
    return relative(length(z - nearest), jnp.where(size > _NEGLIGIBLE * typical, size, typical))


def relative(difference: Array, scale: Array) -> Array:
    """|difference| / scale, where 0 / 0 is 0."""
    return jnp.where(difference == 0, 0, jnp.abs(difference) / scale)
