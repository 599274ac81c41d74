"""What the gap and the infeasibility are relative to, so that neither depends on the scale of the data."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.linalg.arrays import divide, inner, length
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.problem import Iterate, Problem
from jaxsdp.model.targets import UnitDiagonal

# The floor under a gap's denominator for a unit diagonal, as a share of the size of C. It is as low as each
# type's rounding allowance lets the usual tolerances be proved when the optimal value is zero.
_UNIT_FLOOR = {"float32": 0.25, "float64": 1e-3}
# Below this share of its natural size, any other quantity counts as zero.
NEGLIGIBLE = 1e-3
_ZERO_FLOOR = {"float32": 0.1, "float64": NEGLIGIBLE}
# A sum is as good as exact within this share of its terms.
_CANCELLED = {"float32": 4e-6, "float64": 1e-10}


def gap_floor(problem: Problem, point: Iterate, cost_size: Array, tol: Array) -> Array:
    """The least denominator of a gap. It goes by X, since a loose limit on the trace must not raise it."""
    if isinstance(problem.target, UnitDiagonal):
        return _UNIT_FLOOR[problem.real.name] * jnp.minimum(cost_size * problem.n, problem.size_cap)
    if not problem.domain.proved_by_y:
        return NEGLIGIBLE * cost_size
    floor, shape = jnp.zeros_like(point.size), point.warm if point.factor is None else point.factor
    if shape is not None:
        floor = NEGLIGIBLE * jnp.minimum(problem.matrices.cost_magnitude(shape, point.size), problem.size_cap)
    if not problem.target.has_loss:
        # Where X can avoid C altogether, the floor above vanishes with the objective.
        zero = zero_floor(problem)
        return jnp.where(jnp.abs(point.cost_value) <= tol * zero, jnp.maximum(floor, zero), floor)
    # With no C, the scale is what the loss's curvature would charge for doubling X.
    curvature = inner(point.z, jax.jvp(problem.target.gradient, (point.z,), (point.z,))[1]) / 2
    return jnp.where(cost_size > 0, floor, NEGLIGIBLE * jnp.abs(jnp.nan_to_num(curvature, posinf=0)))


def zero_floor(problem: Problem) -> Array:
    """A floor for an objective that is zero to within tol times this. Only the smallest scales count."""
    rows = problem.cost.row_sums
    least = jnp.min(jnp.where(rows > 0, rows, jnp.max(rows)))
    return _ZERO_FLOOR[problem.real.name] * least * least_entry(problem)


def natural_entry(problem: Problem) -> Array:
    """How large the constraints force X to be; if they allow zero, `least_entry`."""
    domain, nearest = problem.matrices, problem.target.project(jnp.zeros(problem.domain.m, problem.real))
    forced = jnp.max(divide(jnp.abs(nearest), domain.operator.frobenius_norms()), initial=0)
    if domain.trace is not None and not domain.trace_is_bound:
        forced = jnp.maximum(forced, domain.trace / problem.n)
    return jnp.where(forced > 0, forced, least_entry(problem))


def least_entry(problem: Problem) -> Array:
    """The smallest size of an entry of X that any constraint speaks of, or 1 if none does."""
    domain, target = problem.matrices, problem.target
    ends = target.endpoints() or (target.project(jnp.zeros(domain.m, problem.real)),)
    limits = jnp.abs(divide(jnp.stack(ends), domain.operator.frobenius_norms())).ravel()
    if domain.trace is not None:
        limits = jnp.append(limits, domain.trace / problem.n)
    least = jnp.min(jnp.where(limits > 0, limits, jnp.inf), initial=jnp.inf)
    return jnp.where(jnp.isfinite(least), least, 1)


def primal_residual(problem: Problem, z: Array, trace: Array) -> Array:
    """The distance from the constraint, over its size; if that is zero, over the size of a typical A(X)."""
    target, domain = problem.target, problem.domain
    if not target.has_constraint:
        return jnp.zeros((), z.dtype)
    if isinstance(domain, Semidefinite) and domain.trace is None:
        trace = problem.n * least_entry(problem)  # an X that grows without limit must not excuse itself
    nearest, sizes = target.project(z), jnp.broadcast_to(trace * domain.measurement_sizes(), z.shape)
    size, typical = (length(target.constrained(vector)) for vector in (nearest, sizes))
    return relative(length(z - nearest), jnp.where(size > NEGLIGIBLE * typical, size, typical))


def row_sizes(problem: Problem, z: Array, terms: Array, tol: Array) -> Array:
    """What each constraint's own violation is relative to, given the summed magnitudes of its terms.

    One huge b, such as a loose bound, hides every other constraint from `infeasibility`, but not from this.
    """
    own = jnp.maximum(
        jnp.abs(problem.target.project(z)),
        10 * least_entry(problem) * problem.matrices.operator.frobenius_norms(),
    )
    return jnp.maximum(own, _CANCELLED[problem.real.name] / tol * terms)


def relative(difference: Array, scale: Array) -> Array:
    """|difference| / scale, where 0 / 0 is 0."""
    return jnp.where(difference == 0, 0, jnp.abs(difference) / scale)
