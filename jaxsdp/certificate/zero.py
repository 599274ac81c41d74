"""The default `atol`, for an optimal value of zero, which no relative tolerance can meet.

It is zero unless the objective itself is, to within the rounding of its terms. It then covers that rounding,
and the allowance in the bound.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsdp.certificate import dual_bound
from jaxsdp.certificate.feasibility import CANCELLED
from jaxsdp.certificate.iterate import Iterate
from jaxsdp.linalg.arrays import inner, length
from jaxsdp.model import scales
from jaxsdp.model.domains.semidefinite import Semidefinite
from jaxsdp.model.problem import Problem
from jaxsdp.model.targets import UnitDiagonal

# An objective may be zero within this many eps of its terms. Interior-point steps stall at 20 to 400.
ROUNDINGS = {"float32": 4, "float64": 512}
# A proof at the limit of the precision lies up to this many allowances from the objective.
_ALLOWANCES = 3
# A diverging X does not widen what counts as zero. Its trace counts up to this multiple of the natural one.
_LARGEST_TRACE = 1e4
# A fit is exact if its loss is this share of the measurements' variance: some roundings of that sum.
_EXACT_FIT = 1e-14
# Beside heavy penalties the light parts of C make the value, which is not zero for being lost in rounding. So
# atol is at most this share of the lightest row. Under a unit diagonal, the next share of the entries may
# be smaller than it.
_LIGHTEST_ROW = {"float32": 0.1, "float64": 1e-7}
_HIDDEN_ENTRIES = 0.1
# For a sum of squares, it is at most this share of what the lightest weight makes of all the measurements.
_LIGHTEST_FIT = 1e-6
# Measurements that were made in float32 are off by this many of its eps.
_DATA_ROUNDINGS = 4


def cost_terms(problem: Problem, point: Iterate, cost_size: Array) -> Array:
    """The size of the terms of <C, X>. `cost_size` is that for an X of trace one with an even diagonal."""
    shape = point.warm if point.factor is None else point.factor
    if not isinstance(problem.domain, Semidefinite):
        return cost_size
    if shape is None or isinstance(problem.target, UnitDiagonal):
        return cost_size * point.size
    return problem.domain.cost_magnitude(shape, point.size)


def default_atol(
    problem: Problem, point: Iterate, terms: Array, allowance: Array | float, tol: Array
) -> Array:
    """`terms` are the `cost_terms`, and `allowance` is for the rounding in the bound."""
    target = problem.target
    z = point.z
    size = jnp.abs(problem.objective(point.cost_value, z))
    eps = jnp.finfo(problem.real).eps
    share = ROUNDINGS[problem.real.name] * eps
    is_plain = not (target.has_loss or isinstance(target, UnitDiagonal))
    if is_plain and isinstance(problem.domain, Semidefinite):
        plausible = _LARGEST_TRACE * problem.domain.order * scales.natural_entry(problem)
        terms = jnp.where(point.size > plausible, terms * (plausible / point.size), terms)
        # X may avoid C altogether.
        terms = jnp.maximum(terms, scales.least_cost_row(problem) * scales.least_entry(problem))
    terms += jnp.abs(problem.offset)
    resolution = share * terms

    if target.has_loss:
        # An error in z enters the loss squared.
        curvature = _curvature(problem, z, z)
        error = noise_in_fit(problem)
        resolution += (error**2 if target.is_nonnegative else share) * curvature
        resolution += _EXACT_FIT * jnp.minimum(curvature, _curvature(problem, z, z - jnp.mean(z)))
        allowance += CANCELLED[problem.real.name] * curvature
        terms += curvature
    # Huge multipliers or a loose trace have a large allowance, which is no fault of the precision.
    allowance = jnp.minimum(_ALLOWANCES * allowance, eps**0.5 * terms)
    needs_no_search = dual_bound.zero_multipliers_apply(problem) & (problem.offset == 0)
    atol = jnp.where(size <= resolution, 2 * resolution + jnp.where(needs_no_search, 0, allowance), 0)
    if isinstance(problem.domain, Semidefinite) and not target.has_loss:
        atol = jnp.where(_hides_light_parts(problem, atol), 0, atol)
    elif target.has_loss:
        weights = target.residual_weights(z)
        lightest = jnp.min(jnp.where(weights > 0, weights, jnp.inf), initial=jnp.inf)
        atol = jnp.fmin(atol, _LIGHTEST_FIT * (lightest * length(z)) ** 2)
    return jnp.maximum(atol, builders_atol(problem, size, tol))


def noise_in_fit(problem: Problem) -> Array | float:
    """The relative error in the measurements of an exact fit. Data may bring their own rounding."""
    own = CANCELLED[problem.real.name]
    return own if problem.data_error is None else jnp.maximum(own, _DATA_ROUNDINGS * problem.data_error)


def _curvature(problem: Problem, z: Array, direction: Array) -> Array:
    """dᵀ H d / 2, for the loss's Hessian H at z."""
    product = jax.jvp(problem.target.gradient, (z,), (direction,))[1]
    return jnp.abs(jnp.nan_to_num(inner(direction, product), posinf=0, neginf=0)) / 2


def _hides_light_parts(problem: Problem, atol: Array) -> Array:
    if not isinstance(problem.target, UnitDiagonal):
        lightest = scales.least_cost_row(problem) * scales.natural_entry(problem)
        return (lightest > 0) & (atol > _LIGHTEST_ROW[problem.real.name] * lightest)
    sizes = jnp.abs(problem.cost.values)
    return jnp.mean((sizes > 0) & (sizes < atol)) > _HIDDEN_ENTRIES * jnp.mean(sizes > 0)


def builders_atol(problem: Problem, size: Array, tol: Array) -> Array | float:
    """For an objective of this size."""
    if problem.negligible is None:
        return 0.0
    atol = tol * problem.negligible
    return jnp.where(size <= atol, atol, 0)
