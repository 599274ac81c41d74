"""The relative KKT residuals, and the denominators that make them independent of the scale of the data.

primal   ‖A(X) − b‖ / ‖b‖
dual     zero if the domain is bounded, since λ is then part of the bound; otherwise λ₊ over a size of S
gap      |objective − bound| / max(|objective|, floor); with no bound, the dual value takes its place
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsdp.linalg.arrays import divide, inner, length
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.penalties import row_weights
from jaxsdp.model.problem import Problem
from jaxsdp.model.scales import NEGLIGIBLE, least_cost_row, least_entry, natural_entry
from jaxsdp.model.targets import UnitDiagonal

# The floor under a gap's denominator for a unit diagonal, as a share of the size of C. It is as low as each
# type's rounding allowance lets the usual tolerances be proved when the optimal value is zero.
_UNIT_FLOOR = {"float32": 0.25, "float64": 1e-3}
# A sum is as good as exact within this share of its terms.
_CANCELLED = {"float32": 4e-6, "float64": 1e-10}
# A constraint with b = 0 is measured against an X whose entries are this many times `least_entry`.
_ZERO_ROW_SIZE = 10
# Heavy weights on a few squares must not hide the others. So the floor is at most this share of what the
# lightest weight would give.
_LIGHTEST_SHARE = 0.1
# The floor counts a trace up to this many times what the constraints suggest.
_LARGEST_SIZE = 10


def relative(difference: Array, scale: Array) -> Array:
    """|difference| / scale, where 0 / 0 is 0."""
    return jnp.where(difference == 0, 0, jnp.abs(difference) / scale)


def primal_residual(problem: Problem, z: Array, trace: Array, weights: Array | float = 1.0) -> Array:
    """The distance from the constraint, over its size; if that is zero, over the size of a typical A(X)."""
    target = problem.target
    domain = problem.domain
    if not target.has_constraint:
        return jnp.zeros((), z.dtype)
    if isinstance(domain, Semidefinite) and domain.trace is None:
        # An X that grows without limit must not enlarge the denominator.
        trace = problem.matrices.order * least_entry(problem)
    nearest = target.project(z)
    size = length(target.constrained(weights * nearest))
    typical = length(
        target.constrained(jnp.broadcast_to(weights * trace * domain.measurement_sizes(), z.shape))
    )
    return relative(length(weights * (z - nearest)), jnp.where(size > NEGLIGIBLE * typical, size, typical))


def equilibrated_residual(problem: Problem, z: Array, trace: Array) -> Array | float:
    """The same with each Aᵢ scaled to norm one, so that no constraint is overlooked because of its units."""
    if not (isinstance(problem.domain, Semidefinite) and problem.target.has_constraint):
        return 0.0
    weights = row_weights(problem)
    return primal_residual(problem, z, trace, weights) if np.ndim(weights) else 0.0


def row_sizes(b: Array, norms: Array, terms: Array, tol: Array | float, entry: Array) -> Array:
    """What each constraint's own violation is relative to, given the summed magnitudes of its terms.

    One huge b, such as a loose bound, hides every other constraint from `primal_residual`, but not from this.
    `entry` is the smallest size in X that has to be right.
    """
    own = jnp.maximum(jnp.abs(b), _ZERO_ROW_SIZE * entry * norms)
    return jnp.maximum(own, _CANCELLED[own.dtype.name] / tol * terms)


def dual_residual_rate(
    cost_size: Array, adjoint_size: Array, size: Array, floor: Array, scale: Array
) -> Array:
    """The dual residual for each unit of a positive λ, where nothing bounds X.

    λ must be small beside the terms that make up S. So must the gap λ · tr X that it would leave if no
    solution were larger than this point, whose trace is `size`.
    """
    terms = jnp.maximum(jnp.maximum(cost_size, adjoint_size), divide(floor, size))
    return jnp.maximum(divide(1, terms), divide(size, scale))


def gap_floor(
    problem: Problem,
    *,
    cost_size: Array,
    objective: Array,
    z: Array,
    size: Array,
    shape: Array | None,
    tol: Array,
    for_zero: Callable[[Problem], Array],
) -> Array:
    """The least denominator of a gap. It goes by X, since a loose limit on the trace must not raise it.

    X has the trace `size`, and its diagonal is about proportional to that of shape · shape*.
    """
    if isinstance(problem.target, UnitDiagonal):
        return _UNIT_FLOOR[problem.real.name] * jnp.minimum(cost_size * problem.n, problem.size_cap)
    if not problem.domain.proved_by_y:
        return NEGLIGIBLE * cost_size

    def floor_at(size: Array) -> Array:
        if shape is None:
            return jnp.zeros_like(size)
        return NEGLIGIBLE * _objective_terms(problem, shape, size)

    if not problem.target.has_loss:
        # Only a value that is zero to within the tolerance gets a floor. Any other must be right to tol,
        # however large the terms that cancel in it. A diverging X does not widen what counts as zero.
        floor = floor_at(_plausible_trace(problem, size))
        floor = jnp.maximum(floor, for_zero(problem))  # X may avoid C altogether
        return jnp.where(jnp.abs(objective) <= tol * floor, floor, 0)
    floor = floor_at(size)
    # With no C, the scale is zᵀ H z / 2 for the loss's Hessian H: what its curvature charges for doubling X.
    hessian_product = jax.jvp(problem.target.gradient, (z,), (z,))[1]
    curvature = inner(z, hessian_product) / 2
    of_loss = NEGLIGIBLE * jnp.abs(jnp.nan_to_num(curvature, posinf=0))
    if problem.recovery is None and isinstance(problem.domain, Semidefinite):
        of_loss = jnp.minimum(of_loss, _LIGHTEST_SHARE * _at_lightest_weight(problem, z))
    return jnp.where(cost_size > 0, floor, of_loss)


def _at_lightest_weight(problem: Problem, z: Array) -> Array:
    """‖weights · z‖² if every row had the least weight that any has, for Aᵢ of norm one. Or else infinity."""
    norms = problem.matrices.operator.frobenius_norms()
    weights = problem.target.residual_weights(z) * norms
    lightest = jnp.min(jnp.where(weights > 0, weights, jnp.inf), initial=jnp.inf)
    size = length(jnp.where(weights > 0, divide(z, norms), 0))
    return jnp.where(jnp.isfinite(lightest), (lightest * size) ** 2, jnp.inf)


def floor_is_for_zero(problem: Problem) -> bool:
    """Whether `gap_floor` gives a floor only to a value that looks like zero."""
    return problem.domain.proved_by_y and not (
        isinstance(problem.target, UnitDiagonal) or problem.target.has_loss
    )


def zero_floor(problem: Problem, entry: Array) -> Array:
    """A floor for an objective that is zero to within tol times this. Only the smallest scales count."""
    return NEGLIGIBLE * least_cost_row(problem) * entry


def _objective_terms(problem: Problem, factor: Array, trace: Array) -> Array:
    """The size of the terms of <C, X>, for an X of this trace with the diagonal of factor · factor*."""
    return jnp.minimum(problem.matrices.cost_magnitude(factor, trace), problem.size_cap)


def _plausible_trace(problem: Problem, trace: Array) -> Array:
    return jnp.minimum(trace, _LARGEST_SIZE * problem.matrices.order * natural_entry(problem))
